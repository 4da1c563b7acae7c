//! Appends checksummed frames to a log.

use super::{
    coding::checksum,
    frame::{self, Frame},
    header::{self, Header},
};
use crate::{Error, Result, env::Handle, limits::check_size};

/// The most zeros written ahead of the frames at a time.
const SYNCED_PADDING: u64 = 64 << 10;
const BUFFERED_PADDING: u64 = 256 << 10;
/// Beside a frame this long, extending the file costs little.
const LARGE_FRAME: usize = 16 << 10;
/// A buffer that has grown past this is not kept for the next frame.
const MAX_BUFFER: usize = 2 << 20;

/// What a frame is for, which tells how to write it best.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The file is grown ahead of need: a sync after an overwrite is cheaper than one after an append,
    /// because no metadata changes.
    SyncedCommit,
    /// Likewise, since an overwrite needs no system call.
    BufferedCommit,
    Other,
}

pub(crate) struct LogWriter {
    id: u64,
    length: u64,
    synced: u64,
    /// Where the zeros after the last frame end.
    padded: u64,
    buffer: Vec<u8>,
    state: State,
}

enum State {
    Open,
    /// A write has failed, so some or all of its frame may be there.
    Torn(Error),
    /// A sync has failed, so nobody knows what the file holds.
    Lost(Error),
    Closed,
}

impl LogWriter {
    /// A writer for the log `id`, whose header the caller writes.
    pub(crate) fn new(id: u64) -> Self {
        let (length, state) = (header::LEN, State::Open);
        Self { id, length, synced: 0, padded: 0, buffer: Vec::new(), state }
    }

    /// Declares all frames so far to be the file's base. The caller syncs them before any use.
    pub(crate) fn write_header(&mut self, file: &Handle) -> Result<()> {
        Header { id: self.id, base: self.length }.write(header::JOURNAL, file)
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    /// Whether there are frames to sync. A second sync can succeed although the first one lost the
    /// data, so after a failed one this fails.
    pub(crate) fn needs_sync(&self) -> Result<bool> {
        match &self.state {
            State::Lost(error) => Err(error.stopped()),
            _ => Ok(self.synced < self.length),
        }
    }

    /// Records that the first `length` bytes have been synced.
    pub(crate) fn mark_synced(&mut self, length: u64) {
        self.synced = length;
    }

    pub(crate) fn mark_lost(&mut self, error: &Error) {
        self.state = State::Lost(error.clone());
    }

    /// Appends one frame, whose payload `encode` adds to the buffer, with one write.
    pub(crate) fn append(
        &mut self,
        file: &Handle,
        purpose: Purpose,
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
        let padding = match purpose {
            Purpose::SyncedCommit => end.min(SYNCED_PADDING),
            Purpose::BufferedCommit if end > BUFFERED_PADDING => BUFFERED_PADDING,
            Purpose::BufferedCommit | Purpose::Other => 0,
        };
        let mut pads = padding > 0 && end > self.padded && self.buffer.len() < LARGE_FRAME;
        if pads {
            self.padded = end + padding;
            self.buffer.resize((self.padded - self.length) as usize, 0);
        }
        let mut written = file.write_at(&self.buffer, self.length);
        if pads && written.as_ref().is_err_and(Error::is_lack_of_space) {
            // The frame alone may fit.
            (self.padded, pads) = (0, false);
            written = file.write_at(&self.buffer[..(end - self.length) as usize], self.length);
        }
        if self.buffer.capacity() > MAX_BUFFER {
            self.buffer = Vec::new();
        }
        written.inspect_err(|error| self.state = State::Torn(error.clone()))?;
        if pads && purpose == Purpose::BufferedCommit {
            file.expect_writes(end..self.padded);
        }
        self.length = end;
        Ok(())
    }

    /// For mirrors: the last frame's payload, unless that was large.
    pub(crate) fn last_payload(&self) -> &[u8] {
        let length = self.buffer.first_chunk().map_or(0, |length| u32::from_le_bytes(*length));
        self.buffer.get(frame::LEN..frame::LEN + length as usize).unwrap_or_default()
    }

    /// Appends the seal, which tells recovery that no frame is missing from the end.
    pub(crate) fn seal(&mut self, file: &Handle) -> Result<()> {
        self.append(file, Purpose::Other, |_| {})?;
        self.close();
        Ok(())
    }

    /// Goes on after a failed write if that has left no frame's header, and answers whether it does.
    pub(crate) fn go_on_if_unwritten(&mut self, file: &Handle) -> bool {
        let is_unwritten = || {
            let mut header = vec![0; self.header_bytes_in(file)?];
            file.read_at(&mut header, self.length).map(|()| header.iter().all(|&byte| byte == 0))
        };
        let goes_on = matches!(self.state, State::Torn(_)) && is_unwritten().unwrap_or(false);
        if goes_on {
            (self.padded, self.state) = (0, State::Open);
        }
        goes_on
    }

    /// How much of the next frame's header lies within the file.
    fn header_bytes_in(&self, file: &Handle) -> Result<usize> {
        Ok(file.size()?.saturating_sub(self.length).min(frame::LEN as u64) as usize)
    }

    /// Takes back a failed write, if that is all that has gone wrong. No frame can be read where it
    /// was, once the caller has synced the file.
    pub(crate) fn undo(&mut self, file: &Handle) -> Result<()> {
        if let State::Torn(_) = self.state {
            file.write_at(&[0; frame::LEN][..self.header_bytes_in(file)?], self.length)?;
            file.truncate(self.length)?;
            (self.padded, self.state) = (0, State::Open);
        }
        self.check_open()
    }

    pub(crate) fn close(&mut self) {
        self.buffer = Vec::new();
        if let State::Open = self.state {
            self.state = State::Closed;
        }
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        match &self.state {
            State::Open => Ok(()),
            State::Torn(error) | State::Lost(error) => Err(error.lasting().stopped()),
            State::Closed => Err(Error::ReadOnly),
        }
    }
}
