//! What a state knows, and which requests can be made in it.

use super::state::Running;
use super::{Ledger, Request, State, spaces};
use crate::propositions::no_refusal_without_overlap;
use crate::{Effect, Op, Timestamp, Value, Window};

/// `txn` is a running transaction, unless that is the question.
impl<L: Ledger> State<L> {
    /// Whether `request` can be made. A transaction begins once, and has no step after its end.
    pub fn admits(&self, request: &Request) -> bool {
        let has_begun = |txn| self.seen.snapshots.contains_key(&txn);
        let cursor = |txn, id| self.seen.running.get(&txn)?.cursors.get(&id);
        match *request {
            Request::Begin { txn, snapshot_of, .. } => {
                !has_begun(txn) && snapshot_of.is_none_or(has_begun)
            }
            Request::Single(txn, _) => !has_begun(txn),
            Request::Cursor(txn, id, _) => self.is_running(txn) && cursor(txn, id).is_none(),
            Request::Move(txn, id, ref way, _) => cursor(txn, id).is_some_and(|it| it.admits(way)),
            Request::CloseCursor(txn, id) => cursor(txn, id).is_some(),
            _ => request.txn().is_none_or(|txn| self.is_running(txn)),
        }
    }

    /// Whether `space` exists.
    pub fn has_space(&self, space: u64) -> bool {
        space == 0 || self.ledger.value(&spaces::marker(space), self.newest()).is_some()
    }

    /// The open cursors, each after its transaction.
    pub fn cursors(&self) -> impl Iterator<Item = (u64, u64)> {
        self.seen.running.iter().flat_map(|(&txn, it)| it.cursors.keys().map(move |&id| (txn, id)))
    }

    /// The snapshot that a transaction's next read sees.
    pub(super) fn view(&self, txn: &Running) -> Timestamp {
        if self.terms.reads_latest(txn.level) { self.newest() } else { txn.snapshot.st }
    }

    /// Whether `request` is an increment that overflows, which only a store that wraps may be sent.
    pub fn overflows(&self, request: &Request) -> bool {
        let [Request::Op(txn, Op::Update(key, Effect::Incr(by)))] = request.parts() else {
            return false;
        };
        let get = Op::Get(key.clone(), None);
        let read = match self.is_running(*txn) {
            true => self.ledger.due(*txn, &get),
            false => Op::Get(key.clone(), self.ledger.value(key, self.newest())),
        };
        matches!(read, Op::Get(_, Some(Value::Counter(count))) if count.checked_add(*by).is_none())
    }

    /// Whether any transaction but `txn`, which need not have begun, is running.
    pub fn has_company(&self, txn: u64) -> bool {
        self.seen.running.keys().any(|&other| other != txn)
    }

    /// The snapshot that the next read of `txn` sees, or would if it began now.
    pub fn reads_at(&self, txn: u64) -> Timestamp {
        self.seen.running.get(&txn).map_or(self.newest(), |running| self.view(running))
    }

    /// Whether `txn` has begun and not ended.
    pub fn is_running(&self, txn: u64) -> bool {
        self.seen.running.contains_key(&txn)
    }

    /// Whether `txn` has updated a key.
    pub fn has_updates(&self, txn: u64) -> bool {
        self.seen.running[&txn].has_updates
    }

    /// Whether CobbleDB's commit rule would refuse `txn` now, at the level at which the store runs it.
    pub fn has_conflict(&self, txn: u64) -> bool {
        self.ledger.refuses(txn, self.seen.running[&txn].claimed, false)
    }

    /// Whether another transaction has run since the snapshot of `txn` was first taken.
    pub fn overlaps_a_transaction(&self, txn: u64) -> bool {
        let others = self.seen.running.iter().filter(|(other, _)| **other != txn);
        let running = others.map(|(_, other)| Window::new(other.snapshot.taken, Timestamp::MAX));
        // Of those that have ended, the last speaks for all.
        no_refusal_without_overlap(self.life(txn), running.chain([until(self.seen.last_end)]))
    }

    /// Whether a flush or a compaction has.
    pub fn overlaps_maintenance(&self, txn: u64) -> bool {
        no_refusal_without_overlap(self.life(txn), [until(self.seen.last_maintenance)])
    }

    fn life(&self, txn: u64) -> Window {
        Window::new(self.seen.running[&txn].snapshot.taken, self.seen.now + 1)
    }

    /// The snapshot that `txn` has or had.
    pub fn snapshot(&self, txn: u64) -> Timestamp {
        self.seen.snapshots[&txn].st
    }

    /// Its trace.
    pub fn ledger(&self) -> &L {
        &self.ledger
    }

    /// The same state over another form of its trace, or over the part of it that matters.
    pub fn with_ledger<M>(&self, ledger: M) -> State<M> {
        State { terms: self.terms, ledger, commits: self.commits.clone(), seen: self.seen.clone() }
    }
}

/// The calls up to and with the one at `last`.
fn until(last: u64) -> Window {
    Window::new(0, last + 1)
}
