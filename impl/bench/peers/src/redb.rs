//! redb, a copy-on-write B-tree with one writer at a time. It is serializable.
//!
//! With `sync` a commit writes its pages and calls `fdatasync` once. It has nothing like `buffered`,
//! so it gets `Durability::None`, which is weaker: a commit may stay in the process's memory.

use std::{hint::black_box, path::Path};

use anyhow::Result;
use cobbledb_bench::{
    Client, Durability, Engine, Job, Outcome, Plan, Transaction, counter_from, on_threads,
};
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, Table, TableDefinition};

type Bytes = &'static [u8];

const TABLE: TableDefinition<Bytes, Bytes> = TableDefinition::new("bench");

pub(crate) fn open(job: &Job, dir: &Path) -> Result<Box<dyn Engine>> {
    // It has no memtables, so its cache gets the memory of the others' two.
    let cache_bytes = job.settings.cache_bytes() + 2 * job.settings.memtable_bytes();
    let db = Database::builder().set_cache_size(cache_bytes).create(dir.join("bench.redb"))?;
    let txn = db.begin_write()?;
    txn.open_table(TABLE)?;
    txn.commit()?;
    let durability = match job.settings.durability {
        Durability::Sync => redb::Durability::Immediate,
        Durability::Buffered => redb::Durability::None,
    };
    Ok(Box::new(Redb { db, durability }))
}

struct Redb {
    db: Database,
    durability: redb::Durability,
}

impl Engine for Redb {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        let transact = |plan: &mut Plan| {
            if plan.writes() {
                let mut txn = self.db.begin_write()?;
                txn.set_durability(self.durability)?;
                plan.apply(&mut Txn(txn.open_table(TABLE)?))?;
                txn.commit()?;
            } else {
                plan.apply(&mut Txn(self.db.begin_read()?.open_table(TABLE)?))?;
            }
            Ok(Outcome::Committed)
        };
        on_threads(clients, || Ok(transact))
    }
}

struct Txn<T>(T);

trait Put: ReadableTable<Bytes, Bytes> {
    fn put(&mut self, _key: &[u8], _value: &[u8]) -> Result<()> {
        unreachable!("the plan only reads")
    }
}

impl Put for ReadOnlyTable<Bytes, Bytes> {}

impl Put for Table<'_, Bytes, Bytes> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.insert(key, value)?;
        Ok(())
    }
}

impl<T: Put> Transaction for Txn<T> {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(black_box(self.0.get(key)?).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.0.put(key, value)
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        let mut entries = self.0.range(from..)?.take(limit);
        Ok(entries.try_fold(0, |count, entry| black_box(entry).map(|_| count + 1))?)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        self.0.get(key)?.map(|value| counter_from(value.value())).transpose()
    }
}
