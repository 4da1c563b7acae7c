//! Who waits for flushes and compactions: a commit that finds no room, and whoever asks for one.

use super::{
    Shared,
    maintenance::WorkGuard,
    unless_full,
    work::{Duty, Role, Work},
};
use crate::{Error, Result, env::Runtime};

/// While flushes fail, the live level may hold this many more memtables: two, and another for deletes.
const SPARE_MEMTABLES: [usize; 2] = [2, 3];
const MAX_PAIRS: usize = 64;
/// While compactions fail, L0 may hold this many times its usual limit. Deletes are always taken.
const L0_SLACK: usize = 4;

impl<R: Runtime> Shared<R> {
    /// Back-pressure: returns once the live level and L0 can take another pair.
    pub(super) fn wait_for_room(&self, only_deletes: bool) -> Result<()> {
        let answer = |work: &Work, round| {
            let levels = self.levels();
            if work.unflushed() >= self.shape.live_pairs {
                let error = work.setback(Duty::Flush, round)?;
                let memory = levels.live.iter().map(|live| live.pair.memtable.totals().memory);
                let memtables = self.shape.live_pairs + SPARE_MEMTABLES[usize::from(only_deletes)];
                let limit = self.options.memtable_bytes.saturating_mul(memtables - 1);
                if memory.sum::<usize>() >= limit.saturating_add(limit / 8)
                    || levels.live.len() >= MAX_PAIRS
                {
                    return Some(Err(error.clone()));
                }
            }
            if levels.levels[0].len() >= self.shape.l0_limit {
                let error = work.setback(Duty::Compact, round)?;
                if levels.levels[0].len() >= L0_SLACK * self.shape.l0_limit && !only_deletes {
                    return Some(Err(error.clone()));
                }
            }
            Some(Ok(()))
        };
        let mut work = self.work.lock();
        work.counts.stalls += u64::from(answer(&work, u64::MAX).is_none());
        self.wait_for(work, answer).map(drop)
    }

    pub(super) fn wait_for_flushes(&self) -> Result<()> {
        let work = self.work.lock();
        let sealed = work.sealed;
        let answer = |work: &Work, round| match work.counts.flushes >= sealed {
            true => Some(Ok(())),
            false => work.setback(Duty::Flush, round).cloned().map(Err),
        };
        self.wait_for(work, answer).map(drop)
    }

    /// Folds all checkpoints into the last level. Without room for that, it rewrites them one by one.
    pub(super) fn compact_all(&self) -> Result<()> {
        let fold_all = || {
            let work = self.wait_for_compactor()?;
            let job = self.picking(&work, &self.levels(), Role::Compactor, |p| p.everything())?;
            job.map_or(Ok(()), |job| self.run(work, Duty::Compact, job).1.map(drop))
        };
        match fold_all() {
            Err(error) if error.is_lack_of_space() => self.collect_all(|| false)?,
            folded => return folded,
        }
        fold_all().or_else(unless_full)
    }

    /// Does all the work that is due, on this thread.
    pub(super) fn catch_up(&self) {
        let duties = [Role::Flusher.duties(), Role::Compactor.duties()].concat();
        self.work.lock().round += 1;
        while self.wait_for_compactor().is_ok_and(|work| self.try_any(work, &duties, None).1) {}
    }

    /// Gives the lock at a moment when no checkpoint is being folded. Flushes go on meanwhile.
    pub(super) fn wait_for_compactor(&self) -> Result<WorkGuard<'_, R>> {
        let mut work = self.work.lock();
        work.callers += 1;
        while work.is_taken(Role::Compactor) || !work.claimed_beside(Role::Compactor).is_empty() {
            work = self.work_changed.wait(work);
        }
        work.callers -= 1;
        self.work_changed.notify_all();
        self.check_working(&work).map(|()| work)
    }

    /// Has everything that failed tried again, and waits until there is an `answer`. That is given the
    /// round from which setbacks are news.
    fn wait_for<'a>(
        &'a self,
        mut work: WorkGuard<'a, R>,
        answer: impl Fn(&Work, u64) -> Option<Result<()>>,
    ) -> Result<WorkGuard<'a, R>> {
        let helps = !self.options.background_threads;
        work.round += 1;
        let round = work.round;
        if [Duty::Flush, Duty::Compact].iter().any(|&duty| work.setback(duty, 0).is_some()) {
            self.work_changed.notify_all();
        }
        loop {
            let mut worked = false;
            // Like a background thread, a waiter does all the compaction that its flush makes due.
            if helps {
                (work, worked) = self.try_any(work, &[Duty::Compact, Duty::Merge], None);
            }
            self.check_working(&work)?;
            match answer(&work, round) {
                _ if worked => continue,
                Some(answer) => return answer.map(|()| work),
                None if helps => (work, worked) = self.try_any(work, &[Duty::Flush], None),
                None => {}
            }
            if !worked {
                work = self.work_changed.wait(work);
            }
        }
    }

    fn check_working(&self, work: &Work) -> Result<()> {
        match &work.failure {
            Some(failure) => Err(failure.clone()),
            None if self.is_stopping() => Err(Error::Closed),
            None => Ok(()),
        }
    }
}
