//! Writes a table, one key at a time.

use std::mem;

use cobbledb_spec::Timestamp;

use super::{
    block::{BlockBuilder, common_prefix},
    coding::{EffectRef, Encode, checksum},
    filter::{self, Filter},
    header::{self, Header},
    index::IndexBuilder,
    table::{LZ4, PLAIN, Summary},
    versions::{self, Extent, VersionRef, widen},
};
use crate::{Result, env::Handle};

const WRITE_BUFFER: usize = 256 << 10;
/// A piece has at most one version for each this many bytes of a block: 64 in all, by default.
const BYTES_PER_VERSION: usize = 64;
/// A block ends once its pieces are this many times a block's size, so that damage to it costs little.
const PIECES_PER_BLOCK: u64 = 64;

/// How blocks are cut and stored.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(crate) block_size: usize,
    pub(crate) compress: bool,
}

impl Default for Layout {
    fn default() -> Self {
        Self { block_size: 4 << 10, compress: true }
    }
}

pub(crate) struct TableWriter<'a> {
    sections: Sections<'a>,
    layout: Layout,
    block: BlockBuilder,
    /// A key above all earlier blocks and at most the first of `block`.
    separator: Vec<u8>,
    /// Where the last block ended.
    block_start: u64,
    index: IndexBuilder,
    hashes: Vec<u64>,
    summary: Summary,
    /// Of the key at hand: the versions not yet in a piece, how many they are, and its first piece.
    entry: Vec<u8>,
    extent: Option<Extent>,
    versions: usize,
    first_piece: usize,
}

impl<'a> TableWriter<'a> {
    pub(crate) fn new(file: &'a Handle, id: u64, layout: Layout) -> Result<Self> {
        Header { id, base: header::LEN }.write(header::CHECKPOINT, file)?;
        let (buffer, scratch) = Default::default();
        Ok(Self {
            sections: Sections { file, id, written: header::LEN, buffer, scratch },
            layout,
            block: BlockBuilder::default(),
            separator: Vec::new(),
            block_start: header::LEN,
            index: IndexBuilder::default(),
            hashes: Vec::new(),
            summary: Summary::EMPTY,
            entry: Vec::new(),
            extent: None,
            versions: 0,
            first_piece: 0,
        })
    }

    /// Adds a version of the next key, newest first, and not its last.
    pub(crate) fn add_version(&mut self, version: VersionRef<'_>) -> Result<()> {
        self.count(version);
        self.encode(version, false)
    }

    /// Adds the `oldest` version of `key`, which is above all earlier keys.
    ///
    /// With `ageless`, that is stored under timestamp 0, which is shorter.
    pub(crate) fn add_key(
        &mut self,
        key: &[u8],
        mut oldest: VersionRef<'_>,
        ageless: bool,
    ) -> Result<()> {
        self.count(oldest);
        if ageless {
            (oldest.st, oldest.ct) = (Timestamp::MIN, Timestamp::MIN);
        }
        self.encode(oldest, true)?;
        if self.first_piece < self.index.pieces {
            self.finish_piece()?;
            versions::encode_pieces(self.first_piece..self.index.pieces, &mut self.entry);
        }

        let shared = common_prefix(&self.summary.last, key);
        if self.block.len() == 0 {
            key[..key.len().min(shared + 1)].clone_into(&mut self.separator);
        }
        self.block.add(key, shared, &self.entry);
        self.entry.clear();
        (self.extent, self.versions, self.first_piece) = (None, 0, self.index.pieces);

        self.hashes.push(filter::hash(key));
        if self.summary.keys == 0 {
            self.summary.first = key.to_vec();
        }
        self.summary.keys += 1;
        self.summary.last.truncate(shared);
        self.summary.last.extend_from_slice(&key[shared..]);

        let pieces = (self.sections.end() - self.block_start) / PIECES_PER_BLOCK;
        let is_full = self.block.len().max(pieces as usize) >= self.layout.block_size;
        if is_full { self.finish_block() } else { Ok(()) }
    }

    #[inline]
    fn count(&mut self, version: VersionRef<'_>) {
        let summary = &mut self.summary;
        summary.window = widen((summary.versions > 0).then_some(summary.window), version.ct);
        summary.versions += 1;
        summary.deletes += u64::from(version.effect == EffectRef::Delete);
    }

    /// A large value gets a piece to itself, so that its neighbours stay cheap to read.
    #[inline]
    fn encode(&mut self, version: VersionRef<'_>, is_last: bool) -> Result<()> {
        let block_size = self.layout.block_size;
        if self.entry.len() + version.effect.value_len() >= block_size
            || self.versions >= (block_size / BYTES_PER_VERSION).max(2)
        {
            self.finish_piece()?;
        }
        version.encode(is_last, &mut self.entry);
        self.extent = Some(Extent::widen(self.extent, version));
        self.versions += 1;
        if self.entry.len() >= block_size { self.finish_piece() } else { Ok(()) }
    }

    fn finish_piece(&mut self) -> Result<()> {
        let Some(extent) = self.extent.take() else { return Ok(()) };
        let mut piece = BlockBuilder::default();
        piece.add(&[], 0, &mem::take(&mut self.entry));
        let length = piece.finish(|body| self.sections.add(body, self.layout.compress))?;
        self.index.add_piece(extent, length);
        self.versions = 0;
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.summary.keys == 0
    }

    /// How much of its size has not reached the file yet.
    pub(crate) fn unwritten(&self) -> u64 {
        self.size() - self.sections.written
    }

    /// Roughly how large the file is so far.
    pub(crate) fn size(&self) -> u64 {
        self.sections.end() + self.block.len() as u64
    }

    /// Writes the rest, without syncing it, and gives the summary and the file's size.
    pub(crate) fn finish(mut self, folded_below: Timestamp) -> Result<(Summary, u64)> {
        self.summary.folded_below = folded_below;
        self.finish_block()?;
        let mut summary = Vec::new();
        self.summary.encode(&mut summary);
        let mut footer = Vec::new();
        for body in [Filter::new(&self.hashes).encode(), self.index.bytes, summary] {
            footer.extend(self.sections.end().to_le_bytes());
            self.sections.add(&body, false)?;
        }
        self.sections.add(&footer, false)?;
        self.sections.flush()?;
        Ok((self.summary, self.sections.end()))
    }

    fn finish_block(&mut self) -> Result<()> {
        if self.block.len() > 0 {
            let length = self.block.finish(|body| self.sections.add(body, self.layout.compress))?;
            self.index.add_block(&self.separator, length);
            self.block_start = self.sections.end();
        }
        Ok(())
    }
}

struct Sections<'a> {
    file: &'a Handle,
    id: u64,
    written: u64,
    buffer: Vec<u8>,
    scratch: Vec<u8>,
}

impl Sections<'_> {
    fn end(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    /// Gives the section's length.
    fn add(&mut self, body: &[u8], compress: bool) -> Result<u64> {
        let (offset, start) = (self.end(), self.buffer.len());
        if compress && let Some(length) = self.compress(body) {
            self.buffer.varint(body.len() as u64);
            self.buffer.extend_from_slice(&self.scratch[..length]);
            self.buffer.push(LZ4);
        } else {
            self.buffer.extend_from_slice(body);
            self.buffer.push(PLAIN);
        }
        let check = checksum(&self.buffer[start..], self.id, offset);
        self.buffer.extend(check.to_le_bytes());
        if self.buffer.len() >= WRITE_BUFFER {
            self.flush()?;
        }
        Ok(self.end() - offset)
    }

    /// Compresses `body` into the scratch buffer, and gives its length there if that saves an eighth.
    fn compress(&mut self, body: &[u8]) -> Option<usize> {
        let room = lz4_flex::block::get_maximum_output_size(body.len());
        self.scratch.resize(room.max(self.scratch.len()), 0);
        let length = lz4_flex::block::compress_into(body, &mut self.scratch).ok()?;
        (length < body.len() - body.len() / 8).then_some(length)
    }

    fn flush(&mut self) -> Result<()> {
        self.file.write_at(&self.buffer, self.written)?;
        self.written = self.end();
        self.buffer.clear();
        Ok(())
    }
}
