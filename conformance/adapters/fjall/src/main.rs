//! fjall's optimistic transactions as a subject.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::{io, path::Path, thread, time::Duration};

use cobbledb_conformance::{
    Begin, Feature, Hello, Isolation, Key, KeyRange, Subject, SubjectError, SubjectResult, Value,
    serve,
};
use fjall::config::{BlockSizePolicy, HashRatioPolicy, PartitioningPolicy, RestartIntervalPolicy};
use fjall::{
    Guard, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, OptimisticTxDatabase,
    OptimisticWriteTx, Readable, compaction::Leveled,
};

fn main() -> io::Result<()> {
    use Feature::*;
    let hello = Hello::new(concat!("fjall ", env!("CARGO_PKG_VERSION")), Isolation::Serializable)
        .with([Binary, Delete, Scan, ReverseScan, Flush, Compact, Persistent, SurvivesKill]);
    serve(hello, Fjall::open)
}

struct Fjall {
    keyspace: Keyspace,
    db: OptimisticTxDatabase,
}

impl Fjall {
    fn open(dir: &Path, seed: u64) -> SubjectResult<Self> {
        let db = OptimisticTxDatabase::builder(dir).worker_threads(1).open()?;
        let keyspace = db.keyspace("kv", || options(seed))?.inner().clone();
        Ok(Self { keyspace, db })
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

impl Subject for Fjall {
    type Txn = OptimisticWriteTx;

    fn begin(&mut self, _: Begin) -> SubjectResult<Self::Txn> {
        Ok(self.db.write_tx()?)
    }

    fn get(&mut self, txn: &mut Self::Txn, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(txn.get(&self.keyspace, key)?.map(|value| Value::from(&*value)))
    }

    fn put(&mut self, txn: &mut Self::Txn, key: &[u8], value: &Value) -> SubjectResult {
        txn.insert(&self.keyspace, key, value.as_bytes().expect("counters need `incr`"));
        Ok(())
    }

    fn delete(&mut self, txn: &mut Self::Txn, key: &[u8]) -> SubjectResult {
        txn.remove(&self.keyspace, key);
        Ok(())
    }

    fn scan(
        &mut self,
        txn: &mut Self::Txn,
        range: &KeyRange,
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        let from = range.from.as_deref().map_or(Unbounded, Included);
        let to = range.to.as_deref().map_or(Unbounded, Excluded);
        let rows = txn.range::<&[u8], _>(&self.keyspace, (from, to));
        let entry = |row: Guard| {
            let (key, value) = row.into_inner()?;
            Ok((key.to_vec(), Value::from(&*value)))
        };
        if reverse { rows.rev().map(entry).collect() } else { rows.map(entry).collect() }
    }

    fn commit(&mut self, txn: Self::Txn) -> SubjectResult {
        txn.commit()?.map_err(|_| SubjectError::Conflict)
    }

    fn flush(&mut self) -> SubjectResult {
        // This is `rotate_memtable_and_wait`, without its naps of 10 ms.
        self.keyspace.rotate_memtable()?;
        while self.keyspace.sealed_memtable_count() > 0 {
            thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    fn compact(&mut self) -> SubjectResult {
        Ok(self.keyspace.major_compact()?)
    }
}
