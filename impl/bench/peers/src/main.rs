//! Other people's engines under the driver of `cobbledb-bench`, which starts this program.
//!
//! Each has the job's cache and memtable, compressed blocks of 4 KiB, and Bloom filters of ten bits
//! a key, as far as it has such things. Each runs a plan that only reads in its cheapest way.

mod fjall;
mod redb;
mod rocksdb;
mod surrealkv;

use std::process::ExitCode;

use anyhow::bail;
use cobbledb_bench::{EngineName, Job, name_of};

const BLOCK_BYTES: usize = 4 << 10;
const BLOOM_BITS: u8 = 10;

fn main() -> ExitCode {
    let served = Job::serve(|job, dir| match job.engine {
        EngineName::Rocksdb => rocksdb::open(job, dir),
        EngineName::FjallSingleWriter => fjall::open_single_writer(job, dir),
        EngineName::FjallOptimistic => fjall::open_optimistic(job, dir),
        EngineName::Surrealkv => surrealkv::open(job, dir),
        EngineName::Redb => redb::open(job, dir),
        ours => bail!("{} is not a peer", name_of(&ours)),
    });
    if let Err(error) = served {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
