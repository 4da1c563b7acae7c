//! The map store: each key's versions, in memory.

pub(super) mod chain;
mod order;
mod record;
mod shard;
mod sorted;

use std::{
    fmt,
    hash::{BuildHasher, Hasher},
    ops::Deref,
    sync::Arc,
};

use cobbledb_spec::{KeyRange, Timestamp, Window, propositions};
use foldhash::fast::RandomState;
use order::{Order, OrderCursor};
use shard::Shard;
use sorted::SortedCursor;

use super::{Commit, Cursor, Direction, Snapshots, Store, Walk};
use crate::{
    Error, Result,
    env::{Mutex, Native, Runtime, RwLock},
    format::{
        coding::EffectRef,
        versions::{VersionRef, widen},
    },
    mirror::mirror,
};

/// What a version takes in a log, beside its key and its value.
const LOG_OVERHEAD: usize = 16;

/// A store that maps each key to its versions. It ignores a transaction until that commits.
///
/// Point reads and commits use a hash table. Keys are put in order only when a scan asks for it.
pub struct Map<R: Runtime = Native>(Arc<Shared<R>>);

/// `state` and `order` are locked before any shard, and never together.
struct Shared<R: Runtime> {
    hasher: RandomState,
    /// A power of two of them.
    shards: Box<[Aligned<RwLock<R, Shard>>]>,
    state: Aligned<Mutex<R, State>>,
    order: RwLock<R, Order>,
}

/// Keeps a lock off its neighbours' cache lines.
#[repr(align(64))]
struct Aligned<T>(T);

impl<T> Deref for Aligned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

#[derive(Default)]
struct State {
    totals: Totals,
    /// The least and the greatest key.
    first: Vec<u8>,
    last: Vec<u8>,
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
        Self::with_shards(1)
    }
}

impl<R: Runtime> Map<R> {
    pub(crate) fn with_shards(shards: usize) -> Self {
        Self(Arc::new(Shared {
            hasher: RandomState::default(),
            shards: (0..shards).map(|_| Aligned(RwLock::new(Shard::default()))).collect(),
            state: Aligned(Mutex::new(State::default())),
            order: RwLock::new(Order::default()),
        }))
    }

    pub(crate) fn totals(&self) -> Totals {
        self.0.state.lock().totals
    }

    /// Its least and greatest key, which are empty if it has none.
    pub(crate) fn key_range(&self) -> (Vec<u8>, Vec<u8>) {
        let state = self.0.state.lock();
        (state.first.clone(), state.last.clone())
    }

    /// Refuses all further commits.
    pub(crate) fn seal(&self) {
        let State { totals, sealed, .. } = &mut *self.0.state.lock();
        let now = (totals.window, totals.keys);
        let when_sealed = sealed.get_or_insert(now);
        mirror!(
            sealed_store_never_changes,
            propositions::sealed_store_never_changes(when_sealed, &now)
        );
    }

    /// Merges in the `versions` of their keys. In a debug build, it gives how many can then be read.
    pub(crate) fn insert<'a>(
        &self,
        versions: impl IntoIterator<Item = (&'a [u8], VersionRef<'a>)>,
        kept: &Snapshots,
    ) -> Result<usize> {
        let State { totals, first, last, sealed } = &mut *self.0.state.lock();
        if sealed.is_some() {
            return Err(Error::ReadOnly);
        }
        let mut readable = 0;
        for (key, version) in versions {
            let (shard, hash) = self.0.shard(key);
            let mut shard = shard.write();
            totals.memory -= shard.memory;
            let older = shard.insert(key, hash, version, kept);
            totals.memory += shard.memory;
            readable += usize::from(cfg!(debug_assertions) && shard.holds(key, hash, version.ct));
            drop(shard);
            totals.window = Some(widen(totals.window, version.ct));
            let dead = older.into_iter().chain((version.effect == EffectRef::Delete).then_some(0));
            totals.dead_bytes += dead.map(|value| LOG_OVERHEAD + key.len() + value).sum::<usize>();
            if older.is_none() {
                if totals.keys == 0 || *key < **first {
                    key.clone_into(first);
                }
                if *key > **last {
                    key.clone_into(last);
                }
                totals.keys += 1;
            }
        }
        Ok(readable)
    }

    /// [`Store::scan`], for a cursor that outlives this handle.
    pub(crate) fn cursor(&self, range: &KeyRange, direction: Direction) -> Box<dyn Cursor> {
        Box::new(OrderCursor::new(self.0.clone(), range, direction))
    }

    /// A faster cursor over all keys, forward. It seals the map.
    pub(crate) fn sorted(&self) -> Box<dyn Cursor> {
        self.seal();
        Box::new(SortedCursor::new(self.0.clone()))
    }
}

impl<R: Runtime> Shared<R> {
    #[inline]
    fn shard(&self, key: &[u8]) -> (&RwLock<R, Shard>, u32) {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        let hash = hasher.finish();
        (&self.shards[(hash >> 32) as usize & (self.shards.len() - 1)], hash as u32)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) {
        let (shard, hash) = self.shard(key);
        shard.read().lookup(key, hash, walk);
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

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.0.lookup(key, walk);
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
