//! LMDB through heed: a copy-on-write B-tree in a mapped file, with one writer at a time. It is
//! serializable.
//!
//! It writes through the map. With `buffered` it makes no system call at all, and a power loss can
//! then corrupt it.

use std::{hint::black_box, ops::Bound, path::Path};

use anyhow::Result;
use cobbledb_bench::{
    Client, Durability, Engine, Job, Outcome, Plan, Transaction, counter_from, on_threads,
};
use heed::{Env, EnvFlags, EnvOpenOptions, RoTxn, RwTxn, types::Bytes};

type Table = heed::Database<Bytes, Bytes>;

/// Only address space: the file is sparse.
const MAP_BYTES: usize = 64 << 30;

pub(crate) fn open(job: &Job, dir: &Path) -> Result<Box<dyn Engine>> {
    let flags = match job.settings.durability {
        Durability::Sync => EnvFlags::WRITE_MAP,
        Durability::Buffered => EnvFlags::WRITE_MAP | EnvFlags::NO_SYNC,
    };
    // SAFETY: the directory is new, and nothing else opens or changes its files.
    let env = unsafe { EnvOpenOptions::new().map_size(MAP_BYTES).flags(flags).open(dir) }?;
    let mut txn = env.write_txn()?;
    let table = env.create_database(&mut txn, None)?;
    txn.commit()?;
    Ok(Box::new(Lmdb { env, table }))
}

struct Lmdb {
    env: Env,
    table: Table,
}

impl Engine for Lmdb {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        let transact = |plan: &mut Plan| {
            if plan.writes() {
                let mut txn = self.env.write_txn()?;
                plan.apply(&mut Writer(self.table, &mut txn))?;
                txn.commit()?;
            } else {
                plan.apply(&mut Reader(self.table, &*self.env.read_txn()?))?;
            }
            Ok(Outcome::Committed)
        };
        on_threads(clients, || Ok(transact))
    }
}

struct Reader<'a, 'e>(Table, &'a RoTxn<'e>);
struct Writer<'a, 'e>(Table, &'a mut RwTxn<'e>);

impl Transaction for Reader<'_, '_> {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(black_box(self.0.get(self.1, key)?).is_some())
    }

    fn put(&mut self, _: &[u8], _: &[u8]) -> Result<()> {
        unreachable!("the plan only reads")
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        let range = (Bound::Included(from), Bound::Unbounded);
        let mut entries = self.0.range(self.1, &range)?.take(limit);
        Ok(entries.try_fold(0, |count, entry| black_box(entry).map(|_| count + 1))?)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        self.0.get(self.1, key)?.map(counter_from).transpose()
    }
}

impl Transaction for Writer<'_, '_> {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Reader(self.0, self.1).get(key)
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.0.put(self.1, key, value)?)
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        Reader(self.0, self.1).scan(from, limit)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        Reader(self.0, self.1).get_counter(key)
    }
}
