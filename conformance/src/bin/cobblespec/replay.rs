//! `cobblespec replay`.

use std::path::PathBuf;

use anyhow::ensure;
use cobbledb_conformance::{BuiltIn, Campaign, Scenario};

use crate::target::{self, Target};
use crate::{Status, print};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cobblespec replay lost-update.jsonl map --isolation causal
  cobblespec replay counterexample.jsonl -- python3 subject.py")]
pub(crate) struct Args {
    /// The scenario file, or - for standard input
    file: PathBuf,

    /// The built-in store to run it on [default: levelled]
    #[arg(value_parser = target::store())]
    store: Option<BuiltIn>,

    /// The seed that the subject picks its settings from, in place of the file's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Shrink every capacity of the built-in store, whatever the file says
    #[arg(long, conflicts_with = "command")]
    small: bool,

    /// Try it under each of these campaigns of faults, in place of the file's [default: all]
    #[arg(long, value_name = "CAMPAIGN,...", value_delimiter = ',', num_args = 0..=1)]
    #[arg(value_parser = target::campaign())]
    faults: Option<Vec<Campaign>>,

    #[command(flatten)]
    target: Target,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Status> {
    let mut scenario = Scenario::open(&args.file)?;
    scenario.seed = args.seed.unwrap_or(scenario.seed);
    scenario.small |= args.small;
    let check = args.target.command().unwrap_or_else(|| {
        let level = args.target.isolation.or(scenario.isolation).unwrap_or_default();
        args.store.unwrap_or(BuiltIn::Levelled).check(level)
    });
    let check = args.target.prepare()?(check);
    let failure = match &args.faults {
        Some(named) => check.replay_under(target::campaigns(named), &scenario),
        None => check.replay(&scenario),
    };
    if let Some(failure) = failure? {
        print(failure)?;
        return Ok(Status::Violation);
    }
    ensure!(!scenario.steps.is_empty(), "{} has no steps", args.file.display());
    let is_on_a_disk =
        !args.target.command.is_empty() && (args.faults.is_some() || scenario.faults.is_some());
    let disk = args.target.disk.or(scenario.disk).unwrap_or_default();
    let faults =
        if is_on_a_disk { format!(", under faults on the disk {disk}") } else { String::new() };
    print(format_args!("conforms: {} steps{faults}", scenario.steps.len()))?;
    Ok(Status::Conforms)
}
