//! The WAL-memtable pair: a persistent journal and a map over the same window.

use std::fmt;

use cobbledb_spec::{KeyRange, Timestamp, Window};

use super::{
    Commit, Cursor, Direction, Durability, Map, PersistentJournal, Snapshots, Store, Walk,
    map::Totals,
};
use crate::{
    Result,
    env::{Location, Native, Runtime},
    mirror::mirror,
};

/// A store that writes to both a persistent journal and a map, and reads from the map.
///
/// It logs a transaction whole when that commits, so a slow transaction is tied to no one pair.
pub struct WalMemtable<R: Runtime = Native> {
    pub(crate) wal: PersistentJournal<R>,
    pub(crate) memtable: Map<R>,
}

impl WalMemtable {
    /// Creates an empty pair, with its log in a new file.
    pub fn create(location: impl Into<Location>, durability: Durability) -> Result<Self> {
        Self::create_in(&location.into(), durability)
    }

    /// Recovers the log and fills the map from it.
    pub fn recover(location: impl Into<Location>, durability: Durability) -> Result<Self> {
        let wal = PersistentJournal::recover_in(&location.into(), durability)?;
        let memtable = Map::default();
        for (key, versions) in wal.replay(|_| true)?.versions {
            let oldest_first = versions.iter().rev().map(|version| (&key[..], version.into()));
            memtable.insert(oldest_first, &Snapshots::all(Timestamp::MIN))?;
        }
        Ok(Self { wal, memtable })
    }
}

impl<R: Runtime> WalMemtable<R> {
    #[doc(hidden)]
    pub fn create_in(location: &Location, durability: Durability) -> Result<Self> {
        let wal = PersistentJournal::create_in(location, durability)?;
        Ok(Self { wal, memtable: Map::default() })
    }

    /// Makes every commit durable and seals the pair, as [`PersistentJournal::persist`] does.
    pub fn persist(&self) -> Result<()> {
        self.memtable.seal();
        self.wal.persist()
    }

    /// [`Store::commit`], which also gives the length of the log and the totals of the map.
    pub(crate) fn apply(&self, group: &[Commit], kept: &Snapshots) -> Result<(u64, Totals)> {
        let length = self.wal.commit_whole(group)?;
        let totals = self.memtable.apply(group, kept)?;
        mirror!(update_reaches_every_ministore, {
            let in_map = |ct| totals.window.is_some_and(|window| window.contains(ct));
            let mut updating = group.iter().filter(|commit| commit.updates().len() > 0);
            updating.all(|commit| in_map(commit.ct()) && commit.ct() < self.wal.high())
        });
        Ok((length, totals))
    }
}

impl<R: Runtime> Store for WalMemtable<R> {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.apply(group, kept).map(drop)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.memtable.lookup(key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.memtable.scan(range, direction, window)
    }

    fn high(&self) -> Timestamp {
        self.wal.high()
    }

    fn flush(&self, kept: &Snapshots) -> Result<()> {
        self.wal.flush(kept)
    }

    fn close(&self) -> Result<()> {
        self.persist()
    }
}

impl<R: Runtime> fmt::Debug for WalMemtable<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WalMemtable").field(&self.wal).field(&self.memtable).finish()
    }
}
