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

use std::{collections::VecDeque, mem, panic, sync::Arc};

use cobbledb_spec::{Dag, Isolation, Timestamp, propositions};
use smallvec::SmallVec;

use super::{
    conflicts::{Conflict, Guarded},
    descriptor::{Descriptor, Reads},
    timestamps::TimestampGenerator,
};
use crate::{
    Error, Result,
    env::{Atomic, Condvar, Guard, Mutex, Runtime},
    mirror::{self, mirror},
    store::{Commit, Store},
};

/// How many published commits, of how many bytes, stay at hand for validation.
const RECENT_COMMITS: usize = 8;
const RECENT_BYTES: usize = 256 << 10;
/// A group stops growing at this size.
const GROUP_BYTES: usize = 1 << 20;
/// How many pinned snapshots a commit tells the store of one by one.
const MAX_PINS: usize = 64;

pub(super) struct Queue<R: Runtime> {
    pub(super) timestamps: TimestampGenerator<R>,
    state: Mutex<R, State>,
    /// How many groups have been led to their end.
    round: Atomic<R>,
    round_ended: Condvar<R>,
    /// Whether the store syncs. A round then takes so long that followers sleep at once, and that it
    /// pays for a leader to wait for company.
    syncs: bool,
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
    /// How many commits were under way when the last round ended.
    committers: u64,
    /// Whether this round has outlasted someone's polling, so that others need not try.
    has_sleepers: bool,
    /// The error for the group below `taken`, after which nothing more is written.
    failure: Option<Error>,
    is_closed: bool,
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

    fn refuse(&mut self, guarded: Guarded<'_>, conflict: &Conflict) -> Error {
        mirror!(no_refusal_without_overlap, self.next() > guarded.txn.st);
        mirror!(
            refusals_are_exact,
            conflict.ct >= guarded.txn.st && guarded.contains(&conflict.key)
        );
        self.conflicts += 1;
        Error::Conflict
    }

    /// Lets go of the published commits that are no longer worth keeping.
    fn trim(&mut self) {
        let needed = self.holds.iter().copied().fold(self.taken, Timestamp::min);
        while self.first < needed
            && (self.commits.len() > RECENT_COMMITS || self.bytes > RECENT_BYTES)
            && let Some((_, bytes)) = self.commits.pop_front()
        {
            self.first = self.first.next();
            self.bytes -= bytes;
        }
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
            committers: 0,
            has_sleepers: false,
            failure: None,
            is_closed: false,
            conflicts: 0,
        };
        Self {
            timestamps: TimestampGenerator::new(first, retention),
            state: Mutex::new(state),
            round: Atomic::new(0),
            round_ended: Condvar::new(),
            syncs,
        }
    }

    /// Commits the updates of `txn`, and returns once they are durable and visible.
    ///
    /// A `blind` transaction has read nothing, so it may as well have begun just as it commits.
    pub(super) fn commit(
        &self,
        store: &impl Store,
        txn: &mut Descriptor,
        reads: &Reads,
        blind: bool,
    ) -> Result<Timestamp, Refusal> {
        let mut state = self.validate(store, Guarded { txn, reads }).map_err(Refusal::Aborted)?;
        let ct = self.timestamps.next();
        mirror!(commit_timestamps_are_unique, ct == state.next());
        // Validation has shown that no update of its keys is concurrent with it.
        let st = if blind || txn.isolation != Isolation::Causal { ct } else { txn.st };
        let commit = Commit::of(txn.id, st, ct, Arc::new(mem::take(&mut txn.updates)));
        state.commits.push_back((commit, txn.bytes));
        state.bytes += txn.bytes;
        mirror!(visibility_is_a_strict_partial_order, {
            let latest = Vec::from_iter(state.commits.iter().rev().take(mirror::MAX_VERSIONS / 2));
            let visibility = Dag::new(&latest, |(a, _), (b, _)| a.ct() < b.st());
            propositions::visibility_is_a_strict_partial_order(&visibility)
        });

        loop {
            match &state.failure {
                _ if self.timestamps.peek() > ct => return Ok(ct),
                Some(failure) if ct < state.taken => return Err(Refusal::Failed(failure.clone())),
                Some(failure) => return Err(Refusal::Aborted(failure.stopped())),
                None if state.is_led => self.wait_for_round(state),
                None => self.lead(store, state),
            }
            if self.timestamps.peek() > ct {
                return Ok(ct);
            }
            state = self.state.lock();
        }
    }

    /// Gives the lock, held since the transaction was last found to conflict with nothing.
    fn validate(&self, store: &impl Store, guarded: Guarded<'_>) -> Result<Guard<'_, R, State>> {
        let mut state = self.state.lock();
        state.check_open()?;
        if guarded.is_empty() {
            return Ok(state);
        }
        let mut unchecked = guarded.txn.st;
        if unchecked < state.first {
            // The store may have to read the disk, so it is asked without the lock.
            unchecked = self.timestamps.peek();
            state.holds.push(unchecked);
            drop(state);
            let conflict = guarded.conflict_in(store);
            state = self.state.lock();
            let hold = state.holds.iter().position(|&hold| hold == unchecked);
            hold.map(|hold| state.holds.swap_remove(hold));
            state.check_open()?;
            if let Some(conflict) = conflict? {
                return Err(state.refuse(guarded, &conflict));
            }
        }
        let conflict = state.since(unchecked).find_map(|(other, _)| guarded.conflict_with(other));
        if let Some(conflict) = conflict {
            return Err(state.refuse(guarded, &conflict));
        }

        let unseen = || state.since(guarded.txn.st.max(state.first)).flat_map(|(c, _)| c.updates());
        mirror!(no_write_conflict, unseen().all(|(key, _)| !guarded.txn.updates.contains_key(key)));
        mirror!(
            serializable,
            guarded.txn.isolation != Isolation::Serializable
                || unseen().all(|(key, _)| !guarded.contains(key))
        );
        Ok(state)
    }

    fn lead<'a>(&'a self, store: &impl Store, mut state: Guard<'a, R, State>) {
        state.is_led = true;
        // The clients of the last group are likely to be back in a moment. Without them, two halves
        // would take turns, and each commit would wait for two syncs.
        for _ in 0..R::SPINS {
            if !self.syncs || state.waiting() >= state.committers {
                break;
            }
            drop(state);
            R::pause();
            state = self.state.lock();
        }
        let (mut group, mut size) = (SmallVec::<[Commit; 8]>::new(), 0);
        for (commit, bytes) in state.since(state.taken) {
            if size >= GROUP_BYTES {
                break;
            }
            group.push(commit.clone());
            size += bytes;
        }
        let led = group.len() as u64;
        state.taken.0 += led;
        drop(state);

        let write = || store.commit(&group, &self.timestamps.kept(MAX_PINS));
        let written = panic::catch_unwind(panic::AssertUnwindSafe(write));
        let failure = match &written {
            Ok(Ok(())) => None,
            // With these a store says that it has written nothing.
            Ok(Err(error @ (Error::Stopped(_) | Error::ReadOnly | Error::Closed))) => {
                Some(error.clone())
            }
            Ok(Err(error)) => Some(Error::OutcomeUnknown(Arc::new(error.clone()))),
            Err(_) => Some(Error::OutcomeUnknown(Arc::new(Error::other("the store panicked")))),
        };
        self.timestamps.end_commits(group.iter().map(Commit::ct), failure.is_none());
        drop(group);

        let mut state = self.state.lock();
        match failure {
            None => state.trim(),
            Some(_) => {
                self.timestamps.end_commits(state.since(state.taken).map(|(c, _)| c.ct()), false)
            }
        }
        (state.failure, state.is_led) = (failure, false);
        self.round.set(self.round.get() + 1);
        state.committers = led + state.waiting();
        let has_sleepers = mem::take(&mut state.has_sleepers);
        drop(state);
        // A thread that is woken may take this one's core at once, so by now nothing must be held.
        if has_sleepers {
            self.round_ended.notify_all();
        }
        if let Err(panic) = written {
            panic::resume_unwind(panic);
        }
    }

    /// Returns once the round has ended, or perhaps sooner.
    fn wait_for_round<'a>(&'a self, mut state: Guard<'a, R, State>) {
        // A buffered write is over in far less time than it takes to sleep and be woken.
        if R::SPINS > 0 && !self.syncs && !state.has_sleepers {
            let round = self.round.get();
            drop(state);
            for _ in 0..R::SPINS {
                if self.round.get() != round {
                    return;
                }
                R::pause();
            }
            state = self.state.lock();
            if self.round.get() != round {
                return;
            }
        }
        state.has_sleepers = true;
        drop(self.round_ended.wait(state));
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

    pub(super) fn conflicts(&self) -> u64 {
        self.state.lock().conflicts
    }
}
