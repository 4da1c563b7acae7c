//! What must always hold.
//!
//! Each [`Proposition`] has a predicate of the same name in this module, and a `debug_assert!` of
//! the same name in the engine.

mod effects;
mod storage;
mod transactions;

use std::fmt;

use serde::{Deserialize, Serialize};

pub use effects::*;
pub use storage::*;
pub use transactions::*;

macro_rules! propositions {
    ($($topic:literal { $($variant:ident $name:ident $statement:literal)* })*) => {
        /// The name of a proposition.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum Proposition {
            $($(#[doc = $statement] $variant,)*)*
        }

        impl Proposition {
            /// Every proposition, by topic.
            pub const ALL: &'static [Self] = &[$($(Self::$variant,)*)*];

            /// The name of its predicate and of its mirror.
            pub const fn name(self) -> &'static str {
                match self { $($(Self::$variant => stringify!($name),)*)* }
            }

            /// The part of the specification that it is about.
            pub const fn topic(self) -> &'static str {
                match self { $($(Self::$variant => $topic,)*)* }
            }

            /// The proposition in words.
            pub const fn statement(self) -> &'static str {
                match self { $($(Self::$variant => $statement,)*)* }
            }
        }

        // Fails to compile if a proposition has no predicate.
        #[expect(unused_imports)]
        use self::{$($($name as _,)*)*};
    };
}

propositions! {
    "effects" {
        ApplyIsAssociative apply_is_associative "(a ⊙ b) ⊙ c equals a ⊙ (b ⊙ c)."
        BottomIsIdentity bottom_is_identity "⊥ ⊙ a and a ⊙ ⊥ both equal a."
        AssignmentMasks assignment_masks "Anything followed by an assignment is that assignment."
        MergeIsCommutative merge_is_commutative "The order in which versions merge does not matter."
        MergeIsAssociative merge_is_associative "The grouping in which versions merge does not matter."
        MergeIsIdempotent merge_is_idempotent "A version that is merged twice counts once."
    }
    "trace" {
        TransactionIsWellFormed transaction_is_well_formed "A transaction is a begin, its updates and one end."
        CommitTimestampsAreUnique commit_timestamps_are_unique "No two commits have the same timestamp."
        SnapshotPrecedesCommit snapshot_precedes_commit "A transaction's snapshot is at or below its commit timestamp."
        NoInversion no_inversion "No commit lands below a snapshot that has already started."
        VisibilityIsAStrictPartialOrder visibility_is_a_strict_partial_order "Visibility is irreflexive and transitive."
    }
    "reads" {
        LookupEqualsValuation lookup_equals_valuation "A read returns the valuation at its snapshot."
        OwnUpdatesAreRead own_updates_are_read "A read reflects its transaction's earlier updates."
        CommitsAreAtomic commits_are_atomic "A commit is visible whole or not at all."
        AbortedEffectsAreInvisible aborted_effects_are_invisible "No read reflects another transaction that aborted."
        ClientSeesOwnCommits client_sees_own_commits "A client's snapshot holds that client's earlier commits."
        ScansAreOrdered scans_are_ordered "A scan gives keys of its range, in order, each once."
    }
    "isolation" {
        NoWriteConflict no_write_conflict "At snapshot, no two concurrent commits update one key."
        Serializable serializable "At serializable, the commits' dependency graph has no cycle."
        NoRefusalWithoutOverlap no_refusal_without_overlap "A transaction that overlapped no other is not refused."
        RefusalsAreExact refusals_are_exact "A store with exact conflicts refuses only what the commit rule refuses."
    }
    "timestamps" {
        SnapshotIsBelowPendingCommits snapshot_is_below_pending_commits "A snapshot is never above a pending commit."
        DurableBeforeVisible durable_before_visible "A commit is durable, as configured, before any snapshot sees it."
        EveryLeaseEnds every_lease_ends "Every leased commit timestamp is given back, even if its commit fails."
    }
    "composition" {
        WindowsCoverHistory windows_cover_history "The ministores' windows cover the history without a gap."
        UpdateReachesEveryMinistore update_reaches_every_ministore "An update reaches every ministore whose window holds it."
        OverlappingMinistoresAgree overlapping_ministores_agree "Ministores hold the same versions where their windows overlap."
        SealedStoreNeverChanges sealed_store_never_changes "A sealed store never changes."
    }
    "levels" {
        VersionsGetOlderGoingDown versions_get_older_going_down "A key's versions get older going down the levels."
        KeyRangesAreDisjoint key_ranges_are_disjoint "Below L0, the key ranges of one level are disjoint."
        FoldingKeepsValuation folding_keeps_valuation "Folding changes no value that a kept snapshot reads."
    }
    "recovery" {
        AcknowledgedCommitsSurvive acknowledged_commits_survive "Every acknowledged commit survives a crash."
        SurvivorsAreAPrefix survivors_are_a_prefix "What survives a crash is a prefix of the commit order."
        RecoveryIsIdempotent recovery_is_idempotent "Recovering again changes nothing."
        ManifestNamesOnlySyncedFiles manifest_names_only_synced_files "The MANIFEST names only files that have been synced."
        TimestampsResumeAboveRecovered timestamps_resume_above_recovered "After recovery, timestamps resume above every recovered one."
        FoldsRelyOnlyOnDurableCommits folds_rely_only_on_durable_commits "A fold that is durable relies on no commit that a power loss can take."
    }
}

impl fmt::Display for Proposition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
