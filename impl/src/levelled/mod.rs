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

mod audit;
mod backup;
mod compaction;
mod files;
mod garbage;
mod levels;
mod live;
mod maintenance;
mod manifest;
mod output;
mod pacing;
mod picker;
mod recovery;
mod replay;
mod space;
mod stats;
mod target;
mod waiting;
mod work;

use std::{
    fmt, mem, panic,
    sync::{Arc, Weak},
    thread,
};

pub use audit::Salvaged;
pub(crate) use audit::{damage_in, salvage};
use cobbledb_spec::{KeyRange, Timestamp, Window};
use levels::{Edit, Levels, Live};
use live::Head;
use manifest::Manifest;
pub use stats::{LevelStats, MinistoreStats, Stats};
use work::{Duty, Role, Work};

use crate::{
    Error, Options, Result,
    env::{Atomic, Claim, Condvar, Location, Mutex, Native, ReadMostly, Runtime},
    mirror::mirror,
    options::Shape,
    store::{Commit, Cursor, Direction, Keeper, Snapshots, Store, Walk, checkpoint::Cache},
};

/// The store under a [`Db`](crate::Db). Dropping it closes it.
pub struct Levelled<R: Runtime = Native> {
    shared: Arc<Shared<R>>,
    life: Mutex<R, Life<R>>,
}

enum Life<R: Runtime> {
    Open {
        workers: Vec<R::Thread>,
        _claim: Claim,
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
    /// A pair that the MANIFEST names already, for the next rotation. Logs are made under this lock, so
    /// they are used in the order of their numbers.
    spare: Mutex<R, Option<Live<R>>>,
    manifest: Mutex<R, Manifest<R>>,
    /// Held from choosing a new `levels` until it is in place, so that changes come one at a time.
    switching: Mutex<R, ()>,
    work: Mutex<R, Work>,
    work_changed: Condvar<R>,
    /// Set once the background threads are to stop, and once `work` has a failure. Written under `work`.
    is_stopping: Atomic<R>,
    has_failed: Atomic<R>,
    levels: ReadMostly<R, Arc<Levels<R>>>,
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
        let (shared, _claim) = recovery::recover(dir, options)?;
        let life = Mutex::new(Life::Open { workers: Vec::new(), _claim });
        let store = Self { shared: Arc::new(shared), life };
        let Shared { options, dir, .. } = &*store.shared;
        if options.background_threads
            && !options.read_only
            && let Life::Open { workers, .. } = &mut *store.life.lock()
        {
            for (name, role) in
                [("cobbledb-flush", Role::Flusher), ("cobbledb-compact", Role::Compactor)]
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
        self.shared.dir.check_owner()?;
        let acknowledged = cfg!(debug_assertions).then(|| self.high());
        self.shared.sync_logs(|_| true)?;
        mirror!(acknowledged_commits_survive, acknowledged <= Some(self.shared.durable()));
        Ok(())
    }

    /// Gives [`Stopped`](crate::Error::Stopped) while the last write, flush or compaction is one that
    /// has failed.
    pub fn health(&self) -> Result<()> {
        self.shared.check_failure()?;
        self.shared.head.lock().setback.clone().map_or(Ok(()), Err)?;
        let work = self.shared.work.lock();
        let setback = [Duty::Flush, Duty::Compact].into_iter().find_map(|d| work.setback(d, 0));
        setback.map_or(Ok(()), |error| Err(error.stopped()))
    }

    /// [`Store::scan`], for a cursor that outlives this handle.
    pub(crate) fn cursor(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor>> {
        // No cursor reads the disk before its first move.
        let (cursor, is_too_slow) = self.shared.levels.read(|levels| {
            // Validation looks only at recent commits, and passes over most checkpoints.
            (
                levels.scan(range, direction, window),
                window.low == Timestamp::MIN && levels.charge_scan(),
            )
        });
        if is_too_slow {
            self.shared.announce_work();
        }
        cursor
    }

    pub(crate) fn tick(&self) {
        self.shared.tick();
        self.shared.catch_up();
    }
}

impl<R: Runtime> Shared<R> {
    fn levels(&self) -> Arc<Levels<R>> {
        self.levels.read(Arc::clone)
    }

    fn check_directory(&self) -> Result<()> {
        self.cache.making_way(|| self.manifest.lock().check_is_ours())
    }

    /// Commits `edit` to the MANIFEST, switches to it, and deletes what it removes. Its new files
    /// must be synced already. If it fails, they go and all else stays as it was.
    fn install(&self, edit: &Edit<R>) -> Result<()> {
        self.record(edit)?;
        self.switch(edit);
        edit.flushed.iter().for_each(|live| live.pair.wal.location().discard());
        edit.retired().for_each(|checkpoint| checkpoint.retire());
        Ok(())
    }

    fn record(&self, edit: &Edit<R>) -> Result<()> {
        let synced = self.cache.making_way(|| self.dir.sync_dir());
        synced.inspect_err(|_| edit.new_files().for_each(Location::discard))?;
        self.manifest.lock().commit(edit)
    }

    fn switch(&self, edit: &Edit<R>) {
        let switching = self.switching.lock();
        let after = Arc::new(self.levels().with(edit));
        let before = self.levels.write(|levels| mem::replace(levels, after));
        drop((switching, before));
    }
}

impl<R: Runtime> Store for Levelled<R> {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.shared.commit(group, kept)
    }

    /// The paper's Algorithm 2.
    #[inline]
    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        // The lock is not held while the disk is read.
        let rest = self.shared.levels.read(|levels| {
            levels.in_memory().lookup_any(key, walk)?;
            let is_needed = |(window, _)| walk.concerns(window);
            let goes_on = !walk.window().is_empty() && levels.on_disk().0.any(is_needed);
            Ok::<_, Error>(goes_on.then(|| levels.clone()))
        })?;
        rest.map_or(Ok(()), |levels| levels.on_disk().lookup_any(key, walk))
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.cursor(range, direction, window)
    }

    fn high(&self) -> Timestamp {
        self.shared.head.lock().high
    }

    fn attach(&self, keeper: Weak<dyn Keeper>) {
        self.shared.work.lock().keeper = Some(keeper);
    }

    fn flush(&self, kept: &Snapshots) -> Result<()> {
        self.shared.flush_live(kept)
    }

    fn compact(&self, kept: &Snapshots) -> Result<()> {
        self.shared.flush_live(kept)?;
        self.shared.compact_all()
    }

    fn close(&self) -> Result<()> {
        self.shared.dir.check_owner()?;
        let mut life = self.life.lock();
        let workers = match &mut *life {
            Life::Open { workers, .. } => mem::take(workers),
            Life::Closed(closed) => return closed.clone(),
        };
        let flushed = self.shared.close_live();
        mirror!(
            acknowledged_commits_survive,
            flushed.is_err() || self.high() <= self.shared.durable()
        );
        self.shared.stop_work();
        let panics = Vec::from_iter(workers.into_iter().filter_map(|worker| R::join(worker).err()));
        // Everything is durable by now, so a MANIFEST that has no room to be rewritten can stay as it is.
        let seal = || self.shared.manifest.lock().seal();
        let closed = flushed.and_then(|()| self.shared.cache.making_way(seal).or_else(unless_full));
        // From here on, the files that scans still hold are the next owner's to delete.
        *life = Life::Closed(closed.clone());
        self.shared.cache.clear();
        if let Some(panic) = panics.into_iter().next().filter(|_| !thread::panicking()) {
            drop(life);
            panic::resume_unwind(panic);
        }
        closed
    }
}

impl<R: Runtime> Drop for Levelled<R> {
    fn drop(&mut self) {
        if self.shared.dir.check_owner().is_err() {
            // A forked child has the handles of the background threads, but not the threads.
            mem::forget(mem::replace(&mut *self.life.lock(), Life::Closed(Ok(()))));
        }
        // Whoever wants the error calls `close`. The next open recovers in any case.
        let _ = self.close();
    }
}

fn unless_full(error: Error) -> Result<()> {
    if error.is_lack_of_space() { Ok(()) } else { Err(error) }
}

impl<R: Runtime> fmt::Debug for Levelled<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Levelled").field(&self.shared.dir.path()).finish()
    }
}
