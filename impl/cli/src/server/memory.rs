//! One bound on the memory of all bodies, replies and uncommitted updates.
//!
//! Whoever holds such bytes holds a [`Lease`] for them. When there is no room a request is refused,
//! and never made to wait: those that it would wait for may themselves be waiting for more.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use axum::body::Bytes;
use serde::Serialize;
use tokio::{runtime::Handle, sync::Semaphore};

use crate::failure::{Code, Failure, Result};

/// A lease counts whole units only, so small requests are served however full the memory is. The
/// limits on connections and transactions bound the remainders.
const UNIT: usize = 64 << 10;

const MAX_READERS: usize = 16;

pub(super) struct Memory {
    limit: usize,
    used: AtomicUsize,
    readers: Semaphore,
}

impl Memory {
    pub(super) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0), readers: Semaphore::new(MAX_READERS) })
    }

    pub(super) fn used(&self) -> u64 {
        self.used.load(Relaxed) as u64
    }

    pub(super) fn lease(self: &Arc<Self>) -> Lease {
        Lease { memory: self.clone(), bytes: 0 }
    }

    pub(super) fn buffer(self: &Arc<Self>) -> Buffer {
        Buffer { bytes: Vec::new(), lease: self.lease(), refusal: None }
    }

    /// Runs `read`, which must drop or lease what it reads from the database. A value's size is known
    /// only once it is in memory, so only a few of these run at a time.
    pub(super) fn reading<T>(&self, read: impl FnOnce() -> T) -> T {
        let wait = |_| Handle::current().block_on(self.readers.acquire());
        let _turn = self.readers.try_acquire().or_else(wait);
        read()
    }
}

pub(super) struct Lease {
    memory: Arc<Memory>,
    bytes: usize,
}

impl Lease {
    pub(super) fn grow(&mut self, bytes: usize) -> Result<()> {
        let Memory { limit, used, .. } = &*self.memory;
        let total = self.bytes + bytes;
        let more = counted(total) - counted(self.bytes);
        let take = |used: usize| Some(used + more).filter(|used| used <= limit);
        if more == 0 || used.fetch_update(Relaxed, Relaxed, take).is_ok() {
            self.bytes = total;
            return Ok(());
        }
        let memory = format!("the server's {limit} bytes of memory for clients");
        Err(if counted(total) > *limit {
            Failure::new(Code::TooLarge, format!("this request needs more than {memory}"))
        } else {
            Failure::new(Code::Overloaded, format!("{memory} are in use: try again"))
        })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.memory.used.fetch_sub(counted(self.bytes), Relaxed);
    }
}

fn counted(bytes: usize) -> usize {
    bytes - bytes % UNIT
}

/// The body of a reply, which holds its lease until the last byte is sent.
pub(super) struct Buffer {
    bytes: Vec<u8>,
    lease: Lease,
    /// Why the last write failed.
    refusal: Option<Failure>,
}

impl Buffer {
    pub(super) fn holding(mut self, bytes: Vec<u8>) -> Result<Self> {
        self.lease.grow(bytes.len())?;
        Ok(Self { bytes, ..self })
    }

    pub(super) fn push_json(&mut self, value: &impl Serialize) -> Result<()> {
        let written = serde_json::to_writer(&mut *self, value);
        written.map_err(|_| self.refusal.take().expect("every reply has a JSON form"))
    }

    /// Adds a few bytes that are not counted, so it cannot fail after a commit has succeeded.
    pub(super) fn push_text(&mut self, text: &str) {
        self.bytes.extend_from_slice(text.as_bytes());
    }
}

impl io::Write for Buffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Err(refusal) = self.lease.grow(bytes.len()) {
            self.refusal = Some(refusal);
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        Self::from_owner(buffer)
    }
}
