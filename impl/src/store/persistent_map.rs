//! The persistent map: a map that is sealed, and then written whole.

use std::fmt;

use cobbledb_spec::{KeyRange, Timestamp, Window};

use super::{Checkpoint, Commit, Cursor, Direction, Map, Snapshots, Store, Walk};
use crate::{
    Result,
    env::{Location, Native, Runtime},
};

/// A map whose commits reach the disk only when it is [persisted](Self::persist).
///
/// It takes no lock: the caller sees to it that one map at a time has the file.
pub struct PersistentMap<R: Runtime = Native> {
    map: Map<R>,
    location: Location,
}

impl PersistentMap {
    /// An empty map, to be persisted in a new file.
    pub fn create(location: impl Into<Location>) -> Result<Self> {
        Self::create_in(&location.into())
    }

    /// Loads what was last persisted into a new map, which takes commits again.
    pub fn recover(location: impl Into<Location>) -> Result<Self> {
        let (map, location) = (Map::new(), location.into());
        let file = Checkpoint::recover(location.clone())?;
        let mut cursor = file.scan(&KeyRange::default(), Direction::Forward, Window::ALL)?;
        while cursor.advance()? {
            let mut walk = Walk::collecting(Window::ALL);
            cursor.feed(&mut walk)?;
            let versions = walk.into_versions();
            let oldest_first = versions.iter().rev().map(|version| (cursor.key(), version.into()));
            map.insert(oldest_first, &Snapshots::all(Timestamp::MIN))?;
        }
        Ok(Self { map, location })
    }
}

impl<R: Runtime> PersistentMap<R> {
    #[doc(hidden)]
    pub fn create_in(location: &Location) -> Result<Self> {
        location.check_vacant()?;
        Ok(Self { map: Map::default(), location: location.clone() })
    }

    /// Seals the map, and atomically replaces its file with every version that it holds.
    pub fn persist(&self) -> Result<()> {
        self.map.seal();
        Checkpoint::of(&self.map, &self.location, &Snapshots::all(self.map.high())).map(drop)
    }
}

impl<R: Runtime> Store for PersistentMap<R> {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.map.commit(group, kept)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.map.lookup(key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.map.scan(range, direction, window)
    }

    fn high(&self) -> Timestamp {
        self.map.high()
    }

    fn close(&self) -> Result<()> {
        self.persist()
    }
}

impl<R: Runtime> fmt::Debug for PersistentMap<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PersistentMap").field(&self.location.path()).field(&self.map).finish()
    }
}
