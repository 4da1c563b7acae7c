//! The transaction coordinator: one transaction's reads, updates and end.

use std::{fmt, mem, thread};

use cobbledb_spec::{
    Effect, Isolation, KeyRange, Timestamp, Value,
    propositions::{self, Call},
};

use super::{
    descriptor::Descriptor,
    keys::KeySet,
    manager::{Handle, Shared},
    pass::{Origin, OwnedSource, Source, View, read_through},
    pins::Pin,
    queue::Refusal,
    scan::Scan,
};
use crate::{
    Result,
    env::{Mutex, Native, Runtime},
    limits::check_key,
    mirror::mirror,
    store::{Durability, Found, Key, Store, Updates, Walk},
};

/// A running transaction on a store. Dropping it aborts it.
pub struct Coordinator<S: Store, R: Runtime = Native> {
    shared: Handle<S, R>,
    pin: Pin,
    descriptor: Descriptor,
    /// Only a serializable transaction notes what it reads.
    reads: Option<Mutex<R, KeySet>>,
    /// Whether the store has been told of its end.
    has_ended: bool,
}

impl<S: Store, R: Runtime> Coordinator<S, R> {
    #[inline]
    pub(super) fn new(shared: Handle<S, R>, pin: Pin, isolation: Isolation) -> Self {
        let reads = (isolation == Isolation::Serializable).then(|| Mutex::new(KeySet::default()));
        let descriptor = Descriptor::new(pin.txn, pin.st, isolation);
        Self { shared, pin, descriptor, reads, has_ended: false }
    }

    #[inline]
    fn shared(&self) -> &Shared<S, R> {
        &self.shared
    }

    pub(crate) fn store(&self) -> &S {
        &self.shared.store
    }

    pub(crate) fn source(&self) -> &dyn Source {
        self.shared()
    }

    /// Its snapshot timestamp.
    pub fn snapshot(&self) -> Timestamp {
        self.descriptor.st
    }

    /// The value of `key` in its snapshot, with its own updates applied.
    pub fn read(&self, key: &[u8]) -> Result<Option<Value>> {
        let read = || Ok(self.shared.store.read(key, self.snapshot())?.map(Found::from));
        Ok(self.read_with(key, read)?.map(Value::from))
    }

    /// The same, without copying a large value.
    #[inline]
    pub(crate) fn find(&self, key: &[u8]) -> Result<Option<Found>> {
        self.read_with(key, || {
            let mut walk = Walk::at(self.snapshot());
            self.shared.store.lookup(key, &mut walk).map(|()| walk.into_found())
        })
    }

    #[inline]
    fn read_with(
        &self,
        key: &[u8],
        snapshot: impl FnOnce() -> Result<Option<Found>>,
    ) -> Result<Option<Found>> {
        check_key(key)?;
        self.shared.check_open()?;
        if let Some(reads) = &self.reads {
            reads.lock().keys.insert(Key::from_slice(key));
        }
        read_through(self.descriptor.updates.get(key), snapshot)
    }

    /// The entries of `range` as [`read`](Self::read) gives them, lazily and from either end.
    pub fn scan(&self, range: KeyRange) -> Scan<'_> {
        Scan::new(self.view(range))
    }

    pub(crate) fn view(&self, range: KeyRange) -> View<'_> {
        if let Some(reads) = &self.reads {
            reads.lock().add_range(range.clone());
        }
        let (origin, refusal) = (Origin::Borrowed(self.source()), self.shared.check_open().err());
        View { origin, st: self.snapshot(), updates: self.updates(), range, refusal }
    }

    /// A view of its snapshot alone, which keeps it running.
    pub(crate) fn into_view(self, range: KeyRange) -> View<'static>
    where
        Self: OwnedSource + 'static,
    {
        static NO_UPDATES: Updates = Updates::new();
        let (st, refusal) = (self.snapshot(), self.shared.check_open().err());
        View { origin: Origin::Owned(Box::new(self)), st, updates: &NO_UPDATES, range, refusal }
    }

    pub(crate) fn set_durability(&mut self, durability: Durability) {
        self.descriptor.durability = Some(durability);
    }

    /// Buffers an effect on `key`. After an error the transaction is as it was.
    pub fn update(&mut self, key: &[u8], effect: Effect) -> Result<()> {
        let (Shared { store, queue, .. }, id) = (&***self.shared, self.descriptor.id);
        self.descriptor.update(key, effect, |effect| {
            queue.calls.note(id, Call::Update);
            store.update(id, key, effect)
        })
    }

    /// Makes its updates durable and visible, and gives their commit timestamp. Without updates it
    /// always succeeds, and has no timestamp.
    pub fn commit(mut self) -> Result<Option<Timestamp>> {
        self.finish(false, |_| ())
    }

    /// Discards its updates.
    pub fn abort(self) {}

    pub(super) fn updates(&self) -> &Updates {
        &self.descriptor.updates
    }

    /// What a commit that was refused had guarded.
    pub(super) fn into_guarded(mut self) -> KeySet {
        let mut guarded = self.take_reads();
        guarded.keys.extend(mem::take(&mut self.descriptor.updates).into_keys());
        guarded
    }

    fn take_reads(&self) -> KeySet {
        self.reads.as_ref().map(|reads| mem::take(&mut *reads.lock())).unwrap_or_default()
    }

    /// Commits. Only its drop may follow, or after a conflict [`into_guarded`](Self::into_guarded).
    ///
    /// `leased` hears of its commit timestamp before any snapshot can have passed that.
    pub(super) fn finish(
        &mut self,
        blind: bool,
        leased: impl FnOnce(Timestamp),
    ) -> Result<Option<Timestamp>> {
        if self.descriptor.updates.is_empty() {
            return Ok(None);
        }
        let reads = self.take_reads();
        let Shared { store, queue, .. } = &***self.shared;
        self.has_ended = true;
        match queue.commit(store, &mut self.descriptor, &reads, blind, leased) {
            Ok(ct) => {
                mirror!(client_sees_own_commits, queue.timestamps.peek() > ct);
                Ok(Some(ct))
            }
            Err(Refusal::Failed(error)) => Err(error),
            Err(Refusal::Aborted(error)) => {
                (self.has_ended, self.reads) = (false, Some(Mutex::new(reads)));
                Err(error)
            }
        }
    }
}

impl<S: Store, R: Runtime> Drop for Coordinator<S, R> {
    fn drop(&mut self) {
        let (calls, id) = (&self.shared.queue.calls, self.descriptor.id);
        if !self.has_ended {
            // The store has not been handed its updates, so it cannot show them.
            mirror!(aborted_effects_are_invisible, !calls.has_ended(id));
            calls.note(id, Call::End);
            // If the store cannot record the abort, its recovery will.
            let _ = self.shared.store.abort(id);
        }
        mirror!(
            transaction_is_well_formed,
            propositions::transaction_is_well_formed(&calls.take(id)) || thread::panicking()
        );
        // Not before now: a fold must know of this snapshot until it can find the commit instead.
        self.shared.queue.timestamps.unpin(self.pin);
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
