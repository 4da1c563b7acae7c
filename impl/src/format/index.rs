//! A table's index: which block holds a key, and where each block and piece is.

use std::ops::Range;

use cobbledb_spec::Window;

use super::{
    block::common_prefix,
    coding::{Decoder, Encode},
    header,
    versions::Extent,
};

pub(crate) struct Index {
    /// For each block, a key above all earlier blocks and at most its first, end to end.
    separators: Vec<u8>,
    blocks: Vec<Entry>,
    /// What all separators but the first, which is empty, begin with.
    prefix: Vec<u8>,
    /// The [`head`] of what follows that in each of them. A search touches little else.
    heads: Vec<u64>,
    pub(crate) pieces: Vec<Piece>,
}

struct Entry {
    separator: Range<u32>,
    place: Range<u64>,
}

/// A section with some of one key's versions.
pub(crate) struct Piece {
    pub(crate) place: Range<u64>,
    pub(crate) extent: Extent,
    /// Over all pieces before this one: their sums, and how many have none. With these, any number of
    /// increments is added up in one step.
    pub(crate) sum_before: i64,
    pub(crate) assigning_before: u32,
}

/// Builds the body of an index, from the sections in the order of the file.
#[derive(Default)]
pub(super) struct IndexBuilder {
    pub(super) bytes: Vec<u8>,
    pub(super) blocks: usize,
    pub(super) pieces: usize,
}

impl IndexBuilder {
    pub(super) fn add_block(&mut self, separator: &[u8], length: u64) {
        self.bytes.bytes(if self.blocks == 0 { &[] } else { separator });
        self.bytes.varint(length);
        self.blocks += 1;
    }

    /// An entry of no length describes the piece, and one with no key gives its length.
    pub(super) fn add_piece(&mut self, Extent { window, sum }: Extent, length: u64) {
        let mut extent = Vec::new();
        extent.varint(window.low.0);
        extent.varint(window.high.0);
        sum.inspect(|&sum| extent.signed(sum));
        for (bytes, length) in [(&extent[..], 0), (&[], length)] {
            self.bytes.bytes(bytes);
            self.bytes.varint(length);
        }
        self.pieces += 1;
    }
}

fn decode_extent(bytes: &[u8]) -> Option<Extent> {
    let mut input = Decoder(bytes);
    let window = Window::new(input.timestamp()?, input.timestamp()?);
    let sum = if input.is_empty() { None } else { Some(input.signed()?) };
    (!window.is_empty()).then_some(Extent { window, sum })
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
        let (mut keys, mut blocks, mut pieces) = (Vec::new(), Vec::new(), Vec::new());
        let (mut length, mut end, mut extent) = (0_u32, header::LEN, None);
        let (mut sum_before, mut assigning_before) = (0_i64, 0_u32);
        while !input.is_empty() {
            let (key, place) = (input.bytes()?, end..end.checked_add(input.varint()?)?);
            end = place.end;
            if place.is_empty() {
                extent = Some(decode_extent(key)?);
            } else if let Some(extent) = extent.take() {
                pieces.push(Piece { place, extent, sum_before, assigning_before });
                sum_before = sum_before.wrapping_add(extent.sum.unwrap_or(0));
                assigning_before = assigning_before.checked_add(extent.sum.is_none().into())?;
            } else {
                let separator = length..length.checked_add(key.len().try_into().ok()?)?;
                length = separator.end;
                keys.push(key);
                blocks.push(Entry { separator, place });
            }
        }
        if end != blocks_end || !keys.is_sorted() {
            return None;
        }
        blocks.shrink_to_fit();
        pieces.shrink_to_fit();
        let later = keys.get(1..).unwrap_or_default();
        let prefix = later.first().zip(later.last()).map(|(a, b)| &a[..common_prefix(a, b)]);
        let prefix = prefix.unwrap_or_default().to_vec();
        let heads = later.iter().map(|key| head(&key[prefix.len()..])).collect();
        Some(Self { separators: keys.concat(), blocks, prefix, heads, pieces })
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
        let starts_at_or_before = |block: &Entry| *self.separator_of(block) <= *key;
        Some(start + later[start..end].partition_point(starts_at_or_before))
    }

    /// A key above all earlier blocks and at most this block's first, unless there is no such block.
    pub(crate) fn separator(&self, block: usize) -> Option<&[u8]> {
        self.blocks.get(block).map(|block| self.separator_of(block))
    }

    fn separator_of(&self, Entry { separator, .. }: &Entry) -> &[u8] {
        &self.separators[separator.start as usize..separator.end as usize]
    }

    /// The bytes of the file that a block takes.
    pub(crate) fn place(&self, block: usize) -> Range<u64> {
        self.blocks[block].place.clone()
    }

    /// Where each block and each piece begins.
    pub(crate) fn offsets(&self) -> impl Iterator<Item = u64> {
        let pieces = self.pieces.iter().map(|piece| piece.place.start);
        self.blocks.iter().map(|block| block.place.start).chain(pieces)
    }

    /// The block that holds the byte at `offset`, or that points to the piece that does.
    pub(crate) fn block_at(&self, offset: u64) -> Option<usize> {
        let block = self.blocks.partition_point(|block| block.place.end <= offset);
        (block < self.blocks.len()).then_some(block)
    }

    pub(super) fn memory(&self) -> usize {
        let lists = size_of_val(&*self.blocks) + size_of_val(&*self.pieces);
        self.separators.len() + lists + size_of_val(&*self.heads)
    }
}
