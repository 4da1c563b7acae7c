//! What a levelled store is made of, and what it has done.

use cobbledb_spec::Window;

use super::{Levelled, files::FileId, levels::Live};
use crate::{env::Runtime, store::Checkpoint};

/// The composition of a database at one moment, and counts since it was opened.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// The WAL-memtable pairs.
    pub live: LevelStats,
    /// The checkpoints, from L0 down.
    pub levels: Vec<LevelStats>,
    /// Transactions that committed updates.
    pub commits: u64,
    /// Commits that were refused for a conflict.
    pub conflicts: u64,
    /// Pairs that were checkpointed to L0.
    pub flushes: u64,
    /// Compactions that were finished.
    pub compactions: u64,
    /// How often a commit had to wait for a flush or a compaction.
    pub stalls: u64,
    /// The bytes of all checkpoints written.
    pub checkpoint_bytes_written: u64,
    /// The memory that memtables use.
    pub memtable_bytes: u64,
    /// The memory that cached blocks use.
    pub cache_bytes: u64,
    /// The memory that the indexes and filters read so far use.
    pub index_bytes: u64,
}

/// One level.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LevelStats {
    /// Oldest first in the live level and L0, and in key order below.
    pub ministores: Vec<MinistoreStats>,
}

/// One WAL-memtable pair or checkpoint.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MinistoreStats {
    /// The name of its file.
    pub file: String,
    /// The size of its file; for a pair, up to its last commit.
    pub bytes: u64,
    /// How many keys it has versions of, deleted ones included.
    pub keys: u64,
    /// The least window that holds all its versions.
    pub window: Window,
    /// Its least key, or empty if it has none.
    pub first_key: Vec<u8>,
    /// Its greatest key, or empty if it has none.
    pub last_key: Vec<u8>,
}

impl Stats {
    /// The size of all logs and checkpoints.
    pub fn disk_bytes(&self) -> u64 {
        self.levels.iter().chain([&self.live]).map(LevelStats::bytes).sum()
    }
}

impl LevelStats {
    /// The size of all its files.
    pub fn bytes(&self) -> u64 {
        self.ministores.iter().map(|ministore| ministore.bytes).sum()
    }
}

impl<R: Runtime> Levelled<R> {
    /// Its statistics. `commits` and `conflicts` are zero, because only a manager knows them.
    pub fn stats(&self) -> Stats {
        let (levels, counts) = (self.shared.levels(), self.shared.work.lock().counts);
        let level =
            |run: &[Checkpoint]| LevelStats { ministores: run.iter().map(of_checkpoint).collect() };
        Stats {
            live: LevelStats { ministores: levels.live.iter().map(|live| of_pair(live)).collect() },
            levels: levels.levels.iter().map(|run| level(run)).collect(),
            commits: 0,
            conflicts: 0,
            flushes: counts.flushes,
            compactions: counts.compactions,
            stalls: counts.stalls,
            checkpoint_bytes_written: counts.bytes_written,
            memtable_bytes: levels
                .live
                .iter()
                .map(|live| live.pair.memtable.totals().memory as u64)
                .sum(),
            cache_bytes: self.shared.cache.memory(),
            index_bytes: levels.checkpoints().map(|checkpoint| checkpoint.memory() as u64).sum(),
        }
    }
}

fn of_pair<R: Runtime>(live: &Live<R>) -> MinistoreStats {
    let totals = live.pair.memtable.totals();
    let (first_key, last_key) = live.pair.memtable.key_range();
    MinistoreStats {
        file: FileId::Log(live.log).name(),
        bytes: live.pair.wal.length(),
        keys: totals.keys as u64,
        window: totals.window.unwrap_or(Window::new(0, 0)),
        first_key,
        last_key,
    }
}

fn of_checkpoint(checkpoint: &Checkpoint) -> MinistoreStats {
    let summary = checkpoint.summary();
    MinistoreStats {
        file: FileId::Checkpoint(checkpoint.id()).name(),
        bytes: checkpoint.size(),
        keys: summary.keys,
        window: summary.window,
        first_key: summary.first.clone(),
        last_key: summary.last.clone(),
    }
}
