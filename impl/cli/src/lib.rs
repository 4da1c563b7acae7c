//! The `cobbledb` command: data commands, and the HTTP server. Nothing here is a public interface.

mod args;
mod commands;
mod composition;
mod data;
mod failure;
mod output;
mod paths;
mod server;
mod signals;

use std::{env, process::ExitCode};

use clap::Parser;

#[doc(hidden)]
pub use crate::server::exchange;
use crate::{
    commands::{damage, export, import, keys, scan, stats, upkeep},
    failure::Result,
    output::Output,
};

/// Read, write, look after and serve a CobbleDB database
#[derive(Parser)]
#[command(
    name = "cobbledb",
    version,
    after_help = "\
Examples:
  cobbledb put shop fruit/apple red
  cobbledb get shop fruit/apple
  cobbledb incr shop stock -3
  cobbledb scan shop --prefix fruit/
  cobbledb export shop | cobbledb import copy

`cobbledb help COMMAND` has more. Put `--` before a key or value that starts with a dash.

Exit status: 0 done, 1 no such key, 2 any other failure, 3 the database is damaged."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print results and failures as JSON
    #[arg(long, global = true, display_order = 101)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    Put(keys::Put),
    Get(keys::Get),
    Delete(keys::Delete),
    Incr(keys::Incr),
    Scan(scan::Scan),
    Import(import::Import),
    Export(export::Export),
    Stats(stats::Stats),
    Compact(upkeep::Compact),
    Verify(damage::Verify),
    Salvage(damage::Salvage),
    Backup(upkeep::Backup),
    Serve(server::Serve),
}

impl Command {
    fn run(self, out: &mut Output) -> Result<()> {
        match self {
            Self::Put(put) => put.run(out),
            Self::Get(get) => get.run(out),
            Self::Delete(delete) => delete.run(out),
            Self::Incr(incr) => incr.run(out),
            Self::Scan(scan) => scan.run(out),
            Self::Import(import) => import.run(out),
            Self::Export(export) => export.run(out),
            Self::Stats(stats) => stats.run(out),
            Self::Compact(compact) => compact.run(out),
            Self::Verify(verify) => verify.run(out),
            Self::Salvage(salvage) => salvage.run(out),
            Self::Backup(backup) => backup.run(out),
            Self::Serve(serve) => serve.run(out),
        }
    }
}

/// A usage error quotes the arguments, so it is made again from arguments that are safe to print.
fn parse() -> Cli {
    Cli::try_parse().unwrap_or_else(|error| {
        let harmless = env::args_os().map(|word| output::harmless(word.as_encoded_bytes()));
        let again = Cli::try_parse_from(harmless).err();
        again.unwrap_or_else(|| clap::Error::new(error.kind())).exit()
    })
}

#[doc(hidden)]
pub fn main() -> ExitCode {
    let Cli { command, json } = parse();
    let mut out = Output::standard(json);
    let ran = command.run(&mut out);
    match ran.and(out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => output::report(&failure.with_remedy(), json).into(),
    }
}
