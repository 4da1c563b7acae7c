//! The meaning of each step, and when a refusal or an error is excused.

use std::collections::BTreeMap;

use super::recovery::Commits;
use super::{Answer, Crash, Event, Ledger, Refusals, Request, Terms, Violation};
use crate::propositions::no_refusal_without_overlap;
use crate::{Effect, Isolation, Op, Timestamp, Trace, Value, Window};

/// One way in which a run may have gone so far.
#[derive(Clone, Debug)]
pub struct State<L = Trace> {
    pub(super) terms: Terms,
    pub(super) ledger: L,
    pub(super) commits: Commits,
    pub(super) seen: Seen,
}

/// What the events alone tell, with no trace. Its times count calls.
#[derive(Clone, Debug, Default)]
pub(super) struct Seen {
    now: u64,
    running: BTreeMap<u64, Running>,
    /// The snapshot of every transaction that has begun.
    snapshots: BTreeMap<u64, Snapshot>,
    /// When the last transaction ended, and the last flush or compaction.
    last_end: u64,
    last_maintenance: u64,
    /// The last call in which the disk failed, and the last open.
    last_fault: Option<u64>,
    last_open: u64,
    /// The worst that has befallen the process since it opened the store.
    pub(super) crash: Option<Crash>,
}

#[derive(Clone, Copy, Debug)]
struct Snapshot {
    st: Timestamp,
    taken: u64,
}

#[derive(Clone, Copy, Debug)]
struct Running {
    claimed: Isolation,
    snapshot: Snapshot,
    has_updates: bool,
}

impl<L: Ledger> State<L> {
    /// An empty store that has just been opened.
    pub fn new(terms: Terms) -> Self {
        let (commits, seen) = Default::default();
        Self { terms, ledger: L::new(terms.rule), commits, seen }
    }

    /// Every state that `event` may lead to, of which there is at least one. The event must be one
    /// that this state [admits](Self::admits).
    pub fn step(mut self, event: &Event) -> Result<Vec<Self>, Violation> {
        self.advance(event)?;
        match event {
            Event::Call(Request::Open(held), Answer::Done) => self.open(held.as_deref()),
            _ => Ok(vec![self]),
        }
    }

    /// The trace that ends in `event`, whether or not that is allowed.
    pub fn ledger_after(mut self, event: &Event) -> L {
        let _ = self.advance(event);
        self.ledger
    }

    fn advance(&mut self, event: &Event) -> Result<(), Violation> {
        match event {
            Event::Fault => self.seen.last_fault = Some(self.seen.now + 1),
            Event::Crash(crash) => self.seen.crash = self.seen.crash.max(Some(*crash)),
            Event::Call(request, answer) => {
                self.seen.now += 1;
                match answer {
                    Answer::Done => self.succeed(request)?,
                    Answer::Conflict => self.refuse(request)?,
                    Answer::SnapshotTooOld => self.let_go(request)?,
                    Answer::Failed | Answer::Unknown => self.fail(request, *answer)?,
                }
            }
        }
        Ok(())
    }

    fn succeed(&mut self, request: &Request) -> Result<(), Violation> {
        match *request {
            Request::Begin { txn, isolation, snapshot_of } => {
                let snapshot = self.begin(txn, isolation, snapshot_of);
                self.seen.snapshots.insert(txn, snapshot);
            }
            Request::Op(txn, ref op) => {
                self.push(txn, op);
                if !self.ledger.is_due(txn, op) {
                    let is_own = |key: &[u8]| self.ledger.has_assigned(txn, key);
                    return Err(Violation::of_read(op, &self.ledger.due(txn, op), is_own));
                }
            }
            Request::Commit(txn) => self.commit(txn)?,
            Request::Abort(txn) => self.abort(txn),
            Request::Flush | Request::Compact => self.seen.last_maintenance = self.seen.now,
            Request::Sync | Request::Close => {}
            Request::Open(_) => return Ok(()),
        }
        self.commits.promise(request, &self.terms);
        Ok(())
    }

    /// A new snapshot holds every acknowledged commit.
    fn begin(&mut self, txn: u64, level: Option<Isolation>, snapshot_of: Option<u64>) -> Snapshot {
        let new = Snapshot { st: self.newest(), taken: self.seen.now };
        let snapshot = snapshot_of.map_or(new, |of| self.seen.snapshots[&of]);
        let claimed = level.unwrap_or(self.terms.claimed);
        self.ledger.begin(txn, level.unwrap_or(self.terms.held), snapshot.st);
        self.seen.running.insert(txn, Running { claimed, snapshot, has_updates: false });
        snapshot
    }

    fn push(&mut self, txn: u64, op: &Op) {
        self.ledger.push(txn, op);
        if let (Op::Update(..), Some(running)) = (op, self.seen.running.get_mut(&txn)) {
            running.has_updates = true;
        }
    }

    fn commit(&mut self, txn: u64) -> Result<(), Violation> {
        let is_due_refusal =
            self.terms.refusals == Refusals::OnEveryConflict && self.has_conflict(txn);
        let has_updates = self.has_updates(txn);
        let ct = if has_updates { Some(self.commits.acknowledge(txn, &self.terms)?) } else { None };
        self.end(txn);
        self.ledger.commit(txn, ct)?;
        if is_due_refusal { Err(Violation::MissedRefusal) } else { Ok(()) }
    }

    fn abort(&mut self, txn: u64) {
        self.end(txn);
        self.ledger.abort(txn);
    }

    fn end(&mut self, txn: u64) {
        self.seen.running.remove(&txn);
        self.seen.last_end = self.seen.now;
    }

    /// A refusal is excused by an overlap, and if the store promises so, only by a conflict.
    fn refuse(&mut self, request: &Request) -> Result<(), Violation> {
        let txn = request.txn().ok_or(Violation::Failed)?;
        match *request {
            Request::Begin { isolation, snapshot_of, .. } => {
                self.begin(txn, isolation, snapshot_of);
            }
            // The refused step may be the very one that conflicts.
            Request::Op(_, ref op) => self.push(txn, &self.ledger.due(txn, op)),
            _ => {}
        }
        let (claimed, may_go_on) =
            (self.seen.running[&txn].claimed, !matches!(request, Request::Commit(_)));
        if !self.overlaps_a_transaction(txn) && !self.overlaps_maintenance(txn) {
            return Err(Violation::LoneRefusal);
        } else if self.terms.refusals >= Refusals::OnConflict
            && !self.ledger.refuses(txn, claimed, may_go_on)
        {
            return Err(Violation::NeedlessRefusal);
        }
        self.abort(txn);
        Ok(())
    }

    /// A store need keep a snapshot only while the transaction that has it runs.
    fn let_go(&self, request: &Request) -> Result<(), Violation> {
        match request {
            Request::Begin { snapshot_of: Some(of), .. } if !self.is_running(*of) => Ok(()),
            _ => Err(Violation::Failed),
        }
    }

    /// A fault may stop all writing until the next open, and a crash stops everything. Otherwise a
    /// read or an open needs a fault of its own.
    fn fail(&mut self, request: &Request, answer: Answer) -> Result<(), Violation> {
        let Seen { now, last_fault, last_open, crash, .. } = self.seen;
        let is_excused = match request {
            Request::Open(_) => last_fault == Some(now),
            Request::Op(_, Op::Get(..) | Op::Scan(..)) => {
                crash.is_some() || last_fault == Some(now)
            }
            _ => crash.is_some() || last_fault >= Some(last_open),
        };
        match (request, request.txn().filter(|&txn| self.is_running(txn))) {
            _ if !is_excused => return Err(Violation::Failed),
            (Request::Commit(_), Some(txn))
                if answer == Answer::Unknown && self.has_updates(txn) =>
            {
                self.end(txn);
                self.commit_unseen(txn);
            }
            (_, Some(txn)) => self.abort(txn),
            (_, None) => {}
        }
        Ok(())
    }

    /// Takes back the commits from `t` up, and the snapshots that held any of them.
    pub(super) fn take_back(&mut self, t: Timestamp) {
        self.ledger.truncate(t);
        self.seen.snapshots.retain(|_, snapshot| snapshot.st <= t);
    }

    /// Ends the transactions of the last process. A fault in this open counts against the new one.
    pub(super) fn restart(&mut self) {
        while let Some((&txn, _)) = self.seen.running.first_key_value() {
            self.abort(txn);
        }
        self.seen.last_open = self.seen.now;
        self.seen.crash.take_if(|_| self.seen.last_fault != Some(self.seen.now));
    }
}

/// What a state knows. `txn` is a running transaction, unless that is the question.
impl<L: Ledger> State<L> {
    /// Whether `request` can be made. A transaction begins once, and has no step after its end.
    pub fn admits(&self, request: &Request) -> bool {
        let has_begun = |txn| self.seen.snapshots.contains_key(&txn);
        match *request {
            Request::Begin { txn, snapshot_of, .. } => {
                !has_begun(txn) && snapshot_of.is_none_or(has_begun)
            }
            _ => request.txn().is_none_or(|txn| self.is_running(txn)),
        }
    }

    /// Whether `request` is an increment that overflows, which only a store that wraps may be sent.
    pub fn overflows(&self, request: &Request) -> bool {
        let Request::Op(txn, Op::Update(key, Effect::Incr(by))) = request else { return false };
        matches!(
            self.ledger.due(*txn, &Op::Get(key.clone(), None)),
            Op::Get(_, Some(Value::Counter(count))) if count.checked_add(*by).is_none()
        )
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
