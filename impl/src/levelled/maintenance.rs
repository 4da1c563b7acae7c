//! Who flushes and compacts.
//!
//! There are two roles, each held by one thread at a time. Background threads take them if there are
//! any; otherwise whoever would have to wait does. A job that fails leaves everything as it was, and
//! is tried again: after a delay that doubles, or at once when someone waits for it.

use std::{panic, time::Duration};

use super::{
    Shared,
    levels::{Levels, size_of_all},
    picker::{Job, Picker},
    work::{Duty, Role, Work},
};
use crate::{
    Error, Result,
    env::{Guard, Runtime},
    store::{Checkpoint, Snapshots},
};

/// How often the compactor looks at what the passing of time has changed, and how often while nothing
/// at all happens.
const TICK: Duration = Duration::from_millis(250);
const SLOW_TICK: Duration = Duration::from_secs(1);

pub(super) type WorkGuard<'a, R> = Guard<'a, R, Work>;

impl<R: Runtime> Shared<R> {
    pub(super) fn new_file_number(&self) -> u64 {
        let mut work = self.work.lock();
        work.next_file += 1;
        work.next_file - 1
    }

    /// Lets folds drop what only other snapshots than `kept` need.
    pub(super) fn keep_only(&self, kept: &Snapshots) {
        let mut work = self.work.lock();
        // Callers race, and an older set is safe but keeps more.
        if kept.newest() >= work.kept.newest() {
            work.kept.clone_from(kept);
        }
    }

    pub(super) fn announce_sealed(&self) {
        self.work.lock().sealed += 1;
        self.work_changed.notify_all();
    }

    pub(super) fn announce_work(&self) {
        // With the lock, no thread is between finding nothing to do and going to sleep.
        let _work = self.work.lock();
        self.work_changed.notify_all();
    }

    /// Stops all writing until the next open.
    pub(super) fn fail(&self, error: &Error) {
        self.fail_with(&mut self.work.lock(), error);
    }

    fn fail_with(&self, work: &mut Work, error: &Error) {
        work.failure.get_or_insert_with(|| error.lasting());
        self.has_failed.set(1);
        self.work_changed.notify_all();
    }

    #[inline]
    pub(super) fn check_failure(&self) -> Result<()> {
        let failure = (self.has_failed.get() != 0).then(|| self.work.lock().failure.clone());
        failure.flatten().map_or(Ok(()), |failure| Err(failure.stopped()))
    }

    /// The body of a background thread.
    pub(super) fn serve(&self, role: Role) {
        let (mut work, mut next_tick) = (self.work.lock(), R::now() + TICK);
        while !self.is_stopping() {
            if R::now() >= next_tick {
                drop(work);
                let is_stirring = role == Role::Compactor && self.tick();
                next_tick = R::now() + if is_stirring { TICK } else { SLOW_TICK };
                work = self.work.lock();
                continue;
            }
            let (now, worked);
            now = R::now();
            (work, worked) = self.try_any(work, role.duties(), Some(now));
            if !worked {
                let retries = role.duties().iter().filter_map(|&duty| work.retry_at(duty));
                let wake = retries.filter(|&at| at > now).fold(next_tick, Duration::min);
                work = self.work_changed.wait_until(work, wake);
            }
        }
    }

    /// Does one job of the first of `duties` that has one. If it answers `false`, it has held the lock
    /// throughout. Without `now`, a delay after a setback never runs out.
    pub(super) fn try_any<'a>(
        &'a self,
        mut work: WorkGuard<'a, R>,
        duties: &[Duty],
        now: Option<Duration>,
    ) -> (WorkGuard<'a, R>, bool) {
        for &duty in duties {
            let is_due = work.retry_at(duty).is_none_or(|at| Some(at) <= now);
            if is_due && work.may_start(duty) && !self.is_stopping() {
                let worked;
                (work, worked) = self.try_duty(work, duty);
                if worked {
                    return (work, true);
                }
            }
        }
        (work, false)
    }

    fn try_duty<'a>(&'a self, mut work: WorkGuard<'a, R>, duty: Duty) -> (WorkGuard<'a, R>, bool) {
        let (kept, levels, round) = (work.kept.clone(), self.levels(), work.round);
        let job = match duty {
            Duty::Flush if work.unflushed() > 0 => {
                let oldest = [levels.live[0].clone()];
                let is_thorough = work.setback(duty, 0).is_some_and(Error::is_lack_of_space);
                drop(levels);
                let flush = move || self.flush(&oldest, &kept, is_thorough).map(|()| true);
                return (self.perform(work, duty, Vec::new(), flush).0, true);
            }
            Duty::Prepare if work.spare.is_awaited() => {
                drop(levels);
                let prepare = || self.prepare_spare().map(|()| false);
                return (self.perform(work, duty, Vec::new(), prepare).0, true);
            }
            Duty::Prepare | Duty::Flush => Ok(None),
            Duty::Merge => Ok(self.pick_merge(&work, &levels)),
            Duty::Compact => self.picking(&work, &levels, duty.role(), |picker| picker.pick(&kept)),
            Duty::Collect => {
                drop(levels);
                return self.survey_one(work);
            }
        };
        match job {
            Ok(Some(job)) => {
                drop(levels);
                (self.run(work, duty, job).0, true)
            }
            no_job => {
                let (obstacle, was_known) = (no_job.err(), work.setback(duty, round).is_some());
                if obstacle.is_some() && !was_known {
                    self.work_changed.notify_all();
                }
                work.note(duty, round, obstacle, R::now());
                (work, false)
            }
        }
    }

    /// L0 may grow by half of what the compactor is folding, so that it catches up in the end.
    fn pick_merge(&self, work: &Work, levels: &Levels<R>) -> Option<Job> {
        let limit = match work.setback(Duty::Compact, 0) {
            _ if levels.levels[0].len() + 1 < self.shape.l0_limit => return None,
            Some(_) => u64::MAX,
            None => size_of_all(work.claimed_beside(Role::Flusher)) / 2,
        };
        self.picking(work, levels, Role::Flusher, |picker| picker.merge_l0(limit))
    }

    pub(super) fn picking<T>(
        &self,
        work: &Work,
        levels: &Levels<R>,
        role: Role,
        pick: impl FnOnce(Picker<'_, R>) -> T,
    ) -> T {
        pick(Picker {
            levels,
            shape: &self.shape,
            claimed: work.claimed_beside(role),
            room: &|| self.space().beyond_headroom(),
            full: &|| self.dir.full(),
        })
    }

    pub(super) fn run<'a>(
        &'a self,
        work: WorkGuard<'a, R>,
        duty: Duty,
        job: Job,
    ) -> (WorkGuard<'a, R>, Result<bool>) {
        let (kept, inputs) = (work.kept.clone(), job.inputs().cloned().collect());
        self.perform(work, duty, inputs, move || self.compact(&job, &kept).map(|()| true))
    }

    /// Runs `job` in the role of `duty`, without the lock. It answers whether it has folded anything.
    pub(super) fn perform<'a>(
        &'a self,
        mut work: WorkGuard<'a, R>,
        duty: Duty,
        inputs: Vec<Checkpoint>,
        job: impl FnOnce() -> Result<bool>,
    ) -> (WorkGuard<'a, R>, Result<bool>) {
        let (role, round) = (duty.role() as usize, work.round);
        work.inputs[role] = Some(inputs);
        drop(work);
        let job = || self.check_directory().and_then(|()| job());
        let done = panic::catch_unwind(panic::AssertUnwindSafe(job));
        // Their files go with the last handle, which takes too long for the lock.
        let inputs = self.work.lock().inputs[role].replace(Vec::new());
        drop(inputs);

        let mut work = self.work.lock();
        work.inputs[role] = None;
        self.work_changed.notify_all();
        match &done {
            Ok(Ok(_)) if duty == Duty::Flush => work.counts.flushes += 1,
            Ok(Ok(folded)) => work.counts.compactions += u64::from(*folded),
            Ok(Err(error)) if error.may_pass() || matches!(error, Error::Closed) => {}
            Ok(Err(error)) => self.fail_with(&mut work, error),
            Err(_) => self.fail_with(&mut work, &Error::other("a flush or compaction panicked")),
        }
        match done {
            Ok(done) => {
                work.note(duty, round, done.as_ref().err().cloned(), R::now());
                (work, done)
            }
            Err(panic) => {
                drop(work);
                panic::resume_unwind(panic)
            }
        }
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.get() != 0
    }

    /// Cuts short any compaction, and waits until no role is held.
    pub(super) fn stop_work(&self) {
        let mut work = self.work.lock();
        self.is_stopping.set(1);
        self.work_changed.notify_all();
        while work.inputs.iter().any(Option::is_some) {
            work = self.work_changed.wait(work);
        }
    }
}
