//! `cobbledb-bench`: measures CobbleDB and its peers.

mod compare;
mod counter_reads;
mod flags;
mod http;
mod large;
mod ours;
mod paper;
mod plot;
mod process;
mod run;
mod soak;
mod summary;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::Parser;
use cobbledb_bench::Job;

/// Measures CobbleDB and its peers. Build it with --release, and use a quiet machine.
#[derive(Parser)]
#[command(name = "cobbledb-bench", version, args_override_self = true)]
enum Command {
    /// Run one workload on one engine
    #[command(after_help = "Example:\n  cobbledb-bench run --workload txn --threads 1 \
                            --durability buffered --seconds 3 --json")]
    Run(run::Args),
    /// Set the levelled store against its peers, in turns, and print the ratios
    Compare(compare::Args),
    /// Load, read, scan and overwrite more data than the cache holds, on each engine
    Large(large::Args),
    /// Time the read of a counter after one increment and after a million
    CounterReads(counter_reads::Args),
    /// Redo the paper's three research questions, and draw their plots
    Paper(paper::Args),
    /// Run workloads that age a database at two sizes, and print what each takes of time and space
    Soak(soak::Args),
    /// Run the job on standard input, for one of the other commands
    #[command(hide = true)]
    Job,
    #[command(hide = true)]
    SoakJob,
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
    if cfg!(debug_assertions) && !matches!(command, Command::Job | Command::SoakJob) {
        eprintln!("warning: this is a debug build, so its figures mean nothing");
    }
    let text = match command {
        Command::Run(args) => run::run(args)?,
        Command::Compare(args) => compare::run(args)?,
        Command::Large(args) => large::run(args)?,
        Command::CounterReads(args) => counter_reads::run(args)?,
        Command::Paper(args) => paper::run(args)?,
        Command::Soak(args) => soak::run(args)?,
        Command::SoakJob => soak::serve()?,
        Command::Job => return Job::serve(ours::open),
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}
