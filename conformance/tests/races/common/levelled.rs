//! The calls that only a levelled store has, and the backups that they leave on the disk.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use cobbledb::{
    Db, Options, Result, Timestamp, Value, env::Location, internal::Runtime, levelled::Levelled,
    store::Snapshots,
};
use cobbledb_conformance::sim::Disk;

use super::{Reached, Verdict, clients::Backend, history::History, script::LevelledCall};

pub(crate) const DB: &str = "db";

pub(crate) struct LevelledBackend<R: Runtime> {
    pub(crate) store: Arc<Levelled<R>>,
    root: Location,
    /// `None` on the real disk.
    disk: Option<Disk>,
    backups_begun: AtomicU64,
    /// The name of each finished backup, and the snapshot that it owes.
    backups: Mutex<Vec<(String, Timestamp)>>,
}

impl<R: Runtime> LevelledBackend<R> {
    pub(crate) fn open(root: Location, disk: Option<Disk>, options: Options) -> Arc<Self> {
        let store = Arc::new(Levelled::open_in(root.join(DB), options).unwrap());
        let (backups_begun, backups) = Default::default();
        Arc::new(Self { store, root, disk, backups_begun, backups })
    }

    pub(crate) fn reached(&self) -> Reached {
        let (stats, mut reached) = (self.store.stats(), Reached::default());
        let used = stats.levels[1..].iter().filter(|level| !level.ministores.is_empty());
        reached.note("rotation and flush", stats.flushes > 1);
        reached.note("compaction", stats.compactions > 0);
        reached.note("two levels below L0", used.count() > 1);
        reached.note("back-pressure", stats.stalls > 0);
        reached.note("backup", !self.backups.lock().unwrap().is_empty());
        reached
    }

    /// Judges the backups in `root`, which is where they were made as a new process sees it.
    pub(crate) fn judge_backups(&self, root: &Location, history: &History) -> Verdict {
        for (name, owed) in self.backups.lock().unwrap().iter() {
            let judged = history.judge_recovery(&recover(root.join(name))?, *owed);
            judged.map_err(|failure| format!("{failure}\nin {name}"))?;
        }
        Ok(())
    }
}

impl<R: Runtime> Backend for LevelledBackend<R> {
    fn has_failed(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.counts().faults > 0)
    }

    fn compactions(&self) -> u64 {
        self.store.stats().compactions
    }

    fn perform(&self, call: LevelledCall, kept: &Snapshots, acknowledged: Timestamp) -> Result<()> {
        match call {
            LevelledCall::Sync => self.store.sync(),
            LevelledCall::Verify => self.store.verify(),
            LevelledCall::Backup => {
                let name = format!("backup-{}", self.backups_begun.fetch_add(1, Relaxed));
                self.store.backup(self.root.join(&name), kept)?;
                self.backups.lock().unwrap().push((name, acknowledged));
                Ok(())
            }
        }
    }
}

/// Opens a database again, checks its files, and reads all of it.
pub(crate) fn recover(dir: Location) -> Verdict<Vec<(Vec<u8>, Value)>> {
    let path = dir.path().to_owned();
    let options = Options::new().create(false).background_threads(false).cache_bytes(1 << 16);
    let contents = Db::open_with(dir, options.memtable_bytes(1 << 20)).and_then(|db| {
        db.verify()?;
        db.snapshot()?.range(..).collect()
    });
    contents.map_err(|error| format!("{} does not recover: {error}", path.display()))
}
