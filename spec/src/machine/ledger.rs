//! What the machine asks of a trace.

use super::Violation;
use crate::dag::shortest_path;
use crate::propositions::refusals_are_exact;
use crate::{
    Effect, Isolation, Key, KeyRange, MergeRule, Op, Outcome, Timestamp, Trace, Transaction, Value,
};

/// A trace that grows a step at a time. [`Trace`] says what each answer is, and anything else that
/// implements this is a quicker way to the same answers. `txn` is always a running transaction.
pub trait Ledger: Clone {
    /// The empty trace.
    fn new(rule: MergeRule) -> Self;

    /// Adds a transaction, which counts as aborted until it commits.
    fn begin(&mut self, txn: u64, level: Isolation, st: Timestamp);

    /// Adds a step to `txn`.
    fn push(&mut self, txn: u64, op: &Op);

    /// `op`, with what is due to it as the next step of `txn` in place of what it read.
    fn due(&self, txn: u64, op: &Op) -> Op;

    /// Whether `op` read what is due to it.
    fn is_due(&self, txn: u64, op: &Op) -> bool {
        self.due(txn, op) == *op
    }

    /// Whether `txn` has assigned to `key`.
    fn has_assigned(&self, txn: u64, key: &[u8]) -> bool;

    /// What a snapshot at `t` holds at `key`.
    fn value(&self, key: &[u8], t: Timestamp) -> Option<Value>;

    /// Whether a commit from `t` up has updated `key`.
    fn is_stale(&self, key: &[u8], t: Timestamp) -> bool;

    /// Whether the update of `key` in any commit is an increment.
    fn has_increments(&self, key: &[u8]) -> bool;

    /// Whether the commit rule of `level` refuses `txn`, now or, if it `may_go_on`, once it has updated.
    fn refuses(&self, txn: u64, level: Isolation, may_go_on: bool) -> bool;

    /// Commits `txn`, above all others. It stands even if that makes a write conflict or a cycle.
    fn commit(&mut self, txn: u64, ct: Option<Timestamp>) -> Result<(), Violation>;

    /// Leaves `txn` aborted.
    fn abort(&mut self, _txn: u64) {}

    /// All that a snapshot at `t` holds.
    fn contents(&self, t: Timestamp) -> Vec<(Key, Value)>;

    /// Takes back the commits from `t` up, and forgets the transactions that saw them.
    fn truncate(&mut self, t: Timestamp);
}

impl Ledger for Trace {
    fn new(rule: MergeRule) -> Self {
        Self::new(Vec::new(), rule)
    }

    fn begin(&mut self, txn: u64, level: Isolation, st: Timestamp) {
        self.transactions.push(Transaction::new(txn, level, st, Vec::new(), Outcome::Aborted));
    }

    fn push(&mut self, txn: u64, op: &Op) {
        let index = self.index_of(txn);
        self.transactions[index].ops.push(op.clone());
    }

    fn due(&self, txn: u64, op: &Op) -> Op {
        let txn = &self.transactions[self.index_of(txn)];
        match op {
            Op::Get(key, _) => Op::Get(key.clone(), self.value_due(txn, txn.ops.len(), key)),
            Op::Scan(range, _) => {
                Op::Scan(range.clone(), self.entries_due(txn, txn.ops.len(), range))
            }
            Op::Update(..) | Op::Advance(_) | Op::Skip(..) => op.clone(),
        }
    }

    fn has_assigned(&self, txn: u64, key: &[u8]) -> bool {
        self.transactions[self.index_of(txn)].effect(key).is_some_and(|own| own.is_assignment())
    }

    fn value(&self, key: &[u8], t: Timestamp) -> Option<Value> {
        self.value_at(key, t)
    }

    fn is_stale(&self, key: &[u8], t: Timestamp) -> bool {
        self.versions(key).iter().any(|version| version.ct >= t)
    }

    fn has_increments(&self, key: &[u8]) -> bool {
        self.versions(key).iter().any(|version| !version.effect.is_assignment())
    }

    fn refuses(&self, txn: u64, level: Isolation, may_go_on: bool) -> bool {
        let mut txn = self.transactions[self.index_of(txn)].clone();
        txn.isolation = level;
        // No other transaction can have updated the empty key.
        txn.ops.extend(may_go_on.then_some(Op::Update(Key::new(), Effect::DELETE)));
        refusals_are_exact(self, &txn)
    }

    fn commit(&mut self, txn: u64, ct: Option<Timestamp>) -> Result<(), Violation> {
        let new = self.index_of(txn);
        self.transactions[new].outcome = Outcome::Committed(ct);
        let all = &self.transactions;
        if let Some((other, key)) = self.write_conflict(&all[new]) {
            return Err(Violation::WriteConflict { other, key: key.clone() });
        }
        // There was no cycle before, so any that there is passes through the new commit.
        let successors = |a: usize| {
            (0..all.len()).filter(|&b| self.dependency(&all[a], &all[b]).is_some()).collect()
        };
        match self.forbids_cycles().then(|| shortest_path(new, new, successors)).flatten() {
            Some(cycle) => Err(Violation::Cycle(cycle.iter().map(|&node| all[node].id).collect())),
            None => Ok(()),
        }
    }

    fn contents(&self, t: Timestamp) -> Vec<(Key, Value)> {
        let reader = Transaction::new(0, Isolation::Causal, t, Vec::new(), Outcome::Aborted);
        self.entries_due(&reader, 0, &KeyRange::default())
    }

    fn truncate(&mut self, t: Timestamp) {
        self.transactions.retain(|txn| txn.snapshot_at(txn.ops.len()) <= t);
        for lost in self.transactions.iter_mut().filter(|txn| txn.ct() >= Some(t)) {
            lost.outcome = Outcome::Aborted;
        }
    }
}

impl Trace {
    fn index_of(&self, id: u64) -> usize {
        self.transactions.iter().rposition(|txn| txn.id == id).expect("the transaction has begun")
    }
}
