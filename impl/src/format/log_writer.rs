//! Appends checksummed frames to a log.

use super::{
    coding::checksum,
    frame::{self, Frame},
    header::{self, Header},
};
use crate::{Error, Result, env::Handle, limits::check_size};

/// The most zeros written ahead of the frames at a time.
const MAX_PADDING: u64 = 64 << 10;
/// Beside a frame this long, extending the file costs little.
const LARGE_FRAME: usize = 16 << 10;
/// A buffer that has grown past this is not kept for the next frame.
const MAX_BUFFER: usize = 2 << 20;

pub(crate) struct LogWriter {
    id: u64,
    length: u64,
    synced: u64,
    /// Where the zeros after the last frame end.
    padded: u64,
    buffer: Vec<u8>,
    /// Why no more may be written. After a failure nobody knows what the file holds.
    ended: Option<Error>,
}

impl LogWriter {
    /// A writer for the log `id`, whose header the caller writes.
    pub(crate) fn new(id: u64) -> Self {
        Self { id, length: header::LEN, synced: 0, padded: 0, buffer: Vec::new(), ended: None }
    }

    /// Declares all frames so far to be the file's base. The caller syncs them before any use.
    pub(crate) fn write_header(&mut self, file: &Handle) -> Result<()> {
        Header { id: self.id, base: self.length }.write(header::JOURNAL, file)
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    pub(crate) fn is_synced(&self) -> bool {
        self.synced == self.length
    }

    /// Records that someone else has synced the file.
    pub(crate) fn mark_synced(&mut self) {
        self.synced = self.length;
    }

    /// Appends one frame, whose payload `encode` adds to the buffer, with one write.
    ///
    /// With `pad`, the file is grown ahead of need: a sync after an overwrite is cheaper than one
    /// after an append, because no metadata changes.
    pub(crate) fn append(
        &mut self,
        file: &Handle,
        pad: bool,
        encode: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        self.check_open()?;
        self.buffer.clear();
        self.buffer.resize(frame::LEN, 0);
        encode(&mut self.buffer);
        let (head, payload) = self.buffer.split_at_mut(frame::LEN);
        check_size("transaction", payload.len(), u32::MAX as usize)?;
        let payload_check = checksum(payload, self.id, self.length);
        let frame = Frame { length: payload.len() as u32, synced: self.synced, payload_check };
        head.copy_from_slice(&frame.encode(self.id, self.length));

        let end = self.length + self.buffer.len() as u64;
        if pad && end > self.padded && self.buffer.len() < LARGE_FRAME {
            self.padded = end + end.min(MAX_PADDING);
            self.buffer.resize((self.padded - self.length) as usize, 0);
        }
        let written = file.write_at(&self.buffer, self.length);
        if self.buffer.capacity() > MAX_BUFFER {
            self.buffer = Vec::new();
        }
        written.inspect_err(|error| self.ended = Some(error.stopped()))?;
        self.length = end;
        Ok(())
    }

    /// Appends the seal, which tells recovery that no frame is missing from the end.
    pub(crate) fn seal(&mut self, file: &Handle) -> Result<()> {
        self.append(file, false, |_| {})?;
        self.close();
        Ok(())
    }

    pub(crate) fn close(&mut self) {
        self.buffer = Vec::new();
        self.ended.get_or_insert(Error::ReadOnly);
    }

    pub(crate) fn sync(&mut self, file: &Handle) -> Result<()> {
        // A second sync can succeed although the first one lost the data.
        if let Some(error @ Error::Stopped(_)) = &self.ended {
            return Err(error.clone());
        }
        if !self.is_synced() {
            file.sync().inspect_err(|error| self.ended = Some(error.stopped()))?;
            self.mark_synced();
        }
        Ok(())
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        self.ended.clone().map_or(Ok(()), Err)
    }
}
