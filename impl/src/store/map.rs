//! The map store: each key's versions, in memory.

use std::{
    collections::BTreeSet,
    fmt,
    hash::{BuildHasher, Hasher},
    ops::Bound,
    sync::Arc,
};

use cobbledb_spec::{KeyRange, Timestamp, Version, Window};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::{Commit, Cursor, Direction, Key, Snapshots, Store, Walk, chain::Chain, cursor};
use crate::{
    Error, Result,
    env::{Mutex, Native, Runtime, RwLock},
};

/// What a key costs in memory before its versions: its slot, and its share of the index.
const KEY_OVERHEAD: usize = size_of::<Slot>() + 16;
const MAX_BATCH: usize = 256;

/// A store that maps each key to its versions. It ignores a transaction until that commits.
///
/// Point reads and commits use a hash table. Keys are put in order only when a scan asks for it.
pub struct Map<R: Runtime = Native>(Arc<Shared<R>>);

struct Shared<R: Runtime> {
    hasher: RandomState,
    /// A power of two of them.
    shards: Box<[Aligned<RwLock<R, Shard>>]>,
    /// Locked before any shard.
    order: RwLock<R, Order>,
    totals: Mutex<R, Totals>,
}

/// Keeps a lock off its neighbours' cache lines.
#[repr(align(64))]
struct Aligned<T>(T);

#[derive(Default)]
struct Shard {
    /// Part of each key's hash, and its place in `slots`.
    index: HashTable<(u32, u32)>,
    /// In order of arrival. None is ever removed.
    slots: Vec<Slot>,
}

struct Slot {
    key: Key,
    chain: Chain,
}

#[derive(Default)]
struct Order {
    keys: BTreeSet<Key>,
    /// How many slots of each shard are in `keys`.
    taken: Vec<usize>,
    /// The map's key count before `keys` was last brought up to date.
    as_of: usize,
}

/// A map's size and extent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Totals {
    pub(crate) window: Option<Window>,
    pub(crate) keys: usize,
    pub(crate) memory: usize,
    pub(crate) sealed: bool,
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
            order: RwLock::new(Order::default()),
            totals: Mutex::new(Totals::default()),
        }))
    }

    pub(crate) fn totals(&self) -> Totals {
        *self.0.totals.lock()
    }

    /// Refuses all further commits.
    pub(crate) fn seal(&self) {
        self.0.totals.lock().sealed = true;
    }

    /// Merges in the `versions` of their keys, and gives the new totals.
    pub(crate) fn insert<'a>(
        &self,
        versions: impl IntoIterator<Item = (&'a [u8], Version)>,
        kept: &Snapshots,
    ) -> Result<Totals> {
        let mut totals = self.0.totals.lock();
        if totals.sealed {
            return Err(Error::ReadOnly);
        }
        for (key, version) in versions {
            let window = totals.window.get_or_insert(Window::new(version.ct, version.ct));
            (window.low, window.high) =
                (window.low.min(version.ct), window.high.max(version.ct.next()));

            let (shard, hash) = self.0.shard(key);
            let mut shard = shard.write();
            let slot = shard.find(key, hash).unwrap_or_else(|| {
                totals.keys += 1;
                totals.memory += KEY_OVERHEAD + key.len().saturating_sub(Key::new().capacity());
                shard.add(key, hash)
            });
            let growth = shard.slots[slot].chain.insert(version, kept);
            totals.memory = totals.memory.saturating_add_signed(growth);
        }
        Ok(*totals)
    }

    pub(crate) fn apply(&self, group: &[Commit], kept: &Snapshots) -> Result<Totals> {
        let versions = group.iter().flat_map(|commit| {
            let (st, ct) = (commit.st(), commit.ct());
            commit.updates().map(move |(key, effect)| (key, Version::new(st, ct, effect.clone())))
        });
        self.insert(versions, kept)
    }

    /// [`Store::scan`], for a cursor that outlives this handle.
    pub(crate) fn cursor(&self, range: &KeyRange, direction: Direction) -> Box<dyn Cursor> {
        let keys = self.totals().keys;
        if self.0.order.read().as_of < keys {
            self.0.sort_new_keys(keys);
        }
        let (from, to) = cursor::bounds(range);
        let rest = (from.map(Key::from), to.map(Key::from));
        Box::new(MapCursor { map: self.0.clone(), rest, direction, batch: Vec::new(), next: 0 })
    }
}

impl<R: Runtime> Shared<R> {
    #[inline]
    fn shard(&self, key: &[u8]) -> (&RwLock<R, Shard>, u32) {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        let hash = hasher.finish();
        (&self.shards[(hash >> 32) as usize & (self.shards.len() - 1)].0, hash as u32)
    }

    fn feed(&self, key: &[u8], walk: &mut Walk) {
        let (shard, hash) = self.shard(key);
        let shard = shard.read();
        if let Some(slot) = shard.find(key, hash) {
            shard.slots[slot].chain.feed(walk);
        }
    }

    fn sort_new_keys(&self, as_of: usize) {
        let order = &mut *self.order.write();
        order.taken.resize(self.shards.len(), 0);
        let mut new = Vec::with_capacity(as_of.saturating_sub(order.keys.len()));
        for (shard, taken) in self.shards.iter().zip(&mut order.taken) {
            let shard = shard.0.read();
            new.extend(shard.slots[*taken..].iter().map(|slot| Key::from_slice(&slot.key)));
            *taken = shard.slots.len();
        }
        new.sort_unstable();
        if new.len() > order.keys.len() / 8 {
            order.keys.append(&mut new.into_iter().collect());
        } else {
            order.keys.extend(new);
        }
        order.as_of = order.as_of.max(as_of);
    }
}

impl Shard {
    #[inline]
    fn find(&self, key: &[u8], hash: u32) -> Option<usize> {
        let is_key =
            |&(other, slot): &(u32, u32)| other == hash && *self.slots[slot as usize].key == *key;
        self.index.find(spread(hash), is_key).map(|&(_, slot)| slot as usize)
    }

    fn add(&mut self, key: &[u8], hash: u32) -> usize {
        let slot = self.slots.len();
        self.slots.push(Slot { key: Key::from_slice(key), chain: Chain::default() });
        self.index.insert_unique(spread(hash), (hash, slot as u32), |&(hash, _)| spread(hash));
        slot
    }
}

/// The table looks at both ends of a 64-bit hash.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<R: Runtime> Store for Map<R> {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.apply(group, kept).map(drop)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.0.feed(key, walk);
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

/// Copies keys out in growing batches, so that it holds no lock between calls.
struct MapCursor<R: Runtime> {
    map: Arc<Shared<R>>,
    /// The keys that no batch has held yet.
    rest: (Bound<Key>, Bound<Key>),
    direction: Direction,
    batch: Vec<Key>,
    next: usize,
}

impl<R: Runtime> Cursor for MapCursor<R> {
    fn advance(&mut self) -> Result<bool> {
        if self.next == self.batch.len() {
            let size = (2 * self.batch.len()).clamp(4, MAX_BATCH);
            let order = self.map.order.read();
            let keys = order.keys.range(self.rest.clone()).map(|key| Key::from_slice(key));
            self.batch.clear();
            self.next = 0;
            let bound = match self.direction {
                Direction::Forward => {
                    self.batch.extend(keys.take(size));
                    &mut self.rest.0
                }
                Direction::Reverse => {
                    self.batch.extend(keys.rev().take(size));
                    &mut self.rest.1
                }
            };
            match self.batch.last() {
                Some(last) => *bound = Bound::Excluded(last.clone()),
                None => return Ok(false),
            }
        }
        self.next += 1;
        Ok(true)
    }

    fn key(&self) -> &[u8] {
        &self.batch[self.next - 1]
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        self.map.feed(self.key(), walk);
        Ok(())
    }
}
