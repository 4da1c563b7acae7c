//! The kinds of fault that a scenario can ask for.

use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Error, Hello, named_enum};

named_enum! {
    /// A kind of fault, to be tried at every place in a case where it can strike.
    #[derive(PartialOrd, Ord)]
    #[non_exhaustive]
    pub enum Campaign {
        /// The power fails at each I/O call.
        PowerLoss "power_loss"
        /// The power fails, or the process is killed, at each call that changes the disk. Then the power
        /// fails at each such call of the recovery that follows.
        Recovery "recovery"
        /// Each I/O call fails, and the case goes on.
        FailedCalls "failed_calls"
        /// The disk fills at each write, and the case goes on.
        FullDisk "full_disk"
        /// In the cleanly closed store each byte is flipped, and each file is cut at each length and
        /// removed.
        Damage "damage"
        /// In the killed store each byte of each log is flipped.
        LogDamage "log_damage"
        /// Each I/O call of a backup fails, or meets a power loss.
        Backup "backup"
        /// Commits are buffered. Whenever a flush or a compaction takes effect, the power fails and
        /// keeps each prefix of the unsynced writes.
        PartialLoss "partial_loss"
        /// A program is killed at each file call. A built-in store meets these kills in `Recovery`.
        Kill "kill"
    }
}

/// How much of its campaign a case on a program gets. A file has none of this, so `replay` tries it all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Plan {
    /// The campaign ends once it has cost as much as this many opens.
    pub(crate) budget: Option<u64>,
    /// While a failure shrinks, only faults of its class are tried.
    pub(crate) focus: Option<String>,
    /// The subject's, less the features that the check leaves out.
    pub(crate) hello: Option<Hello>,
}

impl FromStr for Campaign {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::named(name).ok_or_else(|| {
            let known = Vec::from_iter(Self::ALL.iter().map(|campaign| campaign.name())).join(", ");
            Error::Usage(format!("there is no campaign {name:?}: the campaigns are {known}"))
        })
    }
}

impl Serialize for Campaign {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.name())
    }
}

impl<'de> Deserialize<'de> for Campaign {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(de::Error::custom)
    }
}
