//! `cobblespec verify`.

use std::path::PathBuf;

use cobbledb_conformance::history::{History, Summary};
use cobbledb_conformance::{Isolation, MergeRule};
use serde_json::json;

use crate::{Status, print};

const EXAMPLE: &str = r#"A history has one finished transaction a line, in any order:

  {"txn":7,"client":0,"st":4,"ct":9,"ops":[{"op":"get","key":"x","value":5},{"op":"incr","key":"x","by":1}]}

A snapshot at `st` holds the commits whose `ct` is below it. Without the store's timestamps,
give two times between which the snapshot was taken, and two for the commit:

  {"txn":7,"began":[100,104],"ended":[130,145],"ops":[{"op":"put","key":"x","value":"seven"}]}"#;

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    /// The history file, or - for standard input
    history: PathBuf,
    /// The level of each transaction that names none: causal, snapshot or serializable
    #[arg(long, value_name = "LEVEL")]
    isolation: Isolation,
    /// How the database combines concurrent updates of a key
    #[arg(long, value_name = "RULE", default_value = "observed_reset")]
    merge: Merge,
    /// Make an unknown field or feature an error, and not a warning
    #[arg(long)]
    strict: bool,
    /// Print the verdict as one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
enum Merge {
    /// An assignment overwrites only the updates that it saw
    #[value(alias = "observed-reset")]
    ObservedReset,
    /// Updates apply in the order of their commits
    #[value(alias = "commit-order")]
    CommitOrder,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Status> {
    let rule = match args.merge {
        Merge::ObservedReset => MergeRule::ObservedReset,
        Merge::CommitOrder => MergeRule::CommitOrder,
    };
    let history = History::open(&args.history, args.isolation)?;
    history.check_fields(args.strict)?;
    let verdict = history.try_verify(rule)?;
    match (&verdict, args.json) {
        (Ok(summary), true) => print(json!({"verdict": "conforms", "summary": summary})),
        (Ok(summary), false) => print(describe(summary, args.isolation)),
        (Err(violation), true) => print(json!({"verdict": "violation", "violation": violation})),
        (Err(violation), false) => print(format_args!("violation: {violation}")),
    }?;
    Ok(if verdict.is_ok() { Status::Conforms } else { Status::Violation })
}

fn describe(summary: &Summary, isolation: Isolation) -> String {
    let Summary { committed, aborted, reads, scans, updates, .. } = summary;
    let mut text = format!(
        "conforms: committed {committed}, aborted {aborted}, reads {reads}, scans {scans}, \
         updates {updates}"
    );
    if summary.unknown > 0 {
        text += &format!(", unknown outcomes {}", summary.unknown);
    }
    let committed = &(committed + summary.unknown);
    let weaker = summary.below_serializable;
    if weaker > 0 && (weaker < *committed || isolation == Isolation::Serializable) {
        text += &format!(
            "\nCycles were not looked for: they are ruled out only where every commit is at \
             serializable, and {weaker} of {committed} are not."
        );
    }
    text
}
