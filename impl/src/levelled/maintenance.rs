//! Who flushes and compacts, and who waits for that.
//!
//! There are two roles, each held by one thread at a time. A flush only appends to L0, and only a
//! compaction takes from it, so the two never want the same checkpoint. Background threads take the
//! roles if there are any; otherwise whoever would have to wait does.

use std::panic;

use super::{Shared, picker};
use crate::{
    Error, Result,
    env::{Guard, Runtime},
    store::Snapshots,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Flush,
    Compact,
}

pub(super) struct Work {
    /// The latest that the store has been told. It is read before the levels are.
    kept: Snapshots,
    next_file: u64,
    /// How many pairs have been sealed since the open. They are flushed in that order.
    sealed: u64,
    is_taken: [bool; 2],
    /// How many callers wait to compact everything. Nothing else is compacted meanwhile.
    full_compactions: usize,
    pub(super) failure: Option<Error>,
    pub(super) counts: Counts,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) flushes: u64,
    pub(super) compactions: u64,
    pub(super) stalls: u64,
    pub(super) bytes_written: u64,
}

impl Work {
    pub(super) fn new(kept: Snapshots, next_file: u64) -> Self {
        Self {
            kept,
            next_file,
            sealed: 0,
            is_taken: [false; 2],
            full_compactions: 0,
            failure: None,
            counts: Counts::default(),
        }
    }

    fn unflushed(&self) -> usize {
        (self.sealed - self.counts.flushes) as usize
    }
}

type WorkGuard<'a, R> = Guard<'a, R, Work>;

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

    pub(super) fn fail(&self, error: &Error) {
        self.work.lock().failure.get_or_insert_with(|| error.clone());
        self.work_changed.notify_all();
    }

    /// Back-pressure: returns once the live level and L0 can take another pair.
    pub(super) fn wait_for_room(&self) -> Result<()> {
        let has_room = |work: &Work| {
            work.unflushed() < self.shape.live_pairs
                && self.levels.read().levels[0].len() < self.shape.l0_limit
        };
        let mut work = self.work.lock();
        work.counts.stalls += u64::from(!has_room(&work));
        self.wait_until(work, has_room).map(drop)
    }

    pub(super) fn wait_for_flushes(&self) -> Result<()> {
        let work = self.work.lock();
        let sealed = work.sealed;
        self.wait_until(work, |work| work.counts.flushes >= sealed).map(drop)
    }

    /// Folds all checkpoints into the last level.
    pub(super) fn compact_all(&self) -> Result<()> {
        let mut work = self.work.lock();
        work.full_compactions += 1;
        let mut work = self.wait_until(work, |work| !work.is_taken[Role::Compact as usize])?;
        work.full_compactions -= 1;
        let (kept, job) = (work.kept.clone(), picker::everything(&self.levels()));
        let compact = move || job.map_or(Ok(()), |job| self.compact(&job, &kept));
        let work = self.perform(work, Role::Compact, compact);
        work.failure.clone().map_or(Ok(()), Err)
    }

    fn wait_until<'a>(
        &'a self,
        mut work: WorkGuard<'a, R>,
        is_done: impl Fn(&Work) -> bool,
    ) -> Result<WorkGuard<'a, R>> {
        let helps = !self.options.background_threads;
        loop {
            let mut worked = false;
            // Like a background thread, a waiter does all the compaction that its flush makes due.
            if helps {
                (work, worked) = self.try_work(work, Role::Compact);
            }
            match &work.failure {
                Some(failure) => return Err(failure.clone()),
                None if worked => continue,
                None if self.is_stopping() => return Err(Error::Closed),
                None if is_done(&work) => return Ok(work),
                None if helps => (work, worked) = self.try_work(work, Role::Flush),
                None => {}
            }
            if !worked {
                work = self.work_changed.wait(work);
            }
        }
    }

    /// The body of a background thread.
    pub(super) fn serve(&self, role: Role) {
        let mut work = self.work.lock();
        while !self.is_stopping() {
            let worked;
            (work, worked) = self.try_work(work, role);
            if !worked {
                work = self.work_changed.wait(work);
            }
        }
    }

    /// Does one job of `role`, if one is due and nobody else has the role. If it answers `false`, it
    /// has held the lock throughout.
    fn try_work<'a>(&'a self, work: WorkGuard<'a, R>, role: Role) -> (WorkGuard<'a, R>, bool) {
        let is_due = match role {
            Role::Flush => work.unflushed() > 0,
            Role::Compact => work.full_compactions == 0,
        };
        if !is_due || work.is_taken[role as usize] || work.failure.is_some() || self.is_stopping() {
            return (work, false);
        }
        let kept = work.kept.clone();
        let work = match role {
            Role::Flush => {
                let oldest = [self.levels().live[0].clone()];
                self.perform(work, role, move || self.flush(&oldest, &kept))
            }
            Role::Compact => {
                let Some(job) = picker::pick(&self.levels(), &self.shape, &kept) else {
                    return (work, false);
                };
                self.perform(work, role, move || self.compact(&job, &kept))
            }
        };
        (work, true)
    }

    /// Runs `job` in `role`, without the lock.
    fn perform<'a>(
        &'a self,
        mut work: WorkGuard<'a, R>,
        role: Role,
        job: impl FnOnce() -> Result<()>,
    ) -> WorkGuard<'a, R> {
        work.is_taken[role as usize] = true;
        drop(work);
        let done = panic::catch_unwind(panic::AssertUnwindSafe(job));

        let mut work = self.work.lock();
        work.is_taken[role as usize] = false;
        self.work_changed.notify_all();
        match (done, role) {
            (Ok(Ok(())), Role::Flush) => work.counts.flushes += 1,
            (Ok(Ok(())), Role::Compact) => work.counts.compactions += 1,
            (Ok(Err(error)), _) => _ = work.failure.get_or_insert(error),
            (Err(panic), _) => {
                work.failure.get_or_insert(Error::other("a flush or compaction panicked"));
                drop(work);
                panic::resume_unwind(panic);
            }
        }
        work
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.get() != 0
    }

    /// Cuts short any compaction, and waits until no role is held.
    pub(super) fn stop_work(&self) {
        let mut work = self.work.lock();
        self.is_stopping.set(1);
        self.work_changed.notify_all();
        while work.is_taken.contains(&true) {
            work = self.work_changed.wait(work);
        }
    }
}
