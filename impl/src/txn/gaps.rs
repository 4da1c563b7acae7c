//! Ranges that are known to hold nothing, so that scans can jump over the deleted keys in them.
//!
//! A queue is read at its head, behind every key that it has ever deleted. Compaction drops those in
//! the end, but not while they are in the memtable, and not while an old snapshot is in use.
//!
//! A scan that has stepped over many deleted keys reports their range. The first report only starts a
//! *watch*, since commits after the scan's snapshot may have put something there. Every commit from
//! then on cuts its keys out. Once a scan whose snapshot is inside the watch finds the range empty
//! too, it is empty in every later snapshot.

use std::{
    collections::BTreeMap,
    mem,
    ops::{
        Bound::{Excluded, Included, Unbounded},
        Range,
    },
};

use cobbledb_spec::{Effect, Timestamp};

use crate::store::{Direction, Updates, cursor::successor};

const MAX_GAPS: usize = 4096;
/// A larger commit ends the gaps between its first and last key, which takes less time under the lock.
const MAX_CUTS: usize = 256;

/// Disjoint ranges, by where they begin.
#[derive(Default)]
pub(super) struct Gaps(BTreeMap<Vec<u8>, Gap>);

#[derive(Clone)]
struct Gap {
    to: Vec<u8>,
    /// No commit from here on has done anything but delete in it.
    since: Timestamp,
    /// Whether it is empty in the snapshot `since`. If not, it is only watched.
    is_empty: bool,
}

impl Gaps {
    /// Takes note of the commit at `ct`, before any snapshot sees it.
    #[inline]
    pub(super) fn cut(&mut self, updates: &Updates, ct: Timestamp) {
        if self.0.is_empty() {
            return;
        }
        if updates.len() > MAX_CUTS
            && let Some((first, last)) = updates.keys().next().zip(updates.keys().next_back())
        {
            return self.0.retain(|from, gap| **from > **last || *gap.to <= **first);
        }
        for (key, _) in updates.iter().filter(|(_, effect)| **effect != Effect::DELETE) {
            if self.holding(key).is_some() {
                self.make_room();
                self.split_at(key);
                self.split_at(&successor(key));
            }
            if let Some(gap) = self.holding(key) {
                (gap.since, gap.is_empty) = (ct.next(), false);
            }
        }
    }

    /// Where a scan of the snapshot `st` that is at `key` can go on from: the range's `from` if it goes
    /// forward, and its `to` if not.
    pub(super) fn far_end(
        &self,
        key: &[u8],
        direction: Direction,
        st: Timestamp,
    ) -> Option<Vec<u8>> {
        let is_usable = |(_, gap): &(_, &Gap)| gap.is_empty && gap.since <= st;
        let mut earlier = self.0.range::<[u8], _>((Unbounded, Included(key)));
        let (mut from, gap) = earlier.next_back().filter(is_usable)?;
        let mut to = Some(&gap.to).filter(|to| *key < ***to)?;
        if direction == Direction::Forward {
            for (next, gap) in
                self.0.range::<[u8], _>((Excluded(key), Unbounded)).take_while(is_usable)
            {
                if next != to {
                    break;
                }
                to = &gap.to;
            }
            return Some(to.clone());
        }
        for (before, gap) in earlier.rev().take_while(is_usable) {
            if gap.to != *from {
                break;
            }
            from = before;
        }
        Some(from.clone())
    }

    /// Takes a scan's word that `range` is empty in the snapshot `st`. The next commit gets `next`.
    ///
    /// Gaps are joined only up to `settled`, or a scan that is a little behind would lose them all.
    pub(super) fn report(
        &mut self,
        range: Range<Vec<u8>>,
        st: Timestamp,
        next: Timestamp,
        settled: Timestamp,
    ) {
        self.make_room();
        self.split_at(&range.start);
        self.split_at(&range.end);
        let known = Vec::from_iter(self.0.extract_if(range.clone(), |_, _| true));

        let mut gaps = Vec::<(Vec<u8>, Gap)>::new();
        let watch_up_to = |gaps: &mut Vec<(Vec<u8>, Gap)>, to: &Vec<u8>| {
            let from = gaps.last().map_or(&range.start, |(_, last)| &last.to).clone();
            let watch = Gap { to: to.clone(), since: next, is_empty: false };
            gaps.extend((from < *to).then_some((from, watch)));
        };
        for (from, mut gap) in known {
            watch_up_to(&mut gaps, &from);
            if !gap.is_empty && gap.since <= st {
                (gap.since, gap.is_empty) = (st, true);
            }
            join(&mut gaps, from, gap, settled);
        }
        watch_up_to(&mut gaps, &range.end);
        self.0.extend(gaps);
    }

    /// Once there are too many gaps, joins all that can be, and if that is not enough, forgets them.
    fn make_room(&mut self) {
        if self.0.len() >= MAX_GAPS {
            let mut gaps = Vec::new();
            for (from, gap) in mem::take(&mut self.0) {
                join(&mut gaps, from, gap, Timestamp::MAX);
            }
            if gaps.len() <= MAX_GAPS * 3 / 4 {
                self.0.extend(gaps);
            }
        }
    }

    fn holding(&mut self, key: &[u8]) -> Option<&mut Gap> {
        let (_, gap) = self.0.range_mut::<[u8], _>((Unbounded, Included(key))).next_back()?;
        (*key < *gap.to).then_some(gap)
    }

    /// Sees to it that no gap holds both `key` and a lesser one.
    fn split_at(&mut self, key: &[u8]) {
        if !self.0.contains_key(key)
            && let Some(gap) = self.holding(key)
        {
            let rest = gap.clone();
            gap.to = key.to_vec();
            self.0.insert(key.to_vec(), rest);
        }
    }
}

/// Adds a gap after the others. It becomes one with the last if they touch, and both were empty by
/// `settled`.
fn join(gaps: &mut Vec<(Vec<u8>, Gap)>, from: Vec<u8>, gap: Gap, settled: Timestamp) {
    let is_settled = |gap: &Gap| gap.is_empty && gap.since <= settled;
    match gaps.last_mut() {
        Some((_, last)) if last.to == from && is_settled(last) && is_settled(&gap) => {
            *last = Gap { since: last.since.max(gap.since), ..gap };
        }
        _ => gaps.push((from, gap)),
    }
}
