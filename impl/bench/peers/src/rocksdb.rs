//! RocksDB, with optimistic transactions.
//!
//! A commit writes the log with one `write`, and with `sync` calls `fdatasync` once for its group.

use std::{hint::black_box, path::Path, thread};

use anyhow::{Result, ensure};
use cobbledb_bench::{
    Client, Durability, Engine, Isolation, Job, Outcome, Plan, Settings, Transaction, counter_from,
    on_threads,
};
use rocksdb::{
    BlockBasedOptions, Cache, DBAccess, DBCompressionType, DBPinnableSlice,
    DBRawIteratorWithThreadMode, ErrorKind, OptimisticTransactionDB as Db,
    OptimisticTransactionOptions, Options, ReadOptions, SnapshotWithThreadMode, WriteOptions,
};

use crate::{BLOCK_BYTES, BLOOM_BITS};

pub(crate) fn open(job: &Job, dir: &Path) -> Result<Box<dyn Engine>> {
    ensure!(job.isolation() != Isolation::Serializable, "RocksDB has no serializable level");
    let merges = !job.settings.no_merge_operator;
    let mut writes = WriteOptions::default();
    writes.set_sync(job.settings.durability == Durability::Sync);
    let mut begin = OptimisticTransactionOptions::default();
    begin.set_snapshot(true);
    // Increments that read and write would be lost without validation.
    let validates = job.isolation() != Isolation::Causal || !merges;
    let db = Db::open(&options(&job.settings)?, dir)?;
    Ok(Box::new(RocksDb { db, writes, begin, merges, validates }))
}

fn options(settings: &Settings) -> Result<Options> {
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(&Cache::new_hyper_clock_cache(settings.cache_bytes(), 0));
    tables.set_block_size(BLOCK_BYTES);
    tables.set_bloom_filter(BLOOM_BITS.into(), false);

    // Its own adding operator, which is cheaper than one that calls back into Rust.
    let mut options = Options::default().get_options_from_string("merge_operator=uint64add")?;
    options.create_if_missing(true);
    options.set_block_based_table_factory(&tables);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_max_background_jobs(thread::available_parallelism()?.get().max(2) as i32);
    options.set_write_buffer_size(settings.memtable_bytes());
    options.set_memtable_whole_key_filtering(true);
    options.set_memtable_prefix_bloom_ratio(0.02);
    // By default it keeps two flushed memtables to validate against. Short transactions need none,
    // and they would count against its memory.
    options.set_max_write_buffer_size_to_maintain(1 << 20);
    options.set_max_successive_merges(settings.max_successive_merges);
    if settings.durability == Durability::Sync {
        // Overwriting an old log makes a sync cheaper.
        options.set_recycle_log_file_num(2);
    }
    Ok(options)
}

struct RocksDb {
    db: Db,
    writes: WriteOptions,
    begin: OptimisticTransactionOptions,
    merges: bool,
    validates: bool,
}

impl Engine for RocksDb {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        on_threads(clients, || {
            let mut reads = ReadOptions::default();
            Ok(move |plan: &mut Plan| self.transact(plan, &mut reads))
        })
    }
}

impl RocksDb {
    fn transact(&self, plan: &mut Plan, reads: &mut ReadOptions) -> Result<Outcome> {
        if !plan.writes() {
            let snapshot = self.db.snapshot();
            reads.set_snapshot(&snapshot);
            plan.apply(&mut Reader { db: &self.db, snapshot: &snapshot, reads })?;
            return Ok(Outcome::Committed);
        }
        let txn = self.db.transaction_opt(&self.writes, &self.begin);
        {
            // A transaction's snapshot decides its conflicts, but reads use it only if told to.
            let snapshot = txn.snapshot();
            reads.set_snapshot(&snapshot);
            plan.apply(&mut Writer { txn: &txn, snapshot: &snapshot, reads, merges: self.merges })?;
        }
        let committed = if self.validates {
            txn.commit()
        } else {
            self.db.write_opt(txn.get_writebatch(), &self.writes)
        };
        match committed {
            Ok(()) => Ok(Outcome::Committed),
            // `TryAgain` says that the memtables no longer reach back to the snapshot.
            Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::TryAgain) => {
                Ok(Outcome::Aborted)
            }
            Err(error) => Err(error.into()),
        }
    }
}

struct Reader<'a> {
    db: &'a Db,
    snapshot: &'a SnapshotWithThreadMode<'a, Db>,
    reads: &'a ReadOptions,
}

impl Transaction for Reader<'_> {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(self.db.get_pinned_opt(key, self.reads)?.is_some())
    }

    fn put(&mut self, _: &[u8], _: &[u8]) -> Result<()> {
        unreachable!("the plan only reads")
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        count(self.snapshot.raw_iterator(), from, limit)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        counter(self.db.get_pinned_opt(key, self.reads)?)
    }
}

struct Writer<'a, 'db> {
    txn: &'a rocksdb::Transaction<'db, Db>,
    snapshot: &'a SnapshotWithThreadMode<'a, rocksdb::Transaction<'db, Db>>,
    reads: &'a ReadOptions,
    merges: bool,
}

impl Transaction for Writer<'_, '_> {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(self.txn.get_pinned_opt(key, self.reads)?.is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.txn.put(key, value)?)
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        count(self.snapshot.raw_iterator(), from, limit)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        counter(self.txn.get_pinned_opt(key, self.reads)?)
    }

    fn increment(&mut self, key: &[u8]) -> Result<()> {
        if self.merges {
            return Ok(self.txn.merge(key, 1u64.to_le_bytes())?);
        }
        let counter = self.get_counter(key)?.unwrap_or(0);
        self.put_counter(key, counter + 1)
    }
}

fn counter(value: Option<DBPinnableSlice<'_>>) -> Result<Option<i64>> {
    value.as_deref().map(counter_from).transpose()
}

fn count<D: DBAccess>(
    mut entries: DBRawIteratorWithThreadMode<'_, D>,
    from: &[u8],
    limit: usize,
) -> Result<usize> {
    entries.seek(from);
    let mut count = 0;
    while black_box(entries.item()).is_some() {
        count += 1;
        if count == limit {
            break;
        }
        entries.next();
    }
    entries.status()?;
    Ok(count)
}
