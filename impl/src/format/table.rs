//! Reads a table: the file of a checkpoint.
//!
//! ```text
//!   header │ block │ block │ … │ filter │ index │ summary │ footer
//! ```
//!
//! Each part after the header is a *section*: a body, a byte that names its codec, and a checksum.

use std::ops::Range;

use cobbledb_spec::{Key, Timestamp, Window};

use super::{
    block::Block,
    coding::{Decoder, Encode, checksum},
    filter::Filter,
    header::{self, Header},
    index::Index,
};
use crate::{Result, env::Handle};

pub(super) const PLAIN: u8 = 0;
pub(super) const LZ4: u8 = 1;
/// The codec and the checksum.
const TRAILER: u64 = 9;
/// The offsets of the filter, the index and the summary.
const FOOTER: u64 = 24 + TRAILER;
/// LZ4 cannot expand by more, so a greater claim is refused before any memory is asked for.
const MAX_EXPANSION: usize = 255;

/// What is known of a table without reading it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Summary {
    /// Holds the `ct` that every version had when it was written.
    pub(crate) window: Window,
    /// The oldest snapshot that was kept when it was written.
    pub(crate) folded_below: Timestamp,
    pub(crate) first: Key,
    pub(crate) last: Key,
    pub(crate) keys: u64,
    pub(crate) versions: u64,
    pub(crate) deletes: u64,
}

impl Summary {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let Window { low, high } = self.window;
        for number in [low.0, high.0, self.folded_below.0, self.keys, self.versions, self.deletes] {
            out.varint(number);
        }
        out.bytes(&self.first);
        out.bytes(&self.last);
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Option<Self> {
        let window = Window::new(input.timestamp()?, input.timestamp()?);
        let folded_below = input.timestamp()?;
        let mut count = || input.varint().filter(|&count| count < 1 << 48);
        let (keys, versions, deletes) = (count()?, count()?, count()?);
        let (first, last) = (input.bytes()?.to_vec(), input.bytes()?.to_vec());
        let is_sound = first <= last && keys <= versions && deletes <= versions;
        is_sound.then_some(Self { window, folded_below, first, last, keys, versions, deletes })
    }
}

/// The part of a table that stays in memory.
pub(crate) struct Table {
    pub(crate) id: u64,
    pub(crate) size: u64,
    pub(crate) summary: Summary,
    filter: Filter,
    pub(crate) index: Index,
}

impl Table {
    pub(crate) fn read(file: &Handle) -> Result<Self> {
        let id = Header::read(header::CHECKPOINT, file)?.id;
        let size = file.size()?;
        let footer = size.saturating_sub(FOOTER);
        let [filter, index, summary] = parse_section(file, id, footer..size, |body| {
            let mut input = Decoder(&body);
            let starts = [input.u64()?, input.u64()?, input.u64()?];
            (starts.is_sorted() && starts[2] <= footer).then_some(starts)
        })?;
        Ok(Self {
            id,
            size,
            summary: parse_section(file, id, summary..footer, |body| {
                Summary::decode(&mut Decoder(&body))
            })?,
            filter: parse_section(file, id, filter..index, |body| Filter::decode(&body))?,
            index: parse_section(file, id, index..summary, |body| Index::decode(&body, filter))?,
        })
    }

    #[inline]
    pub(crate) fn may_hold(&self, key: &[u8]) -> bool {
        self.filter.may_hold(key)
    }

    pub(crate) fn read_block(&self, file: &Handle, block: usize) -> Result<Block> {
        parse_section(file, self.id, self.index.place(block), Block::new)
    }

    pub(crate) fn memory(&self) -> usize {
        self.filter.memory() + self.index.memory()
    }
}

/// Reads, checks and decompresses the section at `place`, and has `parse` make sense of its body.
fn parse_section<T>(
    file: &Handle,
    id: u64,
    place: Range<u64>,
    parse: impl FnOnce(Vec<u8>) -> Option<T>,
) -> Result<T> {
    let mut bytes = vec![0; (place.end - place.start) as usize];
    file.read_at(&mut bytes, place.start)?;
    let intact = bytes.split_last_chunk().is_some_and(|(checked, check)| {
        checksum(checked, id, place.start) == u64::from_le_bytes(*check)
    });
    if !intact {
        return Err(file.location.corrupt(place.start, "a checksum does not match"));
    }
    bytes.truncate(bytes.len() - 8);
    let body = match bytes.pop() {
        Some(PLAIN) => Some(bytes),
        Some(LZ4) => decompress(&bytes),
        _ => None,
    };
    body.and_then(parse).ok_or_else(|| file.location.corrupt(place.start, "a section is malformed"))
}

fn decompress(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut input = Decoder(bytes);
    let length = input.length().filter(|length| length / MAX_EXPANSION <= bytes.len())?;
    lz4_flex::block::decompress(input.0, length).ok().filter(|body| body.len() == length)
}
