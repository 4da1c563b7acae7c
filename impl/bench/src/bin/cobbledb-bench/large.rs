//! `large`: more data than the cache holds, on ours, the log-structured peers and LMDB.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use cobbledb_bench::{
    EngineName, Job, Limit, Measurement, Phase, Report, Settings, Workload, name_of,
};

use crate::{
    flags, process,
    summary::{Spread, in_turns, progress, row, show, table},
};

#[derive(clap::Args)]
#[command(mut_arg("keys", |keys| keys.default_value("10000000")))]
pub(crate) struct Args {
    /// What to measure, separated by commas
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "levelled,rocksdb,fjall-single-writer,surrealkv,lmdb"
    )]
    engines: Vec<EngineName>,
    /// How often each engine goes through it all
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// The length of each of the three phases that read
    #[arg(long, default_value = "5", value_parser = flags::seconds)]
    seconds: Duration,
    /// How many assignments the last phase commits [default: as many as there are keys]
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    overwrites: Option<u64>,
    /// How many clients run after the load
    #[arg(long, default_value = "1", value_parser = flags::threads)]
    threads: usize,
    #[command(flatten)]
    settings: Settings,
}

/// Whom a figure is set against. LMDB is only shown: it has no cache of its own, and uses all memory.
#[derive(Clone, Copy, PartialEq)]
enum Rival {
    /// More is better.
    FastestPeer,
    /// Less is better.
    Rocksdb,
    Nobody,
}

type Figure = fn(&Report) -> f64;

const FIGURES: [(&str, Figure, Rival); 14] = [
    ("load, thousand keys/s", |report| load(report).ops_per_second / 1e3, Rival::FastestPeer),
    ("uniform reads, thousand/s", |report| thousands(report, 0), Rival::FastestPeer),
    ("absent keys, thousand/s", |report| thousands(report, 1), Rival::FastestPeer),
    ("scans of 10 keys, thousand/s", |report| thousands(report, 2), Rival::FastestPeer),
    ("overwrites, thousand/s", |report| thousands(report, 3), Rival::FastestPeer),
    ("disk after the load, MiB", |report| mib(Some(load(report).disk_bytes)), Rival::Rocksdb),
    ("disk at the end, MiB", |report| mib(Some(overwrite(report).disk_bytes)), Rival::Rocksdb),
    ("written by the load, MiB", |report| mib(load(report).bytes_written), Rival::Rocksdb),
    ("written by overwrites, MiB", |report| mib(overwrite(report).bytes_written), Rival::Rocksdb),
    ("peak memory, MiB", |report| mib(report.peak_memory_bytes), Rival::Rocksdb),
    ("p99 commit, µs", |report| overwrite(report).latency_us.p99, Rival::Rocksdb),
    ("longest commit, ms", |report| overwrite(report).latency_us.max / 1e3, Rival::Rocksdb),
    ("settling after the load, s", |report| load(report).settle_seconds, Rival::Nobody),
    ("settling at the end, s", |report| overwrite(report).settle_seconds, Rival::Nobody),
];

fn load(report: &Report) -> &Measurement {
    report.load.as_ref().expect("the store did not start empty")
}

fn overwrite(report: &Report) -> &Measurement {
    &report.phases[3]
}

fn thousands(report: &Report, phase: usize) -> f64 {
    report.phases[phase].ops_per_second / 1e3
}

fn mib(bytes: Option<u64>) -> f64 {
    bytes.map_or(f64::NAN, |bytes| bytes as f64 / f64::from(1 << 20))
}

pub(crate) fn run(args: Args) -> Result<String> {
    let Args { engines, settings, .. } = &args;
    ensure!(!settings.empty, "`large` measures the load, so it cannot start with --empty");
    ensure!(!engines.iter().any(|engine| engine.is_served()), "`large` cannot measure a server");
    process::check_programs(engines.iter().copied())?;
    let (time, overwrites) = (Limit::Time(args.seconds), args.overwrites.unwrap_or(settings.keys));
    let phases = vec![
        Phase::new(Workload::UniformReads, args.threads, time),
        Phase::new(Workload::AbsentReads, args.threads, time),
        Phase::new(Workload::ShortScans, args.threads, time),
        // The same work for all, or the fastest would be blamed for writing the most.
        Phase::new(Workload::Overwrite, args.threads, Limit::Operations(overwrites)),
    ];
    let bar = progress(engines.len() * usize::from(args.rounds));
    let results = in_turns(engines, args.rounds, |&engine| {
        bar.set_message(name_of(&engine));
        let job = Job { engine, settings: settings.clone(), phases: phases.clone(), settle: true };
        process::run(&job).inspect(|_| bar.inc(1))
    })?;

    let mut rows = vec![row!["figure"]];
    rows[0].extend(engines.iter().map(name_of).chain(row!["ratio", "against"]));
    for (title, figure, rival) in FIGURES {
        let medians = results.iter().map(|runs| show(Spread::of(runs.iter().map(figure)).median));
        let ratio = ratio(engines, &results, figure, rival).unwrap_or_else(|| row!["", ""]);
        rows.push(row![title].into_iter().chain(medians).chain(ratio).collect());
    }
    Ok(format!(
        "{} keys, {} overwrites, a cache of {} MiB, {}, {}. Rounds: {}.\n\n{}",
        indicatif::HumanCount(settings.keys),
        indicatif::HumanCount(overwrites),
        settings.cache_mib,
        name_of(&settings.durability),
        flags::show_threads(args.threads),
        args.rounds,
        table(&rows)
    ))
}

/// Our ratio to the rival, and its name, if both ran.
fn ratio(
    engines: &[EngineName],
    results: &[Vec<Report>],
    figure: Figure,
    rival: Rival,
) -> Option<Vec<String>> {
    let all = || engines.iter().zip(results);
    let (_, ours) = all().find(|(engine, _)| **engine == EngineName::Levelled)?;
    let (engine, ratio) = all()
        .filter(|(engine, _)| match rival {
            Rival::FastestPeer => engine.is_peer() && **engine != EngineName::Lmdb,
            Rival::Rocksdb => **engine == EngineName::Rocksdb,
            Rival::Nobody => false,
        })
        .map(|(engine, theirs)| (engine, Spread::of_ratios(ours, theirs, figure)))
        .filter(|(_, ratio)| !ratio.median.is_nan())
        .min_by(|a, b| a.1.median.total_cmp(&b.1.median))?;
    Some(row![ratio.show_ratio(), name_of(engine)])
}
