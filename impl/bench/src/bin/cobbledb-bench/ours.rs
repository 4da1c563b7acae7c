//! Our engines: the database through its public face, and the basic stores under a manager.

use std::{hint::black_box, path::Path};

use anyhow::{Result, bail};
use cobbledb::{
    Db, Error, Isolation, Options, Scan, Timestamp, Value,
    store::{Effect, Journal, KeyRange, Map, PersistentJournal, PersistentMap, Store, WalMemtable},
    txn::{Coordinator, Manager},
};
use cobbledb_bench::{
    self as bench, Client, Engine, EngineName, Job, Outcome, Plan, Settings, Transaction, name_of,
    on_threads,
};

use crate::http;

pub(crate) fn open(job: &Job, dir: &Path) -> Result<Box<dyn Engine>> {
    let (file, durability) = (dir.join("store"), durability(&job.settings));
    let isolation = match job.isolation() {
        bench::Isolation::Causal => Isolation::Causal,
        bench::Isolation::Snapshot => Isolation::Snapshot,
        bench::Isolation::Serializable => Isolation::Serializable,
    };
    let store: Box<dyn Store> = match job.engine {
        EngineName::Levelled => {
            let db = Db::open_with(dir, options(&job.settings).retention(job.retention()))?;
            return Ok(Box::new(Database { db, isolation }));
        }
        EngineName::Http | EngineName::HttpInteractive => return http::open(job, dir),
        EngineName::Map => Box::new(Map::new()),
        EngineName::Journal => Box::new(Journal::new()),
        EngineName::PersistentMap => Box::new(PersistentMap::create(file)?),
        EngineName::PersistentJournal => Box::new(PersistentJournal::create(file, durability)?),
        EngineName::WalMemtable => Box::new(WalMemtable::create(file, durability)?),
        peer => bail!("{} is not in this program", name_of(&peer)),
    };
    Ok(Box::new(Basic { manager: Manager::with_retention(store, job.retention()), isolation }))
}

pub(crate) fn options(settings: &Settings) -> Options {
    Options::new()
        .durability(durability(settings))
        .cache_bytes(settings.cache_bytes())
        .memtable_bytes(settings.memtable_bytes())
}

fn durability(settings: &Settings) -> cobbledb::Durability {
    match settings.durability {
        bench::Durability::Sync => cobbledb::Durability::Sync,
        bench::Durability::Buffered => cobbledb::Durability::Buffered,
    }
}

struct Database {
    db: Db,
    isolation: Isolation,
}

impl Engine for Database {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        let Self { db, isolation } = self;
        let transact = |plan: &mut Plan| {
            let mut txn = DatabaseTxn(match plan.age() {
                0 => db.begin_with(*isolation)?,
                age => {
                    begin_older(|| db.begin_at(back(db.snapshot()?.timestamp(), age), *isolation))?
                }
            });
            plan.apply(&mut txn)?;
            outcome(txn.0.commit())
        };
        on_threads(clients, || Ok(transact))
    }

    fn has_older_snapshots(&self) -> bool {
        true
    }
}

struct DatabaseTxn(cobbledb::Transaction);

impl Transaction for DatabaseTxn {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(black_box(self.0.get(key)?).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.0.put(key, value)?)
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        let (mut cursor, mut count) = (self.0.cursor(from..), 0);
        while count < limit && black_box(cursor.next()?).is_some() {
            count += 1;
        }
        Ok(count)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        Ok(self.0.get_counter(key)?)
    }

    fn put_counter(&mut self, key: &[u8], counter: i64) -> Result<()> {
        Ok(self.0.put(key, counter)?)
    }

    fn increment(&mut self, key: &[u8]) -> Result<()> {
        Ok(self.0.incr(key, 1)?)
    }
}

struct Basic {
    manager: Manager<Box<dyn Store>>,
    isolation: Isolation,
}

impl Engine for Basic {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        let Self { manager, isolation } = self;
        let transact = |plan: &mut Plan| {
            let mut txn = BasicTxn(match plan.age() {
                0 => manager.begin(*isolation)?,
                age => begin_older(|| {
                    manager.begin_at(back(manager.kept().newest(), age), *isolation)
                })?,
            });
            plan.apply(&mut txn)?;
            outcome(txn.0.commit())
        };
        on_threads(clients, || Ok(transact))
    }

    fn has_older_snapshots(&self) -> bool {
        true
    }
}

struct BasicTxn(Coordinator<Box<dyn Store>>);

impl Transaction for BasicTxn {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(black_box(self.0.read(key)?).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.0.update(key, Effect::assign(value))?)
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        count(self.0.scan(KeyRange { from: Some(from.to_vec()), to: None }), limit)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        Ok(self.0.read(key)?.as_ref().and_then(Value::as_counter))
    }

    fn put_counter(&mut self, key: &[u8], counter: i64) -> Result<()> {
        Ok(self.0.update(key, Effect::assign(counter))?)
    }

    fn increment(&mut self, key: &[u8]) -> Result<()> {
        Ok(self.0.update(key, Effect::Incr(1))?)
    }
}

fn back(newest: Timestamp, commits: u64) -> Timestamp {
    Timestamp(newest.0 - commits)
}

/// Other clients may commit between the choice of a snapshot and its use, and so push it out of the
/// retention. Then it is chosen again.
fn begin_older<T>(begin: impl Fn() -> Result<T, Error>) -> Result<T, Error> {
    loop {
        match begin() {
            Err(Error::SnapshotTooOld { .. }) => {}
            begun => return begun,
        }
    }
}

fn count(mut scan: Scan<'_>, limit: usize) -> Result<usize> {
    Ok(scan.by_ref().take(limit).try_fold(0, |count, entry| black_box(entry).map(|_| count + 1))?)
}

fn outcome<T>(commit: Result<T, Error>) -> Result<Outcome> {
    match commit {
        Ok(_) => Ok(Outcome::Committed),
        Err(Error::Conflict) => Ok(Outcome::Aborted),
        Err(error) => Err(error.into()),
    }
}
