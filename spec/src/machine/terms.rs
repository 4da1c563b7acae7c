//! What a store is held to.

use serde::{Deserialize, Serialize};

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
    /// What a read at `serializable` sees. Each other level settles that itself.
    pub reads: Reads,
    /// Whether a transaction may begin at another's snapshot.
    pub old_snapshots: bool,
    /// Whether one may name a level of its own.
    pub mixed_isolation: bool,
    /// What it may refuse, and must. Unless it promises to refuse only on a conflict, it may also leave
    /// out updates that change nothing.
    pub refusals: Refusals,
    /// Whether its counters wrap. If not, it must be sent no sum that overflows.
    pub wrapping: bool,
    /// When a commit becomes safe from a crash.
    pub durability: Durability,
    /// Whether a flush is a sync too.
    pub flush_syncs: bool,
    /// Whether a compaction is.
    pub compaction_syncs: bool,
    /// Whether a close or an open makes commits safe only from a kill, and not from a power loss.
    pub lazy_restarts: bool,
    /// Whether a fault excuses every error until the next open, and a commit that fails may have taken
    /// effect all the same.
    pub vague_errors: bool,
}

impl Terms {
    /// Whether a transaction at `level` takes a new snapshot for each read.
    pub fn reads_latest(&self, level: Isolation) -> bool {
        level == Isolation::ReadCommitted
            || (level == Isolation::Serializable && self.reads == Reads::Latest)
    }
}

/// Which commits a read sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reads {
    /// Those in the snapshot that its transaction took when it began.
    #[default]
    Snapshot,
    /// All so far, as in an engine that locks.
    Latest,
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
