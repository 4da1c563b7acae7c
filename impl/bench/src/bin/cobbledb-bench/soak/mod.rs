//! `soak`: whether anything gets dearer as a database gets older.

mod meter;
mod workloads;

use std::{env, path::PathBuf, process::Command};

use anyhow::Result;
use clap::{ValueEnum, value_parser};
use cobbledb_bench::{Job, Settings, name_of};
use meter::Reading;
use workloads::Workload;

use crate::{
    process,
    summary::{row, show, table},
};

const AGEING: u64 = 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// N: how many operations the shorter run has. Slow workloads take a share of it
    #[arg(long, default_value_t = 200_000, value_parser = value_parser!(u64).range(1000..=1 << 40))]
    size: u64,
    /// The workloads, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    workloads: Vec<Workload>,
    /// Where to make the scratch directory [default: the system's temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Result<String> {
    let settings = Settings { dir: args.dir, ..Settings::default() };
    let workloads =
        if args.workloads.is_empty() { Workload::value_variants() } else { &args.workloads };
    let mut rows = vec![row![
        "workload",
        "operations",
        "mean, µs",
        "median, µs",
        "worst, ms",
        "live, MiB",
        "memory, MiB",
        "disk, MiB",
        "files",
        "mean at 10 N ÷ at N",
    ]];
    for &workload in workloads {
        let mut young = None;
        for size in [args.size, AGEING * args.size] {
            // Each run has a process of its own, so that its memory is its own.
            let (dir, mut command) = (Job::scratch(&settings)?, Command::new(env::current_exe()?));
            command.arg("soak-job");
            let request = (workload, size, dir.path());
            let reading: Reading = process::ask(command, &request, &name_of(&workload))?;
            let mib = |bytes: u64| show(bytes as f64 / f64::from(1 << 20));
            rows.push(row![
                if young.is_none() { name_of(&workload) } else { String::new() },
                indicatif::HumanCount(reading.operations),
                show(reading.mean_us),
                show(reading.median_us),
                show(reading.worst_us / 1000.0),
                mib(reading.live_bytes),
                reading.peak_memory_bytes.map_or("unknown".to_owned(), mib),
                mib(reading.disk_bytes),
                reading.files,
                young
                    .map_or(String::new(), |young: f64| format!("{:.2}×", reading.mean_us / young)),
            ]);
            young = Some(reading.mean_us);
        }
    }
    Ok(table(&rows))
}

/// Runs the workload that standard input asks for.
pub(crate) fn serve() -> Result<String> {
    let (workload, size, dir): (Workload, u64, PathBuf) =
        serde_json::from_reader(std::io::stdin())?;
    Ok(serde_json::to_string(&workload.run(size, &dir)?)?)
}
