//! SurrealKV as a subject. Each commit is synced, unless `--no-sync` is given.

use std::{env, io, iter, path::Path, thread};

use cobbledb_conformance::{
    Begin, Engine, EngineCursor, EngineTxn, Feature, Hello, Isolation, Key, KeyRange, SubjectError,
    SubjectResult, Value, Way, serve_engine,
};
use surrealkv::{CompactRangeOptions, LSMIterator};
use surrealkv::{Durability, Error, Options, ReadOptions, Transaction, Tree, TreeBuilder};
use tokio::runtime::{self, Runtime};

type Entry = (Key, Value);

/// Above any key that the harness sends.
const LAST_KEY: &[u8] = &[0xff; 1025];

fn main() -> io::Result<()> {
    use Feature::*;
    let durability = match env::args().nth(1).as_deref() {
        None => Durability::Immediate,
        Some("--no-sync") => Durability::Eventual,
        _ => return Err(io::Error::other("the only option is --no-sync")),
    };
    let hello = Hello::new(concat!("surrealkv ", env!("CARGO_PKG_VERSION")), Isolation::Snapshot)
        .with([Cursors, Sync])
        .with([DeleteRange, Compact])
        .with([Binary, Delete, Scan, ReverseScan, Flush, Persistent, SurvivesKill]);
    let syncs = matches!(durability, Durability::Immediate);
    let power = if syncs { SurvivesPowerLoss } else { PrefixAfterPowerLoss };
    let hello = hello.with([power, SurvivesIoErrors]);
    let open = move |dir: &Path, seed| SurrealKv::open(dir, seed, durability);
    // Users call the engine from tokio's workers, whose stacks are smaller than the main thread's.
    let served =
        thread::Builder::new().stack_size(2 << 20).spawn(move || serve_engine(hello, open))?;
    served.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

struct SurrealKv {
    tree: Tree,
    /// It has no threads: background tasks run while a step waits, so cases repeat more exactly.
    runtime: Runtime,
    durability: Durability,
    compacts_one_level: bool,
}

impl SurrealKv {
    fn open(dir: &Path, seed: u64, durability: Durability) -> SubjectResult<Self> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let builder = TreeBuilder::with_options(options(&mut rng)).with_path(dir.to_owned());
        let runtime = runtime::Builder::new_current_thread().enable_time().build()?;
        let tree = runtime.block_on(async { builder.build() })?;
        Ok(Self { tree, runtime, durability, compacts_one_level: rng.bool() })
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

impl Engine for SurrealKv {
    fn begin(&self, _: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        Ok(Box::new(Txn(self.tree.begin()?.with_durability(self.durability), &self.runtime)))
    }

    fn flush(&self, _: u64) -> SubjectResult {
        let _context = self.runtime.enter();
        // There is no public flush, but a compaction that ends at level 0 is one.
        let only_flush = CompactRangeOptions {
            flush_memtable: true,
            target_level: Some(0),
            rewrite_bottommost: false,
        };
        Ok(self.tree.compact_range(None, None, &only_flush)?)
    }

    fn compact(&self, _: u64) -> SubjectResult {
        let _context = self.runtime.enter();
        let target_level = self.compacts_one_level.then_some(1);
        let options = CompactRangeOptions { target_level, ..CompactRangeOptions::default() };
        Ok(self.tree.compact_range(None, None, &options)?)
    }

    fn sync(&self) -> SubjectResult {
        Ok(self.tree.flush_wal(true)?)
    }

    fn close(self) -> SubjectResult {
        Ok(self.runtime.block_on(self.tree.close())?)
    }
}

struct Txn<'db>(Transaction, &'db Runtime);

impl EngineTxn for Txn<'_> {
    fn get(&self, _: u64, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(self.0.get(key)?.map(|value| Value::from(&*value)))
    }

    fn put(&mut self, _: u64, key: &[u8], value: &Value) -> SubjectResult {
        Ok(self.0.set(key, value.as_bytes().expect("counters need `incr`"))?)
    }

    fn delete(&mut self, _: u64, key: &[u8]) -> SubjectResult {
        Ok(self.0.delete(key)?)
    }

    fn delete_range(&mut self, _: u64, KeyRange { from, to }: &KeyRange) -> SubjectResult {
        // It takes no open bound, and no empty key.
        let from = from.as_deref().filter(|from| !from.is_empty()).unwrap_or(&[0]);
        Ok(self.0.delete_range(from, to.as_deref().unwrap_or(LAST_KEY))?)
    }

    fn scan(&self, space: u64, range: &KeyRange, reverse: bool) -> SubjectResult<Vec<Entry>> {
        let (first, then) = if reverse { (Way::Last, Way::Prev) } else { (Way::First, Way::Next) };
        let mut rows = self.cursor(space, range)?;
        let ways = iter::once(&first).chain(iter::repeat(&then));
        ways.map_while(|way| rows.go(way).transpose()).collect()
    }

    fn cursor(&self, _: u64, range: &KeyRange) -> SubjectResult<Box<dyn EngineCursor + '_>> {
        let mut bounds = ReadOptions::new();
        bounds.set_iterate_lower_bound(range.from.clone());
        bounds.set_iterate_upper_bound(range.to.clone());
        Ok(Box::new(Rows(self.0.range_with_options(&bounds)?)))
    }

    fn commit(mut self: Box<Self>) -> SubjectResult {
        let outcome = self.1.block_on(self.0.commit());
        // This lets the background tasks run.
        self.1.block_on(tokio::task::yield_now());
        match outcome {
            Err(Error::TransactionWriteConflict) => Err(SubjectError::Conflict),
            Err(Error::TransactionRetry) => Err(SubjectError::Conflict),
            outcome => Ok(outcome?),
        }
    }
}

struct Rows<I>(I);

impl<I: LSMIterator> EngineCursor for Rows<I> {
    fn go(&mut self, way: &Way) -> SubjectResult<Option<Entry>> {
        let is_valid = match way {
            Way::First => self.0.seek_first(),
            Way::Last => self.0.seek_last(),
            Way::Next => self.0.next(),
            Way::Prev => self.0.prev(),
            Way::Seek(key) => self.0.seek(key),
            _ => unreachable!("it is no iterator"),
        }?;
        let entry = || Ok((self.0.key().user_key().to_vec(), Value::from(&*self.0.value()?)));
        is_valid.then(entry).transpose()
    }
}
