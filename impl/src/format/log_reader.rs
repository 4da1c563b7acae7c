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
    /// Whether some frame was written after a sync.
    pub(crate) was_synced: bool,
}

/// Calls `visit` with each payload, which answers `None` if that is malformed.
///
/// `written` is the log's length if this process wrote it, and then nothing counts as torn.
pub(crate) fn read_log(
    file: &Handle,
    written: Option<u64>,
    mut visit: impl FnMut(&[u8]) -> Option<()>,
) -> Result<Ending> {
    let header = Header::read(header::JOURNAL, file)?;
    let size = written.map_or_else(|| file.size(), Ok)?;
    let mut reader = Reader { file, id: header.id, size, start: 0, buffer: Vec::new() };
    let mut ending = Ending { header, length: header::LEN, sealed: false, was_synced: false };

    while !ending.sealed
        && let Some((frame, payload)) = reader.frame(ending.length)?
    {
        ending.sealed = payload.is_empty();
        ending.was_synced |= frame.synced > 0;
        if visit(payload).is_none() {
            return Err(file.location.corrupt(ending.length, "a frame's records are malformed"));
        }
        ending.length += frame::LEN as u64 + u64::from(frame.length);
    }

    let is_corrupt = ending.length < written.unwrap_or(header.base)
        || !ending.sealed && reader.later_frame_says_synced(ending.length)?;
    if is_corrupt {
        return Err(file.location.corrupt(ending.length, "a synced frame is damaged or missing"));
    }
    Ok(ending)
}

struct Reader<'a> {
    file: &'a Handle,
    id: u64,
    size: u64,
    /// The offset of `buffer` in the file.
    start: u64,
    buffer: Vec<u8>,
}

impl Reader<'_> {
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

    fn frame_header(&mut self, offset: u64, min_synced: u64) -> Result<Option<Frame>> {
        let id = self.id;
        let bytes = self.bytes(offset, frame::LEN)?;
        Ok(bytes.and_then(|bytes| Frame::decode(bytes, id, offset, min_synced)))
    }

    fn frame(&mut self, offset: u64) -> Result<Option<(Frame, &[u8])>> {
        let Some(frame) = self.frame_header(offset, 0)? else { return Ok(None) };
        let id = self.id;
        let payload = self.bytes(offset + frame::LEN as u64, frame.length as usize)?;
        let intact = payload.filter(|payload| checksum(payload, id, offset) == frame.payload_check);
        Ok(intact.map(|payload| (frame, payload)))
    }

    /// A damaged length hides where the next frame begins, so this tries every offset.
    fn later_frame_says_synced(&mut self, damage: u64) -> Result<bool> {
        for offset in damage + 1..self.size {
            if self.frame_header(offset, damage + 1)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
