//! The transaction coordinator: one transaction's reads, updates and end.

use std::{fmt, mem, sync::Arc};

use cobbledb_spec::{Effect, Isolation, KeyRange, Timestamp, Value};

use super::{
    descriptor::{Descriptor, Reads},
    manager::Shared,
    queue::Refusal,
    scan::{Scan, read_through},
};
use crate::{
    Result,
    env::{Mutex, Native, Runtime},
    limits::check_key,
    mirror::mirror,
    store::{Key, Store},
};

/// A running transaction on a store. Dropping it aborts it.
pub struct Coordinator<S: Store, R: Runtime = Native> {
    shared: Arc<Shared<S, R>>,
    descriptor: Descriptor,
    /// Only a serializable transaction notes what it reads.
    reads: Option<Mutex<R, Reads>>,
    /// Whether the store has been told of its end.
    has_ended: bool,
}

impl<S: Store, R: Runtime> Coordinator<S, R> {
    pub(super) fn new(shared: Arc<Shared<S, R>>, descriptor: Descriptor) -> Self {
        let is_serializable = descriptor.isolation == Isolation::Serializable;
        let reads = is_serializable.then(|| Mutex::new(Reads::default()));
        Self { shared, descriptor, reads, has_ended: false }
    }

    /// Its snapshot timestamp.
    pub fn snapshot(&self) -> Timestamp {
        self.descriptor.st
    }

    /// The value of `key` in its snapshot, with its own updates applied.
    pub fn read(&self, key: &[u8]) -> Result<Option<Value>> {
        check_key(key)?;
        self.shared.check_open()?;
        if let Some(reads) = &self.reads {
            reads.lock().keys.insert(Key::from_slice(key));
        }
        read_through(self.descriptor.updates.get(key), || {
            self.shared.store.read(key, self.snapshot())
        })
    }

    /// The entries of `range` as [`read`](Self::read) gives them, lazily and from either end.
    pub fn scan(&self, range: KeyRange) -> Scan<'_> {
        if let Some(reads) = &self.reads {
            reads.lock().ranges.push(range.clone());
        }
        let refusal = self.shared.check_open().err();
        Scan::new(&self.shared.store, &self.descriptor, range, refusal)
    }

    /// Buffers an effect on `key`. After an error the transaction is as it was.
    pub fn update(&mut self, key: &[u8], effect: Effect) -> Result<()> {
        let (store, id) = (&self.shared.store, self.descriptor.id);
        self.descriptor.update(key, effect, |effect| store.update(id, key, effect))
    }

    /// Makes its updates durable and visible, and gives their commit timestamp. Without updates it
    /// always succeeds, and has no timestamp.
    pub fn commit(self) -> Result<Option<Timestamp>> {
        self.finish(false)
    }

    /// Discards its updates.
    pub fn abort(self) {}

    pub(super) fn finish(mut self, blind: bool) -> Result<Option<Timestamp>> {
        if self.descriptor.updates.is_empty() {
            return Ok(None);
        }
        let reads = self.reads.as_ref().map(|reads| mem::take(&mut *reads.lock()));
        let Shared { store, queue, .. } = &*self.shared;
        self.has_ended = true;
        match queue.commit(store, &mut self.descriptor, &reads.unwrap_or_default(), blind) {
            Ok(ct) => {
                mirror!(client_sees_own_commits, queue.timestamps.peek() > ct);
                Ok(Some(ct))
            }
            Err(Refusal::Failed(error)) => Err(error),
            Err(Refusal::Aborted(error)) => {
                self.has_ended = false;
                Err(error)
            }
        }
    }
}

impl<S: Store, R: Runtime> Drop for Coordinator<S, R> {
    fn drop(&mut self) {
        if !self.has_ended {
            // If the store cannot record the abort, its recovery will.
            let _ = self.shared.store.abort(self.descriptor.id);
        }
        // Not before now: a fold must know of this snapshot until it can find the commit instead.
        self.shared.queue.timestamps.unpin(self.descriptor.st);
    }
}

impl<S: Store, R: Runtime> fmt::Debug for Coordinator<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Coordinator")
            .field("snapshot", &self.descriptor.st)
            .field("isolation", &self.descriptor.isolation)
            .field("updates", &self.descriptor.updates.len())
            .finish()
    }
}
