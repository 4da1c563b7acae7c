//! Scans of a map that may still be taking commits.

use std::{collections::BTreeSet, ops::Bound, sync::Arc};

use cobbledb_spec::KeyRange;

use super::{Shared, record::Seen};
use crate::{
    Result,
    env::Runtime,
    store::{Cursor, Direction, Key, Walk, cursor},
};

/// What a key costs in the tree, beside any bytes that it has on the heap.
const KEY_BYTES: usize = 48;
const MAX_BATCH: usize = 256;

/// A map's keys in order. Commits leave it alone, and a scan first brings it up to date.
#[derive(Default)]
pub(super) struct Order {
    keys: BTreeSet<Key>,
    /// How far each shard's records are in `keys`.
    seen: Vec<Seen>,
    /// The map's key count before it was last brought up to date.
    as_of: usize,
}

impl<R: Runtime> Shared<R> {
    fn sort_new_keys(&self, as_of: usize) {
        let mut guard = self.order.write();
        let order = &mut *guard;
        order.seen.resize(self.shards.len(), (0, 0));
        let mut new = Vec::with_capacity(as_of.saturating_sub(order.keys.len()));
        for (shard, seen) in self.shards.iter().zip(&mut order.seen) {
            *seen = shard.read().arena.keys_after(*seen, |_, key| new.push(Key::from_slice(key)));
        }
        let memory = |key: &Key| KEY_BYTES + if key.spilled() { key.len() } else { 0 };
        let growth: usize = new.iter().map(memory).sum();
        if new.len() > order.keys.len() / 8 {
            new.sort_unstable();
            order.keys.append(&mut new.into_iter().collect());
        } else {
            order.keys.extend(new);
        }
        order.as_of = order.as_of.max(as_of);
        drop(guard);
        self.state.lock().totals.memory += growth;
    }
}

/// Copies keys out in growing batches, so that it holds no lock between calls.
pub(super) struct OrderCursor<R: Runtime> {
    map: Arc<Shared<R>>,
    /// The keys that no batch has held yet.
    rest: (Bound<Key>, Bound<Key>),
    direction: Direction,
    batch: Vec<Key>,
    next: usize,
}

impl<R: Runtime> OrderCursor<R> {
    pub(super) fn new(map: Arc<Shared<R>>, range: &KeyRange, direction: Direction) -> Self {
        let keys = map.state.lock().totals.keys;
        if map.order.read().as_of < keys {
            map.sort_new_keys(keys);
        }
        let (from, to) = cursor::bounds(range);
        let rest = (from.map(Key::from_slice), to.map(Key::from_slice));
        Self { map, rest, direction, batch: Vec::new(), next: 0 }
    }
}

impl<R: Runtime> Cursor for OrderCursor<R> {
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
        self.map.lookup(self.key(), walk);
        Ok(())
    }
}
