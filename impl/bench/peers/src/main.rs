//! Other people's engines under the driver of `cobbledb-bench`, which starts this program.
//!
//! Each has the job's cache and memtable, compressed blocks of 4 KiB, and Bloom filters of ten bits
//! a key, as far as it has such things. Each runs a plan that only reads in its cheapest way.

#![cfg_attr(not(feature = "rust"), allow(dead_code))]

#[cfg(feature = "rust")]
mod fjall;
mod lmdb;
#[cfg(feature = "rust")]
mod redb;
#[cfg(feature = "rocksdb")]
mod rocksdb;
#[cfg(feature = "rust")]
mod surrealkv;

use std::process::ExitCode;

use anyhow::bail;
use cobbledb_bench::{EngineName, Job, name_of};

const BLOCK_BYTES: usize = 4 << 10;
const BLOOM_BITS: u8 = 10;

fn main() -> ExitCode {
    let served = Job::serve(|job, dir| match job.engine {
        EngineName::Lmdb => lmdb::open(job, dir),
        #[cfg(feature = "rocksdb")]
        EngineName::Rocksdb => rocksdb::open(job, dir),
        #[cfg(feature = "rust")]
        EngineName::FjallSingleWriter => fjall::open_single_writer(job, dir),
        #[cfg(feature = "rust")]
        EngineName::FjallOptimistic => fjall::open_optimistic(job, dir),
        #[cfg(feature = "rust")]
        EngineName::Surrealkv => surrealkv::open(job, dir),
        #[cfg(feature = "rust")]
        EngineName::Redb => redb::open(job, dir),
        other => bail!("{} is not in this build of the peers", name_of(&other)),
    });
    if let Err(error) = served {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
