//! Levelled storage, composed from the paper's stores.
//!
//! ```text
//!   live   [pair] [pair]◀── commits       WAL-memtable pairs, by time
//!             │ flush
//!   L0     [checkpoint] [checkpoint]      by time
//!             │ compaction
//!   L1…    [a–f] [g–r] [s–z]              by key
//!   L6     [a–b] [c–f] [g–m] [n–r] [s–z]
//! ```
//!
//! A key's versions get older going down, so a lookup walks from the top until it needs no more.
//! The MANIFEST, a persistent journal, says which files are where. Every change follows one order:
//! sync the file, sync the directory, commit to the MANIFEST, switch in memory, delete.

mod backup;
mod compaction;
mod files;
mod levels;
mod live;
mod maintenance;
mod manifest;
mod picker;
mod recovery;
mod stats;

use std::{any::Any, fmt, mem, panic, sync::Arc, thread};

use cobbledb_spec::{KeyRange, Timestamp, Window};
use levels::{Edit, LEVELS, Levels};
use live::Head;
use maintenance::{Role, Work};
use manifest::Manifest;
pub use stats::{LevelStats, MinistoreStats, Stats};

use crate::{
    Options, Result,
    env::{Atomic, Condvar, Location, Mutex, Native, Runtime, RwLock},
    options::Shape,
    store::{Commit, Cursor, Direction, Snapshots, Store, Walk, checkpoint::Cache},
};

/// The store under a [`Db`](crate::Db). Dropping it closes it.
pub struct Levelled<R: Runtime = Native> {
    shared: Arc<Shared<R>>,
    life: Mutex<R, Life<R>>,
}

enum Life<R: Runtime> {
    Open {
        workers: Vec<R::Thread>,
        _lock: Box<dyn Any + Send + Sync>,
    },
    /// How closing went, which every later `close` repeats.
    Closed(Result<()>),
}

/// Locks are taken in the order of their fields. Readers take only `levels`.
struct Shared<R: Runtime> {
    dir: Location,
    options: Options,
    shape: Shape,
    cache: Arc<Cache>,
    head: Mutex<R, Head<R>>,
    /// Held from choosing a new `levels` until it is in place, so that changes come one at a time.
    manifest: Mutex<R, Manifest<R>>,
    work: Mutex<R, Work>,
    work_changed: Condvar<R>,
    /// Set once the background threads are to stop. Written under `work`.
    is_stopping: Atomic<R>,
    levels: RwLock<R, Arc<Levels<R>>>,
}

impl Levelled {
    /// Opens the store in the directory `dir`, recovering or creating it.
    pub fn open(dir: impl Into<Location>, options: Options) -> Result<Self> {
        Self::open_in(dir.into(), options)
    }
}

impl<R: Runtime> Levelled<R> {
    #[doc(hidden)]
    pub fn open_in(dir: Location, options: Options) -> Result<Self> {
        let (shared, _lock) = recovery::recover(dir, options)?;
        let life = Mutex::new(Life::Open { workers: Vec::new(), _lock });
        let store = Self { shared: Arc::new(shared), life };
        let Shared { options, dir, .. } = &*store.shared;
        if options.background_threads
            && !options.read_only
            && let Life::Open { workers, .. } = &mut *store.life.lock()
        {
            for (name, role) in
                [("cobbledb-flush", Role::Flush), ("cobbledb-compact", Role::Compact)]
            {
                let shared = store.shared.clone();
                let worker = R::spawn(name, move || shared.serve(role));
                workers.push(worker.map_err(|error| dir.failed("start a thread for", error))?);
            }
        }
        Ok(store)
    }

    /// Makes every commit so far survive a power loss, whatever the durability.
    pub fn sync(&self) -> Result<()> {
        self.shared.sync_logs(&mut self.shared.head.lock())
    }

    /// Gives [`Stopped`](crate::Error::Stopped) once a write, flush or compaction has failed.
    pub fn health(&self) -> Result<()> {
        self.shared.work.lock().failure.as_ref().map_or(Ok(()), |failure| Err(failure.stopped()))
    }

    /// Reads every file and checks it, and gives the first damage found.
    pub fn verify(&self) -> Result<()> {
        self.shared.manifest.lock().verify(&self.shared.dir)?;
        let levels = self.shared.levels();
        levels.live.iter().try_for_each(|live| live.pair.wal.verify())?;
        levels.checkpoints().try_for_each(|checkpoint| checkpoint.verify())
    }
}

impl<R: Runtime> Shared<R> {
    fn levels(&self) -> Arc<Levels<R>> {
        self.levels.read().clone()
    }

    /// Commits `edit` to the MANIFEST, switches to it, and deletes what it removes. Its new files
    /// must be synced already.
    fn install(&self, edit: &Edit<R>) -> Result<()> {
        self.dir.sync_dir()?;
        let mut manifest = self.manifest.lock();
        let before = self.levels();
        let after = Arc::new(before.with(edit));
        manifest.commit(edit)?;
        *self.levels.write() = after;
        drop(manifest);

        edit.flushed.iter().for_each(|live| live.pair.wal.location().discard());
        edit.retired().for_each(|checkpoint| checkpoint.retire());
        Ok(())
    }
}

impl<R: Runtime> Store for Levelled<R> {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.shared.commit(group, kept)
    }

    /// The paper's Algorithm 2.
    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        let levels = self.shared.levels.read();
        levels::lookup(levels.pairs(), key, walk)?;
        if walk.window().is_empty() {
            return Ok(());
        }
        // The lock is not held while the disk is read.
        let pinned = Arc::clone(&levels);
        drop(levels);
        levels::lookup(pinned.candidates(key, 0..LEVELS), key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        let levels = self.shared.levels();
        // Validation looks only at recent commits, and passes over most checkpoints.
        if window.low == Timestamp::MIN && levels.charge_scan() {
            self.shared.announce_work();
        }
        Ok(levels.scan(range, direction, window))
    }

    fn high(&self) -> Timestamp {
        self.shared.head.lock().high
    }

    fn flush(&self, kept: &Snapshots) -> Result<()> {
        self.shared.flush_live(kept)
    }

    fn compact(&self, kept: &Snapshots) -> Result<()> {
        self.shared.flush_live(kept)?;
        self.shared.compact_all()
    }

    fn close(&self) -> Result<()> {
        let mut life = self.life.lock();
        let workers = match &mut *life {
            Life::Open { workers, .. } => mem::take(workers),
            Life::Closed(closed) => return closed.clone(),
        };
        let flushed = self.shared.close_live();
        self.shared.stop_work();
        let panics = Vec::from_iter(workers.into_iter().filter_map(|worker| R::join(worker).err()));
        let closed = flushed.and_then(|()| self.shared.manifest.lock().seal());
        // Once the directory is unlocked, its files are the next owner's to delete.
        self.shared.cache.close();
        *life = Life::Closed(closed.clone());
        if let Some(panic) = panics.into_iter().next().filter(|_| !thread::panicking()) {
            drop(life);
            panic::resume_unwind(panic);
        }
        closed
    }
}

impl<R: Runtime> Drop for Levelled<R> {
    fn drop(&mut self) {
        // Whoever wants the error calls `close`. The next open recovers in any case.
        let _ = self.close();
    }
}

impl<R: Runtime> fmt::Debug for Levelled<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Levelled").field(&self.shared.dir.path()).finish()
    }
}
