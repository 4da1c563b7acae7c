//! Which ministores are at which level. That never changes within one [`Levels`], so a reader that holds
//! one sees each version exactly once, whatever is compacted meanwhile.

use std::{
    array,
    ops::RangeBounds,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use cobbledb_spec::{KeyRange, Timestamp, Window, propositions};

use crate::{
    Error, Result,
    env::{Location, Runtime},
    mirror::mirror,
    store::{
        Checkpoint, Commit, Composed, Cursor, Direction, Snapshots, Store, WalMemtable, Walk,
        checkpoint::RunCursor,
        composed::{Either, Ministore},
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
    /// Where its window begins. It ends where the next pair's begins.
    pub(super) low: Timestamp,
    pub(super) pair: WalMemtable<R>,
}

pub(super) struct Levels<R: Runtime> {
    /// Oldest first.
    pub(super) live: Vec<Arc<Live<R>>>,
    /// L0 is oldest first. The others are in key order.
    pub(super) levels: [Arc<[Checkpoint]>; LEVELS],
    /// The same checkpoints as ministores, newest first: each one of L0, and then each level in use.
    runs: Vec<(Window, Run)>,
    /// The size of all checkpoints.
    pub(super) bytes: u64,
    /// How many more blocks of L0 scans may read before it is cheaper to compact it. It is only a
    /// hint, so the model checkers need not see it.
    scan_allowance: AtomicI64,
}

/// Checkpoints with disjoint key ranges, in key order.
pub(super) struct Run {
    checkpoints: Arc<[Checkpoint]>,
    level: usize,
}

/// One MANIFEST transaction.
pub(super) struct Edit<R: Runtime> {
    pub(super) started: Option<Arc<Live<R>>>,
    /// Logs that stay although they may have no seal, so that the MANIFEST must say where they end.
    pub(super) ended: Vec<Arc<Live<R>>>,
    pub(super) flushed: Vec<Arc<Live<R>>>,
    /// A checkpoint that is both removed and added moves to another level.
    pub(super) removed: Vec<Checkpoint>,
    pub(super) added: Vec<(usize, Checkpoint)>,
}

impl<R: Runtime> Default for Edit<R> {
    fn default() -> Self {
        let (started, ended, flushed, removed, added) = Default::default();
        Self { started, ended, flushed, removed, added }
    }
}

impl<R: Runtime> Edit<R> {
    /// The checkpoints that are removed for good.
    pub(super) fn retired(&self) -> impl Iterator<Item = &Checkpoint> {
        self.removed.iter().filter(|old| self.added.iter().all(|(_, new)| new.id() != old.id()))
    }

    pub(super) fn new_files(&self) -> impl Iterator<Item = &Location> {
        let logs = self.started.iter().map(|live| live.pair.wal.location());
        logs.chain(self.written().map(Checkpoint::location))
    }

    /// The checkpoints that are new.
    pub(super) fn written(&self) -> impl Iterator<Item = &Checkpoint> {
        let added = self.added.iter().map(|(_, new)| new);
        added.filter(|new| self.removed.iter().all(|old| new.id() != old.id()))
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
        let levels = levels.map(Arc::<[Checkpoint]>::from);

        let by_time = levels[0].iter().rev().map(|checkpoint| (0, [checkpoint.clone()].into()));
        let runs = by_time.chain(levels.iter().cloned().enumerate().skip(1));
        let runs = runs.filter_map(|(level, checkpoints): (_, Arc<[Checkpoint]>)| {
            let high = checkpoints.iter().map(|checkpoint| checkpoint.window().high).max()?;
            let low = if level == 0 { checkpoints[0].window().low } else { Timestamp::MIN };
            Some((Window { low, high }, Run { checkpoints, level }))
        });
        // Compacting L0 rewrites it, and at worst the next level in use.
        let below = levels[1..].iter().find(|level| !level.is_empty());
        let rewritten = size_of_all(&levels[0]) + below.map_or(0, |level| size_of_all(level));
        Self {
            live,
            runs: runs.collect(),
            bytes: levels.iter().map(|level| size_of_all(level)).sum(),
            scan_allowance: AtomicI64::new((rewritten / BYTES_PER_SEEK).max(MIN_SEEKS) as i64),
            levels,
        }
    }

    /// Notes that a scan must seek in every checkpoint of L0, which no filter can spare it. Answers
    /// whether that has just used up the allowance.
    pub(super) fn charge_scan(&self) -> bool {
        let seeks = self.levels[0].len() as i64;
        seeks > 0 && (1..=seeks).contains(&self.scan_allowance.fetch_sub(seeks, Relaxed))
    }

    pub(super) fn log_bytes(&self) -> u64 {
        self.live.iter().map(|live| live.pair.wal.length()).sum()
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
        mirror!(versions_get_older_going_down, levels.l0_is_in_order());
        levels
    }

    /// Whether the checkpoints can be where they are, as far as their summaries tell.
    pub(super) fn is_sound(&self) -> bool {
        let is_apart = |[a, b]: &[Checkpoint; 2]| a.summary().last < b.summary().first;
        self.levels[1..].iter().all(|level| level.array_windows().all(is_apart))
            && self.l0_is_in_order()
    }

    /// Each checkpoint of L0 is newer than everything after it.
    fn l0_is_in_order(&self) -> bool {
        let mut older = Timestamp::MIN;
        self.runs.iter().rev().all(|(window, run)| {
            let is_newer = run.level > 0 || window.low >= older;
            older = older.max(window.high);
            is_newer
        })
    }

    fn key_ranges_are_disjoint(&self) -> bool {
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
    pub(super) fn runs(&self) -> impl Iterator<Item = &[Checkpoint]> {
        self.runs.iter().map(|(_, run)| &*run.checkpoints)
    }

    /// The checkpoints of `levels` that can hold `key`, newest first.
    pub(super) fn candidates(
        &self,
        key: &[u8],
        levels: impl RangeBounds<usize>,
    ) -> impl Iterator<Item = &Checkpoint> {
        let runs = self.runs.iter().filter(move |(_, run)| levels.contains(&run.level));
        runs.filter_map(move |(_, run)| run.candidate(key))
    }

    /// The live level.
    #[inline]
    pub(super) fn in_memory(&self) -> Composed<impl Iterator<Item = (Window, &Live<R>)>> {
        Composed(self.live.iter().rev().map(|live| (live.window(), &**live)))
    }

    /// All levels below it.
    #[inline]
    pub(super) fn on_disk(&self) -> Composed<impl Iterator<Item = (Window, &Run)>> {
        Composed(self.runs.iter().map(|(window, run)| (*window, run)))
    }

    pub(super) fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor>> {
        let live = self.in_memory().0.map(|(window, live)| (window, Either::Left(live)));
        let stored = self.on_disk().0.map(|(window, run)| (window, Either::Right(run)));
        Composed(live.chain(stored)).scan_any(range, direction, window)
    }
}

pub(super) fn size_of_all(checkpoints: &[Checkpoint]) -> u64 {
    checkpoints.iter().map(Checkpoint::size).sum()
}

impl<R: Runtime> Live<R> {
    /// Where a newer pair begins, that one is read.
    pub(super) fn window(&self) -> Window {
        Window::new(self.low, Timestamp::MAX)
    }
}

impl<R: Runtime> Ministore<'static> for &Live<R> {
    #[inline]
    fn commit(self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.pair.commit(group, kept)
    }

    #[inline]
    fn lookup(self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.pair.lookup(key, walk)
    }

    fn scan(
        self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor>> {
        self.pair.cursor(range, direction, window)
    }
}

impl Run {
    #[inline]
    fn candidate(&self, key: &[u8]) -> Option<&Checkpoint> {
        let run = &self.checkpoints;
        run.get(run.partition_point(|checkpoint| *checkpoint.summary().last < *key))
    }
}

impl Ministore<'static> for &Run {
    fn commit(self, _: &[Commit], _: &Snapshots) -> Result<()> {
        Err(Error::ReadOnly)
    }

    #[inline]
    fn lookup(self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.candidate(key).map_or(Ok(()), |checkpoint| checkpoint.lookup(key, walk))
    }

    fn scan(self, range: &KeyRange, direction: Direction, _: Window) -> Result<Box<dyn Cursor>> {
        Ok(Box::new(RunCursor::new(self.checkpoints.clone(), range, direction)))
    }

    #[inline]
    fn is_whole(self) -> bool {
        self.level == 0
    }
}
