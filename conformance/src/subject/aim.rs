//! Choosing the moment in a commit at which another process is killed.
//!
//! The moment is not drawn from the seed, so that each attempt at a case tries another.

use std::path::Path;
use std::time::Duration;

use super::process::{Process, Silence};
#[cfg(target_os = "linux")]
use super::tripwire::Tripwire;

pub(super) struct Aim {
    /// How long a commit takes to be acknowledged, as far as is known.
    commit_time: Duration,
    #[cfg(target_os = "linux")]
    tripwire: Option<Tripwire>,
}

impl Aim {
    pub(super) fn new() -> Self {
        Self {
            commit_time: Duration::from_millis(1),
            #[cfg(target_os = "linux")]
            tripwire: None,
        }
    }

    /// Commits without updates are quick and many, so the estimate rises faster than it falls.
    pub(super) fn time_commit(&mut self, took: Duration) {
        let known = self.commit_time;
        self.commit_time =
            if took > known { (known * 3 + took) / 4 } else { (known * 15 + took) / 16 };
    }

    /// Sends the `commit` of a store in `dir`, and returns once it is time to kill: with the reply, if
    /// that came first.
    pub(super) fn send(
        &mut self,
        process: &mut Process,
        commit: &[u8],
        dir: &Path,
        max_reply_bytes: usize,
    ) -> Result<Vec<u8>, Silence> {
        // Writes to a mapped file trip nothing, so some kills are timed.
        #[cfg(target_os = "linux")]
        if fastrand::u8(..3) > 0
            && let Some(outcome) = self.send_to_a_change(process, commit, dir, max_reply_bytes)
        {
            return outcome;
        }
        // A kill at once would nearly always come before the commit has begun.
        let delay = self.commit_time.mul_f64((fastrand::f64() * 5.0 - 3.0).exp2());
        process.exchange(commit, delay, max_reply_bytes)
    }

    /// Lets the commit make a few changes to its files, and most often one. `None` if they cannot be
    /// watched here, and nothing was sent.
    #[cfg(target_os = "linux")]
    fn send_to_a_change(
        &mut self,
        process: &mut Process,
        commit: &[u8],
        dir: &Path,
        max_reply_bytes: usize,
    ) -> Option<Result<Vec<u8>, Silence>> {
        const GLANCE: Duration = Duration::from_micros(100);
        let mut tripwire = self.tripwire.take().or_else(|| Tripwire::new().ok())?;
        let (group, mut changes) = (process.group(), (fastrand::f64().powi(3) * 5.0).exp2() as u32);
        let patience = (self.commit_time * 16).max(Duration::from_millis(100));
        let outcome = tripwire.arm(dir, group).ok().map(|()| {
            process.exchange_while(commit, patience, max_reply_bytes, GLANCE, || {
                let has_tripped = tripwire.has_tripped();
                changes -= u32::from(has_tripped);
                if has_tripped && changes > 0 {
                    tripwire.release(group);
                }
                changes > 0
            })
        });
        tripwire.disarm();
        self.tripwire = Some(tripwire);
        outcome
    }
}
