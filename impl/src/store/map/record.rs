//! The arena of a shard, and the records in it.
//!
//! ```text
//!   chain: u32 │ length: u16 │ capacity: u16 │ key, with its length │ version │ room to grow
//! ```

use crate::format::{
    coding::{Decoder, Encode},
    versions::{self, VersionRef},
};

const CHUNK_BYTES: usize = 1 << 16;
const HEADER: usize = 8;
const NO_CHAIN: u32 = u32::MAX;
/// A longer value is never packed into a record, whose space is not given back.
const MAX_PACKED_VALUE: usize = 512;

/// Records in order of arrival. None is ever moved or removed.
#[derive(Default)]
pub(super) struct Arena {
    chunks: Vec<Vec<u8>>,
    scratch: Vec<u8>,
}

/// Where a record begins.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) chunk: u32,
    pub(super) offset: u16,
}

/// A chunk's number, and how many of its bytes have been seen.
pub(super) type Seen = (usize, usize);

/// A key, perhaps its oldest version, and perhaps the number of a chain with the others.
pub(super) struct Record<'a> {
    pub(super) chain: Option<u32>,
    pub(super) key: &'a [u8],
    version: &'a [u8],
    capacity: usize,
    /// All of the record.
    pub(super) bytes: &'a [u8],
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`.
    #[inline]
    pub(super) fn at(bytes: &'a [u8]) -> Self {
        let parse = |mut input: Decoder<'a>| {
            let (chain, sizes, key) = (input.u32()?, input.u32()? as usize, input.bytes()?);
            let (length, capacity) = (sizes & 0xffff, sizes >> 16);
            let version = input.take(capacity)?.get(..length)?;
            let bytes = &bytes[..bytes.len() - input.0.len()];
            Some(Self {
                chain: (chain != NO_CHAIN).then_some(chain),
                key,
                version,
                capacity,
                bytes,
            })
        };
        parse(Decoder(bytes)).expect("the arena holds whole records")
    }

    #[inline]
    pub(super) fn version(&self) -> Option<VersionRef<'a>> {
        versions::decode_one(&mut Decoder(self.version))
    }
}

impl Arena {
    #[inline]
    pub(super) fn bytes_at(&self, place: Place) -> &[u8] {
        &self.chunks[place.chunk as usize][place.offset.into()..]
    }

    #[inline]
    pub(super) fn record(&self, place: Place) -> Record<'_> {
        Record::at(self.bytes_at(place))
    }

    /// Adds an empty record with room for `version` and its likes. Also gives the record's size.
    pub(super) fn append(&mut self, key: &[u8], version: VersionRef<'_>) -> (Place, usize) {
        // Timestamps and counters are varints, which get longer in time.
        let capacity = match version.effect.value_len() {
            length if length > MAX_PACKED_VALUE => 0,
            length => length.max(8) + 8,
        };
        let at_most = HEADER + 3 + key.len() + capacity;
        if self.chunks.last().is_none_or(|chunk| chunk.len() + at_most > CHUNK_BYTES) {
            // The first chunk grows by itself, so that a small map is small.
            let size = if self.chunks.is_empty() { 0 } else { CHUNK_BYTES.max(at_most) };
            self.chunks.push(Vec::with_capacity(size));
        }
        let number = self.chunks.len() - 1;
        let chunk = &mut self.chunks[number];
        let start = chunk.len();
        chunk.extend(NO_CHAIN.to_le_bytes());
        chunk.extend(((capacity as u32) << 16).to_le_bytes());
        chunk.bytes(key);
        chunk.resize(chunk.len() + capacity, 0);
        (Place { chunk: number as u32, offset: start as u16 }, chunk.len() - start)
    }

    /// Replaces a record's version, and answers whether there was room for that.
    pub(super) fn set_version(&mut self, place: Place, version: Option<VersionRef<'_>>) -> bool {
        let Record { capacity, bytes, .. } = self.record(place);
        let start = bytes.len() - capacity;
        self.scratch.clear();
        if let Some(version) = version {
            if version.effect.value_len() > capacity {
                return false;
            }
            version.encode(true, &mut self.scratch);
        }
        let fits = self.scratch.len() <= capacity;
        if fits {
            let bytes = &mut self.chunks[place.chunk as usize][place.offset.into()..];
            bytes[4..6].copy_from_slice(&(self.scratch.len() as u16).to_le_bytes());
            bytes[start..][..self.scratch.len()].copy_from_slice(&self.scratch);
        }
        fits
    }

    pub(super) fn set_chain(&mut self, place: Place, chain: Option<u32>) {
        let bytes = &mut self.chunks[place.chunk as usize][place.offset.into()..];
        bytes[..4].copy_from_slice(&chain.unwrap_or(NO_CHAIN).to_le_bytes());
    }

    /// Calls `visit` with each key that has not been `seen`, and gives how far that was.
    pub(super) fn keys_after(&self, mut seen: Seen, mut visit: impl FnMut(Place, &[u8])) -> Seen {
        for (number, chunk) in self.chunks.iter().enumerate().skip(seen.0) {
            let mut offset = if number == seen.0 { seen.1 } else { 0 };
            while offset < chunk.len() {
                let record = Record::at(&chunk[offset..]);
                visit(Place { chunk: number as u32, offset: offset as u16 }, record.key);
                offset += record.bytes.len();
            }
            seen = (number, offset);
        }
        seen
    }
}
