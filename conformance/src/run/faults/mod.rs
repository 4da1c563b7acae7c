//! Campaigns: one case, tried under every fault of one kind, on the simulated disk.
//!
//! A counterexample names the campaign and not the fault. Removing a step renumbers every later I/O
//! call, so each smaller case has to be swept anew in any event.
//!
//! | file | job |
//! |---|---|
//! | `injector.rs` | picks the faults to try, and examines what the store recovers after each |
//! | `faulty_run.rs` | runs a case once, under the judge, on a disk that may fail |
//! | `crashes.rs`, `failures.rs`, `damage.rs`, `backup.rs` | the campaigns |
//! | `story.rs` | tells a violation of the faults that led to it |

mod backup;
mod crashes;
mod damage;
mod failures;
mod faulty_run;
mod injector;
mod story;

use cobbledb_spec::machine::Terms;

use self::injector::Injector;
use self::story::{guarded, told};
use crate::oracle::Tally;
use crate::protocol::{Campaign, Scenario};
use crate::subject::Trouble;
use crate::subject::built_in::{BuiltIn, Simulated};

impl Campaign {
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

    /// Tries `case` under each of its faults, for as long as `go_on` allows.
    pub(super) fn sweep(
        self,
        store: &Simulated,
        case: &Scenario,
        terms: Terms,
        tally: &mut Tally,
        go_on: &mut dyn FnMut() -> bool,
    ) -> Result<(), Trouble> {
        let injector = &mut Injector::new(store, case, terms, tally, go_on);
        let swept = guarded(|| match self {
            Self::PowerLoss => crashes::lose_power(injector),
            Self::PartialLoss => crashes::lose_each_suffix(injector),
            Self::Recovery => crashes::interrupt_recoveries(injector),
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
