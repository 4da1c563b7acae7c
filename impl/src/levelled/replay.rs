//! Rebuilds memtables from logs.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
};

use cobbledb_spec::{Timestamp, Window, propositions};

use super::manifest::NamedLog;
use crate::{
    Options, Result,
    env::{Handle, Runtime},
    format::{
        coding::EffectRef,
        event::Record,
        header,
        log_reader::Ending,
        versions::{VersionRef, widen},
    },
    mirror::mirror,
    store::{Map, Snapshots, persistent_journal::read_records},
};

/// What is left of one log.
pub(super) struct Replayed<R: Runtime> {
    pub(super) memtable: Map<R>,
    pub(super) window: Window,
    /// The bytes that count, and how many of them are known to have been synced.
    pub(super) length: u64,
    pub(super) synced: u64,
}

/// Replays `logs`, which are oldest first and hold no commit below `low`.
pub(super) fn replay_logs<R: Runtime>(
    logs: &[(NamedLog, &Handle)],
    low: Timestamp,
    options: &Options,
) -> Result<Vec<Replayed<R>>> {
    // Every log is read before any is folded, to learn which assignments reach back how far.
    let mut pins = Pins::default();
    let surveys = logs.iter().map(|(named, file)| survey(*named, file, &mut pins));
    let surveys = surveys.collect::<Result<Vec<_>>>()?;

    // Buffered logs reach the disk in any order. What follows a torn one is not part of the prefix.
    let torn = surveys.iter().position(|(ending, _)| !ending.sealed).unwrap_or(logs.len());
    if surveys.iter().skip(torn + 1).any(|(later, _)| later.synced > 0) {
        let reason = "the end of a synced log is missing";
        return Err(logs[torn].1.location.corrupt(surveys[torn].0.length, reason));
    }

    pins.rewind();
    let (mut replayed, mut high) = (Vec::new(), low);
    for (index, (&(named, file), &(ending, window))) in logs.iter().zip(&surveys).enumerate() {
        let (memtable, low) = (Map::expecting(options.memtable_bytes), high);
        let length = if index <= torn { ending.length } else { header::LEN };
        if let Some(window) = window.filter(|_| index <= torn) {
            if window.low < low.max(named.low) {
                return Err(file.location.corrupt(header::LEN, "its commits are older than it is"));
            }
            high = window.high;
            fill(&memtable, file, length, &mut pins)?;
        }
        memtable.seal();
        let synced = named.length.unwrap_or(ending.synced).clamp(header::LEN, length);
        replayed.push(Replayed { memtable, window: Window { low, high }, length, synced });
    }
    mirror!(survivors_are_a_prefix, {
        // Each log stands for its newest commit. One without a seal may have had more, which are lost.
        let (mut logged, mut survivors) = (Vec::new(), Vec::new());
        for ((ending, window), log) in surveys.iter().zip(&replayed) {
            logged.extend(window.map(|window| window.high));
            logged.extend((!ending.sealed).then_some(Timestamp::MAX));
            survivors.extend((!log.window.is_empty()).then_some(log.window.high));
        }
        propositions::survivors_are_a_prefix(&logged, &survivors)
    });
    Ok(replayed)
}

/// Reads a log through. Gives how it ends, and the least window that holds its commits.
fn survey(named: NamedLog, file: &Handle, pins: &mut Pins) -> Result<(Ending, Option<Window>)> {
    let (mut window, mut is_sound) = (None::<Window>, true);
    let mut ending = read_records(file, named.length, |record| {
        let Record::Whole { st, ct, updates } = record else { return is_sound = false };
        if st < ct && updates.iter().any(|(_, effect)| !matches!(effect, EffectRef::Incr(_))) {
            pins.pin(st);
        }
        // A commit that arrived late must not find its neighbours already folded over its place.
        if window.is_some_and(|so_far| ct < so_far.high) {
            pins.pin(ct);
            pins.pin(ct.next());
            pins.late.insert(ct, None);
        }
        window = Some(widen(window, ct));
        pins.commits += 1;
    })?;
    if !is_sound || ending.header.id != named.id {
        return Err(file.location.corrupt(0, "it is not the file that the MANIFEST describes"));
    }
    ending.sealed |= named.length.is_some();
    Ok((ending, window))
}

fn fill<R: Runtime>(memtable: &Map<R>, file: &Handle, length: u64, pins: &mut Pins) -> Result<()> {
    let (mut filled, hasher) = (Ok(()), RandomState::new());
    read_records(file, Some(length), |record| {
        let (Record::Whole { st, ct, updates }, Ok(())) = (record, &filled) else { return };
        if let Some(seen) = pins.late.get_mut(&ct)
            && let hash = hasher.hash_one((st, &updates))
            && *seen.get_or_insert(hash) != hash
        {
            return filled =
                Err(file.location.corrupt(header::LEN, "two commits share a timestamp"));
        }
        let versions = updates.iter().map(|&(key, effect)| (key, VersionRef { st, ct, effect }));
        filled = memtable.insert(versions, pins.kept_for(ct)).map(drop);
    })?;
    filled
}

/// The snapshots that were in use when the logs were written, as far as the commits tell. No others
/// are left, so the memtables fold at least as much as they did then.
#[derive(Default)]
struct Pins {
    /// How many commits have been read.
    commits: u64,
    /// Each snapshot, with the number of the commit that ends it: those not yet reached, the next one
    /// last, and those that are in use.
    ahead: Vec<(Timestamp, u64)>,
    held: Vec<(Timestamp, u64)>,
    /// The commits that came out of order, each with a hash of the first one found at its `ct`.
    late: BTreeMap<Timestamp, Option<u64>>,
    high: Timestamp,
    /// What was last worked out, and the number of the commit for which it is next.
    kept: Option<(Snapshots, u64)>,
}

impl Pins {
    fn pin(&mut self, st: Timestamp) {
        self.ahead.push((st, self.commits));
    }

    fn rewind(&mut self) {
        self.ahead.sort_unstable_by(|a, b| b.cmp(a));
        self.commits = 0;
    }

    /// Moves on by one commit. An outdated set is safe, so a long one is listed only now and then.
    fn kept_for(&mut self, ct: Timestamp) -> &Snapshots {
        let (number, high) = (self.commits, self.high);
        (self.commits, self.high) = (number + 1, high.max(ct.next()));
        self.kept.take_if(|(_, next)| *next <= number);
        let (kept, _) = self.kept.get_or_insert_with(|| {
            self.held.extend(std::iter::from_fn(|| self.ahead.pop_if(|(st, _)| *st < high)));
            self.held.retain(|&(_, end)| end >= number);
            let kept = Snapshots::new(self.held.iter().map(|&(st, _)| st), high, high);
            (kept, number + self.held.len() as u64 / 8)
        });
        kept
    }
}
