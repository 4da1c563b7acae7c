//! The map store: each key's versions, in memory.

pub(super) mod chain;
mod cursor;
mod fences;
mod index;
mod page;
mod pages;
mod prefetch;
mod record;
mod table;

use std::{fmt, sync::Arc};

use cobbledb_spec::{KeyRange, Timestamp, Window, propositions};
use cursor::PageCursor;
use index::Index;
use pages::Pages;
use smallvec::SmallVec;
use table::Table;

use super::{Commit, Cursor, Direction, Snapshots, Store, Walk};
use crate::{
    Error, Result,
    env::{Native, ReadMostly, Runtime},
    format::{
        coding::EffectRef,
        versions::{VersionRef, widen},
    },
    mirror::mirror,
};

/// What a version takes in a log, beside its key and its value.
const LOG_OVERHEAD: usize = 16;
const MAX_PAGE_BYTES: usize = 8 << 10;
/// How many versions a commit adds before it lets readers in.
const BATCH: usize = 32;

/// A store that maps each key to its versions. It ignores a transaction until that commits.
///
/// Its keys lie in sorted pages, which scans read in place. A hash table leads straight to each.
pub struct Map<R: Runtime = Native>(Arc<ReadMostly<R, State>>);

struct State {
    table: Table,
    totals: Totals,
    /// Its window and its number of keys when it was sealed.
    sealed: Option<(Option<Window>, usize)>,
}

/// A map's size and extent.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub(crate) window: Option<Window>,
    pub(crate) keys: usize,
    /// Roughly how much of a log the deletes and the versions that have a newer one would take.
    pub(crate) dead_bytes: usize,
    pub(crate) memory: usize,
}

impl Map {
    /// An empty map.
    pub fn new() -> Self {
        Self::default()
    }
}

impl<R: Runtime> Default for Map<R> {
    fn default() -> Self {
        Self::expecting(1 << 20)
    }
}

impl<R: Runtime> Map<R> {
    /// An empty map that is laid out for about this much memory.
    pub(crate) fn expecting(bytes: usize) -> Self {
        let index = Index::new((bytes >> 20).clamp(1, 1 << 10).next_power_of_two());
        let pages = Pages::new((bytes / 32).clamp(128, MAX_PAGE_BYTES));
        let state =
            State { table: Table::new(index, pages), totals: Totals::default(), sealed: None };
        Self(Arc::new(ReadMostly::new(state)))
    }

    pub(crate) fn totals(&self) -> Totals {
        self.0.read(|state| Totals { memory: state.table.memory(), ..state.totals })
    }

    /// Its least and greatest key, which are empty if it has none.
    pub(crate) fn key_range(&self) -> (Vec<u8>, Vec<u8>) {
        let first = |direction| {
            let mut keys = PageCursor::new(self, &KeyRange::default(), direction);
            if let Ok(true) = keys.advance() { keys.key().to_vec() } else { Vec::new() }
        };
        (first(Direction::Forward), first(Direction::Reverse))
    }

    /// Refuses all further commits.
    pub(crate) fn seal(&self) {
        self.0.write(|State { totals, sealed, .. }| {
            let now = (totals.window, totals.keys);
            let when_sealed = sealed.get_or_insert(now);
            mirror!(
                sealed_store_never_changes,
                propositions::sealed_store_never_changes(when_sealed, &now)
            );
        });
    }

    /// Merges in the `versions` of their keys. In a debug build, it gives how many can then be read.
    pub(crate) fn insert<'a>(
        &self,
        versions: impl IntoIterator<Item = (&'a [u8], VersionRef<'a>)>,
        kept: &Snapshots,
    ) -> Result<usize> {
        let (mut versions, mut readable) = (versions.into_iter(), 0);
        let mut batch = SmallVec::<[_; BATCH]>::new();
        loop {
            batch.extend(versions.by_ref().take(BATCH));
            self.0.read(|state| state.table.prefetch(batch.iter().map(|&(key, _)| key)));
            self.0.write(|State { table, totals, sealed }| {
                if sealed.is_some() {
                    return Err(Error::ReadOnly);
                }
                for &(key, version) in &batch {
                    let older = table.insert(key, version, kept);
                    readable += usize::from(cfg!(debug_assertions) && table.holds(key, version.ct));
                    totals.count(key, version, older);
                }
                Ok(())
            })?;
            if batch.len() < BATCH {
                return Ok(readable);
            }
            batch.clear();
        }
    }

    /// [`Store::scan`], for a cursor that outlives this handle.
    pub(crate) fn cursor(&self, range: &KeyRange, direction: Direction) -> Box<dyn Cursor> {
        Box::new(PageCursor::new(self, range, direction))
    }

    /// A cursor over all keys, forward. It seals the map.
    pub(crate) fn sorted(&self) -> Box<dyn Cursor> {
        self.seal();
        self.cursor(&KeyRange::default(), Direction::Forward)
    }
}

impl Totals {
    /// Takes note of a version. `older` is the length of the key's last value, unless the key is new.
    #[inline]
    fn count(&mut self, key: &[u8], version: VersionRef<'_>, older: Option<usize>) {
        self.window = Some(widen(self.window, version.ct));
        self.keys += usize::from(older.is_none());
        let dead = older.into_iter().chain((version.effect == EffectRef::Delete).then_some(0));
        self.dead_bytes += dead.map(|value| LOG_OVERHEAD + key.len() + value).sum::<usize>();
    }
}

impl<R: Runtime> Store for Map<R> {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        let versions = group.iter().flat_map(|commit| {
            let (st, ct) = (commit.st(), commit.ct());
            commit
                .updates()
                .map(move |(key, effect)| (key, VersionRef { st, ct, effect: effect.into() }))
        });
        let readable = self.insert(versions, kept)?;
        mirror!(
            commits_are_atomic,
            readable == group.iter().map(|c| c.updates().len()).sum::<usize>()
        );
        Ok(())
    }

    #[inline]
    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.0.read(|state| state.table.lookup(key, walk));
        Ok(())
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        _: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        Ok(self.cursor(range, direction))
    }

    fn high(&self) -> Timestamp {
        self.totals().window.map_or(Timestamp::MIN, |window| window.high)
    }
}

impl<R: Runtime> fmt::Debug for Map<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Map").field("keys", &self.totals().keys).finish_non_exhaustive()
    }
}
