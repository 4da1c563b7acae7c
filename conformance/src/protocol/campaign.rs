//! The kinds of fault that a scenario can ask for.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Error;

/// A kind of fault, to be tried at every place in a case where it can strike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Campaign {
    /// The power fails at each I/O call.
    PowerLoss,
    /// The power fails, or the process is killed, at each call that changes the disk. Then the power
    /// fails at each such call of the recovery that follows.
    Recovery,
    /// Each I/O call fails, and the case goes on.
    FailedCalls,
    /// The disk fills at each write, and the case goes on.
    FullDisk,
    /// In the cleanly closed store each byte is flipped, and each file is cut at each length and
    /// removed.
    Damage,
    /// In the killed store each byte of each log is flipped.
    LogDamage,
    /// Each I/O call of a backup fails, or meets a power loss.
    Backup,
    /// Commits are buffered. Whenever a flush or a compaction takes effect, the power fails and
    /// keeps each prefix of the unsynced writes.
    PartialLoss,
}

impl Campaign {
    /// Every campaign.
    pub const ALL: &'static [Self] = &[
        Self::PowerLoss,
        Self::Recovery,
        Self::FailedCalls,
        Self::FullDisk,
        Self::Damage,
        Self::LogDamage,
        Self::Backup,
        Self::PartialLoss,
    ];

    /// Its name in flags and scenario files.
    pub const fn name(self) -> &'static str {
        match self {
            Self::PowerLoss => "power_loss",
            Self::Recovery => "recovery",
            Self::FailedCalls => "failed_calls",
            Self::FullDisk => "full_disk",
            Self::Damage => "damage",
            Self::LogDamage => "log_damage",
            Self::Backup => "backup",
            Self::PartialLoss => "partial_loss",
        }
    }
}

impl fmt::Display for Campaign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Campaign {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL.iter().copied().find(|campaign| campaign.name() == name).ok_or_else(|| {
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
