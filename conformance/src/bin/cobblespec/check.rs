//! `cobblespec check`.

use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{bail, ensure};
use cobbledb_conformance::{
    BuiltIn, Campaign, Check, Error, Isolation, Progress, Summary, Verdict,
};
use indicatif::{ProgressBar, ProgressStyle};

use crate::target::{self, Target};
use crate::{Status, print, table};

const BAR_LENGTH: u64 = 1000;
/// A case under a campaign of faults costs as much as dozens of others.
const CAMPAIGN_ONE_IN: u64 = 40;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cobblespec check
  cobblespec check levelled --isolation serializable --time 60
  cobblespec check --time 60 -- python3 subject.py
  cobblespec check --faults --with survives_power_loss -- ./adapter
  cobblespec check --seed 1 --shard 2/8 --cases 100000 --json")]
pub(crate) struct Args {
    /// The built-in stores to check [default: all, at every level]
    #[arg(value_parser = target::store())]
    store: Vec<BuiltIn>,

    /// Chooses the cases [default: a new one each run, or 0 with --shard]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Run this many cases for each store and level, over all shards
    #[arg(long, value_name = "N", conflicts_with = "time")]
    cases: Option<u64>,

    /// Search for this long in all. Shrinking comes on top
    #[arg(long, value_name = "SECONDS", default_value = "20", value_parser = target::seconds)]
    time: Duration,

    /// Run the Ith of N disjoint shares of the cases. Count from 0 or from 1
    #[arg(long, value_name = "I/N", value_parser = shard)]
    shard: Option<(u64, u64)>,

    /// Go on after a violation, and report each distinct kind of failure
    #[arg(long)]
    keep_going: bool,

    /// Leave out features, or kinds of step such as inverted_scans
    #[arg(long, value_name = "KIND,...", value_delimiter = ',')]
    without: Vec<String>,

    /// Try every case under one of these campaigns of faults, and not only some cases [default: all]
    #[arg(long, value_name = "CAMPAIGN,...", value_delimiter = ',', num_args = 0..=1)]
    #[arg(value_parser = target::campaign())]
    faults: Option<Vec<Campaign>>,

    /// Spend the whole search on racing clients, and not only a share
    #[arg(long, requires = "command", conflicts_with = "faults")]
    races: bool,

    /// Where to write counterexample.jsonl and report.html
    #[arg(long, value_name = "DIR", default_value = "cobblespec-out")]
    out: PathBuf,

    /// Print one JSON object for each store and level, and everything else to standard error
    #[arg(long)]
    json: bool,

    /// How many subjects run side by side [default: one a core]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZero<usize>>,

    /// Shrink a failure for at most this long
    #[arg(long, value_name = "SECONDS", default_value = "40", value_parser = target::seconds)]
    shrink_time: Duration,

    #[command(flatten)]
    target: Target,
}

/// One subject at one level.
struct Row {
    label: String,
    check: Check,
    /// Its share of the time, against the other rows'.
    weight: u32,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Status> {
    let prepare = args.target.prepare()?;
    // Shards are disjoint only if they agree on the seed.
    let fresh = || if args.shard.is_some() { 0 } else { fastrand::u64(..1_000_000_000) };
    let seed = args.seed.unwrap_or_else(fresh);
    let rows = args.rows();
    ensure!(!rows.is_empty(), "no campaign that --faults names applies to these stores");
    let total: u32 = rows.iter().map(|row| row.weight).sum();
    let style = ProgressStyle::with_template("{bar:24} {percent:>3}%  {wide_msg}")?;
    let bar = ProgressBar::new(BAR_LENGTH * u64::from(total)).with_style(style);
    let mut results = Results { args, bar: bar.clone(), summaries: Vec::new(), saved: 0 };
    results.say(format_args!("seed {seed}"))?;

    let mut done = 0;
    for Row { label, check, weight } in rows {
        let (bar, start, length) = (bar.clone(), done, BAR_LENGTH * u64::from(weight));
        let check = args.configure(prepare(check), args.time / total * weight).seed(seed);
        let check = check.on_progress(move |progress| show(&bar, &label, start, length, progress));
        match check.run().inspect_err(|_| results.bar.finish_and_clear()) {
            Err(Error::Interrupted) if results.has(Verdict::Violation) => break,
            summary => results.add(summary?)?,
        }
        done += length;
        if results.has(Verdict::Violation) && !args.keep_going {
            break;
        }
    }
    results.finish()
}

impl Args {
    fn rows(&self) -> Vec<Row> {
        if let Some(check) = self.target.command() {
            let label = self.target.command[0].to_string_lossy().into_owned();
            let under = |check: Check, named| check.faults(target::campaigns(named).to_vec(), 1);
            let check = self.faults.as_deref().into_iter().fold(check, under);
            return vec![Row { label, check, weight: 1 }];
        }
        let stores = if self.store.is_empty() { BuiltIn::ALL } else { &self.store };
        let levels = self.target.isolation.map_or(Isolation::ALL.to_vec(), |level| vec![level]);
        let (campaigns, one_in) = match self.faults.as_deref() {
            None => (Campaign::ALL, CAMPAIGN_ONE_IN),
            Some(named) => (target::campaigns(named), 1),
        };
        let row = |store: BuiltIn, level: Isolation| Row {
            label: format!("{store} at {level}"),
            check: store.check(level).faults(campaigns.iter().copied(), one_in),
            weight: if store == BuiltIn::Levelled { 6 } else { 1 },
        };
        stores
            .iter()
            .filter(|&&store| one_in > 1 || campaigns.iter().any(|c| c.applies_to(store)))
            .flat_map(|&store| levels.iter().map(move |&level| row(store, level)))
            .collect()
    }

    fn configure(&self, check: Check, time: Duration) -> Check {
        let (index, count) = self.shard.unwrap_or((1, 1));
        let check = check.shard(index, count).keep_going(self.keep_going).races(self.races);
        let check = self.without.iter().fold(check.shrink_time(self.shrink_time), Check::without);
        let check = self.jobs.map(NonZero::get).into_iter().fold(check, Check::jobs);
        self.cases.into_iter().fold(check.time(time), Check::cases)
    }
}

fn show(bar: &ProgressBar, label: &str, start: u64, length: u64, progress: Progress<'_>) {
    match progress {
        Progress::Searching(fraction, tally) => {
            bar.set_position(start + (fraction * length as f64) as u64);
            bar.set_message(format!("{label}: {} cases, {} steps", tally.cases, tally.steps));
        }
        Progress::Shrinking(steps) => {
            bar.set_message(format!("{label}: shrinking a failure of {steps} steps"));
        }
        _ => {}
    }
}

struct Results<'a> {
    args: &'a Args,
    bar: ProgressBar,
    summaries: Vec<Summary>,
    /// How many counterexamples have been written.
    saved: usize,
}

impl Results<'_> {
    /// Prints for a person. With `--json`, standard output is not for them.
    fn say(&self, text: impl std::fmt::Display) -> std::io::Result<()> {
        self.bar.suspend(|| {
            if self.args.json {
                eprintln!("{text}");
                return Ok(());
            }
            print(text)
        })
    }

    fn add(&mut self, mut summary: Summary) -> anyhow::Result<()> {
        let mut files = Vec::new();
        for failure in &mut summary.failures {
            self.saved += 1;
            // The violation is the verdict, and is shown whether or not it can be saved.
            let saved = failure.save(&self.args.out, self.saved);
            self.say(format_args!("\n{failure}\n"))?;
            match saved {
                Ok(file) => files.push(file),
                Err(error) => eprintln!("error: {:#}", anyhow::Error::new(error)),
            }
        }
        if self.args.json {
            let line = table::json(&summary, self.args.shard.unwrap_or((1, 1)), &files);
            self.bar.suspend(|| print(line))?;
        }
        self.summaries.push(summary);
        Ok(())
    }

    fn has(&self, verdict: Verdict) -> bool {
        self.summaries.iter().any(|summary| summary.verdict() == verdict)
    }

    fn finish(self) -> anyhow::Result<Status> {
        self.bar.finish_and_clear();
        let caveats: Option<Vec<_>> = self.summaries.iter().map(Summary::caveat).collect();
        if let Some([caveat, ..]) = caveats.as_deref() {
            self.say(format_args!("note: {caveat}"))?;
        }
        if !self.args.json {
            print(table::table(&self.summaries))?;
        }
        if self.has(Verdict::Violation) {
            return Ok(Status::Violation);
        }
        match self.summaries.iter().find(|summary| summary.verdict() == Verdict::Inconclusive) {
            Some(summary) => {
                bail!("too little committed or overlapped to mean anything: {summary}")
            }
            None => Ok(Status::Conforms),
        }
    }
}

fn shard(text: &str) -> Result<(u64, u64), &'static str> {
    let numbers = text.split_once('/').and_then(|(i, n)| Some((i.parse().ok()?, n.parse().ok()?)));
    numbers.filter(|&(i, n)| n > 0 && i <= n).ok_or("expected I/N with I at most N, such as 2/8")
}
