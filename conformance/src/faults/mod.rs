//! Campaigns: one case, tried under every fault of one kind, on the simulated disk.
//!
//! A counterexample names the campaign and not the fault. Removing a step renumbers every later I/O
//! call, so each smaller case has to be swept anew in any event.
//!
//! | file | job |
//! |---|---|
//! | `lab.rs` | opens the store, and examines what it recovers |
//! | `ledger.rs` | knows which states a recovery may give |
//! | `trial.rs` | runs a case once, under the judge, on a disk that may fail |
//! | `calls.rs` | lists the I/O calls of a run, and copies the disk at each |
//! | `crashes.rs`, `failures.rs`, `damage.rs`, `backup.rs` | the campaigns |
//! | `breach.rs` | puts a violation into words |

mod backup;
mod breach;
mod calls;
mod crashes;
mod damage;
mod failures;
mod lab;
mod ledger;
mod trial;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use cobbledb::env::Fs;
use cobbledb_spec::Isolation;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub(crate) use self::breach::Breach;
use self::breach::{Stop, guarded};
use self::lab::Lab;
use crate::generate::Menu;
use crate::judge::Terms;
use crate::sim::Disk;
use crate::{BuiltIn, Error, Scenario, Step, Tally};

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

    /// Whether `store` has what this campaign attacks.
    pub const fn applies_to(self, store: BuiltIn) -> bool {
        match store {
            BuiltIn::Levelled => true,
            _ if matches!(self, Self::Backup | Self::PartialLoss) => false,
            BuiltIn::PersistentJournal | BuiltIn::WalMemtable => true,
            BuiltIn::PersistentMap => !matches!(self, Self::LogDamage),
            _ => false,
        }
    }

    /// How many cases it gets, against the others. A campaign of few faults is cheap, and what it
    /// finds depends on the case alone.
    pub(crate) const fn weight(self) -> usize {
        if matches!(self, Self::PartialLoss) { 8 } else { 1 }
    }

    /// The case of `seed`. It is short, since it is run or recovered once for each fault, and light
    /// on reads, since every recovery is followed by reading everything.
    pub(crate) fn case(self, menu: &Menu, seed: u64) -> Scenario {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (most_steps, mut bytes) = match self {
            Self::PowerLoss => (240, 160 << 10),
            Self::PartialLoss => (400, 160 << 10),
            Self::Recovery => (40, 4 << 10),
            Self::Damage | Self::LogDamage => (100, 4 << 10),
            Self::FailedCalls | Self::FullDisk | Self::Backup => (100, 32 << 10),
        };
        let budget = rng.usize(2 * most_steps..6 * most_steps);
        let mut case = match self {
            Self::PartialLoss if rng.u8(..8) > 0 => menu.hot_case(seed, budget),
            _ => menu.small_case(seed, budget, None),
        };
        case.steps.retain(|step| match step {
            Step::Get { .. } | Step::Scan { .. } => rng.u8(..8) == 0,
            _ if step.updated_bytes() > bytes => false,
            _ => {
                bytes -= step.updated_bytes();
                true
            }
        });
        case.steps.truncate(most_steps);
        case.faults = Some(self);
        case
    }
}

/// Gives a new process its view of the disk.
pub(crate) type Mount = Arc<dyn Fn(&Disk) -> Arc<dyn Fs> + Send + Sync>;

/// A built-in store, ready to be put on any number of simulated disks.
#[derive(Clone)]
pub(crate) struct Rig {
    pub(crate) store: BuiltIn,
    pub(crate) level: Isolation,
    /// Only one fault in this many is tried.
    pub(crate) stride: u64,
    pub(crate) mount: Mount,
}

impl Rig {
    /// Tries `case` under each fault of `campaign`, for as long as `go_on` allows.
    pub(crate) fn sweep(
        &self,
        campaign: Campaign,
        case: &Scenario,
        terms: Terms,
        tally: &mut Tally,
        go_on: &mut dyn FnMut() -> bool,
    ) -> Result<(), Breach> {
        let lab = &mut Lab::new(self, case, terms, tally, go_on);
        let swept = guarded(|| match campaign {
            Campaign::PowerLoss => crashes::lose_power(lab),
            Campaign::PartialLoss => crashes::lose_each_suffix(lab),
            Campaign::Recovery => crashes::interrupt_recoveries(lab),
            Campaign::FailedCalls => failures::fail_each_call(lab),
            Campaign::FullDisk => failures::fill_the_disk(lab),
            Campaign::Damage => damage::damage_closed_store(lab),
            Campaign::LogDamage => damage::damage_logs(lab),
            Campaign::Backup => backup::disturb_backups(lab),
        });
        match swept {
            Ok(()) | Err(Stop::OutOfTime) => Ok(()),
            Err(Stop::Breach(breach)) => Err(breach),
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

#[cfg(doctest)]
#[doc = include_str!("../../../docs/faults.md")]
struct Manual;
