//! The transaction manager: begins transactions on a store, and looks after what they share.

use std::{fmt, ops::Range, sync::Arc};

use cobbledb_spec::{Effect, Isolation, Timestamp, Value, propositions::Call};

use super::{Coordinator, pass::Source, queue::Queue, turns::Turns};
use crate::{
    Error, Result,
    env::{Atomic, Native, Padded, Runtime},
    limits::check_isolation,
    store::{Direction, Snapshots, Store},
};

/// Runs transactions on a store, from any number of threads. Cheap to clone.
///
/// A store has one manager at a time, and takes no commits from anyone else meanwhile.
pub struct Manager<S, R: Runtime = Native>(Arc<[Handle<S, R>]>);

/// Each shard of threads has its own, so that they do not all count references in one place.
pub(super) type Handle<S, R> = Arc<Padded<Arc<Shared<S, R>>>>;

pub(super) struct Shared<S, R: Runtime> {
    pub(super) store: S,
    pub(super) queue: Queue<R>,
    pub(super) turns: Turns<R>,
    is_closed: Atomic<R>,
}

impl<S: Store> Manager<S> {
    /// A manager that keeps a snapshot only while some transaction uses it.
    pub fn new(store: S) -> Self {
        Self::with_retention(store, 0)
    }

    /// A manager that also keeps every snapshot until it is `commits` commits old.
    pub fn with_retention(store: S, commits: u64) -> Self {
        Self::paced(store, commits, false)
    }
}

impl<S: Store, R: Runtime> Manager<S, R> {
    /// With `syncs`, commits wait for each other as suits a store that syncs.
    #[doc(hidden)]
    pub fn paced(store: S, retention: u64, syncs: bool) -> Self {
        // One is skipped, so that the last snapshot of an earlier manager is not taken for ours.
        let queue = Queue::new(store.high().next(), retention, syncs);
        store.attach(Arc::downgrade(&queue.timestamps) as _);
        let shared =
            Arc::new(Shared { store, queue, turns: Turns::new(), is_closed: Atomic::new(0) });
        Self((0..R::shards()).map(|_| Arc::new(Padded(shared.clone()))).collect())
    }

    #[inline]
    pub(super) fn shared(&self) -> &Shared<S, R> {
        &self.0[R::shard()]
    }

    /// Begins a transaction that sees every commit acknowledged so far.
    pub fn begin(&self, isolation: Isolation) -> Result<Coordinator<S, R>> {
        self.begin_on(None, isolation)
    }

    /// Begins a transaction at the snapshot `st`, which must be retained or still in use.
    pub fn begin_at(&self, st: Timestamp, isolation: Isolation) -> Result<Coordinator<S, R>> {
        self.begin_on(Some(st), isolation)
    }

    fn begin_on(&self, st: Option<Timestamp>, isolation: Isolation) -> Result<Coordinator<S, R>> {
        let shared = &self.0[R::shard()];
        shared.check_open()?;
        check_isolation(isolation)?;
        let pin = shared.queue.timestamps.pin(st)?;
        let began = shared.store.begin(pin.txn, pin.st);
        began.inspect_err(|_| shared.queue.timestamps.unpin(pin))?;
        shared.queue.calls.note(pin.txn, Call::Begin);
        Ok(Coordinator::new(shared.clone(), pin, isolation))
    }

    /// Commits one update as if its transaction began and ended in the same instant. It is never
    /// refused, and no isolation level can tell it from a serial one.
    pub fn apply(&self, key: &[u8], effect: Effect) -> Result<()> {
        let mut txn = self.begin(Isolation::Causal)?;
        txn.update(key, effect)?;
        txn.finish(true, |_| ()).map(drop)
    }

    /// As [`apply`](Self::apply), and gives what the key holds just after that commit.
    pub(crate) fn apply_and_read(&self, key: &[u8], effect: Effect) -> Result<Option<Value>> {
        let (Shared { store, queue, .. }, mut after) = (self.shared(), None);
        let mut txn = self.begin(Isolation::Causal)?;
        txn.update(key, effect)?;
        let committed = txn.finish(true, |ct| after = Some(queue.timestamps.pin_after(ct)));
        let value = committed.and_then(|ct| {
            let read = store.read(key, ct.expect("it has an update").next());
            read.map_err(|error| Error::OutcomeUnknown(Arc::new(error)))
        });
        after.inspect(|&pin| queue.timestamps.unpin(pin));
        value
    }

    /// Calls [`Store::flush`] with the snapshots that are kept.
    pub fn flush(&self) -> Result<()> {
        self.check_open()?;
        self.shared().store.flush(&self.kept())
    }

    /// Calls [`Store::compact`] with the snapshots that are kept.
    pub fn compact(&self) -> Result<()> {
        self.check_open()?;
        self.shared().store.compact(&self.kept())
    }

    /// Waits for the commits under way, refuses all later ones, and closes the store.
    pub fn close(&self) -> Result<()> {
        self.shared().is_closed.set(1);
        self.shared().queue.close();
        self.shared().store.close()
    }

    /// The store.
    pub fn store(&self) -> &S {
        &self.shared().store
    }

    /// The snapshots that are in use or can still be begun.
    pub fn kept(&self) -> Snapshots {
        self.shared().queue.timestamps.kept()
    }

    /// How many commits there have been, and how many were refused.
    pub(crate) fn counts(&self) -> (u64, u64) {
        self.shared().queue.counts()
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        self.shared().check_open()
    }
}

impl<S, R: Runtime> Shared<S, R> {
    pub(super) fn check_open(&self) -> Result<()> {
        if self.is_closed.get() == 0 { Ok(()) } else { Err(Error::Closed) }
    }
}

impl<S: Store, R: Runtime> Source for Shared<S, R> {
    fn store(&self) -> &dyn Store {
        &self.store
    }

    fn far_end(&self, key: &[u8], direction: Direction, st: Timestamp) -> Option<Vec<u8>> {
        self.queue.far_end(key, direction, st)
    }

    fn report_gap(&self, range: Range<Vec<u8>>, st: Timestamp) {
        self.queue.report_gap(range, st);
    }
}

impl<S, R: Runtime> Clone for Manager<S, R> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: fmt::Debug, R: Runtime> fmt::Debug for Manager<S, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Manager").field(&self.0[0].store).finish()
    }
}
