//! Reads a log's frames, and tells a torn tail from corruption.
//!
//! Each frame records how much of the log had been synced when it was written:
//!
//! ```text
//!   header │ A │ B │ ▒▒▒ │ D: synced to the end of B │      C was never synced: a torn tail
//!   header │ A │ B │ ▒▒▒ │ D: synced to the end of C │      C was synced: corruption
//! ```

use super::{
    coding::checksum,
    frame::{self, Frame},
    header::{self, Header},
};
use crate::{Result, env::Handle};

const READ_AHEAD: u64 = 256 << 10;

/// How a log ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ending {
    pub(crate) header: Header,
    /// The offset past its last intact frame.
    pub(crate) length: u64,
    pub(crate) sealed: bool,
    /// How much of it some frame says had been synced.
    pub(crate) synced: u64,
}

/// Calls `visit` with each payload, which answers `None` if that is malformed.
///
/// `written` is the log's length if that is known, and then nothing counts as torn.
pub(crate) fn read_log(
    file: &Handle,
    written: Option<u64>,
    mut visit: impl FnMut(&[u8]) -> Option<()>,
) -> Result<Ending> {
    let header = Header::read(header::JOURNAL, file)?;
    let size = written.map_or_else(|| file.size(), Ok)?;
    let mut reader = Reader::new(file, header.id, size);
    let mut ending = Ending { header, length: header::LEN, sealed: false, synced: 0 };

    while !ending.sealed
        && let Some((frame, payload)) = reader.frame(ending.length)?
    {
        ending.sealed = payload.is_empty();
        ending.synced = ending.synced.max(frame.synced);
        if visit(payload).is_none() {
            return Err(file.location.corrupt(ending.length, "a frame's records are malformed"));
        }
        ending.length += frame.size();
    }

    let is_corrupt = ending.length < written.unwrap_or(header.base)
        || !ending.sealed && reader.later_frame_says_synced(ending.length)?;
    if is_corrupt {
        return Err(file.location.corrupt(ending.length, "a synced frame is damaged or missing"));
    }
    Ok(ending)
}

/// Calls `visit` with the payload of every intact frame of a damaged log, wherever it lies. Gives the
/// offset of each stretch before the last such frame that could not be read.
pub(crate) fn salvage_log(
    file: &Handle,
    id: u64,
    mut visit: impl FnMut(&[u8]) -> Option<()>,
) -> Result<Vec<u64>> {
    let mut reader = Reader::new(file, id, file.size()?);
    let (mut offset, mut read_to, mut gaps) = (header::LEN, header::LEN, Vec::new());
    while let Some((start, frame)) = reader.next_header(offset)? {
        offset = start + frame.size();
        if reader.frame(start)?.is_some_and(|(_, payload)| visit(payload).is_some()) {
            gaps.extend((read_to < start).then_some(read_to));
            read_to = offset;
        }
    }
    Ok(gaps)
}

struct Reader<'a> {
    file: &'a Handle,
    id: u64,
    size: u64,
    /// The offset of `buffer` in the file.
    start: u64,
    buffer: Vec<u8>,
}

impl<'a> Reader<'a> {
    fn new(file: &'a Handle, id: u64, size: u64) -> Self {
        Self { file, id, size, start: 0, buffer: Vec::new() }
    }

    /// The `length` bytes at `offset`, unless the file ends first.
    fn bytes(&mut self, offset: u64, length: usize) -> Result<Option<&[u8]>> {
        let end = offset + length as u64;
        if end > self.size {
            return Ok(None);
        }
        if offset < self.start || end > self.start + self.buffer.len() as u64 {
            self.start = offset;
            self.buffer.resize(length.max(READ_AHEAD.min(self.size - offset) as usize), 0);
            self.file.read_at(&mut self.buffer, offset)?;
        }
        Ok(Some(&self.buffer[(offset - self.start) as usize..][..length]))
    }

    fn frame_header(&mut self, offset: u64) -> Result<Option<Frame>> {
        let id = self.id;
        let bytes = self.bytes(offset, frame::LEN)?;
        Ok(bytes.and_then(|bytes| Frame::decode(bytes, id, offset)))
    }

    fn frame(&mut self, offset: u64) -> Result<Option<(Frame, &[u8])>> {
        let Some(frame) = self.frame_header(offset)? else { return Ok(None) };
        let id = self.id;
        let payload = self.bytes(offset + frame::LEN as u64, frame.length as usize)?;
        let intact = payload.filter(|payload| checksum(payload, id, offset) == frame.payload_check);
        Ok(intact.map(|payload| (frame, payload)))
    }

    /// A damaged length hides where the next frame begins, so this tries every offset.
    fn next_header(&mut self, from: u64) -> Result<Option<(u64, Frame)>> {
        for offset in from..self.size {
            if let Some(frame) = self.frame_header(offset)? {
                return Ok(Some((offset, frame)));
            }
        }
        Ok(None)
    }

    /// A payload is passed over where its header is intact, since a value may look like a frame. Where
    /// it is not, the log's random id keeps a value from passing the checksum.
    fn later_frame_says_synced(&mut self, damage: u64) -> Result<bool> {
        let mut offset = damage;
        while let Some((start, frame)) = self.next_header(offset)? {
            if frame.synced > damage {
                return Ok(true);
            }
            offset = start + frame.size();
        }
        Ok(false)
    }
}
