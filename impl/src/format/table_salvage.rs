//! Finds the blocks of a table whose header, filter, index, summary or footer is damaged.

use cobbledb_spec::Window;
use xxhash_rust::xxh3::Xxh3Default;

use super::{
    block::{Block, Place},
    coding::place_hash,
    header,
    index::{Index, IndexBuilder},
    table::{Footer, LZ4, Summary, TRAILER, Table, extent_of_piece, parse_section},
};
use crate::{MAX_KEY_BYTES, Result, env::Handle};

const READ_AHEAD: u64 = 16 << 10;

impl Table {
    /// What is left of the table `id`, with a summary that rules nothing out. Also gives whether its
    /// blocks are all known. If not, they are those up to the first damage.
    pub(crate) fn salvage(file: &Handle, id: u64) -> Result<(Self, bool)> {
        let size = file.size()?;
        let index = Footer::read(file, id).and_then(|footer| footer.index(file));
        let is_whole = index.is_ok();
        let index = index.or_else(|_| rebuild_index(file, id, size))?;
        let last = vec![0xff; MAX_KEY_BYTES];
        let summary = Summary { window: Window::ALL, last, ..Summary::EMPTY };
        Ok((Self { id, size, summary, filter: None, index }, is_whole))
    }
}

fn rebuild_index(file: &Handle, id: u64, size: u64) -> Result<Index> {
    let (mut index, mut start, mut last) = (IndexBuilder::default(), header::LEN, Vec::new());
    while let Some(end) = section_end(file, id, start, size)
        && let Ok(block) = parse_section(file, id, start..end, Block::new)
    {
        let mut first = Vec::new();
        let note_first = |place: Place, key: &[u8], _: &[u8]| {
            if place.is_first {
                first = key.to_vec();
            }
            true
        };
        if let Some(extent) = extent_of_piece(&block) {
            index.add_piece(extent, end - start);
        } else if block.is_sound(note_first) && first > last {
            index.add_block(&first, end - start);
            last = first;
        } else {
            break;
        }
        start = end;
    }
    Index::decode(&index.bytes, start).ok_or_else(|| file.location.corrupt(0, "it has no blocks"))
}

/// Where the section at `start` ends: after the first codec byte that its checksum follows.
fn section_end(file: &Handle, id: u64, start: u64, size: u64) -> Option<u64> {
    let (mut hasher, place) = (Xxh3Default::new(), place_hash(id, start));
    for offset in (start..size).step_by(READ_AHEAD as usize) {
        let mut bytes = vec![0; (READ_AHEAD + TRAILER - 1).min(size - offset) as usize];
        file.read_at(&mut bytes, offset).ok()?;
        let mut hashed = 0;
        for (at, [codec, check @ ..]) in bytes.array_windows::<{ TRAILER as usize }>().enumerate() {
            // Long runs of zeros are common, and a checksum is all but never zero.
            if *codec <= LZ4 && *check != [0; 8] {
                hasher.update(&bytes[hashed..=at]);
                hashed = at + 1;
                if hasher.digest() ^ place == u64::from_le_bytes(*check) {
                    return Some(offset + at as u64 + TRAILER);
                }
            }
        }
        hasher.update(&bytes[hashed..bytes.len().min(READ_AHEAD as usize)]);
    }
    None
}
