//! Gives a changed file the right checksums again, so that the decoders behind them see the change.
//!
//! It is written from the documented formats, and shares no code with the engine.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;
/// A section ends with its codec and its checksum.
const TRAILER: usize = 9;
const FOOTER: usize = 24 + TRAILER;

/// Seals the header, and as many frames or sections as the file's own lengths lead to.
pub fn reseal(file: &mut [u8]) {
    let Some(id) = number::<8>(file, 16).filter(|_| file.len() >= HEADER) else { return };
    let check = checksum(&file[16..HEADER], 0, 0) as u32;
    file[12..16].copy_from_slice(&check.to_le_bytes());
    if is_journal(file) {
        frames(file).into_iter().for_each(|frame| seal_frame(file, id, frame));
    } else {
        for section in sections(file).unwrap_or_default() {
            seal_section(file, id, section);
        }
    }
}

/// Puts a frame with this payload after a journal's last. It still has to be sealed.
pub fn append_frame(file: &mut Vec<u8>, payload: &[u8]) {
    if is_journal(file) && file.len() >= HEADER {
        file.truncate(frames(file).last().map_or(HEADER, |frame| frame.end));
        file.extend((payload.len() as u32).to_le_bytes());
        file.extend((HEADER as u64).to_le_bytes());
        file.extend([0; 12].iter().chain(payload));
    }
}

fn is_journal(file: &[u8]) -> bool {
    file.starts_with(b"CobbleJn")
}

/// The frames up to the zeros that pad a log. The last may claim more bytes than it has.
fn frames(file: &[u8]) -> Vec<Range<usize>> {
    let at = |start: usize| {
        file.get(start..start + FRAME_HEADER).filter(|head| head.iter().any(|&byte| byte != 0))?;
        let end = start + FRAME_HEADER + number::<4>(file, start)? as usize;
        Some(start..end.min(file.len()))
    };
    std::iter::successors(at(HEADER), |frame| at(frame.end)).collect()
}

fn seal_frame(file: &mut [u8], id: u64, frame: Range<usize>) {
    let offset = frame.start;
    let (head, payload) = file[frame].split_at_mut(FRAME_HEADER);
    head[12..20].copy_from_slice(&checksum(payload, id, offset).to_le_bytes());
    let check = checksum(&head[..20], id, offset) as u32;
    head[20..].copy_from_slice(&check.to_le_bytes());
}

/// The blocks and pieces, the filter, the index, the summary and the footer of a checkpoint. The
/// index's entry for a piece's extent has no length, and gives an empty section.
fn sections(file: &[u8]) -> Option<Vec<Range<usize>>> {
    let footer = file.len().checked_sub(FOOTER)?;
    let start = |field: usize| Some(number::<8>(file, footer + 8 * field)? as usize);
    let (filter, index, summary) = (start(0)?, start(1)?, start(2)?);
    let mut entries = file.get(index..summary.saturating_sub(TRAILER)).unwrap_or_default();
    let mut end = HEADER;
    let blocks = std::iter::from_fn(|| {
        let separator = varint(&mut entries)?;
        entries.split_off(..separator)?;
        let start = end;
        end = end.checked_add(varint(&mut entries)?)?;
        Some(start..end)
    });
    Some(
        blocks
            .chain([filter..index, index..summary, summary..footer, footer..file.len()])
            .collect(),
    )
}

fn seal_section(file: &mut [u8], id: u64, section: Range<usize>) {
    let offset = section.start;
    if let Some((body, check)) = file.get_mut(section).and_then(<[u8]>::split_last_chunk_mut) {
        *check = checksum(body, id, offset).to_le_bytes();
    }
}

fn checksum(bytes: &[u8], id: u64, offset: usize) -> u64 {
    let place = id.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ offset as u64;
    xxh3_64(bytes) ^ xxh3_64(&place.to_le_bytes())
}

/// The little-endian number of `WIDTH` bytes at `offset`.
fn number<const WIDTH: usize>(file: &[u8], offset: usize) -> Option<u64> {
    let bytes = file.get(offset..)?.first_chunk::<WIDTH>()?;
    Some(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

fn varint(input: &mut &[u8]) -> Option<usize> {
    let length = input.iter().take(10).position(|&byte| byte < 0x80)? + 1;
    let bytes = input.split_off(..length)?;
    Some(bytes.iter().rev().fold(0, |number, &byte| number << 7 | usize::from(byte & 0x7f)))
}
