//! `run`: one workload on one engine.

use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use cobbledb_bench::{
    Durability, EngineName, Isolation, Job, Limit, Measurement, Phase, Settings, Workload, name_of,
};
use serde::Serialize;

use crate::{flags, process};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What the clients do
    #[arg(long, default_value = "txn", ignore_case = true)]
    workload: Workload,
    /// What to measure
    #[arg(long, default_value = "levelled")]
    engine: EngineName,
    /// How many clients run at once
    #[arg(long, default_value = "1", value_parser = flags::threads)]
    threads: usize,
    /// How long they run, after the load
    #[arg(long, default_value = "3", value_parser = flags::seconds)]
    seconds: Duration,
    /// Run until this many operations have committed, and not for a time
    #[arg(long, conflicts_with = "seconds", value_parser = value_parser!(u64).range(1..))]
    operations: Option<u64>,
    /// How many operations a transaction has
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=100_000))]
    operations_per_transaction: u64,
    /// Wait for flushes and compactions to end, after the load and after the run
    #[arg(long)]
    settle: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Serialize)]
struct Output {
    engine: EngineName,
    durability: Durability,
    isolation: Isolation,
    keys: u64,
    #[serde(flatten)]
    measurement: Measurement,
    peak_memory_bytes: Option<u64>,
}

pub(crate) fn run(args: Args) -> Result<String> {
    let phase = Phase {
        workload: args.workload,
        threads: args.threads,
        operations_per_transaction: args.operations_per_transaction,
        limit: args.operations.map_or(Limit::Time(args.seconds), Limit::Operations),
    };
    let job = Job { settle: args.settle, ..Job::new(args.engine, args.settings, phase) };
    let mut report = process::run(&job)?;
    if job.engine.is_served() {
        // These would be the clients', and not the server's.
        report.peak_memory_bytes = None;
        (report.phases[0].cpu_seconds, report.phases[0].bytes_written) = (None, None);
    }
    let output = Output {
        engine: job.engine,
        durability: job.settings.durability,
        isolation: job.isolation(),
        keys: job.settings.keys,
        measurement: report.phases.remove(0),
        peak_memory_bytes: report.peak_memory_bytes,
    };
    Ok(if args.json { serde_json::to_string(&output)? + "\n" } else { describe(&output) })
}

fn describe(output: &Output) -> String {
    let Measurement { workload, threads, latency_us: latency, .. } = &output.measurement;
    let measured = &output.measurement;
    let mut lines = vec![
        format!(
            "{} on {}, {}, {}, {}",
            name_of(workload),
            name_of(&output.engine),
            name_of(&output.isolation),
            name_of(&output.durability),
            flags::show_threads(*threads),
        ),
        format!("committed  {:.0} operations a second", measured.ops_per_second),
        format!("attempted  {:.0} operations a second", measured.attempted_ops_per_second),
        format!("aborted    {:.2}% of transactions", 100.0 * measured.abort_rate),
        format!(
            "latency    p50 {:.1}, p95 {:.1}, p99 {:.1}, p99.9 {:.1}, max {:.1} µs a transaction",
            latency.p50, latency.p95, latency.p99, latency.p999, latency.max
        ),
    ];
    if let Some(cpu) = measured.cpu_seconds {
        lines.push(format!("processor  {cpu:.2} s in {:.2} s", measured.seconds));
    }
    if measured.counters_checked {
        lines.push("counters   add up".to_owned());
    }
    lines.join("\n") + "\n"
}
