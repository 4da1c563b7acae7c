//! The timestamp generator: the paper's Algorithm 1, corrected.
//!
//! ```text
//!   ──────────[━━━━━━━━━━━━━━━┿━ pending ━ committed ━ pending ━┿────▶
//!             retained        newest snapshot                   next lease
//! ```
//!
//! The newest snapshot moves up only over leases that have committed, so none ever sees a pending
//! commit. Unlike in the paper, a timestamp is taken and listed in one step, and a failed commit
//! ends its lease.

use std::collections::VecDeque;

use cobbledb_spec::{Timestamp, propositions};

use crate::{
    Error, Result,
    env::{Atomic, Mutex, Native, Runtime},
    mirror::mirror,
    store::{Keeper, Snapshots, TxnId},
};

/// More pinned snapshots than this are not listed afresh for each commit.
const FEW_PINS: usize = 32;

/// Issues snapshot and commit timestamps, and knows which snapshots are in use.
pub struct TimestampGenerator<R: Runtime = Native> {
    state: Mutex<R, State>,
    /// A copy of `State::newest`, for those who wait for it to move.
    newest: Atomic<R>,
    first: Timestamp,
    retention: u64,
}

struct State {
    newest: Timestamp,
    /// One for each timestamp from `newest` up that has been issued.
    leases: VecDeque<Lease>,
    /// The snapshots of running transactions, ascending, with how many share each.
    pins: VecDeque<(Timestamp, usize)>,
    begun: u64,
    /// The last long list of kept snapshots, and up to which newest snapshot it is used again.
    listed: Option<(Snapshots, Timestamp)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lease {
    Pending,
    Committed,
    /// The commit may be half applied, so no snapshot ever passes it.
    Failed,
}

impl State {
    fn pending(&self) -> impl Iterator<Item = Timestamp> {
        let leases = (self.newest.0..).zip(&self.leases);
        leases.filter(|(_, lease)| **lease == Lease::Pending).map(|(ct, _)| Timestamp(ct))
    }
}

impl<R: Runtime> TimestampGenerator<R> {
    /// A generator that starts at `first`, and lets a snapshot be begun until it is `retention`
    /// commits old.
    pub fn new(first: Timestamp, retention: u64) -> Self {
        let (leases, pins) = Default::default();
        let state = State { newest: first, leases, pins, begun: 0, listed: None };
        Self { state: Mutex::new(state), newest: Atomic::new(first.0), first, retention }
    }

    /// The newest snapshot.
    pub fn peek(&self) -> Timestamp {
        Timestamp(self.newest.get())
    }

    /// Leases a commit timestamp, which must be given back through [`end_commits`](Self::end_commits).
    pub fn next(&self) -> Timestamp {
        let mut state = self.state.lock();
        let ct = Timestamp(state.newest.0 + state.leases.len() as u64);
        state.leases.push_back(Lease::Pending);
        mirror!(no_inversion, propositions::no_inversion(ct, state.pins.back().map(|pin| pin.0)));
        ct
    }

    /// The paper's `endCommitNotify`: ends some leases, and publishes every commit that no longer
    /// has a pending one below it.
    pub fn end_commits(&self, leases: impl IntoIterator<Item = Timestamp>, committed: bool) {
        let mut state = self.state.lock();
        for ct in leases {
            let index = (ct.0 - state.newest.0) as usize;
            state.leases[index] = if committed { Lease::Committed } else { Lease::Failed };
        }
        let lowest_pending = cfg!(debug_assertions).then(|| state.pending().next()).flatten();
        while state.leases.pop_front_if(|lease| *lease == Lease::Committed).is_some() {
            state.newest = state.newest.next();
        }
        mirror!(
            snapshot_is_below_pending_commits,
            propositions::snapshot_is_below_pending_commits(state.newest, lowest_pending)
        );
        self.newest.set(state.newest.0);
    }

    /// Whether some lease has not ended.
    pub fn has_pending(&self) -> bool {
        self.state.lock().pending().next().is_some()
    }

    /// Keeps the snapshot `at`, or else the newest, for a new transaction until it is unpinned.
    pub fn pin(&self, at: Option<Timestamp>) -> Result<(TxnId, Timestamp)> {
        let mut state = self.state.lock();
        let (newest, oldest) = (state.newest, self.retained(&state));
        let requested = at.unwrap_or(newest);
        match state.pins.binary_search_by_key(&requested, |pin| pin.0) {
            Ok(index) => state.pins[index].1 += 1,
            Err(_) if requested > newest => {
                return Err(Error::SnapshotInFuture { requested, newest });
            }
            Err(_) if requested < oldest => {
                return Err(Error::SnapshotTooOld { requested, oldest });
            }
            Err(index) => state.pins.insert(index, (requested, 1)),
        }
        state.begun += 1;
        Ok((TxnId(state.begun), requested))
    }

    /// Undoes one [`pin`](Self::pin).
    pub fn unpin(&self, st: Timestamp) {
        let mut state = self.state.lock();
        let index = state.pins.partition_point(|pin| pin.0 < st);
        state.pins[index].1 -= 1;
        if state.pins[index].1 == 0 {
            state.pins.remove(index);
        }
    }

    /// The snapshots that must be kept.
    pub fn kept(&self) -> Snapshots {
        self.list(&self.state.lock())
    }

    /// The same or more, at a cost that does not grow with their number. A long list serves for an eighth
    /// as many commits as it has snapshots, so the versions that this keeps in excess are few as well.
    pub fn kept_roughly(&self) -> Snapshots {
        let state = &mut *self.state.lock();
        let is_long = state.pins.len() > FEW_PINS;
        state.listed.take_if(|(_, until)| !is_long || *until < state.newest);
        if is_long && state.listed.is_none() {
            let until = Timestamp(state.newest.0 + state.pins.len() as u64 / 8);
            state.listed = Some((self.list(state), until));
        }
        state.listed.as_ref().map_or_else(|| self.list(state), |(kept, _)| kept.as_of(state.newest))
    }

    /// The lowest snapshot that is in use, or else the newest.
    pub(super) fn oldest_pin(&self) -> Timestamp {
        let state = self.state.lock();
        state.pins.front().map_or(state.newest, |pin| pin.0)
    }

    fn list(&self, state: &State) -> Snapshots {
        Snapshots::new(state.pins.iter().map(|pin| pin.0), self.retained(state), state.newest)
    }

    fn retained(&self, state: &State) -> Timestamp {
        Timestamp(state.newest.0.saturating_sub(self.retention)).max(self.first)
    }
}

impl<R: Runtime> Keeper for TimestampGenerator<R> {
    fn kept(&self) -> Snapshots {
        self.kept()
    }
}
