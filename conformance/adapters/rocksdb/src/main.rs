//! RocksDB's optimistic transactions as a subject, with a merge operator for increments.
//!
//! RocksDB 7.8 mishandles a scan's bounds once the transaction has updates of its own. With
//! `--unbounded-iterators` the adapter applies the bounds, so that this bug need not hide others.

mod values;

use std::{env, io};

use cobbledb_conformance::{
    Begin, Engine, EngineTxn, Feature, Hello, Isolation, Key, KeyRange, MergeRule, SubjectError,
    SubjectResult, Value, serve_engine,
};
use rocksdb::{
    BlockBasedOptions, DBCompactionStyle, Direction, ErrorKind, IteratorMode,
    OptimisticTransactionDB, OptimisticTransactionOptions, Options, ReadOptions, Transaction,
    WriteOptions,
};

fn main() -> io::Result<()> {
    use Feature::*;
    let unbounded_iterators = match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => false,
        [flag] if flag == "--unbounded-iterators" => true,
        _ => return Err(io::Error::other("the only option is --unbounded-iterators")),
    };
    let hello = Hello::new("RocksDB", Isolation::Snapshot)
        .with([Binary, Delete, Scan, ReverseScan, Flush, Compact, Persistent, SurvivesKill])
        .with([Incr, Wrapping, SurvivesPowerLoss, SurvivesIoErrors])
        .merge(MergeRule::CommitOrder);
    serve_engine(hello, move |dir, seed| {
        let db = OptimisticTransactionDB::open(&options(seed), dir)?;
        Ok(RocksDb { db, unbounded_iterators })
    })
}

struct RocksDb {
    db: OptimisticTransactionDB,
    unbounded_iterators: bool,
}

struct Txn<'db> {
    txn: Transaction<'db, OptimisticTransactionDB>,
    unbounded_iterators: bool,
}

impl Txn<'_> {
    /// A transaction's snapshot decides its conflicts, but reads use it only if told to.
    fn read<T>(&self, read: impl FnOnce(ReadOptions) -> T) -> T {
        let snapshot = self.txn.snapshot();
        let mut options = ReadOptions::default();
        options.set_snapshot(&snapshot);
        read(options)
    }
}

/// Settings so small that a few commits reach the deep levels.
fn options(seed: u64) -> Options {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut tables = BlockBasedOptions::default();
    tables.set_block_size(1 << rng.u32(6..13));
    tables.set_block_restart_interval(rng.i32(1..=16));
    tables.set_bloom_filter(10.0, false);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_merge_operator_associative("add", values::add);
    options.set_block_based_table_factory(&tables);
    // By default each opening starts 16 threads to read the tables.
    options.set_max_file_opening_threads(1);
    options.set_write_buffer_size(1 << rng.u32(16..22));
    options.set_num_levels(rng.i32(3..=7));
    options.set_level_zero_file_num_compaction_trigger(rng.i32(2..=4));
    options.set_target_file_size_base(1 << rng.u32(12..20));
    options.set_max_bytes_for_level_base(1 << rng.u32(10..20));
    options.set_max_bytes_for_level_multiplier(2.0);
    options.set_level_compaction_dynamic_level_bytes(rng.bool());
    options.set_max_successive_merges([0, 2][rng.usize(..2)]);
    options.set_enable_blob_files(rng.u8(..4) == 0);
    options.set_enable_blob_gc(true);
    if rng.u8(..4) == 0 {
        options.set_compaction_style(DBCompactionStyle::Universal);
    }
    options
}

impl Engine for RocksDb {
    fn begin(&self, _: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        let (mut writes, mut options) =
            (WriteOptions::default(), OptimisticTransactionOptions::default());
        writes.set_sync(true);
        options.set_snapshot(true);
        let txn = self.db.transaction_opt(&writes, &options);
        Ok(Box::new(Txn { txn, unbounded_iterators: self.unbounded_iterators }))
    }

    fn flush(&self, _: u64) -> SubjectResult {
        Ok(self.db.flush()?)
    }

    fn compact(&self, _: u64) -> SubjectResult {
        self.db.compact_range::<&[u8], &[u8]>(None, None);
        Ok(())
    }
}

impl EngineTxn for Txn<'_> {
    fn get(&self, _: u64, key: &[u8]) -> SubjectResult<Option<Value>> {
        let stored = self.read(|options| self.txn.get_opt(key, &options))?;
        stored.as_deref().map(values::decode).transpose()
    }

    fn put(&mut self, _: u64, key: &[u8], value: &Value) -> SubjectResult {
        Ok(self.txn.put(key, values::encode(value))?)
    }

    fn delete(&mut self, _: u64, key: &[u8]) -> SubjectResult {
        Ok(self.txn.delete(key)?)
    }

    fn incr(&mut self, _: u64, key: &[u8], by: i64) -> SubjectResult {
        Ok(self.txn.merge(key, values::encode(&Value::Counter(by)))?)
    }

    fn scan(&self, _: u64, range: &KeyRange, reverse: bool) -> SubjectResult<Vec<(Key, Value)>> {
        self.read(|mut options| {
            let mode = match (self.unbounded_iterators, reverse, &range.from, &range.to) {
                (true, false, Some(from), _) => IteratorMode::From(from, Direction::Forward),
                (true, true, _, Some(to)) => IteratorMode::From(to, Direction::Reverse),
                (_, false, ..) => IteratorMode::Start,
                (_, true, ..) => IteratorMode::End,
            };
            if !self.unbounded_iterators {
                range.from.iter().for_each(|from| options.set_iterate_lower_bound(from.clone()));
                range.to.iter().for_each(|to| options.set_iterate_upper_bound(to.clone()));
            }
            let mut entries = Vec::new();
            for row in self.txn.iterator_opt(mode, options) {
                let (key, stored) = row?;
                if !self.unbounded_iterators || range.contains(&key) {
                    entries.push((key.into_vec(), values::decode(&stored)?));
                }
            }
            Ok(entries)
        })
    }

    fn commit(self: Box<Self>) -> SubjectResult {
        self.txn.commit().map_err(|error| match error.kind() {
            // `TryAgain` says that the memtables no longer reach back to the snapshot.
            ErrorKind::Busy | ErrorKind::TryAgain => SubjectError::Conflict,
            _ => error.into(),
        })
    }
}
