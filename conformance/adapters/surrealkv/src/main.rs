//! SurrealKV as a subject.

use std::{io, path::Path, thread};

use cobbledb_conformance::{
    Begin, Feature, Hello, Isolation, Key, KeyRange, Subject, SubjectError, SubjectResult, Value,
    serve,
};
use surrealkv::{CompactRangeOptions, LSMIterator};
use surrealkv::{Error, Options, ReadOptions, Transaction, Tree, TreeBuilder};
use tokio::runtime::{self, Runtime};

fn main() -> io::Result<()> {
    use Feature::*;
    let hello = Hello::new(concat!("surrealkv ", env!("CARGO_PKG_VERSION")), Isolation::Snapshot)
        .with([Binary, Delete, Scan, ReverseScan, Flush, Compact, Persistent, SurvivesKill]);
    // Users call the engine from tokio's workers, whose stacks are smaller than the main thread's.
    let worker = thread::Builder::new().stack_size(2 << 20);
    let served = worker.spawn(|| serve(hello, SurrealKv::open))?.join();
    served.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

struct SurrealKv {
    tree: Tree,
    /// It has no threads: background tasks run while a step waits, so cases repeat more exactly.
    runtime: Runtime,
    rng: fastrand::Rng,
}

impl SurrealKv {
    fn open(dir: &Path, seed: u64) -> SubjectResult<Self> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let builder = TreeBuilder::with_options(options(&mut rng)).with_path(dir.to_owned());
        let runtime = runtime::Builder::new_current_thread().enable_time().build()?;
        let tree = runtime.block_on(async { builder.build() })?;
        Ok(Self { tree, runtime, rng })
    }

    fn run_background_tasks(&self) {
        self.runtime.block_on(tokio::task::yield_now());
    }
}

/// Settings so small that a few commits reach the deep levels.
///
/// Files stay above a few KiB, or syncing those of one large commit would look like a hang.
fn options(rng: &mut fastrand::Rng) -> Options {
    let mut options = Options::default();
    options.level_count = rng.u8(2..=4);
    options.level0_max_files = rng.usize(2..=4);
    options.max_bytes_for_level = 1 << rng.u32(10..20);
    options.level_multiplier = 2.0;
    options.block_size = 1 << rng.u32(6..14);
    options.block_restart_interval = rng.usize(1..=16);
    options.index_partition_size = 1 << rng.u32(6..14);
    options.enable_vlog = rng.u8(..4) == 0;
    options.vlog_value_threshold = 1 << rng.u32(0..10);
    options.vlog_max_file_size = 1 << rng.u32(15..20);
    options.flush_on_close = rng.bool();
    options.max_memtable_size = 1 << rng.u32(12..22);
    options.target_file_size = 1 << rng.u32(12..20);
    options
}

impl Subject for SurrealKv {
    type Txn = Transaction;

    fn begin(&mut self, _: Begin) -> SubjectResult<Transaction> {
        Ok(self.tree.begin()?)
    }

    fn get(&mut self, txn: &mut Transaction, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(txn.get(key)?.map(|value| Value::from(&*value)))
    }

    fn put(&mut self, txn: &mut Transaction, key: &[u8], value: &Value) -> SubjectResult {
        Ok(txn.set(key, value.as_bytes().expect("counters need `incr`"))?)
    }

    fn delete(&mut self, txn: &mut Transaction, key: &[u8]) -> SubjectResult {
        Ok(txn.delete(key)?)
    }

    fn scan(
        &mut self,
        txn: &mut Transaction,
        range: &KeyRange,
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        let mut bounds = ReadOptions::new();
        bounds.set_iterate_lower_bound(range.from.clone());
        bounds.set_iterate_upper_bound(range.to.clone());
        let mut rows = txn.range_with_options(&bounds)?;
        let mut entries = Vec::new();
        let mut valid = if reverse { rows.seek_last() } else { rows.seek_first() }?;
        while valid {
            entries.push((rows.key().user_key().to_vec(), Value::from(&*rows.value()?)));
            valid = if reverse { rows.prev() } else { rows.next() }?;
        }
        Ok(entries)
    }

    fn commit(&mut self, mut txn: Transaction) -> SubjectResult {
        let outcome = self.runtime.block_on(txn.commit());
        self.run_background_tasks();
        match outcome {
            Err(Error::TransactionWriteConflict) => Err(SubjectError::Conflict),
            Err(Error::TransactionRetry) => Err(SubjectError::Conflict),
            outcome => Ok(outcome?),
        }
    }

    fn flush(&mut self) -> SubjectResult {
        let _context = self.runtime.enter();
        // There is no public flush, but a compaction that ends at level 0 is one.
        let only_flush = CompactRangeOptions {
            flush_memtable: true,
            target_level: Some(0),
            rewrite_bottommost: false,
        };
        Ok(self.tree.compact_range(None, None, &only_flush)?)
    }

    fn compact(&mut self) -> SubjectResult {
        let _context = self.runtime.enter();
        let target_level = self.rng.bool().then_some(1);
        let options = CompactRangeOptions { target_level, ..CompactRangeOptions::default() };
        Ok(self.tree.compact_range(None, None, &options)?)
    }

    fn close(self) -> SubjectResult {
        Ok(self.runtime.block_on(self.tree.close())?)
    }
}
