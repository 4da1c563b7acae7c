//! The versions of a key that do not fit in its record.

use std::{mem, sync::Arc};

use cobbledb_spec::{Effect, Version};
use smallvec::SmallVec;

use super::record::MAX_PACKED_VALUE;
use crate::{
    format::{coding::EffectRef, versions::VersionRef},
    mirror::{self, mirror},
    store::{Snapshots, Walk, fold::Folder},
};

/// What an allocation costs beyond its contents.
const ALLOCATION_OVERHEAD: usize = 16;

/// Versions, oldest first, with running sums so that no read walks a run of increments.
#[derive(Default)]
pub(crate) struct Chain(SmallVec<[Link; 2]>);

struct Link {
    /// It assigns no bytes if `large` has them.
    version: Version,
    /// A value that readers share, and do not copy.
    large: Option<Arc<Vec<u8>>>,
    /// How many increments in a row end here. Zero for an assignment.
    run: usize,
    /// Their sum.
    sum: i64,
}

impl Link {
    #[inline]
    fn new(mut version: VersionRef<'_>) -> Self {
        let large = match &mut version.effect {
            EffectRef::Bytes(bytes) if bytes.len() > MAX_PACKED_VALUE => Some(mem::take(bytes)),
            _ => None,
        };
        Self {
            version: version.to_version(),
            large: large.map(|bytes| Arc::new(bytes.to_vec())),
            run: 0,
            sum: 0,
        }
    }

    #[inline]
    fn version(&self) -> VersionRef<'_> {
        let version = VersionRef::from(&self.version);
        self.large
            .as_ref()
            .map_or(version, |large| VersionRef { effect: EffectRef::Bytes(large), ..version })
    }

    #[inline]
    fn heap_size(&self) -> usize {
        match self.version().effect.value_len() {
            0 => 0,
            length => length + ALLOCATION_OVERHEAD,
        }
    }
}

impl Chain {
    /// Merges one version in, and gives the change in memory used.
    #[inline]
    pub(crate) fn insert(&mut self, version: VersionRef<'_>, kept: &Snapshots) -> isize {
        // Folding only when the allocation is full keeps the cost per version constant.
        let growth = if self.0.len() == self.0.capacity() { self.fold(kept) } else { 0 };
        let newer = self.0.iter().rev().take_while(|link| link.version.ct >= version.ct).count();
        let index = self.0.len() - newer;
        if newer > 0 && self.0[index].version.ct == version.ct {
            return growth;
        }
        self.0.insert(index, Link::new(version));
        self.add_up(index);
        growth + self.0[index].heap_size() as isize
    }

    /// Drops what no snapshot needs, leaves room for as many again, and gives the change in memory used.
    pub(super) fn fold(&mut self, kept: &Snapshots) -> isize {
        let before = self.memory() as isize;
        let large =
            self.0.iter_mut().filter_map(|link| Some((link.version.ct, link.large.take()?)));
        let mut large = SmallVec::<[_; 2]>::from_iter(large).into_iter().peekable();
        let folded = fold(self.0.drain(..).rev().map(|link| link.version), kept);
        // An assignment that survives a fold keeps its `ct`.
        self.0.extend(folded.into_iter().rev().map(|version| {
            while large.next_if(|(ct, _)| *ct < version.ct).is_some() {}
            let large = large.next_if(|(ct, _)| *ct == version.ct).map(|(_, bytes)| bytes);
            Link { version, large, run: 0, sum: 0 }
        }));
        self.add_up(0);
        let wanted = 2 * self.0.len();
        if !(wanted..=2 * wanted).contains(&self.0.capacity()) {
            self.0.grow(wanted);
        }
        self.memory() as isize - before
    }

    /// Brings the running sums from `start` on up to date.
    fn add_up(&mut self, start: usize) {
        let (before, rest) = self.0.split_at_mut(start);
        let mut so_far = before.last().map_or((0, 0), |link| (link.run, link.sum));
        for link in rest {
            so_far = match link.version.effect {
                Effect::Incr(amount) => (so_far.0 + 1, so_far.1.wrapping_add(amount)),
                Effect::Assign(_) => (0, 0),
            };
            (link.run, link.sum) = so_far;
        }
    }

    /// Of a chain that is not empty.
    pub(super) fn newest(&self) -> VersionRef<'_> {
        self.0[self.0.len() - 1].version()
    }

    pub(super) fn has_large_value(&self) -> bool {
        self.0.iter().any(|link| link.large.is_some())
    }

    /// Empties a chain of small values that lies below every kept snapshot, and gives the one version
    /// that stands for it and for the `older` one before it.
    pub(super) fn take_folded(
        &mut self,
        older: Option<VersionRef<'_>>,
        kept: &Snapshots,
    ) -> Version {
        let mut links = mem::take(&mut self.0);
        let first = &links[0].version;
        // Usually the older one is overwritten, and then it is not worth copying.
        let older = older.filter(|older| !first.effect.is_assignment() || older.ct >= first.st);
        if links.len() == 1 && older.is_none() {
            return links.remove(0).version;
        }
        let versions = links.into_iter().rev().map(|link| link.version);
        fold(versions.chain(older.map(VersionRef::to_version)), kept).remove(0)
    }

    /// Answers whether `walk` wants older versions still.
    pub(crate) fn feed(&self, walk: &mut Walk) -> bool {
        let mut links = &self.0[..];
        let high = walk.window().high;
        if links.last().is_some_and(|newest| newest.version.ct >= high) {
            links = &links[..links.partition_point(|link| link.version.ct < high)];
        }
        while let Some(newest) = links.last() {
            let mut version = newest.version();
            let mut count = 1;
            if newest.run > 1 && walk.wants_sums() {
                let (sum, summed) = sum_of_run(&links[links.len() - newest.run..], walk);
                (version.effect, count) = (EffectRef::Incr(sum), summed);
            }
            if !walk.feed_shared(version, || Some(newest.large.clone()?)) {
                return false;
            }
            links = &links[..links.len() - count];
        }
        true
    }

    pub(super) fn memory(&self) -> usize {
        let links = self.0.capacity() * size_of::<Link>() + ALLOCATION_OVERHEAD;
        let values: usize = self.0.iter().map(Link::heap_size).sum();
        values + if self.0.spilled() { links } else { 0 }
    }
}

/// Only the newest ministore takes commits, so there are no horizons above it.
fn fold(newest_first: impl Iterator<Item = Version>, kept: &Snapshots) -> SmallVec<[Version; 2]> {
    let mut folder = Folder::new(kept);
    newest_first.for_each(|version| folder.push(version));
    folder.finish();
    folder.folded
}

/// The sum and the number of the increments in `run` that `walk` wants, or of the newest alone.
fn sum_of_run(run: &[Link], walk: &Walk) -> (i64, usize) {
    let (low, newest) = (walk.window().low, run.len() - 1);
    let skipped = match run[0].version.ct < low {
        true => run[..newest].partition_point(|link| link.version.ct < low),
        false => 0,
    };
    let sum = run[newest].sum.wrapping_sub(run[..skipped].last().map_or(0, |link| link.sum));
    let summed = &run[skipped..];
    mirror!(merge_is_associative, {
        let one_by_one = summed.iter().map(|link| Some(link.version.effect.clone()));
        summed.len() > mirror::MAX_VERSIONS
            || one_by_one.fold(None, cobbledb_spec::apply) == Some(Effect::Incr(sum))
    });
    (sum, summed.len())
}

#[cfg(test)]
mod tests {
    use cobbledb_spec::Timestamp;

    use super::*;

    fn insert(chain: &mut Chain, ct: u64, effect: Effect) -> isize {
        chain.insert((&Version::new(ct, ct, effect)).into(), &Snapshots::all(Timestamp::MIN))
    }

    #[test]
    fn a_run_of_increments_is_fed_as_one_version() {
        let mut chain = Chain::default();
        (1..=100).for_each(|ct| _ = insert(&mut chain, ct, Effect::Incr(ct as i64)));
        for (low, high, sum) in [(0, 101, 5050), (0, 3, 3), (99, 101, 199), (1, 4, 6)] {
            let mut walk = Walk::at(Timestamp(high));
            walk.within(cobbledb_spec::Window::new(low, high), |walk| chain.feed(walk));
            assert_eq!(walk.last_met(), Some(Timestamp(high - 1)));
            assert_eq!(walk.into_value(), Some(sum.into()));
        }
    }

    #[test]
    fn growth_adds_up_to_the_values_and_an_allocation_that_doubles() {
        let mut chain = Chain::default();
        let mut total = 0;
        for (ct, links) in (1..).zip([0, 0, 4, 4, 8, 8, 8, 8, 16]) {
            let value = || Effect::assign(vec![0; 100]);
            total += insert(&mut chain, ct, value());
            let allocation = if links == 0 { 0 } else { links * size_of::<Link>() + 16 };
            assert_eq!(total as usize, ct as usize * 116 + allocation);
            if ct % 2 == 1 {
                assert_eq!(insert(&mut chain, ct, value()), 0, "a version counts once");
            }
        }
        assert_eq!(chain.memory(), total as usize);
    }

    #[test]
    fn an_allocation_shrinks_only_when_a_fold_leaves_less_than_a_quarter_of_it() {
        for (pinned, capacity) in [(Some(Timestamp(5)), 8), (None, 2)] {
            let mut chain = Chain::default();
            (1..=8).for_each(|ct| _ = insert(&mut chain, ct, Effect::DELETE));
            let kept = Snapshots::new(pinned, Timestamp(9), Timestamp(9));
            chain.insert((&Version::new(9, 9, Effect::DELETE)).into(), &kept);
            assert_eq!(chain.0.capacity(), capacity);
        }
    }
}
