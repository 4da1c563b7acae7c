//! Chooses what to compact next.
//!
//! Capacities are reckoned up from the last level's true size, each a `fanout`th of the one below.
//! So most of the data is in the last level however large the database is, and a small database
//! leaves the upper levels empty.

use std::iter;

use super::levels::{LAST, Levels};
use crate::{
    env::Runtime,
    options::Shape,
    store::{Checkpoint, Snapshots},
};

/// Checkpoints to fold into the level `target`.
pub(super) struct Job {
    /// Newest first. Within a run, key ranges are disjoint and ascend.
    pub(super) runs: Vec<Vec<Checkpoint>>,
    pub(super) target: usize,
    /// Whether the checkpoints can go there as they are.
    pub(super) is_move: bool,
}

/// The job for the level that is furthest over its capacity, if any is.
pub(super) fn pick<R: Runtime>(levels: &Levels<R>, shape: &Shape, kept: &Snapshots) -> Option<Job> {
    let (bytes, keys) = levels.checkpoints().fold((0, 0), |(bytes, keys), checkpoint| {
        (bytes + checkpoint.size(), keys + checkpoint.summary().keys - live_deletes(checkpoint))
    });
    // A delete is small, but stands for an entry further down whose space is waiting to come back.
    let freed = |c: &Checkpoint| c.summary().deletes as f64 * bytes as f64 / keys.max(1) as f64;
    let weight = |c: &Checkpoint| c.size() as f64 + freed(c);
    let last_bytes: u64 = levels.levels[LAST].iter().map(Checkpoint::size).sum();
    let capacity = |level: usize| last_bytes / shape.fanout.saturating_pow((LAST - level) as u32);

    let pressure = |level: usize| match &levels.levels[level] {
        _ if level == 0 && levels.l0_slows_scans() => f64::INFINITY,
        l0 if level == 0 => {
            let by_space =
                l0.iter().map(freed).sum::<f64>() / (bytes / 4).max(shape.base_bytes) as f64;
            by_space.max(l0.len() as f64 / shape.l0_trigger as f64)
        }
        run => run.iter().map(weight).sum::<f64>() / capacity(level).max(1) as f64,
    };
    let fullest =
        (0..LAST).map(|level| (level, pressure(level))).max_by(|a, b| a.1.total_cmp(&b.1));

    match fullest.filter(|&(_, pressure)| pressure >= 1.0) {
        Some((0, _)) => {
            let is_used = |&level: &usize| {
                !levels.levels[level].is_empty() || capacity(level) >= shape.base_bytes
            };
            Some(push_down(
                levels,
                levels.levels[0].to_vec(),
                (1..LAST).find(is_used).unwrap_or(LAST),
            ))
        }
        Some((level, _)) => {
            // The checkpoint that rewrites the least for what it takes off this level.
            let cost = |checkpoint: &Checkpoint| {
                let below = overlap(&levels.levels[level + 1], std::slice::from_ref(checkpoint));
                below.iter().map(Checkpoint::size).sum::<u64>() as f64 / weight(checkpoint)
            };
            let cheapest =
                levels.levels[level].iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
            Some(push_down(levels, vec![cheapest.clone()], level + 1))
        }
        None => {
            let stale = levels.levels[LAST].iter().find(|checkpoint| is_stale(checkpoint, kept))?;
            Some(Job { runs: vec![vec![stale.clone()]], target: LAST, is_move: false })
        }
    }
}

/// The job that folds every checkpoint into the last level, unless that would change nothing.
pub(super) fn everything<R: Runtime>(levels: &Levels<R>) -> Option<Job> {
    let is_done = levels.levels[..LAST].iter().all(|level| level.is_empty())
        && levels.checkpoints().all(|checkpoint| garbage(checkpoint) == 0);
    let by_time = levels.levels[0].iter().rev().map(|checkpoint| vec![checkpoint.clone()]);
    let runs = by_time.chain(levels.levels[1..].iter().map(|level| level.to_vec()));
    (!is_done).then(|| Job { runs: runs.collect(), target: LAST, is_move: false })
}

/// The job that takes `upper`, which is oldest first, to the level `target`.
fn push_down<R: Runtime>(levels: &Levels<R>, upper: Vec<Checkpoint>, target: usize) -> Job {
    let lower = overlap(&levels.levels[target], &upper).to_vec();
    let mut by_key = Vec::from_iter(upper.iter().map(Checkpoint::summary));
    by_key.sort_by_key(|summary| &summary.first);
    let is_move = lower.is_empty()
        && by_key.is_sorted_by(|a, b| a.last < b.first)
        && upper.iter().all(|checkpoint| garbage(checkpoint) * 8 < checkpoint.summary().keys);
    let runs = upper.into_iter().rev().map(|checkpoint| vec![checkpoint]).chain(iter::once(lower));
    Job { runs: runs.collect(), target, is_move }
}

/// The part of `level` that lies between the least and the greatest key of `upper`.
fn overlap<'a>(level: &'a [Checkpoint], upper: &[Checkpoint]) -> &'a [Checkpoint] {
    let first = upper.iter().map(|checkpoint| &checkpoint.summary().first).min();
    let last = upper.iter().map(|checkpoint| &checkpoint.summary().last).max();
    let level = &level[level.partition_point(|c| Some(&c.summary().last) < first)..];
    &level[..level.partition_point(|c| Some(&c.summary().first) <= last)]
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
