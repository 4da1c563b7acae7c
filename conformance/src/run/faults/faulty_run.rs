//! One run of a case on a disk that may fail. The judge is told of every call, fault and crash.

use std::fmt;

use cobbledb::Db;
use cobbledb_spec::Proposition;
use cobbledb_spec::machine::{Answer, Crash, Event, Request, Violation};

use super::injector::{DIR, Injector};
use super::story::{Outcome, failed_recovery, told};
use crate::disk::{Disk, Fault, Point, Replay};
use crate::oracle::Judge;
use crate::protocol::{Cause, Meaning, Reply, Step, SubjectResult};
use crate::subject::Session;
use crate::subject::built_in::Ours;

/// After this many errors the store is reopened, as a program would do.
const PATIENCE: u32 = 4;

/// A place where a crash can strike, with the disk and the judge as it would find them.
pub(super) struct CrashPoint<'p> {
    pub(super) disk: &'p Disk,
    pub(super) judge: &'p Judge,
    /// The I/O call that comes next, unless the run is over.
    pub(super) call: Option<Point>,
    moment: Moment,
}

pub(super) type Watcher<'r> = &'r mut dyn FnMut(&mut Injector<'_>, &CrashPoint<'_>) -> Outcome;

/// What a run is doing.
#[derive(Clone, Copy)]
enum Moment {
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
    /// The proposition that its next calls are there to test, which any violation then breaks.
    pub(super) tested: Option<Proposition>,
    session: Option<Session<'static, Ours>>,
    meaning: Meaning,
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
        Self::on(disk, injector, judge)
    }

    /// A run that goes on from where `judge` is, on a copy of `disk` after `crash`.
    pub(super) fn after(
        crash: Crash,
        injector: &'r mut Injector<'a>,
        disk: &Disk,
        judge: &Judge,
    ) -> Outcome<Self> {
        let mut run = Self::on(injector.crashed(disk, Crash::Kill), injector, judge.clone());
        run.crash(crash).map(|()| run)
    }

    fn on(disk: Disk, injector: &'r mut Injector<'a>, judge: Judge) -> Self {
        let (commits, tested, session, watcher, scheduled, faults, errors) = Default::default();
        let moment = Moment::Opening;
        Self {
            meaning: Meaning::of(&injector.case.steps),
            injector,
            disk,
            judge,
            commits,
            tested,
            session,
            watcher,
            moment,
            scheduled,
            faults,
            errors,
        }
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
        self.session.as_ref()?.engine().db()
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
        self.close()?;
        let Self { injector, disk, judge, watcher: Some((watcher, _)), .. } = self else {
            return Ok(());
        };
        watcher(injector, &CrashPoint { disk, judge, call: None, moment: Moment::Closing })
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
        self.disk.kill();
        if crash == Crash::PowerLoss {
            self.disk.lose_power();
        }
        self.session = None;
        self.observe(Event::Crash(crash), None)
    }

    /// Recovers the store. If a fault gets in the way, mends the disk and tries again.
    pub(super) fn open(&mut self) -> Outcome {
        loop {
            let store = self.injector.open(&self.disk, DIR);
            match store.and_then(|store| Ok((store.read_all()?, store))) {
                Ok((contents, store)) => {
                    (self.session, self.errors) = (Some(Session::new(store)), 0);
                    self.observe(Request::Open(Some(contents)).into(), None)?;
                    return self.injector.audit(&self.judge);
                }
                Err(error) => {
                    let cause = failed_recovery(&self.disk, &error);
                    self.observe(Event::Call(Request::Open(None), Answer::Failed), Some(cause))?;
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
        let request = self.meaning.request(step);
        if !self.judge.admits(&request) {
            return Ok(());
        }
        let writes = match request {
            Request::Commit(txn) => self.judge.state().has_updates(txn),
            _ => step.commits(),
        };
        let session = self.session.as_mut().expect("the store is open");
        let mut reply = session.step(step);
        let mut event = self.meaning.event(step, request, &mut reply);
        if let Event::Call(_, answer @ Answer::Failed) = &mut event {
            *answer = if session.engine().take_doubt() { Answer::Unknown } else { Answer::Failed };
            // A failed begin or commit has left nothing to abort, and the session does not mind.
            step.txn().map(|txn| session.step(&Step::Abort { txn }));
        }
        self.judge_call(step, event, &reply)?;
        if writes && reply == Reply::Done {
            self.commits += 1;
            let settings = &self.injector.settings;
            let is_due = self.injector.is_buffered() && settings.syncs_after(self.commits);
            if let Some(db) = self.db().filter(|_| is_due) {
                self.conclude("sync", Request::Sync, db.sync().map_err(Into::into))?;
            }
        }
        Ok(())
    }

    /// Judges a call that is no step.
    fn conclude(&mut self, what: &str, request: Request, outcome: SubjectResult) -> Outcome {
        let answer = if outcome.is_ok() { Answer::Done } else { Answer::Failed };
        let reply = outcome.map_or_else(Reply::Error, |()| Reply::Done);
        self.judge_call(what, Event::Call(request, answer), &reply)
    }

    fn judge_call(&mut self, what: impl fmt::Display, event: Event, reply: &Reply) -> Outcome {
        let has_failed = matches!(event, Event::Call(_, Answer::Failed | Answer::Unknown));
        self.errors += u32::from(has_failed);
        self.watch(&event)?;
        let error = matches!(reply, Reply::Error(_)).then(|| Cause::Error(reply.to_string()));
        self.observe(event, error).map_err(|trouble| told(format_args!("{what}: "), trouble))
    }

    /// Judges `event`, after the calls and the faults that came before it. If it is a failure that
    /// nothing excuses, the cause is `error`.
    fn observe(&mut self, event: Event, error: Option<Cause>) -> Outcome {
        self.watch(&event)?;
        let faults = self.disk.counts().faults;
        if std::mem::replace(&mut self.faults, faults) < faults {
            for fault in [Event::Fault].into_iter().chain(self.scheduled.take().map(Event::Crash)) {
                observe(&mut self.judge, fault)?;
            }
        }
        let cause = |cause| match (cause, error) {
            (Cause::Violation(Violation::Failed, _), Some(error)) => error,
            (Cause::Violation(found, broken), _) => Cause::Violation(found, self.tested.or(broken)),
            (cause, _) => cause,
        };
        observe(&mut self.judge, event).map_err(|trouble| trouble.map(cause))
    }

    /// Shows the watcher the I/O calls that were made on the way to `event`.
    fn watch(&mut self, event: &Event) -> Outcome {
        let Some((watcher, replay)) = &mut self.watcher else { return Ok(()) };
        let (log, mut cut_short) = (self.disk.take_log(), None);
        if let (
            Event::Call(commit @ (Request::Commit(_) | Request::Single(..)), Answer::Done),
            [_, ..],
        ) = (event, &log[..])
        {
            let judge = cut_short.insert(self.judge.clone());
            observe(judge, Event::Crash(Crash::Kill))?;
            observe(judge, Event::Call(commit.clone(), Answer::Unknown))?;
        }
        let (judge, moment) = (cut_short.as_ref().unwrap_or(&self.judge), self.moment);
        replay.each_call(log, |call, disk| {
            watcher(self.injector, &CrashPoint { disk, judge, call: Some(call), moment })
        })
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
    Err(Cause::Violation(violation, judge.confirm()?).into())
}

impl fmt::Display for CrashPoint<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.moment, &self.call) {
            (_, None) => f.write_str("after the last close"),
            (Moment::Opening, Some(call)) => write!(f, "in the first open, before {call}"),
            (Moment::Step(index), Some(call)) => write!(f, "in step {}, before {call}", index + 1),
            (Moment::Closing, Some(call)) => write!(f, "in the last close, before {call}"),
        }
    }
}
