//! Stores that the harness composes from the engine's parts.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use cobbledb::env::Location;
use cobbledb::store::{
    Commit, Composed, Cursor, Direction, Journal, Map, PersistentJournal, PersistentMap, Snapshots,
    Store, WalMemtable, Walk,
};
use cobbledb::{Result, Timestamp};
use cobbledb_spec::{KeyRange, Window};
use fastrand::Rng;

use super::Settings;

const MAX_DEPTH: usize = 3;
/// Further flushes do nothing, which a hint allows.
const MAX_CHECKPOINTS: usize = 64;

/// A composition of every kind of basic store, with windows that touch, overlap and repeat.
pub(super) fn random(dir: &Location, settings: &Settings) -> Result<Composed> {
    let mut shaper = Shaper { rng: Rng::with_seed(settings.seed), dir, settings, files: 0 };
    shaper.compose(Window::ALL, 1)
}

struct Shaper<'a> {
    rng: Rng,
    dir: &'a Location,
    settings: &'a Settings,
    files: usize,
}

impl Shaper<'_> {
    fn compose(&mut self, whole: Window, depth: usize) -> Result<Composed> {
        // Cases have tens of commits, so that is where the seams must lie.
        let (low, high) = (whole.low.0, whole.high.0);
        let near = low..=high.min(low + (4 << self.rng.u32(..5)));
        let mut cuts: Vec<u64> =
            (0..self.rng.u8(..4)).map(|_| self.rng.u64(near.clone())).collect();
        cuts.extend([low, high]);
        cuts.sort_unstable();
        cuts.dedup();
        let mut ministores = Vec::new();
        for &[from, to] in cuts.array_windows() {
            for _ in 0..if self.rng.u8(..4) == 0 { 2 } else { 1 } {
                let [before, after] = [(); 2].map(|()| self.rng.u64(..8).saturating_sub(4));
                let window = Window::new(from.saturating_sub(before), to.saturating_add(after));
                ministores.push((window, self.ministore(window, depth)?));
            }
        }
        self.rng.shuffle(&mut ministores);
        Composed::over(whole, ministores)
    }

    fn ministore(&mut self, window: Window, depth: usize) -> Result<Box<dyn Store>> {
        self.files += 1;
        let (file, durability) = (self.dir.join(self.files.to_string()), self.settings.durability);
        Ok(match self.rng.u8(..10) {
            0..=2 if depth < MAX_DEPTH => Box::new(self.compose(window, depth + 1)?),
            3 | 4 => Box::new(Journal::new()),
            5 => Box::new(PersistentMap::create(file)?),
            6 => Box::new(PersistentJournal::create(file, durability)?),
            7 => Box::new(WalMemtable::create(file, durability)?),
            _ => Box::new(Map::new()),
        })
    }
}

/// A store whose `flush` checkpoints the history so far, and goes on in a new map composed with it.
pub(super) struct Checkpointing {
    dir: Location,
    /// A cursor may still borrow an earlier generation, so none is dropped.
    generations: Vec<OnceLock<Box<dyn Store>>>,
    current: AtomicUsize,
}

impl Checkpointing {
    pub(super) fn new(dir: Location) -> Self {
        let generations = (0..=MAX_CHECKPOINTS).map(|_| OnceLock::new()).collect();
        Self { dir, generations, current: AtomicUsize::new(0) }
    }

    fn store(&self) -> &dyn Store {
        self.generations[self.current.load(Ordering::Acquire)].get_or_init(|| Box::new(Map::new()))
    }
}

impl Store for Checkpointing {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.store().commit(group, kept)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.store().lookup(key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        way: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.store().scan(range, way, window)
    }

    /// Sound only between commits, which is when the harness flushes.
    fn flush(&self, kept: &Snapshots) -> Result<()> {
        let next = self.current.load(Ordering::Acquire) + 1;
        let Some(slot) = self.generations.get(next) else { return Ok(()) };
        let checkpoint = self.store().checkpoint(&self.dir.join(format!("{next}.ckpt")), kept)?;
        let composed = Composed::new([
            (Window::new(kept.newest(), Timestamp::MAX), Box::new(Map::new()) as Box<dyn Store>),
            (Window::new(Timestamp::MIN, kept.newest()), Box::new(checkpoint)),
        ])?;
        slot.get_or_init(|| Box::new(composed));
        self.current.store(next, Ordering::Release);
        Ok(())
    }
}
