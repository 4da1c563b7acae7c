//! `cobblespec replay`.

use std::path::PathBuf;

use anyhow::ensure;
use cobbledb_conformance::{BuiltIn, Scenario};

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
    if let Some(failure) = args.target.prepare()?(check).replay(&scenario)? {
        print(failure)?;
        return Ok(Status::Violation);
    }
    ensure!(!scenario.steps.is_empty(), "{} has no steps", args.file.display());
    print(format_args!("conforms: {} steps", scenario.steps.len()))?;
    Ok(Status::Conforms)
}
