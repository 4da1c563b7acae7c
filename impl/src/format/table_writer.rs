//! Writes a table, one key at a time.

use cobbledb_spec::{Timestamp, Window};

use super::{
    block::{BlockBuilder, common_prefix},
    coding::{EffectRef, Encode, checksum},
    filter::{self, Filter},
    header::{self, Header},
    table::{LZ4, PLAIN, Summary},
    versions::{VersionRef, widen},
};
use crate::{Result, env::Handle};

const WRITE_BUFFER: usize = 256 << 10;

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
    index: Vec<u8>,
    hashes: Vec<u64>,
    entry: Vec<u8>,
    summary: Summary,
}

impl<'a> TableWriter<'a> {
    pub(crate) fn new(file: &'a Handle, id: u64, layout: Layout) -> Result<Self> {
        Header { id, base: header::LEN }.write(header::CHECKPOINT, file)?;
        let (buffer, scratch) = Default::default();
        Ok(Self {
            sections: Sections { file, id, written: header::LEN, buffer, scratch },
            layout,
            block: BlockBuilder::default(),
            index: Vec::new(),
            hashes: Vec::new(),
            entry: Vec::new(),
            summary: Summary {
                window: Window::new(Timestamp::MIN, Timestamp::MIN),
                folded_below: Timestamp::MIN,
                first: Vec::new(),
                last: Vec::new(),
                keys: 0,
                versions: 0,
                deletes: 0,
            },
        })
    }

    /// Adds a key above all earlier ones, with one or more versions, newest first.
    ///
    /// With `ageless`, the oldest is stored under timestamp 0, which is shorter.
    pub(crate) fn add<'v>(
        &mut self,
        key: &[u8],
        mut versions: impl ExactSizeIterator<Item = VersionRef<'v>>,
        ageless: bool,
    ) -> Result<()> {
        let summary = &mut self.summary;
        if summary.keys == 0 {
            summary.first = key.to_vec();
        }
        summary.keys += 1;
        self.entry.clear();
        while let Some(mut version) = versions.next() {
            summary.window = widen((summary.versions > 0).then_some(summary.window), version.ct);
            summary.versions += 1;
            summary.deletes += u64::from(version.effect == EffectRef::Delete);
            let is_oldest = versions.len() == 0;
            if is_oldest && ageless {
                (version.st, version.ct) = (Timestamp::MIN, Timestamp::MIN);
            }
            version.encode(is_oldest, &mut self.entry);
        }

        // A large entry gets a block to itself, so that its neighbours stay cheap to read.
        if self.block.len().max(self.entry.len()) >= self.layout.block_size {
            self.finish_block()?;
        }
        let shared = common_prefix(&self.summary.last, key);
        if self.block.len() == 0 {
            let separator = if self.index.is_empty() { 0 } else { key.len().min(shared + 1) };
            self.index.bytes(&key[..separator]);
        }
        self.block.add(key, shared, &self.entry);
        self.hashes.push(filter::hash(key));
        self.summary.last.truncate(shared);
        self.summary.last.extend_from_slice(&key[shared..]);
        Ok(())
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
        for body in [Filter::new(&self.hashes).encode(), self.index, summary] {
            footer.extend(self.sections.end().to_le_bytes());
            self.sections.add(&body, false)?;
        }
        self.sections.add(&footer, false)?;
        self.sections.flush()?;
        Ok((self.summary, self.sections.end()))
    }

    fn finish_block(&mut self) -> Result<()> {
        if self.block.len() > 0 {
            let start = self.sections.end();
            self.block.finish(|body| self.sections.add(body, self.layout.compress))?;
            self.index.varint(self.sections.end() - start);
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

    fn add(&mut self, body: &[u8], compress: bool) -> Result<()> {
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
        if self.buffer.len() >= WRITE_BUFFER { self.flush() } else { Ok(()) }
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
