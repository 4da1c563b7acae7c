//! `cobblespec elle`.

use std::io::{self, BufWriter, ErrorKind};

use cobbledb_conformance::{BuiltIn, Error};

use crate::Status;
use crate::target::{self, Target};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cobblespec elle levelled --isolation serializable > history.json
  cobblespec elle -- python3 subject.py > history.json")]
#[command(mut_arg("isolation", |level| level
    .help("The level at which the built-in store runs [default: snapshot]")
    .conflicts_with("command")))]
pub(crate) struct Args {
    /// The built-in store to run [default: levelled]
    #[arg(value_parser = target::store())]
    store: Option<BuiltIn>,

    /// How many transactions to run
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    transactions: u64,

    /// Chooses the transactions and how they interleave
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,

    #[command(flatten)]
    target: Target,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Status> {
    let check = args.target.command().unwrap_or_else(|| {
        args.store.unwrap_or(BuiltIn::Levelled).check(args.target.isolation.unwrap_or_default())
    });
    let check = args.target.prepare()?(check).seed(args.seed);
    match check.export_elle(args.transactions, BufWriter::new(io::stdout().lock())) {
        Err(Error::Io { source, .. }) if source.kind() == ErrorKind::BrokenPipe => {}
        outcome => outcome?,
    }
    Ok(Status::Conforms)
}
