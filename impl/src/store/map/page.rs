//! The records of one range of keys.
//!
//! ```text
//!   record │ record │ record │ ──▶  free  ◀── │ slot │ slot │ slot
//!   in order of arrival                         in key order
//! ```
//!
//! A clone shares the bytes, and a write to shared bytes copies them first. So a cursor can lend keys
//! and values from its clone without a lock.

use std::{iter, num::NonZeroU32, ops::Range, sync::Arc};

use super::{
    prefetch::{prefetch, prefetch_line},
    record::Record,
};
use crate::format::index::head;

/// Where a record begins, and above that four bytes of its key.
type Slot = [u8; 8];
pub(super) const SLOT_BYTES: usize = size_of::<Slot>();

#[derive(Clone, Default)]
pub(super) struct Page {
    bytes: Arc<[u8]>,
    /// Where the records end, and where the slots begin.
    records_end: u32,
    slots_start: u32,
    /// How many bytes all keys of its range begin with. A slot holds the next four.
    prefix: u32,
    /// The number of the page with the next range. Every scan needs it, so it lies here.
    pub(super) next: Option<NonZeroU32>,
}

#[inline]
fn offset_in(slot: &Slot) -> u32 {
    u64::from_le_bytes(*slot) as u32
}

#[inline]
fn head_in(slot: &Slot) -> u32 {
    (u64::from_le_bytes(*slot) >> 32) as u32
}

impl Page {
    pub(super) fn new(capacity: usize, prefix: usize) -> Self {
        let bytes = iter::repeat_n(0, capacity).collect();
        Self {
            bytes,
            records_end: 0,
            slots_start: capacity as u32,
            prefix: prefix as u32,
            next: None,
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(super) fn free(&self) -> usize {
        (self.slots_start - self.records_end) as usize
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        self.bytes[self.slots_start as usize..].as_chunks().0
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.slots().len()
    }

    #[inline]
    pub(super) fn offset(&self, rank: usize) -> u32 {
        offset_in(&self.slots()[rank])
    }

    #[inline]
    pub(super) fn record(&self, offset: u32) -> Record<'_> {
        Record::at(&self.bytes[offset as usize..])
    }

    #[inline]
    pub(super) fn record_mut(&mut self, offset: u32) -> &mut [u8] {
        &mut Arc::make_mut(&mut self.bytes)[offset as usize..]
    }

    #[inline]
    pub(super) fn key(&self, rank: usize) -> &[u8] {
        self.record(self.offset(rank)).key
    }

    /// Enough of a record for a short key and a value of about a hundred bytes.
    #[inline]
    pub(super) fn prefetch_record(&self, offset: u32) {
        let start = self.bytes.as_ptr().wrapping_add(offset as usize);
        [0, 64, 128].into_iter().for_each(|line| prefetch_line(start.wrapping_add(line)));
    }

    /// The head of the record at `rank`, if there is one.
    #[inline]
    pub(super) fn prefetch_rank(&self, rank: usize) {
        if let Some(slot) = self.slots().get(rank) {
            let start = self.bytes.as_ptr().wrapping_add(offset_in(slot) as usize);
            [0, 19].into_iter().for_each(|byte| prefetch_line(start.wrapping_add(byte)));
        }
    }

    /// The count of its clones, which lies just before its bytes.
    #[inline]
    pub(super) fn prefetch_count(&self) {
        prefetch_line(self.bytes.as_ptr().wrapping_sub(size_of::<usize>()));
    }

    /// What a search needs.
    #[inline]
    pub(super) fn prefetch_slots(&self) {
        self.prefetch_count();
        prefetch(self.slots());
    }

    /// What adding a record needs.
    #[inline]
    pub(super) fn prefetch_room(&self) {
        self.prefetch_slots();
        self.prefetch_record(self.records_end);
    }

    pub(super) fn prefetch_all(&self) {
        prefetch(&self.bytes);
    }

    /// What the records of these ranks take, with their slots.
    pub(super) fn size_of(&self, ranks: Range<usize>) -> usize {
        ranks.map(|rank| self.record(self.offset(rank)).size() + SLOT_BYTES).sum()
    }

    #[inline]
    fn head_of(&self, key: &[u8]) -> u32 {
        (head(&key[self.prefix as usize..]) >> 32) as u32
    }

    /// How many of its keys are below `key`, which is in its range.
    #[inline]
    pub(super) fn rank_of(&self, key: &[u8]) -> usize {
        let (slots, wanted) = (self.slots(), self.head_of(key));
        let start = slots.partition_point(|slot| head_in(slot) < wanted);
        let tied = &slots[start..];
        let tied = &tied[..tied.partition_point(|slot| head_in(slot) == wanted)];
        start + tied.partition_point(|slot| self.record(offset_in(slot)).key < key)
    }

    /// Takes `size` free bytes for a record of `key`, and gives their offset. It becomes the record at
    /// `rank`: in place of the one that is there, or if it `is_new`, before that.
    #[inline]
    pub(super) fn allocate(&mut self, key: &[u8], size: usize, rank: usize, is_new: bool) -> u32 {
        let (offset, head) = (self.records_end, self.head_of(key));
        let (bytes, start) = (Arc::make_mut(&mut self.bytes), self.slots_start as usize);
        if is_new {
            bytes.copy_within(start..start + rank * SLOT_BYTES, start - SLOT_BYTES);
            self.slots_start -= SLOT_BYTES as u32;
        }
        let slots = bytes[self.slots_start as usize..].as_chunks_mut().0;
        slots[rank] = (u64::from(head) << 32 | u64::from(offset)).to_le_bytes();
        self.records_end += size as u32;
        offset
    }

    /// The same page with more room. No record changes its offset.
    pub(super) fn grown(&self, capacity: usize) -> Self {
        let mut grown = Self::new(capacity, self.prefix as usize);
        let (end, slots) = (self.records_end as usize, self.slots().as_flattened());
        let bytes = Arc::make_mut(&mut grown.bytes);
        bytes[..end].copy_from_slice(&self.bytes[..end]);
        bytes[capacity - slots.len()..].copy_from_slice(slots);
        Self {
            records_end: self.records_end,
            slots_start: (capacity - slots.len()) as u32,
            ..grown
        }
    }

    /// A page with the records of these ranks, end to end.
    pub(super) fn part(&self, ranks: Range<usize>, capacity: usize, prefix: usize) -> Self {
        let mut part = Self::new(capacity, prefix);
        part.slots_start -= (ranks.len() * SLOT_BYTES) as u32;
        let (records, slots) =
            Arc::make_mut(&mut part.bytes).split_at_mut(part.slots_start as usize);
        let mut end = 0;
        for (slot, offset) in slots.as_chunks_mut().0.iter_mut().zip(ranks.map(|r| self.offset(r)))
        {
            let record = self.record(offset);
            let bytes = &self.bytes[offset as usize..][..record.size()];
            records[end..][..bytes.len()].copy_from_slice(bytes);
            *slot = (head(&record.key[prefix..]) >> 32 << 32 | end as u64).to_le_bytes();
            end += bytes.len();
        }
        Self { records_end: end as u32, ..part }
    }
}
