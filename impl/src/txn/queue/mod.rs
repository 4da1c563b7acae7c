//! Group commit.
//!
//! A committer validates, leases its timestamp and joins the queue, all under one short lock. If
//! nobody is leading, it leads: it hands everything that is waiting to the store in one call, without
//! the lock, and then publishes it. The others wait until their commit is visible or they can lead.
//!
//! ```text
//!   commits   │ published, kept for validation │ being written │ waiting │
//!                                              newest snapshot taken     next
//! ```

mod validation;
mod waiting;

use std::{collections::VecDeque, mem, ops::Range, panic, sync::Arc, time::Duration};

use cobbledb_spec::{Isolation, Timestamp, propositions::Call};
use smallvec::SmallVec;
use waiting::PATIENCE;

use super::{
    calls::Calls, conflicts::Guarded, descriptor::Descriptor, gaps::Gaps, keys::KeySet,
    timestamps::TimestampGenerator,
};
use crate::{
    Error, Result,
    env::{Atomic, Condvar, Guard, Mutex, Runtime},
    mirror::mirror,
    store::{Commit, Direction, Durability, Store},
};

/// How many published commits, of how many bytes, stay at hand for validation.
const RECENT_COMMITS: usize = 8;
const RECENT_BYTES: usize = 256 << 10;
/// A group stops growing at this size.
const GROUP_BYTES: usize = 1 << 20;
/// The most commits that are copied or let go of under the lock at a time.
const BATCH: usize = 1024;
/// A scan whose snapshot is this many commits old may have to do without the gaps.
const GAP_COMMITS: u64 = 8192;

pub(super) struct Queue<R: Runtime> {
    pub(super) timestamps: Arc<TimestampGenerator<R>>,
    pub(super) calls: Calls,
    state: Mutex<R, State>,
    /// How many groups have been led to their end.
    round: Atomic<R>,
    round_ended: Condvar<R>,
    /// Above every commit in `State::refused`. It is raised before the snapshot passes that commit.
    refused_below: Atomic<R>,
    /// The durability of a commit that names none.
    usual: Durability,
}

struct State {
    /// Every commit from `first` up, with its size.
    commits: VecDeque<(Commit, usize)>,
    first: Timestamp,
    bytes: usize,
    /// The first commit that no leader has taken.
    taken: Timestamp,
    /// From where those who are validating against the store will need the commits.
    holds: Vec<Timestamp>,
    is_led: bool,
    /// Whether this round syncs. It then takes so long that followers sleep at once, and that it pays for
    /// a leader to wait for company.
    syncs: bool,
    /// How many commits were under way when the last round ended, and until when to wait for as many.
    committers: u64,
    company_until: Duration,
    busy_until: Duration,
    /// Whether this round has outlasted someone's polling, so that others need not try.
    has_sleepers: bool,
    /// The commits that the store would not take for now, until their owners have heard of it. The
    /// snapshot passes them, since nothing of them was written.
    refused: Vec<(Timestamp, Error)>,
    /// The commits below this go one by one, since the store may take some and not others.
    singles_below: Timestamp,
    /// The error for the group below `taken`, after which nothing more is written.
    failure: Option<Error>,
    is_closed: bool,
    gaps: Gaps,
    committed: u64,
    conflicts: u64,
}

/// Why a commit did not go through.
pub(super) enum Refusal {
    /// The store was never asked to commit it.
    Aborted(Error),
    Failed(Error),
}

impl State {
    fn next(&self) -> Timestamp {
        Timestamp(self.first.0 + self.commits.len() as u64)
    }

    fn waiting(&self) -> u64 {
        self.next().0 - self.taken.0
    }

    fn since(&self, ct: Timestamp) -> impl Iterator<Item = &(Commit, usize)> {
        self.commits.range((ct.0 - self.first.0) as usize..)
    }

    fn check_open(&self) -> Result<()> {
        match &self.failure {
            _ if self.is_closed => Err(Error::Closed),
            Some(failure) => Err(failure.stopped()),
            None => Ok(()),
        }
    }

    /// Takes out some of the published commits that are no longer worth keeping, for the caller to drop
    /// once it has let go of the lock.
    fn trim(&mut self, published: Timestamp) -> SmallVec<[Commit; 8]> {
        let needed = self.holds.iter().copied().fold(published, Timestamp::min);
        let mut trimmed = SmallVec::new();
        while self.first < needed
            && trimmed.len() < BATCH
            && (self.commits.len() > RECENT_COMMITS || self.bytes > RECENT_BYTES)
            && let Some((commit, bytes)) = self.commits.pop_front()
        {
            self.first = self.first.next();
            self.bytes -= bytes;
            trimmed.push(commit);
        }
        trimmed
    }

    /// Has the commit at `ct` not happen, so that nothing conflicts with it any more.
    fn void(&mut self, ct: Timestamp, error: Error) {
        self.commits[(ct.0 - self.first.0) as usize].0.updates = Arc::default();
        self.refused.push((ct, error));
    }
}

impl<R: Runtime> Queue<R> {
    pub(super) fn new(first: Timestamp, retention: u64, syncs: bool) -> Self {
        let state = State {
            commits: VecDeque::new(),
            first,
            bytes: 0,
            taken: first,
            holds: Vec::new(),
            is_led: false,
            syncs,
            committers: 0,
            company_until: Duration::ZERO,
            busy_until: Duration::ZERO,
            has_sleepers: false,
            refused: Vec::new(),
            singles_below: first,
            failure: None,
            is_closed: false,
            gaps: Gaps::default(),
            committed: 0,
            conflicts: 0,
        };
        Self {
            timestamps: Arc::new(TimestampGenerator::new(first, retention)),
            calls: Calls::default(),
            state: Mutex::new(state),
            round: Atomic::new(0),
            round_ended: Condvar::new(),
            refused_below: Atomic::new(0),
            usual: if syncs { Durability::Sync } else { Durability::Buffered },
        }
    }

    /// Commits the updates of `txn`, and returns once they are durable and visible.
    ///
    /// A `blind` transaction has read nothing, so it may as well have begun just as it commits.
    pub(super) fn commit(
        &self,
        store: &impl Store,
        txn: &mut Descriptor,
        reads: &KeySet,
        blind: bool,
        leased: impl FnOnce(Timestamp),
    ) -> Result<Timestamp, Refusal> {
        let mut state = self.validate(store, Guarded { txn, reads }).map_err(Refusal::Aborted)?;
        let ct = self.timestamps.next();
        mirror!(commit_timestamps_are_unique, ct == state.next());
        leased(ct);
        // Validation has shown that no update of its keys is concurrent with it.
        let st = if blind || txn.isolation != Isolation::Causal { ct } else { txn.st };
        state.gaps.cut(&txn.updates, ct);
        let mut commit = Commit::of(txn.id, st, ct, Arc::new(mem::take(&mut txn.updates)));
        commit.durability = txn.durability;
        let syncs = commit.syncs(self.usual);
        state.commits.push_back((commit, txn.bytes));
        state.bytes += txn.bytes;

        loop {
            if let Some(refusal) = state.refused.iter().position(|&(refused, _)| refused == ct) {
                return Err(Refusal::Failed(state.refused.swap_remove(refusal).1));
            }
            match &state.failure {
                _ if self.timestamps.peek() > ct => return Ok(ct),
                Some(failure) if ct < state.taken => return Err(Refusal::Failed(failure.clone())),
                Some(failure) => return Err(Refusal::Aborted(failure.stopped())),
                None if state.is_led => self.wait_for_round(state),
                None => self.lead(store, state, syncs),
            }
            if self.timestamps.peek() > ct && self.refused_below.get() <= ct.0 {
                return Ok(ct);
            }
            state = self.state.lock();
        }
    }

    fn lead<'a>(&'a self, store: &impl Store, mut state: Guard<'a, R, State>, syncs: bool) {
        (state.is_led, state.syncs) = (true, syncs);
        if syncs {
            state = self.wait_for_company(state);
        }
        let (mut group, mut size) = (SmallVec::<[Commit; 8]>::new(), 0);
        for (commit, bytes) in state.since(state.taken) {
            if size >= GROUP_BYTES || !group.is_empty() && state.taken < state.singles_below {
                break;
            }
            group.push(commit.clone());
            size += bytes;
        }
        let led = group.len() as u64;
        state.taken.0 += led;
        drop(state);

        let write = || store.commit(&group, &self.timestamps.kept_roughly());
        let written = panic::catch_unwind(panic::AssertUnwindSafe(write));
        let failure = match &written {
            Ok(Ok(())) => None,
            Ok(Err(error)) if error.wrote_nothing() => Some(error.clone()),
            Ok(Err(error)) => Some(Error::OutcomeUnknown(Arc::new(error.clone()))),
            Err(_) => Some(Error::OutcomeUnknown(Arc::new(Error::other("the store panicked")))),
        };
        let is_final = led == 1 || !failure.as_ref().is_some_and(Error::is_passing_stop);
        if is_final {
            group.iter().for_each(|commit| self.calls.note(commit.txn(), Call::End));
        }
        if failure.is_none() {
            self.timestamps.end_commits(group.iter().map(Commit::ct), true);
        }
        let first = group[0].ct();
        drop(group);

        let mut state = self.state.lock();
        match failure {
            None => state.committed += led,
            Some(_) if !is_final => (state.singles_below, state.taken) = (state.taken, first),
            Some(failure) => self.turn_down(&mut state, first, failure),
        }
        let trimmed = state.trim(self.timestamps.peek());
        state.is_led = false;
        self.round.set(self.round.get() + 1);
        if syncs {
            (state.committers, state.company_until) = (led + state.waiting(), R::now() + PATIENCE);
        }
        let has_sleepers = mem::take(&mut state.has_sleepers);
        drop(state);
        // A thread that is woken may take this one's core at once, so by now nothing must be held.
        if has_sleepers {
            self.round_ended.notify_all();
        }
        drop(trimmed);
        if let Err(panic) = written {
            panic::resume_unwind(panic);
        }
    }

    /// Deals with the group from `first` up, which the store has not taken.
    fn turn_down(&self, state: &mut State, first: Timestamp, failure: Error) {
        if failure.is_passing_stop() {
            state.void(first, failure);
            self.refused_below.set(first.next().0);
            self.timestamps.end_commits([first], true);
        } else {
            self.timestamps.end_commits(state.since(first).map(|(commit, _)| commit.ct()), false);
            state.failure = Some(failure);
        }
    }

    /// Waits until every commit that has a timestamp by now is visible or has failed.
    pub(super) fn settle(&self) {
        let mut state = self.state.lock();
        let next = state.next();
        while self.timestamps.peek() < next && state.failure.is_none() {
            self.wait_for_round(state);
            state = self.state.lock();
        }
    }

    /// Refuses new commits, and waits for those under way.
    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.settle();
        mirror!(every_lease_ends, !self.timestamps.has_pending());
    }

    /// How many commits there have been, and how many were refused for a conflict.
    pub(super) fn counts(&self) -> (u64, u64) {
        let state = self.state.lock();
        (state.committed, state.conflicts)
    }

    pub(super) fn far_end(
        &self,
        key: &[u8],
        direction: Direction,
        st: Timestamp,
    ) -> Option<Vec<u8>> {
        self.state.lock().gaps.far_end(key, direction, st)
    }

    pub(super) fn report_gap(&self, range: Range<Vec<u8>>, st: Timestamp) {
        let (oldest, mut state) = (self.timestamps.oldest_pin(), self.state.lock());
        let next = state.next();
        let settled = oldest.max(Timestamp(next.0.saturating_sub(GAP_COMMITS)));
        state.gaps.report(range, st, next, settled);
    }
}
