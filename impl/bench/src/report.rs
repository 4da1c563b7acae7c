//! The results of a job.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Phase, Workload, client::Tally};

/// What a [`Job`](crate::Job) measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// The load, unless the store started empty.
    pub load: Option<Measurement>,
    /// Each phase.
    pub phases: Vec<Measurement>,
    /// The most memory that the process ever had resident.
    pub peak_memory_bytes: Option<u64>,
}

/// What one phase measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Measurement {
    /// What ran.
    pub workload: Workload,
    /// How many clients ran it.
    pub threads: usize,
    /// From its start until the last client had finished.
    pub seconds: f64,
    /// The operations of committed transactions.
    pub ops_per_second: f64,
    /// The operations of committed and aborted transactions.
    pub attempted_ops_per_second: f64,
    /// How many transactions committed.
    pub commits: u64,
    /// How many were refused.
    pub aborts: u64,
    /// The share of attempts that were refused, from 0 to 1.
    pub abort_rate: f64,
    /// Of committed transactions, from their begin until their commit returned.
    pub latency_us: Latency,
    /// Whether the counters were read back afterwards. Wrong ones are an error.
    pub counters_checked: bool,
    /// The processor time of the whole process during `seconds`, to a hundredth.
    pub cpu_seconds: Option<f64>,
    /// How much longer the job waited for flushes and compactions to end.
    pub settle_seconds: f64,
    /// What the process wrote, that wait included.
    pub bytes_written: Option<u64>,
    /// The space that the store took at the end.
    pub disk_bytes: u64,
}

/// Latencies in microseconds, within 1%.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Latency {
    /// The mean.
    pub mean: f64,
    /// The median.
    pub p50: f64,
    /// The 95th percentile.
    pub p95: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The longest.
    pub max: f64,
}

impl Measurement {
    /// What the clients counted. The job fills in the rest.
    pub(crate) fn new(phase: &Phase, tally: &Tally, elapsed: Duration) -> Self {
        let (seconds, commits) = (elapsed.as_secs_f64(), tally.latency.len());
        let quantile = |quantile| tally.latency.value_at_quantile(quantile) as f64 / 1000.0;
        Self {
            workload: phase.workload,
            threads: phase.threads,
            seconds,
            ops_per_second: tally.operations as f64 / seconds,
            attempted_ops_per_second: (tally.operations + tally.aborted_operations) as f64
                / seconds,
            commits,
            aborts: tally.aborts,
            abort_rate: tally.aborts as f64 / (commits + tally.aborts).max(1) as f64,
            latency_us: Latency {
                mean: tally.latency.mean().round() / 1000.0,
                p50: quantile(0.5),
                p95: quantile(0.95),
                p99: quantile(0.99),
                p999: quantile(0.999),
                max: quantile(1.0),
            },
            counters_checked: false,
            cpu_seconds: None,
            settle_seconds: 0.0,
            bytes_written: None,
            disk_bytes: 0,
        }
    }
}
