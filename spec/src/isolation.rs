//! Isolation levels: when a commit is refused, and what a history must look like.

use std::{error, fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Dag, Key, MergeRule, Outcome, Trace, Transaction};

/// A transaction's isolation level. Reads are the same at every level; only the commit rule differs.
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
}

impl Isolation {
    /// Every level, weakest first.
    pub const ALL: &'static [Self] = &[Self::Causal, Self::Snapshot, Self::Serializable];

    /// The level's name in flags and files.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Causal => "causal",
            Self::Snapshot => "snapshot",
            Self::Serializable => "serializable",
        }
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
        let level = Self::ALL.iter().find(|level| level.name() == name);
        level.copied().ok_or_else(|| UnknownIsolation(name.to_owned()))
    }
}

impl Trace {
    /// CobbleDB's commit rule: whether `txn` is refused if it asks to commit after everything here.
    pub fn refuses(&self, txn: &Transaction) -> bool {
        let updated = txn.updated_keys();
        let guards = |key: &Key| match txn.isolation {
            Isolation::Causal => false,
            Isolation::Snapshot => updated.contains(key),
            Isolation::Serializable => {
                updated.contains(key) || txn.ops.iter().any(|op| op.reads(key))
            }
        };
        let unseen = self.transactions.iter().filter(|t| t.ct().is_some_and(|ct| ct >= txn.st));
        !updated.is_empty() && unseen.flat_map(Transaction::updated_keys).any(guards)
    }

    /// The dependency graph on the indices of `transactions`: A → B when both committed and A must
    /// come before B in any serial order.
    pub fn dependencies(&self) -> Dag {
        let committed = |txn: &Transaction| txn.outcome != Outcome::Aborted;
        Dag::new(&self.transactions, |a, b| {
            !std::ptr::eq(a, b)
                && committed(a)
                && committed(b)
                && (self.fed(a, b) || missed(a, b) || updated_first(a, b))
        })
    }

    /// Whether an update of `writer` is part of a value that `reader` read.
    fn fed(&self, writer: &Transaction, reader: &Transaction) -> bool {
        writer.updated_keys().into_iter().filter(|key| reads_snapshot(reader, key)).any(|key| {
            let read = MergeRule::CommitOrder.contributors(&self.versions(key), reader.st);
            read.iter().any(|version| Some(version.ct) == writer.ct())
        })
    }
}

/// Whether `reader` read a key without seeing the update that `writer` made to it.
fn missed(reader: &Transaction, writer: &Transaction) -> bool {
    !writer.is_visible_at(reader.st)
        && writer.updated_keys().into_iter().any(|key| reads_snapshot(reader, key))
}

/// Whether `a` updated a key before `b` did, in ways that do not commute.
fn updated_first(a: &Transaction, b: &Transaction) -> bool {
    let clash = |key: &Key| match (a.effect(key), b.effect(key)) {
        (Some(first), Some(second)) => first.is_assignment() || second.is_assignment(),
        _ => false,
    };
    b.ct().is_some_and(|ct| a.is_visible_at(ct)) && a.updated_keys().into_iter().any(clash)
}

/// Whether `txn` reads `key` from its snapshot, and not only from its own assignment.
fn reads_snapshot(txn: &Transaction, key: &[u8]) -> bool {
    let assigned = |step| txn.effect_before(step, key).is_some_and(|own| own.is_assignment());
    txn.ops.iter().enumerate().any(|(step, op)| op.reads(key) && !assigned(step))
}
