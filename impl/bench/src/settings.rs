//! What can be chosen about an engine and its data.

use std::path::PathBuf;

use clap::{Args, ValueEnum, value_parser};
use serde::{Deserialize, Serialize};

/// What to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EngineName {
    /// The database
    Levelled,
    /// The database behind `cobbledb serve` on loopback, with a request for each transaction
    Http,
    /// The same with a request for each operation, as in the paper
    HttpInteractive,
    /// The basic store in memory, by key
    Map,
    /// The basic store in memory, in order of arrival
    Journal,
    /// The map that reaches the disk only when it is sealed
    PersistentMap,
    /// The journal in a file, which every read replays
    PersistentJournal,
    /// One pair of the live level
    WalMemtable,
    /// RocksDB, with optimistic transactions
    Rocksdb,
    /// fjall, with one writer at a time
    FjallSingleWriter,
    /// fjall, with optimistic transactions
    FjallOptimistic,
    /// SurrealKV, with clients as tokio tasks
    Surrealkv,
    /// redb
    Redb,
    /// LMDB, through heed
    Lmdb,
}

impl EngineName {
    /// Other people's engines.
    pub const PEERS: [Self; 6] = [
        Self::Rocksdb,
        Self::FjallSingleWriter,
        Self::FjallOptimistic,
        Self::Surrealkv,
        Self::Redb,
        Self::Lmdb,
    ];

    /// Whether it is one of [`PEERS`](Self::PEERS).
    pub fn is_peer(self) -> bool {
        Self::PEERS.contains(&self)
    }

    /// Whether the store is in a server, outside the process that is measured.
    pub fn is_served(self) -> bool {
        matches!(self, Self::Http | Self::HttpInteractive)
    }
}

/// What a commit has survived when it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Durability {
    /// A power loss: the log is synced
    Sync,
    /// A killed process: the log is written to the operating system
    Buffered,
}

/// The least isolation that a transaction needs. A peer without that level runs at its next
/// stronger one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Isolation {
    /// No commit is refused
    Causal,
    /// Concurrent updates of a key conflict
    Snapshot,
    /// Reads and scans conflict too
    Serializable,
}

/// The settings that hold for a whole [`Job`](crate::Job).
#[derive(Clone, Debug, Args, Serialize, Deserialize)]
pub struct Settings {
    /// What a commit has survived when it returns
    #[arg(long, default_value = "buffered")]
    pub durability: Durability,
    /// The level of every transaction [default: causal for `counters`, else snapshot]
    #[arg(long)]
    pub isolation: Option<Isolation>,
    /// How many keys there are
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=1 << 32))]
    pub keys: u64,
    /// Start from an empty store, and not from one that holds every key
    #[arg(long)]
    pub empty: bool,
    /// The size of a value that is not a counter
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=1 << 20))]
    pub value_bytes: u32,
    /// The block cache, in MiB
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(1..))]
    pub cache_mib: u32,
    /// One memtable, in MiB
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(1..))]
    pub memtable_mib: u32,
    /// After an abort, run the same transaction again instead of drawing a new one
    #[arg(long)]
    pub retry: bool,
    /// In `old_reads`, an older snapshot lies up to this many commits back
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(1..))]
    pub max_age: u64,
    /// RocksDB's option of this name; 0 is no limit
    #[arg(long, default_value_t = 0)]
    pub max_successive_merges: usize,
    /// Increment on RocksDB by reading and writing, and not by its merge operator
    #[arg(long, conflicts_with = "max_successive_merges")]
    pub no_merge_operator: bool,
    /// Decides the transactions that each client draws
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Where to make the scratch directory [default: the system's temporary directory]
    #[arg(long)]
    pub dir: Option<PathBuf>,
}

impl Settings {
    /// The block cache, in bytes.
    pub fn cache_bytes(&self) -> usize {
        (self.cache_mib as usize) << 20
    }

    /// One memtable, in bytes.
    pub fn memtable_bytes(&self) -> usize {
        (self.memtable_mib as usize) << 20
    }
}

impl Default for Settings {
    /// The defaults of the command line.
    fn default() -> Self {
        let matches = Self::augment_args(clap::Command::new("")).get_matches_from([""]);
        clap::FromArgMatches::from_arg_matches(&matches).expect("every flag is optional")
    }
}
