//! Times operations, and reads off what the process and its directory take.

use std::{fs, path::Path, time::Instant};

use anyhow::Result;
use cobbledb_bench::usage;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) struct Reading {
    pub(super) operations: u64,
    pub(super) mean_us: f64,
    pub(super) median_us: f64,
    pub(super) worst_us: f64,
    /// The keys and values that some snapshot can read.
    pub(super) live_bytes: u64,
    pub(super) peak_memory_bytes: Option<u64>,
    pub(super) disk_bytes: u64,
    pub(super) files: usize,
}

/// Latencies in nanoseconds.
pub(super) struct Meter(Histogram<u64>);

impl Meter {
    pub(super) fn new() -> Self {
        Self(usage::latencies())
    }

    pub(super) fn time<T>(&mut self, operation: impl FnOnce() -> Result<T>) -> Result<T> {
        self.time_many(1, operation)
    }

    /// Times work that stands for `count` operations.
    pub(super) fn time_many<T>(
        &mut self,
        count: u64,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let start = Instant::now();
        let done = work();
        self.0.saturating_record_n(start.elapsed().as_nanos() as u64 / count, count);
        done
    }

    /// The database in `dir` should still be open, and is left alone until it has settled.
    pub(super) fn read(self, dir: &Path, live_bytes: u64) -> Result<Reading> {
        // A database takes two quiet seconds to notice that it is idle.
        (0..3).for_each(|_| usage::settle());
        Ok(Reading {
            operations: self.0.len(),
            mean_us: self.0.mean() / 1000.0,
            median_us: self.0.value_at_quantile(0.5) as f64 / 1000.0,
            worst_us: self.0.max() as f64 / 1000.0,
            live_bytes,
            peak_memory_bytes: usage::peak_memory_bytes(),
            disk_bytes: usage::disk_bytes(dir),
            files: fs::read_dir(dir)?.count(),
        })
    }
}
