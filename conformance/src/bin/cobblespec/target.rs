//! What `check` and `replay` share: naming a subject, and leaving nothing of it behind.

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::error::{ContextKind, ErrorKind};
use cobbledb_conformance::{BuiltIn, Campaign, Check, DiskKind, Feature, Isolation};
use cobbledb_jsonl::Escaped;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The level to hold the subject to. A built-in store also runs at it
    #[arg(long, value_name = "LEVEL", value_parser = level_among(Isolation::CHECKED))]
    pub(crate) isolation: Option<Isolation>,

    /// How long to wait for each reply
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    timeout: Duration,

    /// Make an unknown field or feature an error, and not a warning
    #[arg(long)]
    strict: bool,

    /// Hold a program to promises that it does not claim, such as survives_power_loss
    #[arg(long, value_name = "FEATURE,...", value_delimiter = ',')]
    with: Vec<Feature>,

    /// What a power loss may do to a program's files [default: ext4]
    #[arg(long, value_name = "DISK", value_parser = disk())]
    pub(crate) disk: Option<DiskKind>,

    /// A program that speaks the wire protocol, and its arguments
    #[arg(last = true, value_name = "COMMAND", conflicts_with = "store")]
    pub(crate) command: Vec<OsString>,
}

impl Target {
    /// The check of the command, if there is one.
    pub(crate) fn command(&self) -> Option<Check> {
        let check = (!self.command.is_empty()).then(|| Check::command(&self.command))?;
        let check = self.with.iter().copied().fold(check, Check::with);
        let check = self.disk.into_iter().fold(check, Check::disk);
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
        if self.command.is_empty() && (self.disk.is_some() || !self.with.is_empty()) {
            eprintln!(
                "warning: --disk and --with are for a program: a built-in store keeps its own, harsher disk"
            );
        }
        let Self { timeout, strict, .. } = *self;
        Ok(move |check: Check| {
            check.timeout(timeout).strict(strict).interrupted_by(interrupted.clone())
        })
    }
}

/// Advice for `arguments` that clap has refused with `error`, if they seem to name a program.
pub(crate) fn missing_dashes(error: &clap::Error, arguments: &[OsString]) -> Option<String> {
    let context = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let word = context(ContextKind::InvalidValue);
    let is_stray = match error.kind() {
        ErrorKind::InvalidValue => context(ContextKind::InvalidArg).contains("STORE"),
        ErrorKind::UnknownArgument => !context(ContextKind::InvalidArg).starts_with("--"),
        _ => false,
    };
    let command = arguments.first()?.to_str()?;
    let takes_program = ["check", "replay", "elle"].contains(&command);
    let file = if command == "replay" { " FILE" } else { "" };
    let program =
        if word.is_empty() { "PROGRAM".into() } else { Escaped::new(word.as_bytes()).to_string() };
    (is_stray && takes_program && arguments.iter().all(|it| it != "--")).then(|| {
        format!("a program to check comes after `--`: cobblespec {command}{file} -- {program} ...")
    })
}

pub(crate) fn store() -> impl TypedValueParser<Value = BuiltIn> {
    let names = BuiltIn::ALL.iter().map(|store| store.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<BuiltIn>())
}

fn disk() -> impl TypedValueParser<Value = DiskKind> {
    let names = DiskKind::ALL.iter().map(|disk| disk.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<DiskKind>())
}

pub(crate) fn campaign() -> impl TypedValueParser<Value = Campaign> {
    let names = Campaign::ALL.iter().map(|campaign| campaign.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Campaign>())
}

/// The campaigns that `--faults` stands for.
pub(crate) fn campaigns(named: &[Campaign]) -> &[Campaign] {
    if named.is_empty() { Campaign::ALL } else { named }
}

pub(crate) fn level() -> impl TypedValueParser<Value = Isolation> {
    level_among(Isolation::ALL)
}

fn level_among(levels: &'static [Isolation]) -> impl TypedValueParser<Value = Isolation> {
    let names = levels.iter().map(|level| level.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Isolation>())
}

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds, such as 60 or 0.5")
}
