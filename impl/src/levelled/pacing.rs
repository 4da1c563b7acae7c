//! Slows commits down by degrees, so that they seldom have to stop.
//!
//! A rotation waits until the last memtable has been flushed, and until L0 has room. While it would
//! have to, each step that the active memtable grows costs a short sleep. Those get longer as the
//! memtable fills up and as L0 does.

use std::time::Duration;

use super::{Shared, levels::Live};
use crate::env::Runtime;

/// A full memtable has grown by this many steps.
pub(super) const STEPS: u64 = 4096;
/// From here on, sleeps grow evenly to `LAST_SLEEP`. Together they give a flush half a second.
const FIRST_SLOW_STEP: u64 = STEPS * 7 / 8;
const LAST_SLEEP: Duration = Duration::from_millis(2);
/// The sleep for each byte, and for each checkpoint by which L0 is nearer to its limit than to its trigger.
const NANOS_FOR_L0: u64 = 3;
/// A shorter sleep would take this long anyway, so it is left out.
const MIN_SLEEP: Duration = Duration::from_micros(50);
const MAX_SLEEP: Duration = Duration::from_millis(4);

impl<R: Runtime> Shared<R> {
    /// How many steps a pair has grown by.
    #[inline]
    pub(super) fn fill_of(&self, live: &Live<R>) -> u64 {
        let steps = |used: u64, room: u64| used.saturating_mul(STEPS) / room.max(1);
        steps(live.pair.memtable.totals().memory as u64, self.options.memtable_bytes as u64)
            .max(steps(live.pair.wal.length(), self.shape.log_bytes))
    }

    /// For a commit that has taken the active pair `steps` further, to `fill`.
    pub(super) fn pace(&self, fill: u64, steps: u64) {
        let mut work = self.work.lock();
        if fill >= STEPS / 2 && work.spare.ask() {
            self.work_changed.notify_all();
        }
        let must_wait = work.unflushed() + 1 >= self.shape.live_pairs || work.spare.is_awaited();
        drop(work);

        let late = if must_wait { fill.min(STEPS).saturating_sub(FIRST_SLOW_STEP) } else { 0 };
        let crowded = self.levels.read(|levels| levels.levels[0].len());
        let crowded = crowded.saturating_sub(self.shape.l0_trigger.midpoint(self.shape.l0_limit));
        let bytes = (self.options.memtable_bytes as u64 / STEPS).min(1 << 20);
        let for_a_step = LAST_SLEEP * late as u32 / (STEPS - FIRST_SLOW_STEP) as u32
            + Duration::from_nanos(NANOS_FOR_L0 * bytes * crowded as u64);
        let sleep = (for_a_step * steps.min(STEPS) as u32).min(MAX_SLEEP);
        if sleep >= MIN_SLEEP {
            R::sleep(sleep);
        }
    }
}
