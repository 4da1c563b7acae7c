//! What `check` and `replay` share: naming a subject, and leaving nothing of it behind.

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use cobbledb_conformance::{BuiltIn, Check, Isolation};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The level to hold the subject to. A built-in store also runs at it
    #[arg(long, value_name = "LEVEL", value_parser = level())]
    pub(crate) isolation: Option<Isolation>,

    /// How long to wait for each reply
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    timeout: Duration,

    /// A program that speaks the wire protocol, and its arguments
    #[arg(last = true, value_name = "COMMAND", conflicts_with = "store")]
    pub(crate) command: Vec<OsString>,
}

impl Target {
    /// The check of the command, if there is one.
    pub(crate) fn command(&self) -> Option<Check> {
        let check = (!self.command.is_empty()).then(|| Check::command(&self.command))?;
        Some(self.isolation.into_iter().fold(check, Check::isolation))
    }

    /// Gives a function that applies the settings common to every subject.
    pub(crate) fn prepare(&self) -> anyhow::Result<impl Fn(Check) -> Check + use<>> {
        // A subject has its own process group, which a terminal's signals do not reach. The first
        // signal makes the harness stop it and clean up; a second one ends the harness at once.
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            if signal == SIGINT {
                signal_hook::flag::register_conditional_shutdown(signal, 2, interrupted.clone())?;
            }
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        // A killed wrapper's children become ours to reap, in a container without an init too.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
        let timeout = self.timeout;
        Ok(move |check: Check| check.timeout(timeout).interrupted_by(interrupted.clone()))
    }
}

pub(crate) fn store() -> impl TypedValueParser<Value = BuiltIn> {
    let names = BuiltIn::ALL.iter().map(|store| store.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<BuiltIn>())
}

pub(crate) fn level() -> impl TypedValueParser<Value = Isolation> {
    let names = Isolation::ALL.iter().map(|level| level.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Isolation>())
}

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds, such as 60 or 0.5")
}
