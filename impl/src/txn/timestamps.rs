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
    store::{Snapshots, TxnId},
};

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
        let state =
            State { newest: first, leases: VecDeque::new(), pins: VecDeque::new(), begun: 0 };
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

    /// The snapshots that must be kept. If more than `max_pins` are pinned, so that listing them
    /// would be slow, everything from the next one up is kept.
    pub fn kept(&self, max_pins: usize) -> Snapshots {
        let state = self.state.lock();
        let unlisted = state.pins.get(max_pins).map_or(Timestamp::MAX, |pin| pin.0);
        let pinned = state.pins.iter().take(max_pins).map(|pin| pin.0);
        Snapshots::new(pinned, self.retained(&state).min(unlisted), state.newest)
    }

    fn retained(&self, state: &State) -> Timestamp {
        Timestamp(state.newest.0.saturating_sub(self.retention)).max(self.first)
    }
}
