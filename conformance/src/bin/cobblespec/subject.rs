//! `cobblespec subject`.

use cobbledb_conformance::{BuiltIn, Isolation};

use crate::{Status, target};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The store to run, on the real disk
    #[arg(value_parser = target::store())]
    store: BuiltIn,

    /// The level of a transaction that names none
    #[arg(long, value_name = "LEVEL", default_value_t, value_parser = target::level())]
    isolation: Isolation,

    /// Shrink every capacity, so that a few commits reach the lowest level
    #[arg(long)]
    small: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Status> {
    args.store.serve(args.isolation, args.small)?;
    Ok(Status::Conforms)
}
