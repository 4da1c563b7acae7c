//! Campaigns: one case, tried under every fault of one kind, on a simulated disk.
//!
//! A counterexample names the campaign and not the fault. Removing a step renumbers every later I/O
//! call, so each smaller case has to be swept anew in any event.
//!
//! | file | job |
//! |---|---|
//! | `injector.rs` | picks the faults to try |
//! | `faulty_run.rs` | runs a case once, under the judge, on a disk that may fail |
//! | `recording.rs` | keeps that run's calls, for a crash to be tried at each |
//! | `host.rs` | is what a run needs of a store |
//! | `simulation.rs` | is that for a built-in store |
//! | `crashes.rs`, `failures.rs`, `damage.rs`, `backup.rs` | are the campaigns on one |
//! | `programs/` | has the host and the campaigns for another program |
//! | `story.rs` | tells a violation of the faults that led to it |

mod backup;
mod crashes;
mod damage;
mod failures;
mod faulty_run;
mod host;
mod injector;
mod programs;
mod recording;
mod simulation;
mod story;

use cobbledb_spec::machine::Terms;

use self::injector::Injector;
pub(crate) use self::programs::{MadeCall, Scene};
pub(crate) use self::recording::Moment;
use self::simulation::Simulation;
use self::story::{guarded, told};
use crate::oracle::Tally;
use crate::protocol::{Campaign, Scenario};
use crate::subject::Trouble;
use crate::subject::built_in::{BuiltIn, Simulated};

impl Campaign {
    /// Whether `store` has what this campaign attacks.
    pub const fn applies_to(self, store: BuiltIn) -> bool {
        match store {
            _ if matches!(self, Self::Kill) => false,
            BuiltIn::Levelled => true,
            _ if matches!(self, Self::Backup | Self::PartialLoss) => false,
            BuiltIn::PersistentJournal | BuiltIn::WalMemtable => true,
            BuiltIn::PersistentMap => !matches!(self, Self::LogDamage),
            _ => false,
        }
    }

    /// Tries `case` under each of its faults, for as long as `go_on` allows.
    pub(super) fn sweep(
        self,
        store: &Simulated,
        case: &Scenario,
        terms: Terms,
        tally: &mut Tally,
        go_on: &mut dyn FnMut() -> bool,
    ) -> Result<(), Trouble> {
        let injector = &mut Injector::new(Simulation::new(store, case, terms), case, tally, go_on);
        let swept = guarded(|| match self {
            Self::PowerLoss => crashes::lose_power(injector),
            Self::PartialLoss => crashes::lose_each_suffix(injector),
            Self::Recovery | Self::Kill => crashes::interrupt_recoveries(injector),
            Self::FailedCalls => failures::fail_each_call(injector),
            Self::FullDisk => failures::fill_the_disk(injector),
            Self::Damage => damage::damage_closed_store(injector),
            Self::LogDamage => damage::damage_logs(injector),
            Self::Backup => backup::disturb_backups(injector),
        });
        swept.map_err(|trouble| told("", trouble))
    }
}

#[cfg(doctest)]
#[doc = include_str!("../../../../docs/faults.md")]
struct Manual;
