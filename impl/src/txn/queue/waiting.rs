//! How committers wait for each other: by polling for a moment, and then asleep.

use std::time::Duration;

use super::{Queue, State};
use crate::env::{Guard, Runtime};

/// Nobody polls for longer. On a busy machine, one pause alone takes several times as long.
pub(super) const PATIENCE: Duration = Duration::from_micros(500);
/// After such a pause, leaders do not wait for company for this many times its length.
const BUSY_FACTOR: u32 = 100;

impl<R: Runtime> Queue<R> {
    /// The clients of the last group are likely to be back in a moment. Without them, two halves would
    /// take turns, and each commit would wait for two syncs.
    pub(super) fn wait_for_company<'a>(
        &'a self,
        mut state: Guard<'a, R, State>,
    ) -> Guard<'a, R, State> {
        for _ in 0..R::SPINS {
            let now = R::now();
            let is_worth_it = (state.busy_until..state.company_until).contains(&now);
            if state.waiting() >= state.committers || !is_worth_it {
                break;
            }
            drop(state);
            R::pause();
            let paused = R::now().saturating_sub(now);
            state = self.state.lock();
            if paused > 4 * PATIENCE {
                state.busy_until = now + BUSY_FACTOR * paused;
            }
        }
        state
    }

    /// Returns once the round has ended, or perhaps sooner.
    pub(super) fn wait_for_round<'a>(&'a self, mut state: Guard<'a, R, State>) {
        // A buffered write is over in far less time than it takes to sleep and be woken.
        if R::SPINS > 0 && !state.syncs && !state.has_sleepers {
            let round = self.round.get();
            drop(state);
            let deadline = R::now() + PATIENCE;
            for _ in (0..R::SPINS).take_while(|_| R::now() < deadline) {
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
}
