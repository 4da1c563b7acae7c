//! What a store is held to.

use crate::{Isolation, MergeRule};

/// A store's promises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// The level that a transaction is held to, unless it names one.
    pub held: Isolation,
    /// The level at which the store runs such a transaction, which decides what it may refuse.
    pub claimed: Isolation,
    /// How concurrent versions combine.
    pub rule: MergeRule,
    /// What it may refuse, and must.
    pub refusals: Refusals,
    /// Whether its counters wrap. If not, it must be sent no sum that overflows.
    pub wrapping: bool,
    /// When a commit becomes safe from a crash.
    pub durability: Durability,
    /// Whether a flush is a sync too.
    pub flush_syncs: bool,
    /// Whether a compaction is.
    pub compaction_syncs: bool,
}

/// When a store refuses a transaction. Each promise includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refusals {
    /// Only if it overlapped another transaction, a flush or a compaction.
    #[default]
    OnOverlap,
    /// Only if CobbleDB's commit rule refuses it.
    OnConflict,
    /// Whenever that rule does, too.
    OnEveryConflict,
}

/// When an acknowledged commit becomes safe from a crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    /// At once.
    Synced,
    /// From a kill at once, and from a power loss after the next sync, close or open.
    #[default]
    Buffered,
    /// After the next close.
    AtClose,
}
