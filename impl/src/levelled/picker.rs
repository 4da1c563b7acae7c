//! Chooses what to compact next.
//!
//! Capacities are reckoned up from the last level's true size, each a `fanout`th of the one below.
//! So most of the data is in the last level however large the database is, and a small database
//! leaves the upper levels empty.

use std::{iter, ops::Range, slice};

use super::levels::{LAST, Levels, size_of_all};
use crate::{
    Error, Result,
    env::Runtime,
    options::Shape,
    store::{Checkpoint, Snapshots},
};

/// Checkpoints to fold into the level `target`.
pub(super) struct Job {
    /// Newest first. Within a run, key ranges are disjoint and ascend.
    pub(super) runs: Vec<Vec<Checkpoint>>,
    pub(super) target: usize,
    pub(super) method: Method,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    /// The checkpoints can go there as they are.
    Move,
    Fold,
    /// A fold that also drops what newer ministores overwrite.
    Shrink,
}

impl Job {
    pub(super) fn inputs(&self) -> impl Iterator<Item = &Checkpoint> {
        self.runs.iter().flatten()
    }

    /// The most that it writes.
    pub(super) fn bytes(&self) -> u64 {
        if self.method == Method::Move { 0 } else { self.inputs().map(Checkpoint::size).sum() }
    }
}

/// The state of a store, as far as it decides what is worth doing and what can be done.
pub(super) struct Picker<'a, R: Runtime> {
    pub(super) levels: &'a Levels<R>,
    pub(super) shape: &'a Shape,
    /// The checkpoints that another job is folding.
    pub(super) claimed: &'a [Checkpoint],
    /// How many bytes a job may write, and the error for one that would write more.
    pub(super) room: &'a dyn Fn() -> u64,
    pub(super) full: &'a dyn Fn() -> Error,
}

impl<R: Runtime> Picker<'_, R> {
    /// A job for the level that is furthest over its capacity, if any is. If there are such jobs, but
    /// none can be done, it gives the reason.
    pub(super) fn pick(&self, kept: &Snapshots) -> Result<Option<Job>> {
        let (levels, shape) = (&self.levels.levels, self.shape);
        let keys =
            self.levels.checkpoints().map(|c| c.summary().keys - live_deletes(c)).sum::<u64>();
        let bytes = self.levels.bytes;
        // A delete is small, but stands for an entry further down whose space is waiting to come back.
        let freed = |c: &Checkpoint| c.summary().deletes as f64 * bytes as f64 / keys.max(1) as f64;
        let weight = |c: &Checkpoint| c.size() as f64 + freed(c);
        let by_space =
            levels[0].iter().map(freed).sum::<f64>() / (bytes / 4).max(shape.base_bytes) as f64;
        let by_scans = if self.levels.l0_slows_scans() { f64::INFINITY } else { 0.0 };
        let pressure = |level: usize| match &levels[level] {
            l0 if level == 0 => {
                by_space.max(by_scans).max(l0.len() as f64 / shape.l0_trigger as f64)
            }
            run => run.iter().map(weight).sum::<f64>() / self.capacity(level).max(1) as f64,
        };
        let mut over = Vec::from_iter((0..LAST).map(|level| (level, pressure(level))));
        over.retain(|&(_, pressure)| pressure >= 1.0);
        over.sort_by(|a, b| a.1.total_cmp(&b.1));

        let jobs = over.into_iter().rev().flat_map(|(level, _)| {
            if level == 0 {
                return self.jobs_for_l0(by_space.max(by_scans) >= 1.0);
            }
            // First the checkpoint that rewrites the least for what it takes off this level.
            let cost = |checkpoint: &Checkpoint| {
                let below = &levels[level + 1];
                size_of_all(&below[overlap(below, slice::from_ref(checkpoint))]) as f64
                    / weight(checkpoint)
            };
            let mut costs = Vec::from_iter(levels[level].iter().map(|c| (cost(c), c)));
            costs.sort_by(|a, b| a.0.total_cmp(&b.0));
            Box::new(
                costs.into_iter().map(move |(_, c)| self.push_down(slice::from_ref(c), level + 1)),
            )
        });
        let stale = levels[LAST].iter().filter(|checkpoint| is_stale(checkpoint, kept));
        self.first_possible(jobs.chain(stale.map(|stale| self.rewrite(stale, LAST, Method::Fold))))
    }

    fn first_possible(&self, jobs: impl Iterator<Item = Job>) -> Result<Option<Job>> {
        let (mut obstacle, mut room) = (None, None);
        for job in jobs {
            let damage = job.inputs().find_map(Checkpoint::damage).cloned();
            let is_too_large = job.bytes() > *room.get_or_insert_with(self.room);
            match damage.or_else(|| is_too_large.then(self.full)) {
                Some(error) => _ = obstacle.get_or_insert(error),
                None => return Ok(Some(job)),
            }
        }
        obstacle.map_or(Ok(None), Err)
    }

    fn capacity(&self, level: usize) -> u64 {
        let last_bytes = size_of_all(&self.levels.levels[LAST]);
        last_bytes / self.shape.fanout.saturating_pow((LAST - level) as u32)
    }

    fn is_claimed(&self, checkpoint: &Checkpoint) -> bool {
        self.claimed.iter().any(|claimed| claimed.id() == checkpoint.id())
    }

    /// The best job first, and then smaller ones for when that meets damage or a lack of space.
    fn jobs_for_l0(&self, must_go_down: bool) -> Box<dyn Iterator<Item = Job> + '_> {
        let levels = &self.levels.levels;
        let l0 = &levels[0][..levels[0].iter().take_while(|c| !self.is_claimed(c)).count()];
        let is_used = |&level: &usize| {
            !levels[level].is_empty() || self.capacity(level) >= self.shape.base_bytes
        };
        let target = (1..LAST).find(is_used).unwrap_or(LAST);

        // A few small flushes, as from short opens, are no reason to rewrite a large level.
        let below = size_of_all(&levels[target][overlap(&levels[target], l0)]);
        let is_slight =
            size_of_all(l0) < (self.shape.base_bytes / 2).min(below / self.shape.fanout);
        let merge = (is_slight && !must_go_down).then(|| merges(l0).next()).flatten();

        let counts = iter::successors(Some(l0.len()), |count| Some(count / 2));
        let pushes = counts.take_while(|&count| count > 0).flat_map(move |count| {
            let targets = [target, target - 1].into_iter().filter(|&target| target > 0);
            targets.map(move |target| self.push_down(&l0[..count], target))
        });
        Box::new(merge.into_iter().chain(pushes))
    }

    /// A job that makes fewer of the checkpoints in L0, if they have at most `limit` bytes. It keeps
    /// commits going while a compaction takes long, or cannot be done at all.
    pub(super) fn merge_l0(&self, limit: u64) -> Option<Job> {
        let l0 = &self.levels.levels[0];
        let free = l0.iter().rev().take_while(|c| !self.is_claimed(c)).count();
        let newest = &l0[l0.len() - free..];
        let jobs = merges(newest).filter(|_| size_of_all(newest) <= limit);
        self.first_possible(jobs).ok().flatten()
    }

    /// The job that folds every checkpoint into the last level, unless that would change nothing.
    pub(super) fn everything(&self) -> Result<Option<Job>> {
        let is_done = self.levels.levels[..LAST].iter().all(|level| level.is_empty())
            && self.levels.checkpoints().all(|checkpoint| garbage(checkpoint) == 0);
        let runs = self.levels.runs().map(<[_]>::to_vec).collect();
        let job = Job { runs, target: LAST, method: Method::Fold };
        self.first_possible((!is_done).then_some(job).into_iter())
    }

    /// The job that rewrites `checkpoint` at its `level`.
    pub(super) fn rewrite(&self, checkpoint: &Checkpoint, level: usize, method: Method) -> Job {
        let (run, itself) = (&self.levels.levels[level], slice::from_ref(checkpoint));
        let inputs = if level == 0 { itself } else { self.widen(run, overlap(run, itself), 0) };
        Job { runs: vec![inputs.to_vec()], target: level, method }
    }

    /// The job that takes `upper`, which is oldest first, to the level `target`.
    fn push_down(&self, upper: &[Checkpoint], target: usize) -> Job {
        let level = &self.levels.levels[target];
        let lower = self.widen(level, overlap(level, upper), size_of_all(upper));
        let mut by_key = Vec::from_iter(upper.iter().map(Checkpoint::summary));
        by_key.sort_by_key(|summary| &summary.first);
        let is_move = lower.is_empty()
            && by_key.is_sorted_by(|a, b| a.last < b.first)
            && upper.iter().all(|checkpoint| garbage(checkpoint) * 8 < checkpoint.summary().keys)
            && (upper.len() == 1 || size_of_all(upper) >= upper.len() as u64 * self.small() / 2);
        let runs = by_time(upper).chain(iter::once(lower.to_vec())).collect();
        Job { runs, target, method: if is_move { Method::Move } else { Method::Fold } }
    }

    fn small(&self) -> u64 {
        self.shape.checkpoint_bytes / 8
    }

    /// Takes small neighbours into a small job, so that small files do not pile up. One is rewritten only
    /// when that makes it half as large again, so that happens a logarithmic number of times.
    fn widen<'l>(
        &self,
        level: &'l [Checkpoint],
        mut span: Range<usize>,
        more: u64,
    ) -> &'l [Checkpoint] {
        loop {
            let bytes = more + size_of_all(&level[span.clone()]);
            let joins = |c: &Checkpoint| {
                c.size() <= 2 * bytes && bytes + c.size() <= self.small() && c.damage().is_none()
            };
            if level[..span.start].last().is_some_and(joins) {
                span.start -= 1;
            } else if level.get(span.end).is_some_and(joins) {
                span.end += 1;
            } else {
                return &level[span];
            }
        }
    }
}

/// Jobs that each make one of several adjacent checkpoints of L0. Those of like size come first, newest
/// first, and then any two, smallest first.
fn merges(l0: &[Checkpoint]) -> impl Iterator<Item = Job> {
    let alike = (2..=l0.len()).rev().filter_map(|end| {
        let is_alike = |&start: &usize| l0[start].size() <= 2 * size_of_all(&l0[start + 1..end]);
        (0..end - 1).rev().take_while(is_alike).last().map(|start| &l0[start..end])
    });
    let mut pairs = Vec::from_iter(l0.windows(2));
    pairs.sort_by_key(|pair| size_of_all(pair));
    let job = |inputs| Job { runs: by_time(inputs).collect(), target: 0, method: Method::Fold };
    alike.chain(pairs).map(job)
}

/// Each of some checkpoints, which are oldest first, as a run.
fn by_time(checkpoints: &[Checkpoint]) -> impl Iterator<Item = Vec<Checkpoint>> {
    checkpoints.iter().rev().map(|checkpoint| vec![checkpoint.clone()])
}

/// The part of `level` that lies between the least and the greatest key of `upper`.
fn overlap(level: &[Checkpoint], upper: &[Checkpoint]) -> Range<usize> {
    let first = upper.iter().map(|checkpoint| &checkpoint.summary().first).min();
    let last = upper.iter().map(|checkpoint| &checkpoint.summary().last).max();
    let start = level.partition_point(|c| Some(&c.summary().last) < first);
    start..start + level[start..].partition_point(|c| Some(&c.summary().first) <= last)
}

/// Roughly how many of its keys are deleted ones.
fn live_deletes(checkpoint: &Checkpoint) -> u64 {
    checkpoint.summary().deletes.min(checkpoint.summary().keys)
}

/// How many of its versions a fold into the last level could drop, at best.
fn garbage(checkpoint: &Checkpoint) -> u64 {
    let summary = checkpoint.summary();
    summary.versions - summary.keys + summary.deletes
}

/// Whether much of it was kept for snapshots that have since ended.
fn is_stale(checkpoint: &Checkpoint, kept: &Snapshots) -> bool {
    let summary = checkpoint.summary();
    (summary.folded_below.next()..=kept.oldest()).contains(&summary.window.high)
        && garbage(checkpoint) * 4 >= summary.keys
}
