//! Reads a table: the file of a checkpoint.
//!
//! ```text
//!   header │ block │ piece │ piece │ block │ … │ filter │ index │ summary │ footer
//! ```
//!
//! Each part after the header is a *section*: a body, a byte that names its codec, and a checksum.

use std::ops::Range;

use cobbledb_spec::{Key, Timestamp, Window};

use super::{
    block::{Block, Place},
    coding::{Decoder, Encode, checksum},
    filter::Filter,
    header::{self, Header},
    index::Index,
    versions::{self, Entry, Extent},
};
use crate::{Result, env::Handle};

pub(super) const PLAIN: u8 = 0;
pub(super) const LZ4: u8 = 1;
/// The codec and the checksum.
pub(super) const TRAILER: u64 = 9;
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
    pub(crate) const EMPTY: Self = Self {
        window: Window { low: Timestamp::MIN, high: Timestamp::MIN },
        folded_below: Timestamp::MIN,
        first: Vec::new(),
        last: Vec::new(),
        keys: 0,
        versions: 0,
        deletes: 0,
    };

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
    /// A table that is being salvaged may have lost it.
    pub(super) filter: Option<Filter>,
    pub(crate) index: Index,
}

/// Where the sections after the blocks are.
pub(super) struct Footer {
    id: u64,
    size: u64,
    pub(super) filter: Range<u64>,
    index: Range<u64>,
    summary: Range<u64>,
}

impl Footer {
    pub(super) fn read(file: &Handle, id: u64) -> Result<Self> {
        let size = file.size()?;
        let footer = size.saturating_sub(FOOTER);
        parse_section(file, id, footer..size, |body| {
            let mut input = Decoder(&body);
            let starts @ [filter, index, summary, _] =
                [input.u64()?, input.u64()?, input.u64()?, footer];
            let (filter, index, summary) = (filter..index, index..summary, summary..footer);
            starts.is_sorted().then_some(Self { id, size, filter, index, summary })
        })
    }

    pub(super) fn summary(&self, file: &Handle) -> Result<Summary> {
        let decode = |body: Vec<u8>| Summary::decode(&mut Decoder(&body));
        parse_section(file, self.id, self.summary.clone(), decode)
    }

    pub(super) fn index(&self, file: &Handle) -> Result<Index> {
        let decode = |body: Vec<u8>| Index::decode(&body, self.filter.start);
        parse_section(file, self.id, self.index.clone(), decode)
    }
}

impl Table {
    pub(crate) fn read(file: &Handle) -> Result<Self> {
        let id = Header::read(header::CHECKPOINT, file)?.id;
        let footer = Footer::read(file, id)?;
        let summary = footer.summary(file)?;
        let filter = parse_section(file, id, footer.filter.clone(), |body| Filter::decode(&body))?;
        let index = footer.index(file)?;
        if (index.block_count() == 0) != (summary.keys == 0) {
            return Err(file.location.corrupt(footer.index.start, "keys are missing"));
        }
        Ok(Self { id, size: footer.size, summary, filter: Some(filter), index })
    }

    /// The size and the summary of the table `id`, and nothing else.
    pub(crate) fn read_summary(file: &Handle, id: u64) -> Result<(u64, Summary)> {
        let footer = Footer::read(file, id)?;
        Ok((footer.size, footer.summary(file)?))
    }

    #[inline]
    pub(crate) fn may_hold(&self, key: &[u8]) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.may_hold(key))
    }

    /// Reads a block, and checks it against itself, the index and the summary. With `is_bottom`, a
    /// key's oldest version may have lost its timestamp.
    pub(crate) fn read_block(&self, file: &Handle, block: usize, is_bottom: bool) -> Result<Block> {
        let (Summary { first, last, .. }, index) = (&self.summary, &self.index);
        let (from, to) = (index.separator(block), index.separator(block + 1));
        let accepts = |place: Place, key: &[u8], entry: &[u8]| {
            (!place.is_first || !key.is_empty() && from <= Some(key) && **first <= *key)
                && (!place.is_last || to.is_none_or(|to| key < to) && *key <= **last)
                && self.accepts(entry, is_bottom).is_some()
        };
        let parse = |body| Block::new(body).filter(|block| block.is_sound(accepts));
        parse_section(file, self.id, index.place(block), parse)
    }

    fn accepts(&self, entry: &[u8], is_bottom: bool) -> Option<()> {
        let window = self.summary.window;
        let belongs = |ct| window.contains(ct) || is_bottom && ct == Timestamp::MIN;
        let mut is_sound = true;
        match Entry::decode(entry)? {
            Entry::Versions(versions) => versions::decode(versions, |version| {
                is_sound = belongs(version.ct);
                is_sound
            })?,
            Entry::Pieces(pieces) => {
                let windows = self.index.pieces.get(pieces)?.iter().map(|p| p.extent.window);
                is_sound = windows.clone().is_sorted_by(|newer, older| older.high <= newer.low)
                    && windows.into_iter().all(|w| belongs(w.low) && w.high <= window.high);
            }
        }
        is_sound.then_some(())
    }

    /// Reads a piece: a block with its versions under the empty key.
    pub(crate) fn read_piece(&self, file: &Handle, piece: usize) -> Result<Block> {
        let piece = &self.index.pieces[piece];
        let parse = |body| Block::new(body).filter(|b| extent_of_piece(b) == Some(piece.extent));
        parse_section(file, self.id, piece.place.clone(), parse)
    }

    pub(crate) fn memory(&self) -> usize {
        self.filter.as_ref().map_or(0, Filter::memory) + self.index.memory()
    }
}

/// `None` unless `block` is a sound piece.
pub(super) fn extent_of_piece(block: &Block) -> Option<Extent> {
    block.is_sound(|_, key, _| key.is_empty()).then(|| Extent::of(block.get(&[])?))?
}

/// Reads, checks and decompresses the section at `place`, and has `parse` make sense of its body.
pub(super) fn parse_section<T>(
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
