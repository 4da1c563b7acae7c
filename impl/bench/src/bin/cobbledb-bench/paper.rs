//! `paper`: the paper's three research questions.

use std::{collections::BTreeMap, fs, path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use clap::{ValueEnum, value_parser};
use cobbledb_bench::{
    Durability, EngineName, Isolation, Job, Limit, Measurement, Phase, Settings, Workload, name_of,
};

use crate::{
    flags,
    plot::{self, Curve},
    process,
    summary::{progress, row, show, table},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Which to redo, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "rq1,rq2,rq3", ignore_case = true)]
    questions: Vec<Question>,
    /// The numbers of clients
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "1,2,4,8,12,16,20",
        value_parser = flags::threads
    )]
    threads: Vec<usize>,
    /// The length of one run; the paper's is 60
    #[arg(long, default_value = "1.5", value_parser = flags::seconds)]
    seconds: Duration,
    /// What a commit has survived when it returns
    #[arg(long, default_value = "buffered")]
    durability: Durability,
    /// How many keys there are
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=1 << 32))]
    keys: u64,
    /// Engines to leave out, such as those that are not built
    #[arg(long, value_delimiter = ',')]
    without: Vec<EngineName>,
    /// The directory for the plots, and for every figure as points.json
    #[arg(long, default_value = "plots")]
    out: PathBuf,
    /// Where to make the scratch directories [default: the system's temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Question {
    /// The basic stores against the levelled one
    Rq1,
    /// Against RocksDB
    Rq2,
    /// Isolation levels and old reads
    Rq3,
}

/// One curve of a plot.
#[derive(Clone, Copy)]
struct Series {
    engine: EngineName,
    workload: Workload,
    isolation: Isolation,
}

impl Question {
    fn title(self) -> &'static str {
        match self {
            Self::Rq1 => "RQ1: the basic stores and the levelled one, on txn from an empty store",
            Self::Rq2 => "RQ2: CobbleDB and RocksDB",
            Self::Rq3 => "RQ3: isolation levels and old reads",
        }
    }

    /// Each series with its name, and the paper's peak in operations a second where it gives one.
    fn series(self) -> Vec<(&'static str, Series, Option<u32>)> {
        use {EngineName::*, Workload::*};
        let of = |engine, workload| Series { engine, workload, isolation: Isolation::Snapshot };
        let causal = Series { isolation: Isolation::Causal, ..of(Levelled, Txn) };
        match self {
            Self::Rq1 => vec![
                ("levelled", of(Levelled, Txn), Some(4581)),
                ("map", of(Map, Txn), Some(5098)),
                ("journal", of(Journal, Txn), Some(5088)),
                ("persistent journal", of(PersistentJournal, Txn), Some(398)),
                ("WAL-memtable pair", of(WalMemtable, Txn), None),
                ("levelled over HTTP", of(HttpInteractive, Txn), Some(4581)),
            ],
            Self::Rq2 => vec![
                ("CobbleDB, txn", of(Levelled, Txn), Some(4581)),
                ("RocksDB, txn", of(Rocksdb, Txn), Some(47_498)),
                ("CobbleDB, txn_increments", of(Levelled, TxnIncrements), Some(161)),
                ("RocksDB, txn_increments", of(Rocksdb, TxnIncrements), Some(156)),
            ],
            Self::Rq3 => vec![
                ("txn, snapshot", of(Levelled, Txn), Some(4581)),
                ("txn, causal", causal, Some(4859)),
                ("old_reads, snapshot", of(Levelled, OldReads), Some(4592)),
            ],
        }
    }
}

impl Args {
    fn series(&self, question: Question) -> Vec<(&'static str, Series, Option<u32>)> {
        let mut all = question.series();
        all.retain(|(_, series, _)| !self.without.contains(&series.engine));
        all
    }

    fn job(&self, question: Question, series: Series, threads: usize) -> Job {
        let settings = Settings {
            durability: self.durability,
            isolation: Some(series.isolation),
            keys: self.keys,
            // A journal's reads slow down with its length, so after a load they would measure that.
            empty: matches!(question, Question::Rq1),
            dir: self.dir.clone(),
            ..Settings::default()
        };
        let phase = Phase::new(series.workload, threads, Limit::Time(self.seconds));
        Job::new(series.engine, settings, phase)
    }
}

pub(crate) fn run(mut args: Args) -> Result<String> {
    args.threads.sort_unstable();
    let all = || args.questions.iter().flat_map(|question| args.series(*question));
    process::check_programs(all().map(|(_, series, _)| series.engine))
        .context("an engine is not built; --without leaves it out")?;
    fs::create_dir_all(&args.out).with_context(|| format!("cannot make {}", args.out.display()))?;
    let write = |name: &str, text: String| {
        let path = args.out.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
    };
    let bar = progress(all().count() * args.threads.len());

    let mut rows = vec![row![
        "question",
        "series",
        "peak",
        "threads",
        "attempted",
        "aborts",
        "mean, µs",
        "the paper's peak"
    ]];
    let mut points = BTreeMap::new();
    for &question in &args.questions {
        let (name, series) = (name_of(&question), args.series(question));
        let mut curves: Vec<_> =
            series.iter().map(|(name, ..)| Curve { name, points: Vec::new() }).collect();
        // The series take turns, so that a slow minute does not fall on one of them alone.
        for &threads in &args.threads {
            for (curve, (_, series, _)) in curves.iter_mut().zip(&series) {
                bar.set_message(format!(
                    "{name}: {}, {}",
                    curve.name,
                    flags::show_threads(threads)
                ));
                curve.points.push(process::measure(&args.job(question, *series, threads))?);
                bar.inc(1);
            }
        }
        let title = format!("{} ({})", question.title(), name_of(&args.durability));
        write(&format!("{name}.svg"), plot::draw(&title, &curves)?)?;
        for (curve, (.., in_paper)) in curves.iter().zip(&series) {
            rows.push(peak_row(&name, curve, *in_paper));
        }
        points.insert(name, curves);
    }
    write("points.json", serde_json::to_string(&points)? + "\n")?;
    Ok(format!("Operations a second. The plots are in {}.\n\n{}", args.out.display(), table(&rows)))
}

fn peak_row(question: &str, curve: &Curve, in_paper: Option<u32>) -> Vec<String> {
    let faster = |a: &&Measurement, b: &&Measurement| a.ops_per_second.total_cmp(&b.ops_per_second);
    let peak = curve.points.iter().max_by(faster).expect("there is a number of threads");
    row![
        question.to_uppercase(),
        curve.name,
        show(peak.ops_per_second),
        peak.threads,
        show(peak.attempted_ops_per_second),
        format!("{:.1}%", 100.0 * peak.abort_rate),
        show(peak.latency_us.mean),
        in_paper.map(|peak| show(peak.into())).unwrap_or_default(),
    ]
}
