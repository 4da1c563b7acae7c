//! One run of a case on a disk that may fail. The judge is told of every call, fault and crash.

use std::fmt;

use cobbledb_spec::Proposition;
use cobbledb_spec::machine::{Answer, Crash, Event, Request, Violation};

use super::host::{Host, Response, Setback};
use super::injector::Injector;
use super::recording::{Moment, Part, Recording};
use super::simulation::Simulation;
use super::story::{Outcome, told};
use crate::disk::{Disk, Fault};
use crate::oracle::Judge;
use crate::protocol::{Cause, Meaning, Reply, Step, SubjectError};

/// After this many errors the store is reopened, as a program would do.
const PATIENCE: u32 = 4;

pub(super) struct FaultyRun<'r, 'a, H: Host = Simulation<'a>> {
    pub(super) injector: &'r mut Injector<'a, H>,
    pub(super) disk: Disk,
    pub(super) judge: Judge,
    pub(super) store: Option<H::Store>,
    pub(super) moment: Moment,
    /// How many commits have been acknowledged, those that crashes took back included.
    pub(super) commits: u64,
    /// How many have failed, and how often the store has opened.
    pub(super) failed_commits: u64,
    pub(super) opens: u64,
    /// The proposition that its next calls are there to test, which any violation then breaks.
    pub(super) tested: Option<Proposition>,
    meaning: Meaning,
    recording: Option<Recording>,
    /// The crash that is scheduled on the disk.
    scheduled: Option<Crash>,
    /// How many faults the judge has been told of, and the errors since the store was opened.
    faults: u64,
    errors: u32,
}

impl<'r, 'a, H: Host> FaultyRun<'r, 'a, H> {
    /// A run on a blank disk, which does nothing until it is opened.
    pub(super) fn new(injector: &'r mut Injector<'a, H>) -> Self {
        let (disk, judge) = (injector.host.blank_disk(), Judge::new(injector.host.terms()));
        Self::on(disk, injector, judge, Moment::Opening)
    }

    /// A run that goes on from where `judge` is, on a copy of `disk` after `crash`.
    pub(super) fn after(
        crash: Crash,
        injector: &'r mut Injector<'a, H>,
        disk: &Disk,
        judge: &Judge,
    ) -> Outcome<Self> {
        let copy = injector.crashed(disk, crash);
        Self::on_wreck(crash, injector, copy, judge)
    }

    /// The same on a `disk` that `crash` has already struck.
    pub(super) fn on_wreck(
        crash: Crash,
        injector: &'r mut Injector<'a, H>,
        disk: Disk,
        judge: &Judge,
    ) -> Outcome<Self> {
        let mut run = Self::on(disk, injector, judge.clone(), Moment::Recovering);
        run.observe(Event::Crash(crash), None).map(|()| run)
    }

    fn on(disk: Disk, injector: &'r mut Injector<'a, H>, judge: Judge, moment: Moment) -> Self {
        let (store, commits, failed_commits, opens, tested) = Default::default();
        let (recording, scheduled, faults, errors) = Default::default();
        Self {
            meaning: Meaning::of(&injector.case.steps),
            injector,
            disk,
            judge,
            store,
            moment,
            commits,
            failed_commits,
            opens,
            tested,
            recording,
            scheduled,
            faults,
            errors,
        }
    }

    /// Keeps the calls to come, so that a crash can be tried at each without running the case again.
    pub(super) fn recorded(mut self) -> Self {
        self.recording = Some(Recording { replay: self.disk.start_log(), parts: Vec::new() });
        self
    }

    /// Adds this place, just after a reply, to those that are recorded.
    pub(super) fn rest(&mut self) {
        let judge = self.judge.clone().into();
        let part = Part { log: None, judge, moment: self.moment };
        self.recording.iter_mut().zip([part]).for_each(|(it, part)| it.parts.push(part));
    }

    /// What has been recorded so far.
    pub(super) fn take_recording(&mut self) -> Recording {
        self.recording.take().expect("the run is recorded")
    }

    pub(super) fn schedule(&mut self, call: u64, fault: Fault) {
        self.disk.schedule(call, fault);
        self.scheduled = match fault {
            Fault::Kill => Some(Crash::Kill),
            Fault::PowerLoss => Some(Crash::PowerLoss),
            Fault::Fail | Fault::Break => None,
        };
    }

    /// Opens the store and takes the first `count` steps.
    pub(super) fn run(&mut self, count: usize) -> Outcome {
        self.open()?;
        (0..count).try_for_each(|index| self.step(index))
    }

    /// Opens the store, takes every step and closes it.
    pub(super) fn run_to_the_end(&mut self) -> Outcome {
        self.run(self.injector.case.steps.len())?;
        self.end()
    }

    /// Closes the store for the last time.
    pub(super) fn end(&mut self) -> Outcome {
        self.moment = Moment::Closing;
        self.close().map(|()| self.rest())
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
            self.crash(self.injector.host.crash_after(self.commits))?;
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
        self.store.take().map_or(Ok(()), |store| self.injector.host.kill(store))?;
        if crash == Crash::PowerLoss {
            self.disk.lose_power();
        }
        self.observe(Event::Crash(crash), None)
    }

    /// Recovers the store. If a fault gets in the way, mends the disk and tries again.
    pub(super) fn open(&mut self) -> Outcome {
        loop {
            match self.injector.host.open(&self.disk, &self.judge)? {
                Ok((store, contents)) => {
                    (self.store, self.errors, self.opens) = (Some(store), 0, self.opens + 1);
                    self.observe(Request::Open(Some(contents)).into(), None)?;
                    return self.injector.audit(&self.judge);
                }
                Err(Setback::Failed(cause)) => {
                    self.observe(Event::Call(Request::Open(None), Answer::Failed), Some(cause))?;
                }
                Err(Setback::Stalled) => self.observe(Event::Crash(Crash::Kill), None)?,
            }
            self.disk.repair();
        }
    }

    pub(super) fn close(&mut self) -> Outcome {
        let closed = self.store.take().map(|store| self.injector.host.close(store)).transpose()?;
        match closed {
            Some(Response::Setback(setback)) => self.mourn("closing", Request::Close, setback),
            Some(Response::Reply(reply) | Response::Doubt(reply)) => {
                let answer = if reply == Reply::Done { Answer::Done } else { Answer::Failed };
                self.judge_call("closing", Event::Call(Request::Close, answer), &reply)
            }
            None => Ok(()),
        }
    }

    /// Takes a step, unless its transaction or the store has ended.
    pub(super) fn send(&mut self, step: &Step) -> Outcome {
        if let Step::Commit { txn, .. } | Step::Abort { txn } = *step {
            let open = Vec::from_iter(self.judge.state().cursors().filter(|it| it.0 == txn));
            open.into_iter().try_for_each(|(_, cursor)| self.send(&Step::Close { txn, cursor }))?;
        }
        let (request, state) = (self.meaning.request(step), self.judge.state());
        // What an error has kept from committing may leave a sum other than the case foresaw.
        let is_unfit = || state.overflows(&request) && !self.injector.host.terms().wrapping;
        let has_spaces = step.spaces().all(|space| self.judge.has_space(space));
        if !self.judge.admits(&request) || !has_spaces || is_unfit() {
            return Ok(());
        } else if self.judge.is_overwhelmed_by(&request) {
            return step.txn().map_or(Ok(()), |txn| self.send(&Step::Abort { txn }));
        }
        let writes = match request {
            Request::Commit(txn) => state.has_updates(txn),
            _ => step.commits(),
        };
        let Some(store) = &mut self.store else { return Ok(()) };
        let (mut reply, is_in_doubt) = match self.injector.host.step(store, step)? {
            Response::Reply(reply) => (reply, false),
            Response::Doubt(reply) => (reply, true),
            Response::Setback(setback) => return self.mourn(step, request, setback),
        };
        let mut event = self.meaning.event(step, request, &mut reply);
        let has_failed = matches!(reply, Reply::Error(SubjectError::Failed(_)));
        if let (Event::Call(_, answer), true) = (&mut event, is_in_doubt) {
            *answer = Answer::Unknown;
        }
        self.judge_call(step, event, &reply)?;
        self.failed_commits += u64::from(writes && has_failed);
        if has_failed {
            self.abandon(step)?;
        } else if writes && reply == Reply::Done {
            self.commits += 1;
            if self.injector.host.syncs_after(self.commits) {
                self.send(&Step::Sync)?;
            }
        }
        Ok(())
    }

    /// To the judge, a step that fails has ended its transaction. The store may still have that, and how
    /// it takes the abort does not matter.
    fn abandon(&mut self, failed: &Step) -> Outcome {
        let is_left = !failed.stands_alone() && !matches!(failed, Step::Abort { .. });
        let (Some(txn), Some(store)) = (failed.txn().filter(|_| is_left), &mut self.store) else {
            return Ok(());
        };
        if let Response::Setback(_) = self.injector.host.step(store, &Step::Abort { txn })? {
            self.crash(Crash::Kill)?;
        }
        Ok(())
    }

    /// Judges a `request` that the store did not outlive.
    fn mourn(&mut self, what: impl fmt::Display, request: Request, setback: Setback) -> Outcome {
        let event = Event::Call(request, Answer::Unknown);
        self.record(&event)?;
        self.store = None;
        let (events, cause) = match setback {
            // Its death is no excuse for itself.
            Setback::Failed(cause) => ([event, Event::Crash(Crash::Kill)], Some(cause)),
            Setback::Stalled => ([Event::Crash(Crash::Kill), event], None),
        };
        let judged = events.into_iter().try_for_each(|event| self.observe(event, cause.clone()));
        judged.map_err(|trouble| told(format_args!("{what}: "), trouble))
    }

    fn judge_call(&mut self, what: impl fmt::Display, event: Event, reply: &Reply) -> Outcome {
        let has_failed = matches!(event, Event::Call(_, Answer::Failed | Answer::Unknown));
        self.errors += u32::from(has_failed);
        let error = matches!(reply, Reply::Error(_)).then(|| Cause::Error(reply.to_string()));
        self.observe(event, error).map_err(|trouble| told(format_args!("{what}: "), trouble))
    }

    /// Judges `event`, after the calls and the faults that came before it. If it is a failure that
    /// nothing excuses, the cause is `error`.
    fn observe(&mut self, event: Event, error: Option<Cause>) -> Outcome {
        self.record(&event)?;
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

    /// Keeps the calls that were made on the way to `event`. A crash at any of them cuts its commit short.
    fn record(&mut self, event: &Event) -> Outcome {
        let Some(recording) = &mut self.recording else { return Ok(()) };
        let log = self.disk.take_log();
        if log.is_empty() {
            return Ok(());
        }
        let mut judge = self.judge.clone();
        if let Event::Call(commit @ (Request::Commit(_) | Request::Single(..)), _) = event {
            observe(&mut judge, Event::Crash(Crash::Kill))?;
            observe(&mut judge, Event::Call(commit.clone(), Answer::Unknown))?;
        }
        recording.parts.push(Part { log: Some(log), judge: judge.into(), moment: self.moment });
        Ok(())
    }
}

impl<H: Host> Drop for FaultyRun<'_, '_, H> {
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
