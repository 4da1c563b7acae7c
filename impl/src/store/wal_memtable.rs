//! The WAL-memtable pair: a persistent journal and a map over the same window.

use std::{array, fmt};

use cobbledb_spec::{KeyRange, Timestamp, Window, propositions};

use super::{
    Commit, Composed, Cursor, Direction, Durability, Map, PersistentJournal, Snapshots, Store,
    Walk,
    composed::{Either, Ministore, versions_at},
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

    /// Both halves have the same window, so the map is read, and the log is written first.
    #[inline]
    fn halves(&self) -> Composed<array::IntoIter<(Window, Half<'_, R>), 2>> {
        let halves = [Either::Left(&self.memtable), Either::Right(&self.wal)];
        Composed(halves.map(|half| (Window::ALL, half)).into_iter())
    }

    /// [`Store::scan`], for a cursor that outlives this handle.
    pub(crate) fn cursor(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor>> {
        self.halves().scan_any(range, direction, window)
    }
}

type Half<'a, R> = Either<&'a Map<R>, &'a PersistentJournal<R>>;

impl<R: Runtime> Ministore<'static> for &Map<R> {
    #[inline]
    fn commit(self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        Store::commit(self, group, kept)
    }

    #[inline]
    fn lookup(self, key: &[u8], walk: &mut Walk) -> Result<()> {
        Store::lookup(self, key, walk)
    }

    fn scan(self, range: &KeyRange, direction: Direction, _: Window) -> Result<Box<dyn Cursor>> {
        Ok(self.cursor(range, direction))
    }
}

impl<R: Runtime> Ministore<'static> for &PersistentJournal<R> {
    #[inline]
    fn commit(self, group: &[Commit], _: &Snapshots) -> Result<()> {
        self.commit_whole(group)
    }

    fn lookup(self, key: &[u8], walk: &mut Walk) -> Result<()> {
        Store::lookup(self, key, walk)
    }

    fn scan(self, range: &KeyRange, direction: Direction, _: Window) -> Result<Box<dyn Cursor>> {
        self.cursor(range, direction)
    }
}

impl<R: Runtime> Store for WalMemtable<R> {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.halves().write_all(group, kept)?;
        mirror!(update_reaches_every_ministore, {
            let held = self.memtable.totals().window;
            let in_map = |ct| held.is_some_and(|window| window.contains(ct));
            let mut updating = group.iter().filter(|commit| commit.updates().len() > 0);
            updating.all(|commit| in_map(commit.ct()) && commit.ct() < self.wal.high())
        });
        mirror!(overlapping_ministores_agree, {
            self.wal.last_version().filter(|_| !group.is_empty()).is_none_or(|(key, logged)| {
                let moment = Window::new(logged.ct, logged.ct.next());
                let held = versions_at(&self.memtable, &key, moment).unwrap_or_default();
                propositions::overlapping_ministores_agree((moment, &[logged]), (moment, &held))
            })
        });
        Ok(())
    }

    #[inline]
    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.halves().lookup_any(key, walk)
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
