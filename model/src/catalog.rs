//! Every model, by name.

use std::{fmt, io};

use cobbledb_spec::Proposition;

use crate::compaction::{Algorithm3, Compaction};
use crate::composition::Composition;
use crate::protocol::Protocol;
use crate::recovery::Recovery;
use crate::timestamps::Timestamps;
use crate::transactions::Transactions;
use crate::{Explorer, Report};

/// A model of one of the engine's protocols, or a variant of one that has a fault.
pub struct Model {
    name: &'static str,
    summary: &'static str,
    /// The proposition that a variant's fault must break.
    pub(crate) breaks: Option<Proposition>,
    protocol: &'static dyn AnyProtocol,
}

static MODELS: &[Model] = &[
    Model {
        name: "timestamps",
        summary: "The timestamp generator, with commits that overlap and fail.",
        breaks: None,
        protocol: &Timestamps::Repaired,
    },
    Model {
        name: "transactions",
        summary: "Reads, validation and group commit, at each isolation level.",
        breaks: None,
        protocol: &Transactions,
    },
    Model {
        name: "composition",
        summary: "Ministores with windows: write all, read one, and checkpoint.",
        breaks: None,
        protocol: &Composition::Repaired,
    },
    Model {
        name: "compaction",
        summary: "Flush and compaction, racing with commits and a slow transaction.",
        breaks: None,
        protocol: &Compaction::Repaired,
    },
    Model {
        name: "recovery",
        summary: "Logs, checkpoints and the MANIFEST, with a crash at any step.",
        breaks: None,
        protocol: &Recovery::Repaired,
    },
    Model {
        name: "timestamps-race",
        summary: "Algorithm 1 as printed: taking a timestamp and listing it are two steps.",
        breaks: Some(Proposition::SnapshotIsBelowPendingCommits),
        protocol: &Timestamps::Race,
    },
    Model {
        name: "timestamps-empty-min-infinite",
        summary: "Algorithm 1 as printed, if the minimum of no timestamps is infinite.",
        breaks: Some(Proposition::SnapshotIsBelowPendingCommits),
        protocol: &Timestamps::EmptyMinInfinite,
    },
    Model {
        name: "timestamps-empty-min-kept",
        summary: "Algorithm 1 as printed, if the minimum of no timestamps changes nothing.",
        breaks: Some(Proposition::ClientSeesOwnCommits),
        protocol: &Timestamps::EmptyMinKept,
    },
    Model {
        name: "timestamps-failed-lease",
        summary: "Algorithm 1 as printed: only a commit that succeeds stops running.",
        breaks: Some(Proposition::EveryLeaseEnds),
        protocol: &Timestamps::FailedLease,
    },
    Model {
        name: "timestamps-early-return",
        summary: "The paper's choice: a commit returns while an earlier one is pending.",
        breaks: Some(Proposition::ClientSeesOwnCommits),
        protocol: &Timestamps::EarlyReturn,
    },
    Model {
        name: "composition-one-version",
        summary: "Algorithm 2 as printed: a checkpoint has one version per key.",
        breaks: Some(Proposition::LookupEqualsValuation),
        protocol: &Composition::OneVersion,
    },
    Model {
        name: "compaction-double-count",
        summary: "Algorithm 3 as printed: the lower level is updated before the upper is removed.",
        breaks: Some(Proposition::LookupEqualsValuation),
        protocol: &Algorithm3::DoubleCount,
    },
    Model {
        name: "compaction-early-removal",
        summary: "Algorithm 3 as printed: the first turn of the loop removes every overflowing store.",
        breaks: Some(Proposition::LookupEqualsValuation),
        protocol: &Algorithm3::EarlyRemoval,
    },
    Model {
        name: "compaction-blind-fold",
        summary: "A trap in CobbleDB's own design: a fold that ignores newer ministores.",
        breaks: Some(Proposition::LookupEqualsValuation),
        protocol: &Compaction::BlindFold,
    },
    Model {
        name: "recovery-repeated-timestamp",
        summary: "Recovery as printed: the MANIFEST commits at the highest timestamp found.",
        breaks: Some(Proposition::CommitTimestampsAreUnique),
        protocol: &Recovery::RepeatedTimestamp,
    },
    Model {
        name: "recovery-unsynced-fold",
        summary: "A trap in CobbleDB's own design: a fold that relies on a commit that is not synced.",
        breaks: Some(Proposition::FoldsRelyOnlyOnDurableCommits),
        protocol: &Recovery::UnsyncedFold,
    },
];

impl Model {
    /// The models of the engine, followed by the variants with faults.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        MODELS.iter()
    }

    /// The model with this name, if there is one.
    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|model| model.name == name)
    }

    /// Its name on the command line.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What it models, in a sentence.
    pub fn summary(&self) -> &'static str {
        self.summary
    }

    /// Visits every reachable state. A variant with a fault stops at its shortest counterexample.
    pub fn check(&'static self) -> Report {
        self.protocol.check(self)
    }

    /// Starts stateright's explorer on this port of 127.0.0.1, or on a free one if `port` is 0.
    ///
    /// # Errors
    ///
    /// Fails if the port cannot be bound.
    pub fn explore(&'static self, port: u16) -> io::Result<Explorer> {
        self.protocol.explore(self, port)
    }
}

impl fmt::Debug for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Model").field("name", &self.name).finish_non_exhaustive()
    }
}

/// A protocol without its types, so that one list can hold them all.
trait AnyProtocol: Sync {
    fn check(&self, model: &'static Model) -> Report;
    fn explore(&self, model: &'static Model, port: u16) -> io::Result<Explorer>;
}

impl<P: Protocol> AnyProtocol for P {
    fn check(&self, model: &'static Model) -> Report {
        Report::new(model, *self)
    }

    fn explore(&self, model: &'static Model, port: u16) -> io::Result<Explorer> {
        Explorer::start(model, *self, port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_in_a_model_of_the_engine_fails_with_its_shortest_counterexample() {
        static MODEL: Model =
            Model { name: "", summary: "", breaks: None, protocol: &Timestamps::EmptyMinKept };
        let report = MODEL.check();
        assert!(!report.passed());
        let text = report.to_string();
        assert!(text.contains("BROKEN   client_sees_own_commits"), "{text}");
        assert!(text.contains("5. Alice begins again, at snapshot 0.\n  Alice was told"), "{text}");
        assert!(text.contains("MISSED   every commit becomes visible"), "{text}");
    }

    #[test]
    fn a_variant_whose_fault_is_not_found_fails() {
        let breaks = Some(Proposition::NoInversion);
        let model = Model { name: "", summary: "", breaks, protocol: &Timestamps::Repaired };
        let report = Box::leak(Box::new(model)).check();
        assert!(!report.passed());
        assert!(report.to_string().contains("HOLDS    no_inversion, but"), "{report}");
    }
}
