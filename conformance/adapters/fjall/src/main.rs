//! fjall's optimistic transactions as a subject. Each commit is synced, unless `--no-sync` is given.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::{env, io, path::Path, thread, time::Duration};

use cobbledb_conformance::{
    Begin, Engine, EngineCursor, EngineTxn, Feature, Hello, Isolation, Key, KeyRange, SubjectError,
    SubjectResult, Value, Way, serve_engine,
};
use fjall::config::{BlockSizePolicy, HashRatioPolicy, PartitioningPolicy, RestartIntervalPolicy};
use fjall::{
    Guard, Iter, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, OptimisticTxDatabase,
    OptimisticWriteTx, PersistMode, Readable, compaction::Leveled,
};

type Entry = (Key, Value);

fn main() -> io::Result<()> {
    use Feature::*;
    let durability = match env::args().nth(1).as_deref() {
        None => PersistMode::SyncAll,
        Some("--no-sync") => PersistMode::Buffer,
        _ => return Err(io::Error::other("the only option is --no-sync")),
    };
    let syncs = matches!(durability, PersistMode::SyncAll);
    let power = if syncs { SurvivesPowerLoss } else { PrefixAfterPowerLoss };
    let hello = Hello::new(concat!("fjall ", env!("CARGO_PKG_VERSION")), Isolation::Serializable)
        .with([Binary, Delete, Scan, ReverseScan, PrefixScan, Iterators, Keyspaces])
        .with([Flush, Compact, Sync, power, SurvivesIoErrors]);
    serve_engine(hello, move |dir, seed| Fjall::open(dir, seed, durability))
}

struct Fjall {
    spaces: BTreeMap<u64, Keyspace>,
    db: OptimisticTxDatabase,
    seed: u64,
    durability: PersistMode,
}

impl Fjall {
    fn open(dir: &Path, seed: u64, durability: PersistMode) -> SubjectResult<Self> {
        let db = OptimisticTxDatabase::builder(dir).worker_threads(1).open()?;
        let mut fjall = Self { spaces: BTreeMap::new(), db, seed, durability };
        fjall.create_space(0)?;
        for name in fjall.db.list_keyspace_names() {
            fjall.create_space(name.parse()?)?;
        }
        Ok(fjall)
    }
}

/// Settings so small that a few commits reach the deep levels.
fn options(seed: u64) -> KeyspaceCreateOptions {
    let mut rng = fastrand::Rng::with_seed(seed);
    let levels = Leveled::default()
        .with_l0_threshold([2, 4, 8][rng.usize(..3)])
        .with_table_target_size(1 << rng.u32(12..20))
        .with_level_ratio_policy(vec![2.0]);
    let blobs = KvSeparationOptions::default()
        .separation_threshold(1 << rng.u32(0..10))
        .file_target_size(1 << rng.u32(14..20));
    KeyspaceCreateOptions::default()
        .compaction_strategy(std::sync::Arc::new(levels))
        .max_memtable_size(1 << rng.u32(10..24))
        .data_block_size_policy(BlockSizePolicy::all(1024))
        .data_block_restart_interval_policy(RestartIntervalPolicy::all(rng.u8(1..=16)))
        .data_block_hash_ratio_policy(HashRatioPolicy::all(f32::from(rng.u8(..2))))
        .index_block_partitioning_policy(PartitioningPolicy::all(rng.bool()))
        .filter_block_partitioning_policy(PartitioningPolicy::all(rng.bool()))
        .with_kv_separation((rng.u8(..4) == 0).then_some(blobs))
}

impl Engine for Fjall {
    fn begin(&self, _: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        let txn = self.db.write_tx()?.durability(Some(self.durability));
        Ok(Box::new(Txn { txn, spaces: &self.spaces }))
    }

    fn create_space(&mut self, space: u64) -> SubjectResult {
        let keyspace = self.db.keyspace(&space.to_string(), || options(self.seed ^ space))?;
        self.spaces.insert(space, keyspace.inner().clone());
        Ok(())
    }

    fn drop_space(&mut self, space: u64) -> SubjectResult {
        Ok(self.db.inner().delete_keyspace(self.spaces.remove(&space).expect("it exists"))?)
    }

    fn flush(&self, space: u64) -> SubjectResult {
        // This is `rotate_memtable_and_wait`, without its naps of 10 ms.
        self.spaces[&space].rotate_memtable()?;
        while self.spaces[&space].sealed_memtable_count() > 0 {
            // This fails once a flush has.
            self.db.persist(PersistMode::Buffer)?;
            thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    fn compact(&self, space: u64) -> SubjectResult {
        Ok(self.spaces[&space].major_compact()?)
    }

    fn sync(&self) -> SubjectResult {
        Ok(self.db.persist(PersistMode::SyncAll)?)
    }
}

struct Txn<'db> {
    txn: OptimisticWriteTx,
    spaces: &'db BTreeMap<u64, Keyspace>,
}

impl Txn<'_> {
    fn range(&self, space: u64, KeyRange { from, to }: &KeyRange) -> Iter {
        let from = from.as_deref().map_or(Unbounded, Included);
        let to = to.as_deref().map_or(Unbounded, Excluded);
        self.txn.range::<&[u8], _>(&self.spaces[&space], (from, to))
    }
}

impl EngineTxn for Txn<'_> {
    fn get(&self, space: u64, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(self.txn.get(&self.spaces[&space], key)?.map(|value| Value::from(&*value)))
    }

    fn put(&mut self, space: u64, key: &[u8], value: &Value) -> SubjectResult {
        self.txn.insert(&self.spaces[&space], key, value.as_bytes().expect("counters need `incr`"));
        Ok(())
    }

    fn delete(&mut self, space: u64, key: &[u8]) -> SubjectResult {
        self.txn.remove(&self.spaces[&space], key);
        Ok(())
    }

    fn scan(&self, space: u64, range: &KeyRange, reverse: bool) -> SubjectResult<Vec<Entry>> {
        entries(self.range(space, range), reverse)
    }

    fn prefix_scan(&self, space: u64, prefix: &[u8], reverse: bool) -> SubjectResult<Vec<Entry>> {
        entries(self.txn.prefix(&self.spaces[&space], prefix), reverse)
    }

    fn cursor(&self, space: u64, range: &KeyRange) -> SubjectResult<Box<dyn EngineCursor + '_>> {
        Ok(Box::new(Rows(self.range(space, range))))
    }

    fn commit(self: Box<Self>) -> SubjectResult {
        self.txn.commit()?.map_err(|_| SubjectError::Conflict)
    }
}

struct Rows(Iter);

impl EngineCursor for Rows {
    fn go(&mut self, way: &Way) -> SubjectResult<Option<Entry>> {
        if *way == Way::Back { self.0.next_back() } else { self.0.next() }.map(entry).transpose()
    }
}

fn entries(rows: Iter, reverse: bool) -> SubjectResult<Vec<Entry>> {
    if reverse { rows.rev().map(entry).collect() } else { rows.map(entry).collect() }
}

fn entry(row: Guard) -> SubjectResult<Entry> {
    let (key, value) = row.into_inner()?;
    Ok((key.to_vec(), Value::from(&*value)))
}
