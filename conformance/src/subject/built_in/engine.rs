//! The [`Engine`] over CobbleDB's transactions.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use cobbledb::store::{Durability, Store};
use cobbledb::txn::{Coordinator, Manager};
use cobbledb::{Cursor, Db, Scan, Timestamp, Transaction};
use cobbledb_spec::{Effect, Isolation, Key, KeyRange, Value};

use crate::disk::Disk;
use crate::protocol::{Begin, SubjectError, SubjectResult, Way};
use crate::subject::{Engine, EngineCursor, EngineTxn};

pub(super) enum Form {
    /// Any store under a manager.
    Parts(Manager<Box<dyn Store>>),
    /// The levelled store, through the interface that programs use.
    Db(Db),
}

pub(crate) struct Ours {
    form: Form,
    level: Isolation,
    /// The snapshot of each transaction since the store was opened.
    snapshots: Mutex<HashMap<u64, Timestamp>>,
    disk: Option<(Disk, Durability)>,
    /// Whether a commit has failed with an unknown outcome, which a reply has no way to say.
    is_in_doubt: AtomicBool,
}

enum Inner {
    Parts(Coordinator<Box<dyn Store>>),
    Db(Transaction),
}

pub(crate) struct Txn<'a> {
    ours: &'a Ours,
    inner: Inner,
    /// Whether it is a single step, which the store has calls of its own for.
    is_single: bool,
}

impl Ours {
    pub(super) fn new(form: Form, level: Isolation) -> Self {
        let (snapshots, disk, is_in_doubt) = Default::default();
        Self { form, level, snapshots, disk, is_in_doubt }
    }

    /// The database, if that is what it is.
    pub(crate) fn db(&self) -> Option<Db> {
        if let Form::Db(db) = &self.form { Some(db.clone()) } else { None }
    }

    /// Names the simulated disk that it is on, so that it can be killed.
    pub(super) fn on(self, disk: Disk, durability: Durability) -> Self {
        Self { disk: Some((disk, durability)), ..self }
    }

    pub(crate) fn take_doubt(&self) -> bool {
        self.is_in_doubt.swap(false, Relaxed)
    }

    fn snapshots(&self) -> MutexGuard<'_, HashMap<u64, Timestamp>> {
        self.snapshots.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn start(
        &self,
        level: Option<Isolation>,
        at: Option<Timestamp>,
    ) -> cobbledb::Result<Txn<'_>> {
        let level = level.unwrap_or(self.level);
        let inner = match (&self.form, at) {
            (Form::Parts(manager), None) => manager.begin(level).map(Inner::Parts),
            (Form::Parts(manager), Some(st)) => manager.begin_at(st, level).map(Inner::Parts),
            (Form::Db(db), None) => db.begin_with(level).map(Inner::Db),
            (Form::Db(db), Some(st)) => db.begin_at(st, level).map(Inner::Db),
        }?;
        Ok(Txn { ours: self, inner, is_single: false })
    }

    pub(crate) fn read_all(&self) -> cobbledb::Result<Vec<(Key, Value)>> {
        self.start(None, None)?.range(KeyRange::default()).collect()
    }

    fn apply(&self, key: &[u8], effect: Effect) -> SubjectResult {
        self.committed(match (&self.form, effect) {
            (Form::Parts(manager), effect) => manager.apply(key, effect),
            (Form::Db(db), Effect::Assign(Some(value))) => db.put(key, value),
            (Form::Db(db), Effect::Assign(None)) => db.delete(key),
            (Form::Db(db), Effect::Incr(by)) => db.incr(key, by),
        })
    }

    fn committed<T>(&self, outcome: cobbledb::Result<T>) -> SubjectResult {
        self.is_in_doubt.store(matches!(outcome, Err(cobbledb::Error::OutcomeUnknown(_))), Relaxed);
        outcome.map(drop).map_err(refusal)
    }
}

impl Engine for Ours {
    fn begin(&self, begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        let old = begin.snapshot_of.map(|of| self.snapshots().get(&of).copied());
        let old = old.map(|known| known.ok_or(SubjectError::SnapshotTooOld)).transpose()?;
        let txn = self.start(begin.isolation, old).map_err(refusal)?;
        let st = match &txn.inner {
            Inner::Parts(txn) => txn.snapshot(),
            Inner::Db(txn) => txn.timestamp(),
        };
        self.snapshots().insert(begin.txn, st);
        Ok(Box::new(txn))
    }

    fn single(&self, _: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        Ok(Box::new(Txn { is_single: true, ..self.start(None, None)? }))
    }

    fn flush(&self, _: u64) -> SubjectResult {
        Ok(match &self.form {
            Form::Parts(manager) => manager.flush(),
            Form::Db(db) => db.flush(),
        }?)
    }

    fn compact(&self, _: u64) -> SubjectResult {
        Ok(match &self.form {
            Form::Parts(manager) => manager.compact(),
            Form::Db(db) => db.compact(),
        }?)
    }

    fn sync(&self) -> SubjectResult {
        Ok(self.db().ok_or_else(|| SubjectError::failed("only `levelled` takes `sync`"))?.sync()?)
    }

    fn close(self) -> SubjectResult {
        Ok(match self.form {
            Form::Parts(manager) => manager.close(),
            Form::Db(db) => db.close(),
        }?)
    }

    fn kill(self) {
        match &self.disk {
            Some((disk, Durability::Sync)) => disk.lose_power(),
            Some((disk, _)) => disk.kill(),
            None => {}
        }
    }
}

impl Txn<'_> {
    pub(crate) fn read(&self, key: &[u8]) -> cobbledb::Result<Option<Value>> {
        match (&self.inner, &self.ours.form) {
            (_, Form::Db(db)) if self.is_single => db.get(key),
            (Inner::Parts(txn), _) => txn.read(key),
            (Inner::Db(txn), _) => txn.get(key),
        }
    }

    fn range(&self, range: KeyRange) -> Scan<'_> {
        match &self.inner {
            Inner::Parts(txn) => txn.scan(range),
            Inner::Db(txn) => txn.range(range),
        }
    }

    fn update(&mut self, key: &[u8], effect: Effect) -> SubjectResult {
        Ok(match (&mut self.inner, effect) {
            (_, effect) if self.is_single => return self.ours.apply(key, effect),
            (Inner::Parts(txn), effect) => txn.update(key, effect),
            (Inner::Db(txn), Effect::Assign(Some(value))) => txn.put(key, value),
            (Inner::Db(txn), Effect::Assign(None)) => txn.delete(key),
            (Inner::Db(txn), Effect::Incr(by)) => txn.incr(key, by),
        }?)
    }
}

impl EngineTxn for Txn<'_> {
    fn get(&self, _: u64, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(self.read(key)?)
    }

    fn commit(self: Box<Self>) -> SubjectResult {
        self.ours.committed(match self.inner {
            Inner::Parts(txn) => txn.commit(),
            Inner::Db(txn) => txn.commit(),
        })
    }

    fn put(&mut self, _: u64, key: &[u8], value: &Value) -> SubjectResult {
        self.update(key, Effect::assign(value.clone()))
    }

    fn delete(&mut self, _: u64, key: &[u8]) -> SubjectResult {
        self.update(key, Effect::DELETE)
    }

    fn incr(&mut self, _: u64, key: &[u8], by: i64) -> SubjectResult {
        self.update(key, Effect::Incr(by))
    }

    fn scan(&self, _: u64, range: &KeyRange, reverse: bool) -> SubjectResult<Vec<(Key, Value)>> {
        entries(self.range(range.clone()), reverse)
    }

    fn prefix_scan(
        &self,
        _: u64,
        prefix: &[u8],
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        let scan = match &self.inner {
            Inner::Parts(txn) => txn.scan(KeyRange::prefix(prefix)),
            Inner::Db(txn) => txn.prefix(prefix),
        };
        entries(scan, reverse)
    }

    fn cursor(&self, _: u64, range: &KeyRange) -> SubjectResult<Box<dyn EngineCursor + '_>> {
        let cursor =
            if let Inner::Db(txn) = &self.inner { Some(txn.cursor(range.clone())) } else { None };
        Ok(Box::new(Moves { scan: self.range(range.clone()), cursor }))
    }
}

/// Only its first move shows which of the two is meant. Neither reads anything before that.
struct Moves<'a> {
    scan: Scan<'a>,
    cursor: Option<Cursor<'a>>,
}

impl EngineCursor for Moves<'_> {
    fn go(&mut self, way: &Way) -> SubjectResult<Option<(Key, Value)>> {
        let entry = match (way, &mut self.cursor) {
            (Way::Front, _) => return Ok(self.scan.next().transpose()?),
            (Way::Back, _) => return Ok(self.scan.next_back().transpose()?),
            (Way::First, Some(cursor)) => cursor.first(),
            (Way::Last, Some(cursor)) => cursor.last(),
            (Way::Next, Some(cursor)) => cursor.next(),
            (Way::Prev, Some(cursor)) => cursor.prev(),
            (Way::Seek(key), Some(cursor)) => cursor.seek(key),
            _ => return Err(SubjectError::failed("only `levelled` has cursors")),
        }?;
        Ok(entry.map(|(key, value)| (key.to_vec(), value.into())))
    }
}

fn entries(scan: Scan<'_>, reverse: bool) -> SubjectResult<Vec<(Key, Value)>> {
    Ok(if reverse { scan.rev().collect::<Result<_, _>>() } else { scan.collect() }?)
}

fn refusal(error: cobbledb::Error) -> SubjectError {
    match error {
        cobbledb::Error::Conflict => SubjectError::Conflict,
        cobbledb::Error::SnapshotTooOld { .. } => SubjectError::SnapshotTooOld,
        error => error.into(),
    }
}
