//! Isolation levels: when a commit is refused, and what a history must look like.

use std::{error, fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Dag, Key, MergeRule, Outcome, Timestamp, Trace, Transaction};

/// A transaction's isolation level. At those that CobbleDB offers, reads are the same, and only the
/// commit rule differs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Isolation {
    /// Transactional causal consistency: no commit is refused, and concurrent updates merge.
    Causal,
    /// Snapshot isolation: a commit is refused if a key that it updates has been updated since its
    /// snapshot.
    #[default]
    Snapshot,
    /// As `Snapshot`, and also if a key that it read or scanned over has been updated.
    Serializable,
    /// Each read sees the newest commits, and updates apply in commit order. It is a level to check
    /// other stores at: CobbleDB does not offer it.
    ReadCommitted,
}

impl Isolation {
    /// Every level that CobbleDB offers, weakest first.
    pub const ALL: &'static [Self] = &[Self::Causal, Self::Snapshot, Self::Serializable];

    /// Every level that a store can be held to.
    pub const CHECKED: &'static [Self] =
        &[Self::ReadCommitted, Self::Causal, Self::Snapshot, Self::Serializable];

    /// The level's name in flags and files.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Causal => "causal",
            Self::Snapshot => "snapshot",
            Self::Serializable => "serializable",
            Self::ReadCommitted => "read_committed",
        }
    }
}

/// What each level means. The harness's fast judge asks these too.
#[doc(hidden)]
impl Isolation {
    /// Whether the commit rule refuses a transaction for an unseen update of a key that it updates.
    pub fn guards_updates(self) -> bool {
        matches!(self, Self::Snapshot | Self::Serializable)
    }

    /// Whether it does so for an unseen update of a key that it read or scanned over.
    pub fn guards_reads(self) -> bool {
        self == Self::Serializable
    }

    /// Whether any store must refuse the later of two concurrent commits that update one key.
    pub fn forbids_write_conflicts(self) -> bool {
        self == Self::Snapshot
    }

    /// Whether any store must keep the dependency graph acyclic, if all its commits are at this level.
    pub fn forbids_cycles(self) -> bool {
        self == Self::Serializable
    }

    /// In the valuation, a commit `[st, ct]` counts as having seen those below this timestamp.
    pub fn seen_below(self, st: Timestamp, ct: Timestamp) -> Timestamp {
        if matches!(self, Self::Serializable | Self::ReadCommitted) { ct } else { st }
    }
}

impl fmt::Display for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The error of parsing a word that names no [`Isolation`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownIsolation(String);

impl fmt::Display for UnknownIsolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "unknown isolation level {:?}: use causal, snapshot or serializable", self.0)
    }
}

impl error::Error for UnknownIsolation {}

impl FromStr for Isolation {
    type Err = UnknownIsolation;

    fn from_str(name: &str) -> Result<Self, UnknownIsolation> {
        let level = Self::CHECKED.iter().find(|level| level.name() == name);
        level.copied().ok_or_else(|| UnknownIsolation(name.to_owned()))
    }
}

impl Trace {
    /// CobbleDB's commit rule: whether `txn` is refused if it asks to commit after everything here.
    pub fn refuses(&self, txn: &Transaction) -> bool {
        let updated = txn.updated_keys();
        let guards = |key: &Key| {
            (txn.isolation.guards_updates() && updated.contains(key))
                || (txn.isolation.guards_reads() && txn.ops.iter().any(|op| op.reads(key)))
        };
        let unseen = self.transactions.iter().filter(|t| t.ct().is_some_and(|ct| ct >= txn.st));
        !updated.is_empty() && unseen.flat_map(Transaction::updated_keys).any(guards)
    }

    /// If the commit of `txn` is a write conflict, the earlier commit and a key that both update.
    pub(crate) fn write_conflict<'a>(&'a self, txn: &Transaction) -> Option<(u64, &'a Key)> {
        let ct = txn.ct().filter(|_| txn.isolation.forbids_write_conflicts())?;
        let is_concurrent = |t: &&Transaction| t.is_visible_at(ct) && !t.is_visible_at(txn.st);
        let updated = txn.updated_keys();
        self.transactions.iter().filter(is_concurrent).find_map(|other| {
            Some((other.id, other.updated_keys().into_iter().find(|key| updated.contains(key))?))
        })
    }

    /// Whether every commit is at a level that forbids cycles. Only then are they ruled out.
    pub(crate) fn forbids_cycles(&self) -> bool {
        let mut commits = self.transactions.iter().filter(|txn| txn.outcome != Outcome::Aborted);
        commits.all(|txn| txn.isolation.forbids_cycles())
    }

    /// The dependency graph on the indices of `transactions`: A → B when both committed and A must
    /// come before B in any serial order.
    pub fn dependencies(&self) -> Dag {
        Dag::new(&self.transactions, |a, b| self.dependency(a, b).is_some())
    }

    /// Why `a` must come before `b`, if it must, and the key that shows it.
    #[doc(hidden)]
    pub fn dependency<'a>(
        &self,
        a: &'a Transaction,
        b: &'a Transaction,
    ) -> Option<(Dependency, &'a Key)> {
        if std::ptr::eq(a, b) || a.outcome == Outcome::Aborted || b.outcome == Outcome::Aborted {
            return None;
        }
        (missed(a, b).map(|key| (Dependency::Missed, key)))
            .or_else(|| self.fed(a, b).map(|key| (Dependency::Fed, key)))
            .or_else(|| updated_first(a, b).map(|key| (Dependency::Overwritten, key)))
    }

    /// A key at which an update of `writer` is part of the value that `reader` read.
    fn fed<'a>(&self, writer: &'a Transaction, reader: &Transaction) -> Option<&'a Key> {
        let ct = writer.ct()?;
        writer.updated_keys().into_iter().find(|key| {
            snapshots_read(reader, key).filter(|&t| writer.is_visible_at(t)).any(|t| {
                let read = MergeRule::CommitOrder.contributors(&self.versions(key), t);
                read.iter().any(|version| version.ct == ct)
            })
        })
    }
}

/// Why one transaction must come before another.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dependency {
    /// The other read what this one updated.
    Fed,
    /// This one read a key without seeing the other's update.
    Missed,
    /// Both updated a key, this one first.
    Overwritten,
}

/// A key that `reader` read without seeing the update that `writer` made to it.
fn missed<'a>(reader: &Transaction, writer: &'a Transaction) -> Option<&'a Key> {
    if writer.is_visible_at(reader.st) {
        return None;
    }
    let is_missed = |key: &&Key| snapshots_read(reader, key).any(|t| !writer.is_visible_at(t));
    writer.updated_keys().into_iter().find(is_missed)
}

/// A key that `a` updated before `b` did, in ways that do not commute.
fn updated_first<'a>(a: &'a Transaction, b: &Transaction) -> Option<&'a Key> {
    b.ct().filter(|&ct| a.is_visible_at(ct))?;
    a.updated_keys().into_iter().find(|key| match (a.effect(key), b.effect(key)) {
        (Some(first), Some(second)) => first.is_assignment() || second.is_assignment(),
        _ => false,
    })
}

/// The snapshots from which `txn` reads `key`, where it does not read its own assignment.
fn snapshots_read(txn: &Transaction, key: &[u8]) -> impl Iterator<Item = Timestamp> {
    let assigned = move |step| txn.effect_before(step, key).is_some_and(|own| own.is_assignment());
    let steps = (0..txn.ops.len()).filter(move |&step| txn.ops[step].reads(key) && !assigned(step));
    steps.map(|step| txn.snapshot_at(step))
}
