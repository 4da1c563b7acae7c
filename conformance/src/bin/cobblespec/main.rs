//! `cobblespec`: checks transactional key-value stores against an executable specification.

mod check;
mod elle;
mod explore;
mod model;
mod propositions;
mod replay;
mod subject;
mod table;
mod target;
mod verify;

use std::io;
use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue};
use clap::{Parser, Subcommand};

/// Checks transactional key-value stores against an executable specification.
#[derive(Parser)]
#[command(name = "cobblespec", version, after_help = EXIT_STATUS)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXIT_STATUS: &str = "Exit status: 0 conforms, 1 a violation, 2 could not check.";

#[derive(Subcommand)]
enum Command {
    /// Search for a violation, in the built-in stores or in a program of yours
    Check(check::Args),
    /// Run one scenario file, such as a counterexample
    Replay(replay::Args),
    /// Run a built-in store that speaks the wire protocol on standard input and output
    Subject(subject::Args),
    /// Judge a history that a database recorded, with its timestamps
    Verify(verify::Args),
    /// Print a run in the format of Jepsen's Elle, for another checker to judge
    Elle(elle::Args),
    /// Check the stateright models of CobbleDB's protocols exhaustively
    Model(model::Args),
    /// Click through a model's states in a browser
    Explore(explore::Args),
    /// List the propositions of the specification
    Propositions(propositions::Args),
}

/// How a subcommand ended, if it could do its job. If not, it returns an error, for status 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    Conforms = 0,
    Violation = 1,
}

fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|mut error| {
        let arguments = Vec::from_iter(std::env::args_os().skip(1));
        if let Some(tip) = target::missing_dashes(&error, &arguments) {
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
        }
        error.exit()
    });
    let outcome = match cli.command {
        Command::Check(args) => check::run(&args),
        Command::Replay(args) => replay::run(&args),
        Command::Subject(args) => subject::run(&args),
        Command::Verify(args) => verify::run(&args),
        Command::Elle(args) => elle::run(&args),
        Command::Model(args) => model::run(&args),
        Command::Explore(args) => explore::run(&args),
        Command::Propositions(args) => propositions::run(&args),
    };
    match outcome {
        Ok(status) => ExitCode::from(status as u8),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

/// Prints to standard output. A reader that has gone, such as `head`, does not change the verdict.
fn print(text: impl std::fmt::Display) -> io::Result<()> {
    match io::Write::write_all(&mut io::stdout(), format!("{text}\n").as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}
