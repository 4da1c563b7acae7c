//! A store that passes every call on, and notes the commit timestamps that no client is told: those
//! of one-call updates, and of commits that fail.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

use cobbledb::{
    Result, Timestamp,
    store::{Commit, Cursor, Direction, Effect, KeyRange, Snapshots, Store, TxnId, Walk, Window},
};

pub(super) struct RecordingStore {
    store: Arc<dyn Store>,
    thread: fn() -> u64,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    last_begun: HashMap<u64, TxnId>,
    commits: HashMap<TxnId, Timestamp>,
    largest_group: usize,
}

impl RecordingStore {
    pub(super) fn new(store: Arc<dyn Store>, thread: fn() -> u64) -> Self {
        Self { store, thread, notes: Mutex::default() }
    }

    /// The transaction that this thread began last.
    pub(super) fn last_begun(&self) -> Option<TxnId> {
        let thread = (self.thread)();
        self.notes().last_begun.get(&thread).copied()
    }

    /// The timestamp at which the store was asked to commit `txn`.
    pub(super) fn ct(&self, txn: TxnId) -> Option<Timestamp> {
        self.notes().commits.get(&txn).copied()
    }

    pub(super) fn largest_group(&self) -> usize {
        self.notes().largest_group
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap()
    }
}

impl Store for RecordingStore {
    fn begin(&self, txn: TxnId, st: Timestamp) -> Result<()> {
        let thread = (self.thread)();
        self.notes().last_begun.insert(thread, txn);
        self.store.begin(txn, st)
    }

    fn update(&self, txn: TxnId, key: &[u8], effect: &Effect) -> Result<()> {
        self.store.update(txn, key, effect)
    }

    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        let mut notes = self.notes();
        notes.commits.extend(group.iter().map(|commit| (commit.txn(), commit.ct())));
        notes.largest_group = notes.largest_group.max(group.len());
        drop(notes);
        self.store.commit(group, kept)
    }

    fn abort(&self, txn: TxnId) -> Result<()> {
        self.store.abort(txn)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.store.lookup(key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.store.scan(range, direction, window)
    }

    fn high(&self) -> Timestamp {
        self.store.high()
    }

    fn flush(&self, kept: &Snapshots) -> Result<()> {
        self.store.flush(kept)
    }

    fn compact(&self, kept: &Snapshots) -> Result<()> {
        self.store.compact(kept)
    }

    fn close(&self) -> Result<()> {
        self.store.close()
    }
}
