//! The harness's hold on a subject, in its own process or in another.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tempfile::TempDir;

use super::built_in::Simulated;
use super::{Client, Program};
use crate::protocol::unknown::Warnings;
use crate::protocol::{Cause, Error, Feature, Hello, Reply, Scenario, Step};

/// A subject that can be opened, stepped and killed, for one case after another.
pub(crate) trait Driver {
    fn hello(&self) -> &Hello;

    /// Leaves the last case, and opens an empty store.
    fn start(&mut self, case: &Scenario) -> Result<(), Trouble>;

    /// Takes any step but those that restart the subject.
    fn step(&mut self, step: &Step) -> Result<Reply, Trouble>;

    /// Opens this case's store again, after closing it unless it was killed.
    fn reopen(&mut self) -> Result<(), Trouble>;

    /// Kills the subject, at rest or `during` a commit. Returns that commit's reply if it came first.
    fn kill(&mut self, during: Option<&Step>) -> Result<Option<Reply>, Trouble>;

    /// Closes the store.
    fn close(&mut self) -> Result<(), Trouble>;

    /// Has the open store take one more racing client.
    fn connect(&mut self) -> Result<Client, Trouble> {
        Err(Error::Usage("clients can race only on a program".into()).into())
    }

    /// Whether a step may never return.
    fn can_hang(&self) -> bool {
        true
    }

    /// The same store for a campaign of faults, if it is one that runs on the simulated disk.
    fn simulated(&self) -> Option<&Simulated> {
        None
    }

    /// Whether it is another process.
    fn is_a_program(&self) -> bool {
        false
    }

    /// The same program for a campaign of faults, with its `hello`.
    fn program(&mut self) -> Option<(&mut Program, &Hello)> {
        None
    }

    /// Takes a program to have these features too.
    fn claim(&mut self, _features: &BTreeSet<Feature>) {}

    /// The end of what the subject has logged in this case.
    fn log(&mut self) -> String {
        String::new()
    }
}

/// Makes a driver for each thread of a check.
pub(crate) type Launcher = Arc<dyn Fn(&Patience) -> Result<Box<dyn Driver>, Error> + Send + Sync>;

/// How long to wait for a subject, and what to put up with.
#[derive(Clone, Debug)]
pub(crate) struct Patience {
    /// For the reply to one step.
    pub(crate) step: Duration,
    /// For `hello`, `open` and the subject's exit.
    pub(crate) open: Duration,
    /// Once this is set, for nothing.
    pub(crate) interrupted: Arc<AtomicBool>,
    pub(crate) warnings: Warnings,
}

/// Why a run cannot go on.
#[derive(Debug)]
pub(crate) enum Trouble {
    Violation(Cause),
    Fatal(Error),
}

impl Trouble {
    /// The violation in `outcome`, if there is one.
    pub(crate) fn verdict(outcome: Result<(), Self>) -> Result<Option<Cause>, Error> {
        match outcome {
            Ok(()) => Ok(None),
            Err(Self::Violation(cause)) => Ok(Some(cause)),
            Err(Self::Fatal(error)) => Err(error),
        }
    }

    /// Changes the cause, if it is a violation.
    pub(crate) fn map(self, change: impl FnOnce(Cause) -> Cause) -> Self {
        if let Self::Violation(cause) = self { change(cause).into() } else { self }
    }
}

impl From<Cause> for Trouble {
    fn from(cause: Cause) -> Self {
        Self::Violation(cause)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

/// A new, empty directory for one case, inside another that also takes whatever the subject puts
/// beside it.
pub(super) struct CaseDir {
    pub(super) path: PathBuf,
    parent: TempDir,
}

const PREFIX: &str = "cobblespec-";

impl CaseDir {
    /// How the real path of each begins.
    pub(super) fn prefix() -> PathBuf {
        let root = scratch_root();
        root.canonicalize().unwrap_or(root).join(PREFIX)
    }

    /// Removes all that is in it and beside it.
    pub(super) fn empty(&self) -> Result<(), Error> {
        let empty = || {
            for entry in fs::read_dir(self.parent.path())? {
                let path = entry?.path();
                fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
            }
            fs::create_dir(&self.path)
        };
        empty().map_err(Error::io(format!("empty {}", self.path.display())))
    }

    pub(super) fn new() -> Result<Self, Error> {
        let root = scratch_root();
        let made = TempDir::with_prefix_in(PREFIX, &root).and_then(|parent| {
            let path = std::path::absolute(parent.path().join("store"))?;
            fs::create_dir(&path).map(|()| Self { path, parent })
        });
        made.map_err(Error::io(format!("make a directory in {}", root.display())))
    }
}

/// `TMPDIR`, or else memory if there is plenty. A subject then runs many times as many cases, and no
/// bug escapes by it, since a kill loses the same whether or not a sync reached a disk.
fn scratch_root() -> PathBuf {
    const MEMORY: &str = "/dev/shm";
    const PLENTY: u64 = 2 << 30;
    let is_roomy = || {
        rustix::fs::access(MEMORY, rustix::fs::Access::WRITE_OK).is_ok()
            && rustix::fs::statvfs(MEMORY)
                .is_ok_and(|fs| fs.f_bavail.saturating_mul(fs.f_frsize) >= PLENTY)
    };
    if std::env::var_os("TMPDIR").is_none() && is_roomy() {
        MEMORY.into()
    } else {
        std::env::temp_dir()
    }
}
