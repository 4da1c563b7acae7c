//! `counter-reads`: whether reading a counter gets dearer as its increments pile up.

use std::{hint::black_box, path::PathBuf, time::Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use cobbledb::{Db, Snapshot};
use cobbledb_bench::{Job, Settings};

use crate::{
    ours,
    summary::{Spread, in_turns, row, show, table},
};

const KEY: &str = "counter";
const ROUNDS: u8 = 101;
/// Few enough to end even if each read did walk every increment.
const READS_PER_ROUND: u32 = 200;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many increments the busy counter gets, each in its own commit
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(i64).range(1..))]
    increments: i64,
    /// Where to make the scratch directory [default: the system's temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
}

/// A database with one counter.
struct Counter {
    db: Db,
    value: i64,
    /// From just after the first increment.
    old: Option<Snapshot>,
}

pub(crate) fn run(args: Args) -> Result<String> {
    let settings = Settings { dir: args.dir, ..Settings::default() };
    let many = format!("after {}, ns", indicatif::HumanCount(args.increments as u64));
    let mut rows = vec![row!["old snapshot", "flushed", "read at", "after 1, ns", many, "ratio"]];
    for holds in [false, true] {
        let dir = Job::scratch(&settings)?;
        let build = |name, value| -> Result<_> {
            let db = Db::open_with(dir.path().join(name), ours::options(&settings))?;
            db.incr(KEY, 1)?;
            let old = holds.then(|| db.snapshot()).transpose()?;
            (1..value).try_for_each(|_| db.incr(KEY, 1))?;
            Ok(Counter { db, value, old })
        };
        let counters = [build("quiet", 1)?, build("busy", args.increments)?];
        for is_flushed in [false, true] {
            if is_flushed {
                counters.iter().try_for_each(|counter| counter.db.flush())?;
            }
            for at_old in [false, true].into_iter().filter(|at_old| holds || !at_old) {
                let costs = in_turns(&counters, ROUNDS, |counter| match &counter.old {
                    Some(old) if at_old => nanoseconds_per_read(old, 1),
                    _ => nanoseconds_per_read(&counter.db.snapshot()?, counter.value),
                })?;
                rows.push(row![
                    if holds { "held" } else { "none" },
                    if is_flushed { "yes" } else { "no" },
                    if at_old { "the old snapshot" } else { "the newest" },
                    show(Spread::of(costs[0].clone()).median),
                    show(Spread::of(costs[1].clone()).median),
                    format!("{:.2}×", Spread::of_ratios(&costs[1], &costs[0], |cost| *cost).median),
                ]);
            }
        }
    }
    Ok(table(&rows))
}

fn nanoseconds_per_read(snapshot: &Snapshot, due: i64) -> Result<f64> {
    let start = Instant::now();
    for _ in 0..READS_PER_ROUND {
        let read = snapshot.get_counter(black_box(KEY))?;
        ensure!(read == Some(due), "the counter reads as {read:?}, and not as {due}");
    }
    Ok(start.elapsed().as_nanos() as f64 / f64::from(READS_PER_ROUND))
}
