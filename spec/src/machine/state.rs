//! The meaning of each step, and when a refusal or an error is excused.

use std::collections::BTreeMap;

use super::cursor::Cursor;
use super::recovery::Commits;
use super::{Answer, Crash, Event, Ledger, Refusals, Request, Terms, Violation, union};
use crate::{Effect, Isolation, Key, KeyRange, Op, Timestamp, Trace};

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
    pub(super) now: u64,
    pub(super) running: BTreeMap<u64, Running>,
    /// The snapshot of every transaction that has begun.
    pub(super) snapshots: BTreeMap<u64, Snapshot>,
    /// When the last transaction ended, and the last flush or compaction.
    pub(super) last_end: u64,
    pub(super) last_maintenance: u64,
    /// The last call in which the disk failed, and the last open.
    last_fault: Option<u64>,
    last_open: u64,
    /// The worst that has befallen the process since it opened the store.
    pub(super) crash: Option<Crash>,
    /// The last commit whose outcome was unknown: since the last open, and before it.
    doubted: Option<u64>,
    pub(super) settled: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Snapshot {
    pub(super) st: Timestamp,
    pub(super) taken: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Running {
    /// The level that it is held to, and the one at which the store runs it.
    pub(super) level: Isolation,
    pub(super) claimed: Isolation,
    pub(super) snapshot: Snapshot,
    /// The snapshot of its last read.
    read_at: Timestamp,
    pub(super) has_updates: bool,
    /// Its updates of each key, if the store may leave any out.
    pub(super) updates: BTreeMap<Key, Vec<Effect>>,
    pub(super) cursors: BTreeMap<u64, Cursor>,
    /// The bounds of every cursor that it has opened.
    spanned: Vec<KeyRange>,
}

impl Running {
    pub(super) fn note(&mut self, op: &Op, may_skip: bool) {
        let Op::Update(key, effect) = op else { return };
        self.has_updates = true;
        if may_skip {
            self.updates.entry(key.clone()).or_default().push(effect.clone());
        }
    }
}

impl<L: Ledger> State<L> {
    /// An empty store that has just been opened.
    pub fn new(terms: Terms) -> Self {
        let (commits, seen) = Default::default();
        Self { terms, ledger: L::new(terms.rule), commits, seen }
    }

    /// Every state that `event` may lead to, of which there is at least one. The event must be one
    /// that this state [admits](Self::admits).
    pub fn step(self, event: &Event) -> Result<Vec<Self>, Violation> {
        match event {
            Event::Call(request, _) if self.is_doubtful(event) => {
                union([self.clone().take_event(event), self.took_effect(request)].into_iter())
            }
            _ => self.take_event(event),
        }
    }

    fn take_event(mut self, event: &Event) -> Result<Vec<Self>, Violation> {
        match (self.advance(event)?, event) {
            (Some(txn), _) => union(
                self.choose(txn)
                    .into_iter()
                    .map(|mut state| state.conclude(txn, event).map(|()| vec![state])),
            ),
            (_, Event::Call(Request::Open(held), Answer::Done)) => self.open(held.as_deref()),
            _ => Ok(vec![self]),
        }
    }

    /// The trace that ends in `event`, whether or not that is allowed.
    pub fn ledger_after(mut self, event: &Event) -> L {
        if let Ok(Some(txn)) = self.advance(event) {
            self = self.choose(txn).swap_remove(0);
            let _ = self.conclude(txn, event);
        }
        self.ledger
    }

    /// Takes all of `event` but the commit in it, if there is one, and gives that commit's transaction.
    fn advance(&mut self, event: &Event) -> Result<Option<u64>, Violation> {
        match event {
            Event::Fault => self.seen.last_fault = Some(self.seen.now + 1),
            Event::Crash(crash) => self.seen.crash = self.seen.crash.max(Some(*crash)),
            Event::Call(request, answer) => {
                self.seen.now += 1;
                match answer {
                    Answer::Done => self.succeed(request)?,
                    Answer::Conflict if self.terms.vague_errors && self.has_met_a_fault() => {
                        self.fail(request, Answer::Failed)?;
                    }
                    Answer::Conflict => self.refuse(request)?,
                    Answer::SnapshotTooOld => self.let_go(request)?,
                    Answer::Invalid => turn_down(request)?,
                    Answer::Failed | Answer::Unknown => self.fail(request, *answer)?,
                }
                if let Request::Commit(txn) | Request::Single(txn, _) = *request {
                    return Ok(Some(txn).filter(|&txn| self.is_running(txn)));
                }
            }
        }
        Ok(None)
    }

    fn succeed(&mut self, request: &Request) -> Result<(), Violation> {
        match *request {
            Request::Begin { txn, isolation, snapshot_of } => {
                let snapshot = self.begin(txn, isolation, snapshot_of);
                self.seen.snapshots.insert(txn, snapshot);
            }
            Request::Op(txn, _) | Request::DeleteRange(txn, ..) => {
                request.ops().try_for_each(|op| self.take(txn, &op))?;
            }
            Request::Cursor(txn, id, ref range) => {
                self.running(txn).cursors.insert(id, Cursor::new(range.clone()));
                self.running(txn).spanned.push(range.clone());
            }
            Request::Move(txn, id, ref way, ref entry) => {
                let cursor = self.running(txn).cursors.get_mut(&id).expect("the cursor is open");
                let read = cursor.go(way, entry);
                self.take(txn, &read)?;
            }
            Request::CloseCursor(txn, id) => _ = self.running(txn).cursors.remove(&id),
            Request::Single(txn, ref parts) => {
                self.succeed(&Request::Begin { txn, isolation: None, snapshot_of: None })?;
                parts.iter().try_for_each(|part| self.succeed(part))?;
            }
            Request::Abort(txn) => self.abort(txn),
            Request::Flush | Request::Compact => self.seen.last_maintenance = self.seen.now,
            Request::Commit(_) | Request::Sync | Request::Close => {}
            Request::Open(_) => return Ok(()),
        }
        self.commits.promise(request, &self.terms);
        Ok(())
    }

    /// A new snapshot holds every acknowledged commit.
    pub(super) fn beginner(&self, level: Option<Isolation>, snapshot_of: Option<u64>) -> Running {
        let new = Snapshot { st: self.newest(), taken: self.seen.now };
        let snapshot = snapshot_of.map_or(new, |of| self.seen.snapshots[&of]);
        let (has_updates, updates, cursors, spanned) = Default::default();
        Running {
            level: level.unwrap_or(self.terms.held),
            claimed: level.unwrap_or(self.terms.claimed),
            snapshot,
            read_at: snapshot.st,
            has_updates,
            updates,
            cursors,
            spanned,
        }
    }

    fn begin(&mut self, txn: u64, level: Option<Isolation>, snapshot_of: Option<u64>) -> Snapshot {
        let running @ Running { level, snapshot, .. } = self.beginner(level, snapshot_of);
        self.ledger.begin(txn, level, snapshot.st);
        self.seen.running.insert(txn, running);
        snapshot
    }

    pub(super) fn running(&mut self, txn: u64) -> &mut Running {
        self.seen.running.get_mut(&txn).expect("the transaction is running")
    }

    /// Where reads are latest, each has a snapshot of its own.
    fn catch_up(&mut self, txn: u64) {
        let view = self.view(&self.seen.running[&txn]);
        if std::mem::replace(&mut self.running(txn).read_at, view) != view {
            self.ledger.push(txn, &Op::Advance(view));
        }
    }

    /// Adds a step to `txn`, which must have read what is due.
    fn take(&mut self, txn: u64, op: &Op) -> Result<(), Violation> {
        let (may_skip, op) = (self.may_skip(), &*self.forgive(txn, op));
        self.catch_up(txn);
        self.running(txn).note(op, may_skip);
        self.ledger.push(txn, op);
        if self.ledger.is_due(txn, op) {
            return Ok(());
        }
        let is_own = |key: &[u8]| self.ledger.has_assigned(txn, key);
        Err(Violation::of_read(op, &self.ledger.due(txn, op), is_own))
    }

    /// Adds a step whose reply was not seen.
    pub(super) fn push_due(&mut self, txn: u64, op: &Op) {
        self.catch_up(txn);
        // A read that nobody saw shows no hidden commit.
        let hidden = std::mem::take(&mut self.commits.hidden);
        self.take(txn, &self.ledger.due(txn, op)).expect("it read what is due");
        self.commits.hidden = hidden;
    }

    /// Takes the commit of `txn`, with which `event` ends.
    fn conclude(&mut self, txn: u64, event: &Event) -> Result<(), Violation> {
        match event {
            Event::Call(_, Answer::Done) => return self.commit(txn),
            _ if self.has_updates(txn) => {
                self.end(txn);
                self.seen.doubted = Some(txn);
                self.commit_unseen(txn);
            }
            _ => self.abort(txn),
        }
        Ok(())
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
            Request::Single(..) => _ = self.begin(txn, None, None),
            Request::Cursor(_, _, ref range) => self.running(txn).spanned.push(range.clone()),
            _ => {}
        }
        // The refused step may be the very one that conflicts, and a store may guard all that a cursor
        // could have read.
        request.parts().iter().flat_map(Request::ops).for_each(|op| self.push_due(txn, &op));
        for range in std::mem::take(&mut self.running(txn).spanned) {
            self.push_due(txn, &Op::Scan(range, Vec::new()));
        }
        let may_go_on = !matches!(request, Request::Commit(_) | Request::Single(..));
        let claimed = self.seen.running[&txn].claimed;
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
        let Seen { now, last_fault, crash, .. } = self.seen;
        let is_excused = match request {
            Request::Open(_) => last_fault == Some(now),
            _ if is_read(request) && !self.terms.vague_errors => {
                crash.is_some() || last_fault == Some(now)
            }
            _ => crash.is_some() || self.has_met_a_fault(),
        };
        match (request, request.txn().filter(|&txn| self.is_running(txn))) {
            _ if !is_excused => return Err(Violation::Failed),
            (Request::Commit(_), _) if answer == Answer::Unknown => {}
            (Request::Single(..), _) if answer == Answer::Unknown && request.updates() => {
                self.succeed(request)?;
            }
            (_, Some(txn)) => self.abort(txn),
            (_, None) => {}
        }
        Ok(())
    }

    /// Whether the disk has failed since the last open began.
    fn has_met_a_fault(&self) -> bool {
        self.seen.last_fault >= Some(self.seen.last_open)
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
        (self.seen.last_open, self.seen.settled) = (self.seen.now, self.seen.doubted.take());
        self.seen.crash.take_if(|_| self.seen.last_fault != Some(self.seen.now));
    }
}

/// A single step is none, since it also begins and commits.
fn is_read(request: &Request) -> bool {
    matches!(
        request,
        Request::Op(_, Op::Get(..) | Op::Scan(..)) | Request::Cursor(..) | Request::Move(..)
    )
}

/// Only bounds that hold no key may be turned down.
fn turn_down(request: &Request) -> Result<(), Violation> {
    match request.parts() {
        [Request::Op(_, Op::Scan(range, _)) | Request::DeleteRange(_, range, _)]
            if range.is_inverted() =>
        {
            Ok(())
        }
        _ => Err(Violation::Failed),
    }
}
