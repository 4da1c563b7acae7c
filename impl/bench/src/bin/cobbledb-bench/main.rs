//! `cobbledb-bench`: measures CobbleDB and its peers.

mod flags;
mod ours;
mod process;
mod run;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::Parser;
use cobbledb_bench::Job;

/// Measures CobbleDB and its peers. Build it with --release, and use a quiet machine.
#[derive(Parser)]
#[command(name = "cobbledb-bench", version)]
enum Command {
    /// Run one workload on one engine
    #[command(after_help = "Example:\n  cobbledb-bench run --workload txn --threads 1 \
                            --durability buffered --seconds 3 --json")]
    Run(run::Args),
    /// Run the job on standard input, for one of the other commands
    #[command(hide = true)]
    Job,
}

fn main() -> ExitCode {
    match execute(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<()> {
    if cfg!(debug_assertions) && !matches!(command, Command::Job) {
        eprintln!("warning: this is a debug build, so its figures mean nothing");
    }
    let text = match command {
        Command::Run(args) => run::run(args)?,
        Command::Job => return Job::serve(ours::open),
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}
