//! One pass over a sealed map, for a flush.
//!
//! In key order the records lie all over the arena, so nearly all of a plain scan's time goes on
//! waiting for memory. This sorts small entries without touching the records, and then fetches a
//! batch of records at once, so that the waits overlap.

use std::{hint::black_box, ops::Range, sync::Arc, vec};

use super::{
    Shared,
    record::{Place, Record},
};
use crate::{
    Result,
    env::Runtime,
    format::{block::common_prefix, index::head},
    store::{Cursor, Walk},
};

const BATCH: usize = 64;
const CACHE_LINE: usize = 64;

/// Sixteen bytes for a key.
#[derive(Clone, Copy)]
struct Entry {
    /// The first bytes that not all keys share.
    head: u64,
    chunk: u32,
    offset: u16,
    shard: u16,
}

impl Entry {
    fn place(self) -> Place {
        Place { chunk: self.chunk, offset: self.offset }
    }
}

pub(super) struct SortedCursor<R: Runtime> {
    map: Arc<Shared<R>>,
    rest: vec::IntoIter<Entry>,
    /// Copies of the records at hand, end to end, and the shard of each that is still to come.
    batch: Vec<u8>,
    shards: vec::IntoIter<usize>,
    /// The current record: its shard, its place in `batch`, and its key.
    shard: usize,
    record: Range<usize>,
    key: Vec<u8>,
}

impl<R: Runtime> SortedCursor<R> {
    pub(super) fn new(map: Arc<Shared<R>>) -> Self {
        let state = map.state.lock();
        let (shared, mut entries) =
            (common_prefix(&state.first, &state.last), Vec::with_capacity(state.totals.keys));
        drop(state);

        let shards = Vec::from_iter(map.shards.iter().map(|shard| shard.read()));
        for (number, shard) in shards.iter().enumerate() {
            shard.arena.keys_after((0, 0), |Place { chunk, offset }, key| {
                entries.push(Entry {
                    head: head(&key[shared..]),
                    chunk,
                    offset,
                    shard: number as u16,
                });
            });
        }
        let key = |entry: &Entry| shards[usize::from(entry.shard)].arena.record(entry.place()).key;
        entries.sort_unstable_by_key(|entry| entry.head);
        for tied in entries.chunk_by_mut(|a, b| a.head == b.head).filter(|tied| tied.len() > 1) {
            tied.sort_by_cached_key(key);
        }
        drop(shards);

        let (batch, shards, key) = Default::default();
        Self { map, rest: entries.into_iter(), batch, shards, shard: 0, record: 0..0, key }
    }

    fn fetch(&mut self) {
        let entries = Vec::from_iter(self.rest.by_ref().take(BATCH));
        let shards = Vec::from_iter(self.map.shards.iter().map(|shard| shard.read()));
        let bytes = |entry: &Entry| shards[usize::from(entry.shard)].arena.bytes_at(entry.place());
        // None of these loads depends on another, so the processor has many under way at once.
        let lines =
            entries.iter().flat_map(|entry| bytes(entry).iter().step_by(CACHE_LINE).take(3));
        black_box(lines.fold(0, |all, byte| all ^ byte));

        self.batch.clear();
        entries
            .iter()
            .for_each(|entry| self.batch.extend_from_slice(Record::at(bytes(entry)).bytes));
        self.shards = Vec::from_iter(entries.iter().map(|entry| entry.shard.into())).into_iter();
        self.record = 0..0;
    }
}

impl<R: Runtime> Cursor for SortedCursor<R> {
    fn advance(&mut self) -> Result<bool> {
        if self.shards.len() == 0 {
            self.fetch();
        }
        let Some(shard) = self.shards.next() else { return Ok(false) };
        let record = Record::at(&self.batch[self.record.end..]);
        record.key.clone_into(&mut self.key);
        (self.shard, self.record) = (shard, self.record.end..self.record.end + record.bytes.len());
        Ok(true)
    }

    fn key(&self) -> &[u8] {
        &self.key
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        let record = Record::at(&self.batch[self.record.clone()]);
        if record.chain.is_none() {
            record.version().map(|version| walk.feed_ref(version));
        } else {
            self.map.shards[self.shard].read().feed(&record, walk);
        }
        Ok(())
    }
}
