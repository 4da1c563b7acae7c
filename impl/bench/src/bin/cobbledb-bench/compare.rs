//! `compare`: the levelled store against its peers.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use clap::{ValueEnum, value_parser};
use cobbledb_bench::{
    Durability, EngineName, Job, Limit, Measurement, Phase, Settings, Workload, name_of,
};

use crate::{
    flags, process,
    summary::{Spread, in_turns, progress, row, show, table},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What to measure, separated by commas [default: all but YCSB A, B, D and F on one thread]
    #[arg(long, value_delimiter = ',')]
    points: Vec<Point>,
    /// The engines to set against the levelled store [default: every peer]
    #[arg(long, value_delimiter = ',')]
    engines: Vec<EngineName>,
    /// How often each engine runs at each point
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// The length of one run
    #[arg(long, default_value = "3", value_parser = flags::seconds)]
    seconds: Duration,
    /// The values of this option of RocksDB to try, where there are increments
    #[arg(long, value_delimiter = ',', default_value = "0,2,16")]
    max_successive_merges: Vec<usize>,
    /// How many keys there are
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=1 << 32))]
    keys: u64,
    /// Where to make the scratch directories [default: the system's temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
}

/// A workload, buffered and on one thread unless the name says otherwise.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Point {
    Txn,
    TxnIncrements,
    #[value(name = "txn-8")]
    Txn8,
    TxnSync,
    #[value(name = "txn-sync-8")]
    TxnSync8,
    Counters,
    #[value(name = "counters-8")]
    Counters8,
    OldReads,
    YcsbA,
    YcsbB,
    #[value(name = "ycsb-b-2")]
    YcsbB2,
    YcsbC,
    #[value(name = "ycsb-c-2")]
    YcsbC2,
    YcsbD,
    YcsbE,
    #[value(name = "ycsb-e-2")]
    YcsbE2,
    YcsbF,
}

impl Point {
    fn definition(self) -> (Workload, Durability, usize) {
        use {Durability::*, Workload::*};
        match self {
            Self::Txn => (Txn, Buffered, 1),
            Self::TxnIncrements => (TxnIncrements, Buffered, 1),
            Self::Txn8 => (Txn, Buffered, 8),
            Self::TxnSync => (Txn, Sync, 1),
            Self::TxnSync8 => (Txn, Sync, 8),
            Self::Counters => (Counters, Buffered, 1),
            Self::Counters8 => (Counters, Buffered, 8),
            Self::OldReads => (OldReads, Buffered, 1),
            Self::YcsbA => (YcsbA, Buffered, 1),
            Self::YcsbB => (YcsbB, Buffered, 1),
            Self::YcsbB2 => (YcsbB, Buffered, 2),
            Self::YcsbC => (YcsbC, Buffered, 1),
            Self::YcsbC2 => (YcsbC, Buffered, 2),
            Self::YcsbD => (YcsbD, Buffered, 1),
            Self::YcsbE => (YcsbE, Buffered, 1),
            Self::YcsbE2 => (YcsbE, Buffered, 2),
            Self::YcsbF => (YcsbF, Buffered, 1),
        }
    }

    fn is_default(self) -> bool {
        !matches!(self, Self::YcsbA | Self::YcsbB | Self::YcsbD | Self::YcsbF)
    }

    fn title(self) -> String {
        let (workload, durability, threads) = self.definition();
        format!(
            "`{}`, {}, {}",
            name_of(&workload),
            name_of(&durability),
            flags::show_threads(threads)
        )
    }
}

struct Contender {
    name: String,
    job: Job,
}

impl Args {
    /// Ours, and then those that it is set against.
    fn contenders(&self, point: Point) -> Vec<Contender> {
        let (workload, durability, threads) = point.definition();
        let settings =
            Settings { durability, keys: self.keys, dir: self.dir.clone(), ..Settings::default() };
        let phase = Phase::new(workload, threads, Limit::Time(self.seconds));
        let contender = |engine, detail: &str| Contender {
            name: name_of(&engine) + detail,
            job: Job::new(engine, settings.clone(), phase),
        };
        let mut all = vec![contender(EngineName::Levelled, "")];
        let engines = match point {
            // No peer can begin at an older snapshot.
            Point::OldReads => {
                all.push(contender(EngineName::Levelled, " on `txn`"));
                all[1].job.phases[0].workload = Workload::Txn;
                &[][..]
            }
            _ if self.engines.is_empty() => &EngineName::PEERS,
            _ => &self.engines,
        };
        for &engine in engines {
            if engine != EngineName::Rocksdb || !all[0].job.has_counters() {
                all.push(contender(engine, ""));
                continue;
            }
            for &limit in &self.max_successive_merges {
                let mut merging = contender(engine, &format!(", max_successive_merges {limit}"));
                merging.job.settings.max_successive_merges = limit;
                all.push(merging);
            }
            let mut reading = contender(engine, ", no merge operator");
            reading.job.settings.no_merge_operator = true;
            all.push(reading);
        }
        all
    }
}

pub(crate) fn run(mut args: Args) -> Result<String> {
    if args.points.is_empty() {
        args.points = Point::value_variants().to_vec();
        args.points.retain(|point| point.is_default());
    }
    let fields: Vec<_> = args.points.iter().map(|point| args.contenders(*point)).collect();
    process::check_programs(fields.iter().flatten().map(|contender| contender.job.engine))?;
    let bar = progress(fields.iter().flatten().count() * usize::from(args.rounds));

    let mut ratios = vec![row!["point", "CobbleDB", "RocksDB", "LMDB", "fastest other", "ratio"]];
    let mut details =
        vec![row!["point", "engine", "committed", "attempted", "aborts", "p50, µs", "p99, µs"]];
    for (point, contenders) in args.points.iter().zip(&fields) {
        let results = in_turns(contenders, args.rounds, |contender| {
            bar.set_message(format!("{}: {}", point.title(), contender.name));
            process::measure(&contender.job).inspect(|_| bar.inc(1))
        })?;
        ratios.push(summary(*point, contenders, &results));
        for (contender, runs) in contenders.iter().zip(&results) {
            let median =
                |figure: fn(&Measurement) -> f64| Spread::of(runs.iter().map(figure)).median;
            details.push(row![
                point.title(),
                contender.name,
                show(thousands(runs)),
                show(median(|run| run.attempted_ops_per_second) / 1000.0),
                format!("{:.1}%", 100.0 * median(|run| run.abort_rate)),
                show(median(|run| run.latency_us.p50)),
                show(median(|run| run.latency_us.p99)),
            ]);
        }
    }
    Ok(format!(
        "Thousands of operations a second. Rounds: {}, of {:?} each.\n\n{}\n{}",
        args.rounds,
        args.seconds,
        table(&ratios),
        table(&details)
    ))
}

fn thousands(runs: &[Measurement]) -> f64 {
    Spread::of(runs.iter().map(|run| run.ops_per_second)).median / 1000.0
}

/// A point's row. The fastest other engine is the one against which our median ratio is lowest.
fn summary(point: Point, contenders: &[Contender], results: &[Vec<Measurement>]) -> Vec<String> {
    let figure = |run: &Measurement| match point {
        Point::OldReads => run.attempted_ops_per_second,
        _ => run.ops_per_second,
    };
    let (ours, others) = (&results[0], || contenders.iter().zip(results).skip(1));
    let best_of = |engine| {
        let settings = others().filter(|(other, _)| other.job.engine == engine);
        settings.map(|(_, runs)| thousands(runs)).reduce(f64::max).map(show).unwrap_or_default()
    };
    let fastest = others()
        .map(|(other, runs)| (other, runs, Spread::of_ratios(ours, runs, figure)))
        .min_by(|a, b| a.2.median.total_cmp(&b.2.median));
    row![
        point.title(),
        show(thousands(ours)),
        best_of(EngineName::Rocksdb),
        best_of(EngineName::Lmdb),
        fastest.map_or_else(String::new, |(other, runs, _)| {
            format!("{}, {}", show(thousands(runs)), other.name)
        }),
        fastest.map_or_else(String::new, |(.., ratio)| ratio.show_ratio()),
    ]
}
