//! Finds the garbage that no compaction is about to meet, and drops it.
//!
//! Compactions are driven by writes. But data also dies when a snapshot ends, and deletes that are
//! followed by nothing stay in the memtable or in L0. So each checkpoint is now and then *surveyed*: a
//! few of its versions, picked by their size, are looked up in the ministores above. If enough are
//! dead, the checkpoint is rewritten where it is, which needs room for the rest of that one file.

use std::cmp::Reverse;

use cobbledb_spec::{Timestamp, Window};

use super::{
    Shared,
    compaction::Around,
    levels::Levels,
    maintenance::WorkGuard,
    picker::Method,
    work::{Duty, Role, Work},
};
use crate::{
    Error, Result,
    env::Runtime,
    format::coding::checksum,
    store::{Checkpoint, Snapshots, Store, Walk, checkpoint::Surroundings},
};

const SAMPLES: u64 = 16;
/// With room to spare, a rewrite must free a quarter of the file, and at least this many blocks.
const MIN_DEAD_SAMPLES: u64 = SAMPLES / 4;
const MIN_DEAD_BLOCKS: u64 = 16;
const FILES_PER_TICK: usize = 64;
/// A store whose log grows by more between two ticks is busy. It is then surveyed less often.
const QUIET_BYTES: u64 = 64 << 10;
const TICKS_WHEN_BUSY: u64 = 40;
/// A quiet log of this length is flushed if a third of it is garbage.
const MIN_IDLE_LOG: u64 = 256 << 10;
/// One of this length is flushed if it is this share of the checkpoints, since it is not compressed.
const MIN_LARGE_LOG: u64 = 4 << 20;
const LARGE_LOG_SHARE: u64 = 16;

#[derive(Default)]
pub(super) struct Survey {
    /// The checkpoints still to be looked at in this pass, the next one last.
    due: Vec<u64>,
    /// How many of them may be looked at before the next tick.
    allowance: usize,
    /// What the last pass began from, and the last one that was made for want of space.
    began: Option<Epoch>,
    began_in_need: Option<Epoch>,
    ticks: u64,
    /// The number and the length of the active log at the last tick.
    log: (u64, u64),
}

/// While this stays the same, nothing dies: the snapshots, the newest commit, and the folds so far.
type Epoch = (Snapshots, Timestamp, u64);

fn epoch<R: Runtime>(work: &Work, levels: &Levels<R>) -> Epoch {
    let live = levels.live.iter().map(|live| live.pair.memtable.high());
    let high = live.chain(levels.checkpoints().map(Store::high)).max().unwrap_or_default();
    (work.kept.below(high), high, work.counts.flushes + work.counts.compactions)
}

/// The smallest last: it needs the least room, and makes room for the next.
fn by_size<R: Runtime>(levels: &Levels<R>) -> Vec<u64> {
    let mut checkpoints = Vec::from_iter(levels.checkpoints());
    checkpoints.sort_by_key(|checkpoint| Reverse(checkpoint.size()));
    checkpoints.into_iter().map(Checkpoint::id).collect()
}

impl<R: Runtime> Shared<R> {
    /// Learns which snapshots have ended, flushes a quiet log that wastes space, and lets the
    /// survey go on. Answers whether anything has happened since the last tick.
    pub(super) fn tick(&self) -> bool {
        let keeper = self.work.lock().keeper.as_ref().and_then(|keeper| keeper.upgrade());
        keeper.inspect(|keeper| self.keep_only(&keeper.kept()));
        let Ok(mut head) = self.open_head() else { return false };
        let was_full = matches!(&head.setback, Some(Error::Stopped(why)) if why.is_lack_of_space());
        if was_full && self.space().has_to_spare(0) {
            head.setback = None;
        }

        let mut work = self.work.lock();
        let levels = self.levels();
        let log = head.active.as_ref().map_or(work.survey.log, |a| (a.log, a.pair.wal.length()));
        let is_quiet = log.0 == work.survey.log.0 && log.1 - work.survey.log.1 < QUIET_BYTES;
        let (now, kept) = (Some(epoch(&work, &levels)), work.kept.clone());
        let survey = &mut work.survey;
        let is_stirring = survey.log != log || survey.began != now || !survey.due.is_empty();
        (survey.log, survey.ticks) = (log, survey.ticks + 1);
        if is_quiet || survey.ticks.is_multiple_of(TICKS_WHEN_BUSY) {
            if survey.due.is_empty() && survey.began != now {
                (survey.due, survey.began) = (by_size(&levels), now);
            }
            survey.allowance = FILES_PER_TICK;
        }
        let may_flush = is_quiet && work.unflushed() == 0 && log.1 >= MIN_IDLE_LOG;
        drop(work);

        let totals = head.active.as_ref().map(|active| active.pair.memtable.totals());
        let is_large =
            levels.bytes > 0 && log.1 >= MIN_LARGE_LOG.max(levels.bytes / LARGE_LOG_SHARE);
        if may_flush
            && totals.is_some_and(|totals| is_large || 3 * totals.dead_bytes as u64 >= log.1)
        {
            // The next commit will hear of any trouble with the log.
            let _ = self.seal_if_settled(&mut head, &kept);
        }
        is_stirring
    }

    /// Looks at the next checkpoint of the survey, if it is time to, and answers whether it was.
    pub(super) fn survey_one<'a>(&'a self, mut work: WorkGuard<'a, R>) -> (WorkGuard<'a, R>, bool) {
        let survey = &mut work.survey;
        let Some(id) = survey.due.pop_if(|_| survey.allowance > 0) else { return (work, false) };
        survey.allowance -= 1;
        let min_bytes = MIN_DEAD_BLOCKS * self.shape.block_bytes as u64;
        (self.collect(work, id, MIN_DEAD_SAMPLES, min_bytes).0, true)
    }

    /// Frees what it can, for a caller that has run out of space and will then try again.
    pub(super) fn make_space(&self, kept: &Snapshots) {
        self.keep_only(kept);
        // Whatever fails here, that caller's next attempt says what matters.
        let Ok(is_flushed) = self.wait_for_compactor().map(|work| work.unflushed() == 0) else {
            return;
        };
        // With less, the next time there might be no room to rewrite a large file.
        let plenty = self.shape.log_bytes;
        let is_enough = || self.space().has_to_spare(plenty) && self.work.lock().unflushed() == 0;
        if is_flushed && !is_enough() {
            let _ = self.open_head().and_then(|mut head| self.seal_if_settled(&mut head, kept));
        }
        let is_flushed = self.wait_for_flushes().is_ok();

        let mut work = self.work.lock();
        let now = Some(epoch(&work, &self.levels()));
        if std::mem::replace(&mut work.survey.began_in_need, now.clone()) != now {
            drop(work);
            let _ = self.collect_all(is_enough);
            if !is_flushed {
                let _ = self.wait_for_flushes();
            }
        }
    }

    /// Rewrites each checkpoint in which any garbage is found, until that `is_enough`.
    pub(super) fn collect_all(&self, is_enough: impl Fn() -> bool) -> Result<()> {
        // One rewrite makes room for another, and frees the deletes above it.
        loop {
            let (mut has_freed, mut failure) = (false, None);
            for id in by_size(&self.levels()).into_iter().rev().take_while(|_| !is_enough()) {
                match self.collect(self.wait_for_compactor()?, id, 1, 0).1 {
                    Ok(freed) => has_freed |= freed,
                    Err(error) => failure = Some(error),
                }
            }
            if !has_freed {
                return failure.map_or(Ok(()), Err);
            }
        }
    }

    /// Rewrites the checkpoint `id` if that many samples and bytes of it are dead. Answers whether it did.
    fn collect<'a>(
        &'a self,
        work: WorkGuard<'a, R>,
        id: u64,
        min_samples: u64,
        min_bytes: u64,
    ) -> (WorkGuard<'a, R>, Result<bool>) {
        let (levels, kept) = (self.levels(), work.kept.clone());
        let is_free = work.claimed_beside(Role::Compactor).iter().all(|other| other.id() != id);
        let found = levels.placed().find(|(_, c)| c.id() == id && c.size() >= min_bytes);
        let Some((level, checkpoint)) = found.filter(|(_, c)| is_free && c.damage().is_none())
        else {
            return (work, Ok(false));
        };
        let job = self.picking(&work, &levels, Role::Compactor, |picker| {
            picker.rewrite(&checkpoint, level, Method::Shrink)
        });
        drop(levels);
        self.perform(work, Duty::Collect, job.inputs().cloned().collect(), move || {
            let dead = self.dead_samples(&checkpoint, level, &kept)?;
            let dead_bytes = checkpoint.size() * dead / SAMPLES;
            if dead < min_samples || dead_bytes < min_bytes {
                Ok(false)
            } else if job.bytes() - dead_bytes > self.space().above_floor() {
                Err(self.dir.full())
            } else {
                self.compact(&job, &kept).map(|()| true)
            }
        })
    }

    /// A version counts only if a rewrite is sure to drop it, or the same file would be rewritten for ever.
    fn dead_samples(&self, checkpoint: &Checkpoint, level: usize, kept: &Snapshots) -> Result<u64> {
        let around = Around::new(self, std::slice::from_ref(checkpoint), level);
        let mut dead = 0;
        // Even steps could fall in with a pattern, such as every other key being deleted.
        let step = (checkpoint.size() / SAMPLES).max(1);
        for offset in (0..SAMPLES).map(|n| n * step + checksum(&[], checkpoint.id(), n) % step) {
            let Some(sample) = checkpoint.sample(offset)? else { continue };
            let (key, ct) = (&sample.key, sample.ct);
            let stripe = || Walk::horizon_in(Window::new(ct.next(), kept.first_above(ct)));
            let mut own = stripe();
            checkpoint.lookup(key, &mut own)?;
            let is_dead = own.into_assignments().horizon > ct
                || around.newer_assignments(key, stripe())?.horizon > ct
                || sample.is_lone_delete && ct < kept.oldest() && !around.older_may_hold(key);
            dead += u64::from(is_dead);
        }
        Ok(dead)
    }
}
