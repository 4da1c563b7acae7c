//! Which ministores are at which level. That never changes within one [`Levels`], so a reader that holds
//! one sees each version exactly once, whatever is compacted meanwhile.

use std::{
    array,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use cobbledb_spec::{KeyRange, Window, propositions};

use crate::{
    Result,
    env::Runtime,
    mirror::mirror,
    store::{
        Checkpoint, Cursor, Direction, Store, WalMemtable, Walk, checkpoint::RunCursor, cursor,
    },
};

pub(super) const LEVELS: usize = 7;
pub(super) const LAST: usize = LEVELS - 1;

/// A seek in the foreground is worth about as much as compacting this many bytes in the background.
const BYTES_PER_SEEK: u64 = 16 << 10;
const MIN_SEEKS: u64 = 1000;

/// A pair of the live level.
pub(super) struct Live<R: Runtime> {
    pub(super) log: u64,
    pub(super) pair: WalMemtable<R>,
}

pub(super) struct Levels<R: Runtime> {
    /// Oldest first.
    pub(super) live: Vec<Arc<Live<R>>>,
    /// L0 is oldest first. The others are in key order.
    pub(super) levels: [Arc<[Checkpoint]>; LEVELS],
    /// How many more blocks of L0 scans may read before it is cheaper to compact it. It is only a
    /// hint, so the model checkers need not see it.
    scan_allowance: AtomicI64,
}

/// One MANIFEST transaction.
pub(super) struct Edit<R: Runtime> {
    pub(super) started: Option<Arc<Live<R>>>,
    pub(super) flushed: Vec<Arc<Live<R>>>,
    /// A checkpoint that is both removed and added moves to another level.
    pub(super) removed: Vec<Checkpoint>,
    pub(super) added: Vec<(usize, Checkpoint)>,
}

impl<R: Runtime> Default for Edit<R> {
    fn default() -> Self {
        Self { started: None, flushed: Vec::new(), removed: Vec::new(), added: Vec::new() }
    }
}

impl<R: Runtime> Edit<R> {
    /// The checkpoints that are removed for good.
    pub(super) fn retired(&self) -> impl Iterator<Item = &Checkpoint> {
        self.removed.iter().filter(|old| self.added.iter().all(|(_, new)| new.id() != old.id()))
    }
}

impl<R: Runtime> Levels<R> {
    pub(super) fn new(
        live: Vec<Arc<Live<R>>>,
        checkpoints: impl IntoIterator<Item = (usize, Checkpoint)>,
    ) -> Self {
        let mut levels: [Vec<Checkpoint>; LEVELS] = array::from_fn(|_| Vec::new());
        checkpoints.into_iter().for_each(|(level, checkpoint)| levels[level].push(checkpoint));
        levels[0].sort_by_key(|checkpoint| checkpoint.window().low);
        for level in &mut levels[1..] {
            level.sort_by(|a, b| a.summary().first.cmp(&b.summary().first));
        }
        // Compacting L0 rewrites it, and at worst the next level in use.
        let below = levels[1..].iter().find(|level| !level.is_empty());
        let bytes: u64 =
            levels[0].iter().chain(below.into_iter().flatten()).map(Checkpoint::size).sum();
        let scan_allowance = AtomicI64::new((bytes / BYTES_PER_SEEK).max(MIN_SEEKS) as i64);
        Self { live, levels: levels.map(Into::into), scan_allowance }
    }

    /// Notes that a scan must seek in every checkpoint of L0, which no filter can spare it. Answers
    /// whether that has just used up the allowance.
    pub(super) fn charge_scan(&self) -> bool {
        let seeks = self.levels[0].len() as i64;
        seeks > 0 && (1..=seeks).contains(&self.scan_allowance.fetch_sub(seeks, Relaxed))
    }

    pub(super) fn l0_slows_scans(&self) -> bool {
        self.scan_allowance.load(Relaxed) <= 0
    }

    pub(super) fn with(&self, edit: &Edit<R>) -> Self {
        let is_live = |live: &&Arc<Live<R>>| edit.flushed.iter().all(|gone| gone.log != live.log);
        let live = self.live.iter().filter(is_live).chain(&edit.started).cloned().collect();
        let mut removed = Vec::from_iter(edit.removed.iter().map(Checkpoint::id));
        removed.sort_unstable();
        let stays = self
            .placed()
            .filter(|(_, checkpoint)| removed.binary_search(&checkpoint.id()).is_err());
        let levels = Self::new(live, stays.chain(edit.added.iter().cloned()));
        mirror!(key_ranges_are_disjoint, levels.key_ranges_are_disjoint());
        levels
    }

    pub(super) fn key_ranges_are_disjoint(&self) -> bool {
        self.levels[1..].iter().all(|level| {
            let ranges = level.iter().map(|c| (&c.summary().first, &c.summary().last));
            propositions::key_ranges_are_disjoint(&Vec::from_iter(ranges))
        })
    }

    pub(super) fn checkpoints(&self) -> impl Iterator<Item = &Checkpoint> {
        self.levels.iter().flat_map(|level| level.iter())
    }

    /// Each checkpoint with its level.
    pub(super) fn placed(&self) -> impl Iterator<Item = (usize, Checkpoint)> {
        let levels = self.levels.iter().enumerate();
        levels
            .flat_map(|(level, run)| run.iter().map(move |checkpoint| (level, checkpoint.clone())))
    }

    /// Newest first.
    pub(super) fn pairs(&self) -> impl Iterator<Item = &WalMemtable<R>> {
        self.live.iter().rev().map(|live| &live.pair)
    }

    /// The checkpoints of `levels` that can hold `key`, newest first.
    #[inline]
    pub(super) fn candidates(
        &self,
        key: &[u8],
        levels: Range<usize>,
    ) -> impl Iterator<Item = &Checkpoint> {
        levels.flat_map(move |level| {
            let run = &self.levels[level][..];
            let rest =
                || &run[run.partition_point(|checkpoint| *checkpoint.summary().last < *key)..];
            if level == 0 { run } else { rest().get(..1).unwrap_or_default() }.iter().rev()
        })
    }

    pub(super) fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Box<dyn Cursor> {
        let matters =
            |checkpoint: &Checkpoint| !checkpoint.window().intersection(window).is_empty();
        let by_time = self.levels[0].iter().rev().map(|checkpoint| [checkpoint.clone()].into());
        let runs = by_time.chain(self.levels[1..].iter().cloned());
        let runs = runs.filter(|run: &Arc<[Checkpoint]>| run.iter().any(matters));

        let live = self.pairs().map(|pair| pair.memtable.cursor(range, direction));
        let stored =
            runs.map(|run| Box::new(RunCursor::new(run, range, direction)) as Box<dyn Cursor>);
        cursor::merge(live.chain(stored), direction)
    }
}

/// Looks `key` up in each of `stores`, which are newest first, until `walk` needs no more.
#[inline]
pub(super) fn lookup<'a, S: Store + 'a>(
    stores: impl Iterator<Item = &'a S>,
    key: &[u8],
    walk: &mut Walk,
) -> Result<()> {
    for store in stores {
        store.lookup(key, walk)?;
        if walk.window().is_empty() {
            break;
        }
    }
    Ok(())
}
