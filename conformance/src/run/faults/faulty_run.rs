//! One run of a case on a disk that may fail. The judge is told of every call, fault and crash.

use std::fmt;

use cobbledb::Db;
use cobbledb_spec::machine::{Answer, Crash, Event, Request, Violation};

use super::injector::{DIR, Injector};
use super::stop::{Outcome, failed_recovery, prefixed};
use crate::disk::{Disk, Fault, Point, Replay};
use crate::oracle::Judge;
use crate::protocol::{Cause, Reply, Step, SubjectError};
use crate::subject::Session;
use crate::subject::built_in::Ours;

/// After this many errors the store is reopened, as a program would do.
const PATIENCE: u32 = 4;

/// Is shown each I/O call, with the disk and the judge as a crash just before it would find them.
pub(super) type Watcher<'r> =
    &'r mut dyn FnMut(&mut Injector<'_>, &Disk, &Judge, Moment, &Point) -> Outcome;

/// What a run is doing.
#[derive(Clone, Copy)]
pub(super) enum Moment {
    Opening,
    /// The step with this index.
    Step(usize),
    Closing,
}

pub(super) struct FaultyRun<'r, 'a> {
    pub(super) injector: &'r mut Injector<'a>,
    pub(super) disk: Disk,
    pub(super) judge: Judge,
    /// How many commits have been acknowledged, those that crashes took back included.
    pub(super) commits: u64,
    session: Option<Session<Ours>>,
    watcher: Option<(Watcher<'r>, Replay)>,
    moment: Moment,
    /// The crash that is scheduled on the disk.
    scheduled: Option<Crash>,
    /// How many faults the judge has been told of, and the errors since the store was opened.
    faults: u64,
    errors: u32,
}

impl<'r, 'a> FaultyRun<'r, 'a> {
    /// A run on a blank disk, which does nothing until it is opened.
    pub(super) fn new(injector: &'r mut Injector<'a>) -> Self {
        let (disk, judge) = (injector.blank_disk(), Judge::new(injector.terms()));
        Self::resumed(injector, &disk, judge)
    }

    pub(super) fn resumed(injector: &'r mut Injector<'a>, disk: &Disk, judge: Judge) -> Self {
        let (commits, session, watcher, scheduled, faults, errors) = Default::default();
        let (disk, moment) = (disk.clone(), Moment::Opening);
        Self { injector, disk, judge, commits, session, watcher, moment, scheduled, faults, errors }
    }

    pub(super) fn watched_by(mut self, watcher: Watcher<'r>) -> Self {
        self.watcher = Some((watcher, self.disk.start_log()));
        self
    }

    pub(super) fn schedule(&mut self, call: u64, fault: Fault) {
        self.disk.schedule(call, fault);
        self.scheduled = match fault {
            Fault::Kill => Some(Crash::Kill),
            Fault::PowerLoss => Some(Crash::PowerLoss),
            Fault::Fail | Fault::Break => None,
        };
    }

    /// The levelled store, while that is open.
    pub(super) fn db(&self) -> Option<Db> {
        self.session.as_ref()?.subject.db()
    }

    /// Opens the store and takes the first `count` steps.
    pub(super) fn run(&mut self, count: usize) -> Outcome {
        self.open()?;
        (0..count).try_for_each(|index| self.step(index))
    }

    /// Opens the store, takes every step and closes it.
    pub(super) fn run_to_the_end(&mut self) -> Outcome {
        self.run(self.injector.case.steps.len())?;
        self.moment = Moment::Closing;
        self.close()
    }

    /// Takes the step with this index.
    pub(super) fn step(&mut self, index: usize) -> Outcome {
        let step = &self.injector.case.steps[index];
        self.moment = Moment::Step(index);
        if !matches!(step, Step::Reopen | Step::Crash) {
            self.send(step)?;
        }
        if *step == Step::Reopen || (self.errors >= PATIENCE && !step.restarts()) {
            self.close()?;
            self.open()?;
        } else if step.restarts() {
            // The choice follows from the case alone, so that all its runs make the same calls.
            let is_kill = (self.injector.case.seed ^ self.commits).is_multiple_of(2);
            self.crash(if is_kill { Crash::Kill } else { Crash::PowerLoss })?;
            self.open()?;
        }
        Ok(())
    }

    /// Kills the store, if it is open, and gives what is left.
    pub(super) fn finish(self) -> (Disk, Judge) {
        (self.disk.clone(), self.judge.clone())
    }

    pub(super) fn crash(&mut self, crash: Crash) -> Outcome {
        if crash == Crash::PowerLoss {
            self.disk.lose_power()
        } else {
            self.disk.kill()
        }
        self.session = None;
        self.observe(Event::Crash(crash))
    }

    /// Recovers the store. If a fault gets in the way, mends the disk and tries again.
    pub(super) fn open(&mut self) -> Outcome {
        loop {
            let store = self.injector.open(&self.disk, DIR);
            match store.and_then(|store| Ok((store.read_all()?, store))) {
                Ok((contents, store)) => {
                    (self.session, self.errors) = (Some(Session::new(store)), 0);
                    self.observe(Request::Open(Some(contents)).into())?;
                    return self.injector.audit(&self.judge);
                }
                Err(error) => {
                    let failed = self.observe(Event::Call(Request::Open(None), Answer::Failed));
                    failed.map_err(|stop| {
                        stop.map(|cause| or_error(cause, || failed_recovery(&self.disk, &error)))
                    })?;
                    self.disk.repair();
                }
            }
        }
    }

    pub(super) fn close(&mut self) -> Outcome {
        let closed = self.session.take().map_or(Ok(()), Session::close);
        self.conclude("closing", Request::Close, closed)
    }

    /// Takes a step, unless its transaction has ended.
    pub(super) fn send(&mut self, step: &Step) -> Outcome {
        let request = step.request();
        if !self.judge.state().admits(&request) {
            return Ok(());
        }
        let writes = matches!(request, Request::Commit(txn) if self.judge.state().has_updates(txn));
        let session = self.session.as_mut().expect("the store is open");
        let mut reply = session.step(step);
        let mut event = step.event(request, &mut reply);
        if let Event::Call(_, answer @ Answer::Failed) = &mut event {
            *answer = if session.subject.take_doubt() { Answer::Unknown } else { Answer::Failed };
            // A failed begin or commit has left nothing to abort, and the session does not mind.
            step.txn().map(|txn| session.step(&Step::Abort { txn }));
        }
        self.judge_call(step, event, &reply)?;
        if writes && reply == Reply::Done {
            self.commits += 1;
            let settings = &self.injector.settings;
            let is_due = self.injector.is_buffered() && settings.syncs_after(self.commits);
            if let Some(db) = self.db().filter(|_| is_due) {
                self.conclude("sync", Request::Sync, db.sync().map_err(SubjectError::from))?;
            }
        }
        Ok(())
    }

    /// Judges a call that is no step.
    fn conclude(
        &mut self,
        what: &str,
        request: Request,
        outcome: Result<(), SubjectError>,
    ) -> Outcome {
        let answer = if outcome.is_ok() { Answer::Done } else { Answer::Failed };
        let reply = outcome.map_or_else(Reply::Error, |()| Reply::Done);
        self.judge_call(what, Event::Call(request, answer), &reply)
    }

    fn judge_call(&mut self, what: impl fmt::Display, event: Event, reply: &Reply) -> Outcome {
        self.errors += u32::from(matches!(reply, Reply::Error(SubjectError::Failed(_))));
        self.watch(&event)?;
        let judged = self
            .observe(event)
            .map_err(|stop| stop.map(|cause| or_error(cause, || Cause::Error(reply.to_string()))));
        judged.or_else(|stop| prefixed(format_args!("{what}: "), || Err(stop)))
    }

    /// Judges `event`, after the calls and the faults that came before it.
    pub(super) fn observe(&mut self, event: Event) -> Outcome {
        self.watch(&event)?;
        let faults = self.disk.counts().faults;
        if std::mem::replace(&mut self.faults, faults) < faults {
            let crash = self.scheduled.take().map(Event::Crash);
            [Event::Fault]
                .into_iter()
                .chain(crash)
                .try_for_each(|it| observe(&mut self.judge, it))?;
        }
        observe(&mut self.judge, event)
    }

    /// Shows the watcher the I/O calls that were made on the way to `event`.
    fn watch(&mut self, event: &Event) -> Outcome {
        let Some((watcher, replay)) = &mut self.watcher else { return Ok(()) };
        let (log, mut cut_short) = (self.disk.take_log(), None);
        if let (Event::Call(commit @ Request::Commit(_), Answer::Done), [_, ..]) = (event, &log[..])
        {
            let judge = cut_short.insert(self.judge.clone());
            observe(judge, Event::Crash(Crash::Kill))?;
            observe(judge, Event::Call(commit.clone(), Answer::Unknown))?;
        }
        let judge = cut_short.as_ref().unwrap_or(&self.judge);
        replay
            .each_call(log, |point, disk| watcher(self.injector, disk, judge, self.moment, &point))
    }
}

impl Drop for FaultyRun<'_, '_> {
    /// Closing the store would only take time.
    fn drop(&mut self) {
        self.disk.kill();
    }
}

/// Judges an event, and has the spec confirm any violation.
pub(super) fn observe(judge: &mut Judge, event: Event) -> Outcome {
    let Err(violation) = judge.observe(event) else { return Ok(()) };
    let broken = judge.confirm(&violation)?;
    Err(Cause::Violation(violation, broken).into())
}

/// The judge does not know the words of an error that it does not excuse.
fn or_error(cause: Cause, error: impl FnOnce() -> Cause) -> Cause {
    if cause.violation() == Some(&Violation::Failed) { error() } else { cause }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Opening => f.write_str("in the first open"),
            Self::Step(index) => write!(f, "in step {}", index + 1),
            Self::Closing => f.write_str("in the last close"),
        }
    }
}
