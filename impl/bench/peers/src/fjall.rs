//! fjall, in both of its transaction modes. Both are serializable.
//!
//! A commit empties the journal's buffer with one `write`, and with `sync` calls `fdatasync` under
//! the journal's lock, so commits share no sync.

use std::{hint::black_box, path::Path};

use anyhow::Result;
use cobbledb_bench::{
    Client, Durability, Engine, Job, Outcome, Plan, Settings, Transaction, counter_from, on_threads,
};
use fjall::{
    CompressionType, Keyspace, KeyspaceCreateOptions, OptimisticTxDatabase, OptimisticWriteTx,
    PersistMode, Readable, SingleWriterTxDatabase, SingleWriterTxKeyspace, SingleWriterWriteTx,
    Snapshot,
    config::{
        BlockSizePolicy, BloomConstructionPolicy, CompressionPolicy, FilterPolicy,
        FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
    },
};

use crate::{BLOCK_BYTES, BLOOM_BITS};

pub(crate) fn open_single_writer(job: &Job, dir: &Path) -> Result<Box<dyn Engine>> {
    let settings = &job.settings;
    let db =
        SingleWriterTxDatabase::builder(dir).cache_size(settings.cache_bytes() as u64).open()?;
    let keyspace = db.keyspace("bench", || options(settings))?;
    Ok(Box::new(SingleWriter { keyspace, db, persist: persist_mode(settings) }))
}

pub(crate) fn open_optimistic(job: &Job, dir: &Path) -> Result<Box<dyn Engine>> {
    let settings = &job.settings;
    let db = OptimisticTxDatabase::builder(dir).cache_size(settings.cache_bytes() as u64).open()?;
    let keyspace = db.keyspace("bench", || options(settings))?.inner().clone();
    Ok(Box::new(Optimistic { keyspace, db, persist: persist_mode(settings) }))
}

fn options(settings: &Settings) -> KeyspaceCreateOptions {
    let bloom = FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(BLOOM_BITS.into()));
    KeyspaceCreateOptions::default()
        .max_memtable_size(settings.memtable_bytes() as u64)
        .data_block_size_policy(BlockSizePolicy::all(BLOCK_BYTES as u32))
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
        .filter_policy(FilterPolicy::all(bloom))
        // Indexes and filters stay in memory beside the cache, as ours and RocksDB's do.
        .index_block_partitioning_policy(PartitioningPolicy::all(false))
        .filter_block_partitioning_policy(PartitioningPolicy::all(false))
        .index_block_pinning_policy(PinningPolicy::all(true))
        .filter_block_pinning_policy(PinningPolicy::all(true))
}

fn persist_mode(settings: &Settings) -> PersistMode {
    match settings.durability {
        Durability::Sync => PersistMode::SyncData,
        Durability::Buffered => PersistMode::Buffer,
    }
}

struct SingleWriter {
    keyspace: SingleWriterTxKeyspace,
    db: SingleWriterTxDatabase,
    persist: PersistMode,
}

impl Engine for SingleWriter {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        let transact = |plan: &mut Plan| {
            if plan.writes() {
                let mut txn =
                    Txn(self.db.write_tx().durability(Some(self.persist)), &self.keyspace);
                plan.apply(&mut txn)?;
                txn.0.commit()?;
            } else {
                plan.apply(&mut Txn(self.db.read_tx(), self.keyspace.inner()))?;
            }
            Ok(Outcome::Committed)
        };
        on_threads(clients, || Ok(transact))
    }
}

struct Optimistic {
    keyspace: Keyspace,
    db: OptimisticTxDatabase,
    persist: PersistMode,
}

impl Engine for Optimistic {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        let transact = |plan: &mut Plan| {
            if !plan.writes() {
                plan.apply(&mut Txn(self.db.read_tx(), &self.keyspace))?;
                return Ok(Outcome::Committed);
            }
            let mut txn = Txn(self.db.write_tx()?.durability(Some(self.persist)), &self.keyspace);
            plan.apply(&mut txn)?;
            Ok(txn.0.commit()?.map_or(Outcome::Aborted, |()| Outcome::Committed))
        };
        on_threads(clients, || Ok(transact))
    }
}

/// Any of fjall's transactions, with the keyspace in the form that it takes.
struct Txn<'a, T: Insert>(T, &'a T::Keyspace);

/// They share [`Readable`], but no trait for writing.
trait Insert: Readable {
    type Keyspace;

    fn insert(&mut self, keyspace: &Self::Keyspace, key: &[u8], value: &[u8]);
}

impl Insert for Snapshot {
    type Keyspace = Keyspace;

    fn insert(&mut self, _: &Keyspace, _: &[u8], _: &[u8]) {
        unreachable!("the plan only reads")
    }
}

impl Insert for SingleWriterWriteTx<'_> {
    type Keyspace = SingleWriterTxKeyspace;

    fn insert(&mut self, keyspace: &SingleWriterTxKeyspace, key: &[u8], value: &[u8]) {
        Self::insert(self, keyspace, key, value);
    }
}

impl Insert for OptimisticWriteTx {
    type Keyspace = Keyspace;

    fn insert(&mut self, keyspace: &Keyspace, key: &[u8], value: &[u8]) {
        Self::insert(self, keyspace, key, value);
    }
}

impl<'a, T: Insert> Transaction for Txn<'a, T>
where
    &'a T::Keyspace: AsRef<Keyspace>,
{
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(black_box(self.0.get(self.1, key)?).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.0.insert(self.1, key, value);
        Ok(())
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        let mut entries = self.0.range(self.1, from..).take(limit);
        Ok(entries.try_fold(0, |count, entry| black_box(entry.into_inner()).map(|_| count + 1))?)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        self.0.get(self.1, key)?.as_deref().map(counter_from).transpose()
    }
}
