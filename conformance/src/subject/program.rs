//! A program whose store is opened on one disk after another.
//!
//! It runs as two processes. The calls of one are intercepted, so that the disk follows what it does. The
//! other only opens and reads images, and only its syncs are, to save their time. Each store gets a new directory, so that the one
//! `open` both closes the last store and opens the next.

use std::ffi::OsString;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::child::Child;
use super::driver::{CaseDir, Driver, Patience, Trouble};
use crate::disk::{Disk, Tracer};
use crate::intercept::Scope;
use crate::protocol::{Cause, Error, Reply, Step};

/// Some engines stall after an error. Where calls are set to fail, a reply is given this long, or several
/// times what one has been seen to take.
const SHORT_WAIT: Duration = Duration::from_millis(300);

/// Each call of the traced process waits for the harness, which a busy machine makes dear. So it is given this
/// many times as long as the check allows.
const SLOWDOWN: u32 = 3;

pub(crate) struct Program {
    command: Vec<OsString>,
    patience: Patience,
    tracer: Tracer,
    /// The plain process and the traced one, and which of them was used last.
    children: [Option<Child>; 2],
    is_traced: bool,
    /// Whether each still has the store of some disk open.
    has_stores: [bool; 2],
    /// The directory of the traced process, while a disk follows that.
    watched: Option<Arc<CaseDir>>,
    last_dir: Option<Arc<CaseDir>>,
    /// The one directory for all its stores, if it writes the path of that into its files.
    home: Option<Arc<CaseDir>>,
    is_hurried: bool,
    /// How long it took to start, and last took to close, and the longest that a reply has taken.
    start_time: Duration,
    close_time: Duration,
    reply_time: Duration,
    /// Whether a copy of its directory is known to be as good as the directory.
    pub(crate) is_proven: bool,
    /// Whether a fault in its very first open has left a store that does not work, and one that hangs.
    pub(crate) fails_after_first_open: bool,
    pub(crate) hangs_after_first_open: bool,
}

impl Program {
    pub(super) fn new(command: &[OsString], patience: &Patience) -> Self {
        Self {
            command: command.to_vec(),
            patience: patience.clone(),
            tracer: Tracer::new(CaseDir::prefix(), Scope::Files),
            children: [None, None],
            is_traced: false,
            has_stores: [false; 2],
            watched: None,
            last_dir: None,
            home: None,
            is_hurried: false,
            start_time: Duration::ZERO,
            close_time: Duration::ZERO,
            reply_time: Duration::ZERO,
            is_proven: false,
            fails_after_first_open: false,
            hangs_after_first_open: false,
        }
    }

    /// Leaves the last store, and opens the one on `disk`. If it `is_traced`, the disk follows it.
    pub(crate) fn open(&mut self, disk: &Disk, seed: u64, is_traced: bool) -> Result<(), Trouble> {
        self.leave()?;
        let dir = match &self.home {
            Some(home) => home.empty().map(|()| home.clone())?,
            None => Arc::new(CaseDir::new()?),
        };
        let failed = || Error::io(format!("write an image to {}", dir.path.display()));
        disk.write_to(&dir.path).map_err(failed())?;
        self.choose(is_traced)?;
        if is_traced {
            disk.restart();
            self.tracer.watch(&dir.path, disk).map_err(failed())?;
            self.watched = Some(dir.clone());
        }
        (self.is_hurried, self.last_dir) = (disk.is_armed(), Some(dir.clone()));
        self.open_in(dir, seed)
    }

    fn open_in(&mut self, dir: Arc<CaseDir>, seed: u64) -> Result<(), Trouble> {
        self.has_stores[usize::from(self.is_traced)] = true;
        self.ask(|child| child.open_in(dir, seed))
    }

    /// Has the process of this kind running, and take what follows.
    fn choose(&mut self, is_traced: bool) -> Result<(), Error> {
        self.is_traced = is_traced;
        let patience = Patience { open: self.wait(self.patience.open), ..self.patience.clone() };
        let (slot, start) = (&mut self.children[usize::from(is_traced)], Instant::now());
        if !slot.as_ref().is_some_and(Child::is_running) {
            let tracer = match is_traced {
                true => self.tracer.clone(),
                false => Tracer::new(CaseDir::prefix(), Scope::Syncs),
            };
            *slot = Some(Child::launch_under(Some(tracer), &self.command, &patience)?);
            self.start_time = start.elapsed();
        }
        Ok(())
    }

    fn wait(&self, allowed: Duration) -> Duration {
        if self.is_traced { allowed.saturating_mul(SLOWDOWN) } else { allowed }
    }

    fn child(&mut self) -> &mut Child {
        self.children[usize::from(self.is_traced)].as_mut().expect("a store has been opened")
    }

    /// Makes a request, and brings the disk up to its reply.
    fn ask<T>(
        &mut self,
        request: impl FnOnce(&mut Child) -> Result<T, Trouble>,
    ) -> Result<T, Trouble> {
        let short = Some(SHORT_WAIT.max(3 * self.reply_time)).filter(|_| self.is_hurried);
        let waits = [self.patience.step, self.patience.open]
            .map(|it| self.wait(it).min(short.unwrap_or(Duration::MAX)));
        let (child, start) = (self.child(), Instant::now());
        [child.patience.step, child.patience.open] = waits;
        let reply = request(child);
        if reply.is_ok() && !self.is_hurried {
            self.reply_time = start.elapsed().max(self.reply_time.mul_f64(0.999));
        }
        self.tracer.catch_up();
        self.has_stores[usize::from(self.is_traced)] &= reply.is_ok();
        reply
    }

    pub(crate) fn step(&mut self, step: &Step) -> Result<Reply, Trouble> {
        self.ask(|child| child.step(step))
    }

    /// Closes the store.
    pub(crate) fn close(&mut self) -> Result<(), Trouble> {
        let start = Instant::now();
        self.ask(Child::close)?;
        self.close_time = start.elapsed();
        self.has_stores[usize::from(self.is_traced)] = false;
        Ok(self.release()?)
    }

    /// Closes it, and has the plain process open the very same files.
    pub(crate) fn close_and_open_in_place(&mut self) -> Result<(), Trouble> {
        let (dir, seed) = (self.last_dir.clone().expect("a store is open"), self.child().seed());
        self.close()?;
        self.choose(false)?;
        self.open_in(dir, seed)
    }

    /// Lets go of the store. Its disk stays as a kill would leave it now.
    pub(crate) fn leave(&mut self) -> Result<(), Error> {
        let released = self.release();
        // What an error has left behind in a process must not count against the next store.
        if (self.is_hurried && self.has_store()) || released.is_err() {
            self.stop();
        } else if self.home.is_some() {
            self.vacate();
        }
        released
    }

    /// Rids the process that was used last of its store: by closing that, unless a kill costs less.
    fn vacate(&mut self) {
        let is_worth_keeping = self.close_time < self.start_time;
        if self.has_store() && !(is_worth_keeping && self.close().is_ok()) {
            self.stop();
        }
    }

    fn has_store(&self) -> bool {
        self.has_stores[usize::from(self.is_traced)]
    }

    /// Rids the traced process of its store, so that its next open cannot fail in closing that.
    pub(crate) fn start_afresh(&mut self) -> Result<(), Error> {
        self.leave()?;
        self.is_traced = true;
        self.vacate();
        Ok(())
    }

    /// Kills the process of the store that a disk is following, if there is one.
    pub(crate) fn kill(&mut self) -> Result<(), Error> {
        let (was_watched, released) = (self.watched.is_some(), self.release());
        if was_watched {
            self.stop();
        }
        released
    }

    /// Kills both processes.
    pub(crate) fn kill_all(&mut self) -> Result<(), Error> {
        let released = self.release();
        self.children.iter_mut().flatten().for_each(Child::end);
        self.has_stores = [false; 2];
        released
    }

    /// Ends the watch, if there is one.
    fn release(&mut self) -> Result<(), Error> {
        let Some(dir) = self.watched.take() else { return Ok(()) };
        let is_alive = self.child().is_running();
        let findings = self.tracer.release(is_alive);
        if findings.knows_its_path {
            self.home.get_or_insert(dir);
        }
        findings.blindness.map_or(Ok(()), |difference| {
            Err(Error::Unobservable(format!(
                "the subject has changed its files in a way that its calls do not show: {difference}"
            )))
        })
    }

    /// Kills the process that was used last.
    pub(crate) fn stop(&mut self) {
        self.children[usize::from(self.is_traced)].iter_mut().for_each(Child::end);
        self.has_stores[usize::from(self.is_traced)] = false;
    }

    /// Keeps to one directory from now on. Returns whether that is new.
    pub(crate) fn tie(&mut self) -> bool {
        self.stop();
        let home = CaseDir::new().ok().filter(|_| self.home.is_none());
        home.map(|home| self.home = Some(home.into())).is_some()
    }

    /// Whether calls are set to fail, so that replies are not waited for long.
    pub(crate) fn is_hurried(&self) -> bool {
        self.is_hurried
    }

    /// A system call that it has been told does not exist.
    pub(crate) fn refused(&self) -> Option<&'static str> {
        self.tracer.refused()
    }

    /// The end of what the process has logged about the last store.
    pub(crate) fn log(&mut self) -> String {
        self.children[usize::from(self.is_traced)].as_mut().map(Child::log).unwrap_or_default()
    }

    /// Warns that a fault in its very first open leaves a store that does not work.
    pub(crate) fn excuse_first_open(&mut self, cause: &Cause) {
        self.fails_after_first_open = true;
        self.hangs_after_first_open |= cause.name() == "hang";
        let topic = "a fault in the very first open leaves a store that does not work, though no data is at stake";
        self.patience.warnings.once(topic, cause);
    }
}
