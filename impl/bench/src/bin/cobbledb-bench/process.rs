//! Runs a job in a process of its own, so that memory and bytes written are that engine's alone.

use std::{
    env, io,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use cobbledb_bench::{EngineName, Job, Measurement, Report, name_of};
use serde::{Serialize, de::DeserializeOwned};
use signal_hook::consts::{SIGINT, SIGTERM};

/// These signals are caught, so that a store of gigabytes is not left behind.
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let flag = Arc::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&flag)).expect("it can be caught");
    }
    flag
});

pub(crate) fn run(job: &Job) -> Result<Report> {
    let command = command(job.engine)?;
    // The directory is ours, so that it goes away even if the engine crashes.
    let dir = Job::scratch(&job.settings)?;
    let mut job = job.clone();
    job.settings.dir = Some(dir.path().to_owned());
    ask(command, &job, &name_of(&job.engine))
}

/// Gives `request` to a new process, and reads its answer. `name` says what it runs.
pub(crate) fn ask<T: DeserializeOwned>(
    mut command: Command,
    request: &impl Serialize,
    name: &str,
) -> Result<T> {
    let interrupted = &*INTERRUPTED;
    let mut child = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn())
        .with_context(|| format!("cannot start {}", command.get_program().display()))?;
    let sent = serde_json::to_writer(child.stdin.take().expect("it is piped"), request);
    // A report is small enough to wait in the pipe.
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if interrupted.load(Relaxed) => child.kill()?,
            None => {}
        }
        thread::sleep(Duration::from_millis(20));
    };
    ensure!(!interrupted.load(Relaxed), "interrupted");
    ensure!(status.success(), "the run on {name} failed ({status})");
    sent?;
    let output = io::read_to_string(child.stdout.take().expect("it is piped"))?;
    serde_json::from_str(&output).context("the peers are from another version: rebuild them")
}

/// Runs a job of one phase.
pub(crate) fn measure(job: &Job) -> Result<Measurement> {
    run(job)?.phases.pop().context("the report is empty")
}

/// Fails now, and not minutes into a run, if the program of some engine is missing.
pub(crate) fn check_programs(engines: impl IntoIterator<Item = EngineName>) -> Result<()> {
    engines.into_iter().try_for_each(|engine| command(engine).map(drop))
}

fn command(engine: EngineName) -> Result<Command> {
    if engine.is_peer() {
        let built = Path::new(env!("CARGO_MANIFEST_DIR")).join("peers/target/release");
        let build = "impl/bench/peers/build";
        return find("cobbledb-bench-peers", &built, "COBBLEDB_BENCH_PEERS", build)
            .map(Command::new);
    }
    if engine.is_served() {
        server()?;
    }
    let mut command = Command::new(env::current_exe()?);
    command.arg("job");
    Ok(command)
}

/// The `cobbledb` tool, which cargo builds next to this program.
pub(crate) fn server() -> Result<PathBuf> {
    let build = "cargo build --release -p cobbledb-cli";
    find("cobbledb", &env::current_exe()?.with_file_name(""), "COBBLEDB_BENCH_SERVER", build)
}

fn find(program: &str, dir: &Path, variable: &str, build: &str) -> Result<PathBuf> {
    let default = || dir.join(format!("{program}{}", env::consts::EXE_SUFFIX));
    let path = env::var_os(variable).map_or_else(default, PathBuf::from);
    ensure!(
        path.is_file(),
        "there is no {}: run `{build}`, or set {variable} to the path of {program}",
        path.display()
    );
    Ok(path)
}
