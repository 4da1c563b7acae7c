//! The index with the spec's trace written beside it, for telling of a violation.

use cobbledb_spec::machine::{Ledger, Violation};
use cobbledb_spec::{Isolation, Key, MergeRule, Op, Outcome, Timestamp, Trace, Value};

use super::ledger::Indexed;

/// Every answer is the index's, so the trace costs only its memory.
#[derive(Clone, Debug)]
pub(super) struct Traced {
    index: Indexed,
    pub(super) trace: Trace,
}

impl Ledger for Traced {
    fn new(rule: MergeRule) -> Self {
        Self { index: Ledger::new(rule), trace: Ledger::new(rule) }
    }

    fn begin(&mut self, txn: u64, level: Isolation, st: Timestamp) {
        self.index.begin(txn, level, st);
        self.trace.begin(txn, level, st);
    }

    fn push(&mut self, txn: u64, op: &Op) {
        self.index.push(txn, op);
        self.trace.push(txn, op);
    }

    fn commit(&mut self, txn: u64, ct: Option<Timestamp>) -> Result<(), Violation> {
        let traced = self.trace.transactions.iter_mut().rfind(|traced| traced.id == txn);
        traced.expect("the transaction has begun").outcome = Outcome::Committed(ct);
        self.index.commit(txn, ct)
    }

    fn truncate(&mut self, t: Timestamp) {
        self.index.truncate(t);
        self.trace.truncate(t);
    }

    fn abort(&mut self, txn: u64) {
        self.index.abort(txn);
    }

    fn due(&self, txn: u64, op: &Op) -> Op {
        self.index.due(txn, op)
    }

    fn is_due(&self, txn: u64, op: &Op) -> bool {
        self.index.is_due(txn, op)
    }

    fn has_assigned(&self, txn: u64, key: &[u8]) -> bool {
        self.index.has_assigned(txn, key)
    }

    fn value(&self, key: &[u8], t: Timestamp) -> Option<Value> {
        self.index.value(key, t)
    }

    fn is_stale(&self, key: &[u8], t: Timestamp) -> bool {
        self.index.is_stale(key, t)
    }

    fn has_increments(&self, key: &[u8]) -> bool {
        self.index.has_increments(key)
    }

    fn refuses(&self, txn: u64, level: Isolation, may_go_on: bool) -> bool {
        self.index.refuses(txn, level, may_go_on)
    }

    fn contents(&self, t: Timestamp) -> Vec<(Key, Value)> {
        self.index.contents(t)
    }
}
