//! The [`Subject`] over CobbleDB's transactions.

use std::collections::HashMap;

use cobbledb::store::{Durability, Store};
use cobbledb::txn::{Coordinator, Manager};
use cobbledb::{Db, Scan, Timestamp, Transaction};
use cobbledb_spec::{Effect, Isolation, Key, KeyRange, Value};

use crate::disk::Disk;
use crate::protocol::{Begin, SubjectError, SubjectResult};
use crate::subject::Subject;

pub(super) enum Engine {
    /// Any store under a manager.
    Parts(Manager<Box<dyn Store>>),
    /// The levelled store, through the interface that programs use.
    Db(Db),
}

pub(crate) enum Txn {
    Parts(Coordinator<Box<dyn Store>>),
    Db(Transaction),
}

pub(crate) struct Ours {
    engine: Engine,
    level: Isolation,
    /// The snapshot of each transaction since the store was opened.
    snapshots: HashMap<u64, Timestamp>,
    disk: Option<(Disk, Durability)>,
    /// Whether a commit has failed with an unknown outcome, which a reply has no way to say.
    is_in_doubt: bool,
}

impl Ours {
    pub(super) fn new(engine: Engine, level: Isolation) -> Self {
        Self { engine, level, snapshots: HashMap::new(), disk: None, is_in_doubt: false }
    }

    /// The database, if that is what it is.
    pub(crate) fn db(&self) -> Option<Db> {
        if let Engine::Db(db) = &self.engine { Some(db.clone()) } else { None }
    }

    /// Names the simulated disk that it is on, so that it can be killed.
    pub(super) fn on(self, disk: Disk, durability: Durability) -> Self {
        Self { disk: Some((disk, durability)), ..self }
    }

    pub(crate) fn take_doubt(&mut self) -> bool {
        std::mem::take(&mut self.is_in_doubt)
    }

    pub(crate) fn start(
        &self,
        level: Option<Isolation>,
        at: Option<Timestamp>,
    ) -> cobbledb::Result<Txn> {
        let level = level.unwrap_or(self.level);
        match (&self.engine, at) {
            (Engine::Parts(manager), None) => manager.begin(level).map(Txn::Parts),
            (Engine::Parts(manager), Some(st)) => manager.begin_at(st, level).map(Txn::Parts),
            (Engine::Db(db), None) => db.begin_with(level).map(Txn::Db),
            (Engine::Db(db), Some(st)) => db.begin_at(st, level).map(Txn::Db),
        }
    }

    pub(crate) fn read_all(&self) -> cobbledb::Result<Vec<(Key, Value)>> {
        self.start(None, None)?.scan(KeyRange::default()).collect()
    }
}

impl Txn {
    pub(crate) fn get(&mut self, key: &[u8]) -> cobbledb::Result<Option<Value>> {
        match self {
            Self::Parts(txn) => txn.read(key),
            Self::Db(txn) => txn.get(key),
        }
    }

    fn scan(&mut self, range: KeyRange) -> Scan<'_> {
        match self {
            Self::Parts(txn) => txn.scan(range),
            Self::Db(txn) => txn.range(range),
        }
    }
}

impl Subject for Ours {
    type Txn = Txn;

    fn begin(&mut self, begin: Begin) -> SubjectResult<Txn> {
        let old = begin.snapshot_of.map(|of| self.snapshots.get(&of).copied());
        let old = old.map(|known| known.ok_or(SubjectError::SnapshotTooOld)).transpose()?;
        let txn = self.start(begin.isolation, old).map_err(refusal)?;
        let st = match &txn {
            Txn::Parts(txn) => txn.snapshot(),
            Txn::Db(txn) => txn.timestamp(),
        };
        self.snapshots.insert(begin.txn, st);
        Ok(txn)
    }

    fn get(&mut self, txn: &mut Txn, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(txn.get(key)?)
    }

    fn put(&mut self, txn: &mut Txn, key: &[u8], value: &Value) -> SubjectResult {
        Ok(match txn {
            Txn::Parts(txn) => txn.update(key, Effect::assign(value.clone())),
            Txn::Db(txn) => txn.put(key, value.clone()),
        }?)
    }

    fn delete(&mut self, txn: &mut Txn, key: &[u8]) -> SubjectResult {
        Ok(match txn {
            Txn::Parts(txn) => txn.update(key, Effect::DELETE),
            Txn::Db(txn) => txn.delete(key),
        }?)
    }

    fn incr(&mut self, txn: &mut Txn, key: &[u8], by: i64) -> SubjectResult {
        Ok(match txn {
            Txn::Parts(txn) => txn.update(key, Effect::Incr(by)),
            Txn::Db(txn) => txn.incr(key, by),
        }?)
    }

    fn scan(
        &mut self,
        txn: &mut Txn,
        range: &KeyRange,
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        let scan = txn.scan(range.clone());
        Ok(if reverse { scan.rev().collect::<Result<_, _>>() } else { scan.collect() }?)
    }

    fn commit(&mut self, txn: Txn) -> SubjectResult {
        let committed = match txn {
            Txn::Parts(txn) => txn.commit(),
            Txn::Db(txn) => txn.commit(),
        };
        self.is_in_doubt = matches!(committed, Err(cobbledb::Error::OutcomeUnknown(_)));
        committed.map(drop).map_err(refusal)
    }

    fn flush(&mut self) -> SubjectResult {
        Ok(match &self.engine {
            Engine::Parts(manager) => manager.flush(),
            Engine::Db(db) => db.flush(),
        }?)
    }

    fn compact(&mut self) -> SubjectResult {
        Ok(match &self.engine {
            Engine::Parts(manager) => manager.compact(),
            Engine::Db(db) => db.compact(),
        }?)
    }

    fn sync(&mut self) -> SubjectResult {
        Ok(self.db().ok_or_else(|| SubjectError::failed("only `levelled` takes `sync`"))?.sync()?)
    }

    fn close(self) -> SubjectResult {
        Ok(match self.engine {
            Engine::Parts(manager) => manager.close(),
            Engine::Db(db) => db.close(),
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

fn refusal(error: cobbledb::Error) -> SubjectError {
    match error {
        cobbledb::Error::Conflict => SubjectError::Conflict,
        cobbledb::Error::SnapshotTooOld { .. } => SubjectError::SnapshotTooOld,
        error => error.into(),
    }
}
