//! Transactions, and the trace that visibility makes of them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::effect::after;
use crate::{
    Dag, Effect, Isolation, Key, KeyRange, MergeRule, Timestamp, Value, Version, apply, valuation,
};

/// One step of a transaction, with what the store answered.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Op {
    /// A read of a key, and the value that it gave.
    Get(Key, Option<Value>),
    /// A read of a range, and the entries that it gave, ascending.
    Scan(KeyRange, Vec<(Key, Value)>),
    /// An update of a key.
    Update(Key, Effect),
    /// The reads that follow see this snapshot. A store whose reads are latest takes one for each.
    #[doc(hidden)]
    Advance(Timestamp),
    /// The store has left out updates of a key that changed nothing, so that all of them so far come
    /// to this effect.
    #[doc(hidden)]
    Skip(Key, Option<Effect>),
}

impl Op {
    /// Whether this step reads `key`. A scan reads the absent keys of its range too.
    pub fn reads(&self, key: &[u8]) -> bool {
        match self {
            Self::Get(read, _) => read == key,
            Self::Scan(range, _) => range.contains(key),
            Self::Update(..) | Self::Advance(_) | Self::Skip(..) => false,
        }
    }
}

/// How a transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It committed, at this timestamp. One without updates needs none.
    Committed(Option<Timestamp>),
    /// It aborted, or was refused.
    Aborted,
}

/// A finished transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transaction {
    /// Its name in reports.
    pub id: u64,
    /// The client that ran it, if it must see that client's earlier commits.
    pub client: Option<u64>,
    /// Its level.
    pub isolation: Isolation,
    /// Its snapshot timestamp.
    pub st: Timestamp,
    /// Its steps, in order.
    pub ops: Vec<Op>,
    /// How it ended.
    pub outcome: Outcome,
}

impl Transaction {
    /// A transaction of no particular client.
    pub fn new(
        id: u64,
        isolation: Isolation,
        st: Timestamp,
        ops: Vec<Op>,
        outcome: Outcome,
    ) -> Self {
        Self { id, client: None, isolation, st, ops, outcome }
    }

    /// Its commit timestamp, if it has one.
    pub fn ct(&self) -> Option<Timestamp> {
        match self.outcome {
            Outcome::Committed(ct) => ct,
            Outcome::Aborted => None,
        }
    }

    /// Whether a snapshot at `t` sees it.
    pub fn is_visible_at(&self, t: Timestamp) -> bool {
        self.ct().is_some_and(|ct| ct < t)
    }

    /// One, and one more for each step and each entry of a scan.
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        let size = |op: &Op| if let Op::Scan(_, entries) = op { 1 + entries.len() } else { 1 };
        1 + self.ops.iter().map(size).sum::<usize>()
    }

    /// The keys that it updates.
    pub fn updated_keys(&self) -> BTreeSet<&Key> {
        self.keys_before(self.ops.len())
    }

    /// The keys that it has updated before the step with index `step`.
    fn keys_before(&self, step: usize) -> BTreeSet<&Key> {
        let mut keys = BTreeSet::new();
        for op in self.ops.iter().take(step) {
            match op {
                Op::Update(key, _) | Op::Skip(key, Some(_)) => _ = keys.insert(key),
                Op::Skip(key, None) => _ = keys.remove(key),
                Op::Get(..) | Op::Scan(..) | Op::Advance(_) => {}
            }
        }
        keys
    }

    /// The snapshot that the step with index `step` reads.
    #[doc(hidden)]
    pub fn snapshot_at(&self, step: usize) -> Timestamp {
        let advance = |op: &Op| if let Op::Advance(t) = op { Some(*t) } else { None };
        self.ops.iter().take(step).rev().find_map(advance).unwrap_or(self.st)
    }

    /// All its updates of `key`, applied into one.
    pub fn effect(&self, key: &[u8]) -> Option<Effect> {
        self.effect_before(self.ops.len(), key)
    }

    /// Its updates of `key` before the step with index `step`, applied into one.
    pub fn effect_before(&self, step: usize, key: &[u8]) -> Option<Effect> {
        self.ops.iter().take(step).fold(None, |so_far, op| match op {
            Op::Update(updated, effect) if updated == key => apply(so_far, Some(effect.clone())),
            Op::Skip(skipped, left) if skipped == key => left.clone(),
            _ => so_far,
        })
    }
}

/// A history of finished transactions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trace {
    /// The transactions. Those of one client are in that client's order.
    pub transactions: Vec<Transaction>,
    /// How concurrent versions combine.
    pub rule: MergeRule,
}

impl Trace {
    /// The trace of these transactions.
    pub fn new(transactions: Vec<Transaction>, rule: MergeRule) -> Self {
        Self { transactions, rule }
    }

    /// The visibility graph on the indices of `transactions`: A → B when `ct(A) < st(B)`.
    /// Two transactions with no path between them are concurrent.
    pub fn dag(&self) -> Dag {
        Dag::new(&self.transactions, |a, b| a.is_visible_at(b.st))
    }

    /// Every key that some transaction updates.
    pub fn keys(&self) -> BTreeSet<&Key> {
        self.transactions.iter().flat_map(Transaction::updated_keys).collect()
    }

    /// How many transactions, steps and entries of scans it has.
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        self.transactions.iter().map(Transaction::size).sum()
    }

    /// The committed versions of `key`.
    pub fn versions(&self, key: &[u8]) -> Vec<Version> {
        let version = |txn: &Transaction| Some(Version::new(txn.st, txn.ct()?, txn.effect(key)?));
        self.transactions.iter().filter_map(version).collect()
    }

    /// The versions that make up the value of `key` at `t`, in the order in which they apply.
    ///
    /// A commit at `serializable` counts as having seen every commit before it, so a trace that is
    /// all `serializable` is valued in commit order under either rule. This goes by the writer's level
    /// and not the reader's, because one snapshot reads the same at every level.
    pub fn contributors(&self, key: &[u8], t: Timestamp) -> Vec<Version> {
        self.rule.contributors(&self.valued_versions(key), t)
    }

    /// The valuation of `key` at `t`.
    pub fn value_at(&self, key: &[u8], t: Timestamp) -> Option<Value> {
        valuation(&self.valued_versions(key), t, self.rule)
    }

    fn valued_versions(&self, key: &[u8]) -> Vec<Version> {
        let version = |txn: &Transaction| {
            let ct = txn.ct()?;
            Some(Version::new(txn.isolation.seen_below(txn.st, ct), ct, txn.effect(key)?))
        };
        self.transactions.iter().filter_map(version).collect()
    }

    /// The value due to a read of `key` at the step of `txn` with index `step`: the valuation at its
    /// snapshot, then its own updates so far.
    pub fn value_due(&self, txn: &Transaction, step: usize, key: &[u8]) -> Option<Value> {
        after(self.value_at(key, txn.snapshot_at(step)), txn.effect_before(step, key))
    }

    /// The entries due to a scan of `range` at the step of `txn` with index `step`, ascending.
    pub fn entries_due(
        &self,
        txn: &Transaction,
        step: usize,
        range: &KeyRange,
    ) -> Vec<(Key, Value)> {
        let mut keys = self.keys();
        keys.extend(txn.keys_before(step));
        let entry = |key: &Key| Some((key.clone(), self.value_due(txn, step, key)?));
        keys.into_iter().filter(|key| range.contains(key)).filter_map(entry).collect()
    }
}
