//! A block: sorted entries whose keys share prefixes.
//!
//! Every sixteenth entry is a *restart*, which spells out its key. A seek bisects the restarts and
//! then steps forward.

use std::{ops::Range, sync::Arc};

use super::coding::{Decoder, Encode};

const RESTART_INTERVAL: usize = 16;

#[derive(Default)]
pub(super) struct BlockBuilder {
    bytes: Vec<u8>,
    restarts: Vec<u32>,
    entries: usize,
}

impl BlockBuilder {
    /// Adds an entry whose key begins with `shared` bytes of the key before it.
    pub(super) fn add(&mut self, key: &[u8], mut shared: usize, value: &[u8]) {
        if self.entries.is_multiple_of(RESTART_INTERVAL) {
            self.restarts.push(self.bytes.len() as u32);
            shared = 0;
        }
        self.entries += 1;
        self.bytes.varint(shared as u64);
        self.bytes.bytes(&key[shared..]);
        self.bytes.bytes(value);
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Hands the finished block to `write`, and starts the next.
    pub(super) fn finish<T>(&mut self, write: impl FnOnce(&[u8]) -> T) -> T {
        let count = self.restarts.len() as u32;
        self.bytes.extend(self.restarts.drain(..).chain([count]).flat_map(u32::to_le_bytes));
        let written = write(&self.bytes);
        self.bytes.clear();
        self.entries = 0;
        written
    }
}

pub(crate) struct Block {
    bytes: Vec<u8>,
    /// Where the entries end and the restarts begin.
    end: usize,
}

/// Where in its block an entry is.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) is_first: bool,
    pub(super) is_last: bool,
}

/// An entry as stored.
struct Entry<'a> {
    shared: usize,
    suffix: &'a [u8],
    value: Range<usize>,
}

impl Block {
    /// The caller asks [`is_sound`](Self::is_sound) before any other use.
    pub(super) fn new(bytes: Vec<u8>) -> Option<Self> {
        let (rest, count) = bytes.split_last_chunk()?;
        let restarts = (u32::from_le_bytes(*count) as usize).checked_mul(4)?;
        let end = rest.len().checked_sub(restarts)?;
        (restarts > 0 && end > 0).then_some(Self { bytes, end })
    }

    pub(crate) fn memory(&self) -> usize {
        self.bytes.capacity() + 128
    }

    /// Whether it is laid out as a builder would, and `accepts` each key and value. Searches trust that.
    pub(super) fn is_sound(&self, mut accepts: impl FnMut(Place, &[u8], &[u8]) -> bool) -> bool {
        let mut restarts = self.restarts().iter().map(|&bytes| u32::from_le_bytes(bytes) as usize);
        let (mut offset, mut count, mut key) = (0, 0_usize, Vec::new());
        while offset < self.end {
            let Some(Entry { shared, suffix, value }) = self.entry(offset) else { return false };
            let follows = if count.is_multiple_of(RESTART_INTERVAL) {
                restarts.next() == Some(offset) && shared == 0 && (count == 0 || *suffix > *key)
            } else {
                key.get(shared..).is_some_and(|rest| suffix.first() > rest.first())
            };
            key.truncate(shared);
            key.extend_from_slice(suffix);
            let place = Place { is_first: count == 0, is_last: value.end == self.end };
            (offset, count) = (value.end, count + 1);
            if !follows || !accepts(place, &key, &self.bytes[value]) {
                return false;
            }
        }
        restarts.next().is_none()
    }

    fn restarts(&self) -> &[[u8; 4]] {
        self.bytes[self.end..self.bytes.len() - 4].as_chunks().0
    }

    #[inline]
    fn entry(&self, offset: usize) -> Option<Entry<'_>> {
        let mut input = Decoder(self.bytes.get(offset..self.end)?);
        let (shared, suffix, length) = (input.length()?, input.bytes()?, input.bytes()?.len());
        let next = self.end - input.0.len();
        Some(Entry { shared, suffix, value: next - length..next })
    }

    /// The offset of the last restart that `is_before` the goal, or else of the first entry.
    fn restart(&self, is_before: impl Fn(usize) -> bool) -> usize {
        let restarts = self.restarts();
        let offset = |restart: &[u8; 4]| u32::from_le_bytes(*restart) as usize;
        let after = restarts.partition_point(|restart| is_before(offset(restart)));
        restarts[..after].last().map_or(0, offset)
    }

    fn restart_for(&self, key: &[u8]) -> usize {
        self.restart(|offset| self.entry(offset).is_some_and(|entry| entry.suffix <= key))
    }

    /// The value of `key`, if it is here.
    pub(crate) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        // No key is rebuilt: it is enough to know how much of `key` the last one matched.
        let (mut offset, mut matched) = (self.restart_for(key), 0);
        while let Some(entry) = self.entry(offset) {
            if entry.shared <= matched {
                let rest = &key[entry.shared..];
                let common = common_prefix(entry.suffix, rest);
                match (entry.suffix.get(common), rest.get(common)) {
                    (None, None) => return Some(&self.bytes[entry.value]),
                    (here, wanted) if here > wanted => break,
                    _ => matched = entry.shared + common,
                }
            }
            offset = entry.value.end;
        }
        None
    }
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[inline]
pub(crate) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// A position in a sound block. Moves answer whether they landed on an entry.
pub(crate) struct BlockCursor {
    block: Arc<Block>,
    key: Vec<u8>,
    /// Where the current entry begins.
    offset: usize,
    value: Range<usize>,
}

impl BlockCursor {
    /// A cursor before the first entry.
    pub(crate) fn new(block: Arc<Block>) -> Self {
        Self { block, key: Vec::new(), offset: 0, value: 0..0 }
    }

    pub(crate) fn block(&self) -> &Arc<Block> {
        &self.block
    }

    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        &self.key
    }

    #[inline]
    pub(crate) fn value(&self) -> &[u8] {
        &self.block.bytes[self.value.clone()]
    }

    #[inline]
    pub(crate) fn next(&mut self) -> bool {
        self.offset = self.value.end;
        let Some(entry) = self.block.entry(self.offset) else { return false };
        self.key.truncate(entry.shared);
        self.key.extend_from_slice(entry.suffix);
        self.value = entry.value;
        true
    }

    pub(crate) fn previous(&mut self) -> bool {
        let goal = self.offset;
        if goal > 0 {
            self.jump(self.block.restart(|offset| offset < goal));
            while self.value.end < goal && self.next() {}
        }
        goal > 0
    }

    /// Moves to the first entry at or after `key`, or past the last.
    pub(crate) fn seek(&mut self, key: &[u8]) -> bool {
        self.jump(self.block.restart_for(key));
        while self.next() {
            if *self.key >= *key {
                return true;
            }
        }
        false
    }

    /// Moves past the last entry.
    pub(crate) fn seek_to_end(&mut self) {
        self.offset = self.block.end;
    }

    fn jump(&mut self, restart: usize) {
        self.key.clear();
        self.value = restart..restart;
    }
}
