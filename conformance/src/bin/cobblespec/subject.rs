//! `cobblespec subject`.

use cobbledb::Durability;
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

    /// Sync only when asked to, and promise only a prefix after a power loss
    #[arg(long)]
    buffered: bool,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Status> {
    let durability = if args.buffered { Durability::Buffered } else { Durability::Sync };
    args.store.serve_with(args.isolation, args.small, durability)?;
    Ok(Status::Conforms)
}
