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
use smallvec::SmallVec;

use super::pins::{Pin, Pins};
use crate::{
    Error, Result,
    env::{Atomic, Mutex, Native, Padded, Runtime},
    mirror::mirror,
    store::{Keeper, Snapshots},
};

/// More pinned snapshots than this are not listed afresh for each commit.
const FEW_PINS: usize = 32;

/// Issues snapshot and commit timestamps, and knows which snapshots are in use.
pub struct TimestampGenerator<R: Runtime = Native> {
    /// It is locked before any pin is.
    state: Padded<Mutex<R, State>>,
    /// A copy of `State::newest`, for those who begin there or wait for it to move.
    newest: Padded<Atomic<R>>,
    pins: Pins<R>,
    first: Timestamp,
    retention: u64,
}

struct State {
    newest: Timestamp,
    /// One for each timestamp from `newest` up that has been issued.
    leases: VecDeque<Lease>,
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
        let state = State { newest: first, leases: VecDeque::new(), listed: None };
        let (state, newest) = (Padded(Mutex::new(state)), Padded(Atomic::new(first.0)));
        Self { state, newest, pins: Pins::new(), first, retention }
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
        mirror!(no_inversion, propositions::no_inversion(ct, self.pins.ends()));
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
    #[inline]
    pub fn pin(&self, at: Option<Timestamp>) -> Result<Pin> {
        // A list that misses this pin is from before, so it keeps all from that newest snapshot up.
        let Some(requested) = at else { return Ok(self.pins.add(|| self.peek())) };
        let state = self.state.lock();
        let (newest, oldest) = (state.newest, self.retained(&state));
        if requested > newest {
            Err(Error::SnapshotInFuture { requested, newest })
        } else if requested < oldest && !self.pins.contains(requested) {
            Err(Error::SnapshotTooOld { requested, oldest })
        } else {
            // It may have been unpinned just now, but no list has been made without it.
            Ok(self.pins.add(|| requested))
        }
    }

    /// Keeps the first snapshot that will see the commit at `ct`, whose lease has not ended.
    pub(super) fn pin_after(&self, ct: Timestamp) -> Pin {
        self.pins.add(|| ct.next())
    }

    /// Undoes one [`pin`](Self::pin).
    #[inline]
    pub fn unpin(&self, pin: Pin) {
        self.pins.remove(pin);
    }

    /// The snapshots that must be kept.
    pub fn kept(&self) -> Snapshots {
        self.list(&self.state.lock()).0
    }

    /// The same or more, at a cost that does not grow with their number. A long list serves for an eighth
    /// as many commits as it has snapshots, so the versions that this keeps in excess are few as well.
    pub fn kept_roughly(&self) -> Snapshots {
        let state = &mut *self.state.lock();
        state.listed.take_if(|(_, until)| *until < state.newest);
        if let Some((kept, _)) = &state.listed {
            return kept.as_of(state.newest);
        }
        let (kept, count) = self.list(state);
        if count > FEW_PINS {
            state.listed = Some((kept.clone(), Timestamp(state.newest.0 + count as u64 / 8)));
        }
        kept
    }

    /// The lowest snapshot that is in use, or else the newest.
    pub(super) fn oldest_pin(&self) -> Timestamp {
        self.pins.ends().fold(self.peek(), Timestamp::min)
    }

    /// Also gives the number of pins.
    #[inline]
    fn list(&self, state: &State) -> (Snapshots, usize) {
        let mut pins = SmallVec::<[Timestamp; 16]>::new();
        self.pins.list(&mut pins);
        (Snapshots::new(pins.iter().copied(), self.retained(state), state.newest), pins.len())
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
