//! A table's index: which block holds a key, and where that block is.

use std::ops::Range;

use super::{block::common_prefix, coding::Decoder, header};

pub(crate) struct Index {
    /// For each block, a key above all earlier blocks and at most its first, end to end.
    separators: Vec<u8>,
    blocks: Vec<Entry>,
    /// What all separators but the first, which is empty, begin with.
    prefix: Vec<u8>,
    /// The [`head`] of what follows that in each of them. A search touches little else.
    heads: Vec<u64>,
}

struct Entry {
    separator: Range<u32>,
    /// Where the block ends in the file.
    end: u64,
}

/// The first eight bytes as a number that sorts as they do, ties aside.
#[inline]
pub(crate) fn head(bytes: &[u8]) -> u64 {
    let mut head = [0; 8];
    head.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
    u64::from_be_bytes(head)
}

impl Index {
    pub(super) fn decode(body: &[u8], blocks_end: u64) -> Option<Self> {
        let mut input = Decoder(body);
        let (mut keys, mut blocks, mut length, mut end) = (Vec::new(), Vec::new(), 0, header::LEN);
        while !input.is_empty() {
            let (key, start) = (input.bytes()?, length);
            length = u32::try_from(key.len()).ok()?.checked_add(start)?;
            end = end.checked_add(input.varint()?)?;
            keys.push(key);
            blocks.push(Entry { separator: start..length, end });
        }
        if end != blocks_end || !keys.is_sorted() {
            return None;
        }
        blocks.shrink_to_fit();
        let later = keys.get(1..).unwrap_or_default();
        let prefix = later.first().zip(later.last()).map(|(a, b)| &a[..common_prefix(a, b)]);
        let prefix = prefix.unwrap_or_default().to_vec();
        let heads = later.iter().map(|key| head(&key[prefix.len()..])).collect();
        Some(Self { separators: keys.concat(), blocks, prefix, heads })
    }

    pub(crate) fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// The only block that can hold `key`, unless the table is empty.
    pub(crate) fn block_for(&self, key: &[u8]) -> Option<usize> {
        let later = self.blocks.get(1..)?;
        let Some(wanted) = key.strip_prefix(&*self.prefix).map(head) else {
            return Some(if *key < *self.prefix { 0 } else { later.len() });
        };
        let end = self.heads.partition_point(|&head| head <= wanted);
        if self.heads[..end].last() != Some(&wanted) {
            return Some(end);
        }
        let start = self.heads[..end].partition_point(|&head| head < wanted);
        let starts_at_or_before = |Entry { separator, .. }: &Entry| {
            self.separators[separator.start as usize..separator.end as usize] <= *key
        };
        Some(start + later[start..end].partition_point(starts_at_or_before))
    }

    /// The bytes of the file that a block takes.
    pub(crate) fn place(&self, block: usize) -> Range<u64> {
        self.blocks[..block].last().map_or(header::LEN, |before| before.end)..self.blocks[block].end
    }

    pub(super) fn memory(&self) -> usize {
        self.separators.len() + size_of_val(&*self.blocks) + size_of_val(&*self.heads)
    }
}
