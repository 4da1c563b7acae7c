//! A timestamp generator on its own, with writers that finish in any order.
//!
//! Each writer leases a timestamp, puts its increment in the cell for that timestamp, ends the lease,
//! and then adds up the cells below the newest snapshot. The cells are relaxed atomics, so only the
//! generator stands between a reader and a commit that it cannot see yet.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use cobbledb::internal::{Runtime, TimestampGenerator};
use cobbledb_conformance::history;
use cobbledb_spec::{Effect, Isolation, MergeRule, Op, Outcome, Timestamp, Transaction, Value};

use super::{Reached, Verdict, runtime::together};

/// The procedures of the paper's Algorithm 1. Timestamps start at zero.
pub(crate) trait Generator: Send + Sync + 'static {
    fn start() -> Self;
    fn next(&self) -> Timestamp;
    fn end_commit(&self, ct: Timestamp);
    fn snapshot(&self) -> Timestamp;
}

impl<R: Runtime> Generator for TimestampGenerator<R> {
    fn start() -> Self {
        Self::new(Timestamp::MIN, 0)
    }

    fn next(&self) -> Timestamp {
        self.next()
    }

    fn end_commit(&self, ct: Timestamp) {
        self.end_commits([ct], true);
    }

    fn snapshot(&self) -> Timestamp {
        self.peek()
    }
}

pub(crate) fn race<R: Runtime, G: Generator>(writers: usize) -> Verdict<Reached> {
    let (generator, cells) =
        (G::start(), Arc::<[_]>::from_iter((0..writers).map(|_| R::atomic(0))));
    let pairs = together::<R, _>(writers, move |index| {
        let (id, amount) = (2 * index as u64, 1 << index);
        let ct = generator.next();
        R::store(&cells[ct.0 as usize], amount, Relaxed);
        generator.end_commit(ct);

        let st = generator.snapshot();
        let sum: u64 = cells[..st.0 as usize].iter().map(|cell| R::load(cell, Relaxed)).sum();
        let value = (sum > 0).then_some(Value::Counter(sum.cast_signed()));
        let txn = |id, st, op, ct| {
            Transaction::new(id, Isolation::Causal, st, vec![op], Outcome::Committed(ct))
        };
        [
            txn(id, ct, Op::Update("x".into(), Effect::Incr(amount.cast_signed())), Some(ct)),
            txn(id + 1, st, Op::Get("x".into(), value), None),
        ]
    });

    let mut reached = Reached::default();
    let was_held_back = |[writer, reader]: &[Transaction; 2]| !writer.is_visible_at(reader.st);
    reached.note("commit held back by an earlier one", pairs.iter().any(was_held_back));
    let verdict = history::verify(pairs.as_flattened(), MergeRule::ObservedReset);
    verdict.map(|_| reached).map_err(|broken| format!("{}: {broken}", broken.proposition()))
}
