//! One case on one subject, under the judge: step by step, and then under faults, or as a race.

mod crash;
mod faults;
mod race;

use std::borrow::Cow;

use cobbledb_spec::machine::{Crash, Event, Request, Terms, Violation};

pub(crate) use self::faults::{MadeCall, Moment, Scene};
use crate::oracle::{Judge, Situation, Tally};
use crate::protocol::{Campaign, Cause, Error, Kind, Meaning, Reply, Scenario, Step, SubjectError};
use crate::subject::{Driver, Trouble};

/// A step that was sent, and what came of it.
#[derive(Clone, Debug)]
pub(crate) struct Sent<'a> {
    /// The step's index in the scenario, or `None` if the harness added it, to settle a crashed commit
    /// or to close a cursor.
    pub(crate) index: Option<usize>,
    pub(crate) step: Cow<'a, Step>,
    /// `None` if the subject gave none. A crashed commit is `Done` if it survived. In a [`Run`] so is
    /// a read, whose result the judge's record holds.
    pub(crate) reply: Option<Reply>,
}

/// What happened in one case.
#[derive(Debug)]
pub(crate) struct Run<'a> {
    /// The steps sent, up to the one that failed.
    pub(crate) sent: Vec<Sent<'a>>,
    pub(crate) meaning: Meaning,
    pub(crate) judge: Judge,
    pub(crate) violation: Option<Cause>,
    /// The calls and the crash that led to it, if a campaign on a program found it.
    pub(crate) scene: Option<Scene>,
    pub(crate) tally: Tally,
}

impl<'a> Run<'a> {
    /// Runs `scenario` on an empty store. Before each step, and then before each fault of its
    /// campaign, `go_on` is told how many of both are done, and may end the run early.
    ///
    /// It passes over the steps of a transaction that is not running, so any part of a case is a case.
    pub(crate) fn new(
        driver: &mut dyn Driver,
        terms: Terms,
        scenario: &'a Scenario,
        go_on: &mut dyn FnMut(usize) -> bool,
    ) -> Result<Self, Error> {
        let (sent, judge) = (Vec::with_capacity(scenario.steps.len()), Judge::new(terms));
        let meaning = Meaning::of(&scenario.steps);
        let run =
            Self { sent, meaning, judge, violation: None, scene: None, tally: Tally::default() };
        let mut runner = Runner { driver, terms, scenario, run, probes: 0, cursors: Vec::new() };
        let violation = Trouble::verdict(match scenario.clients {
            Some(count) => runner.race(count, go_on),
            None => runner.run(go_on).and_then(|()| runner.sweep(go_on)),
        })?;
        runner.run.tally.cases = 1;
        Ok(Self { violation, ..runner.run })
    }

    /// The kind of its violation, if it has one.
    pub(crate) fn kind(&self) -> Option<Kind> {
        let step = self.sent.last().map(|sent| &*sent.step);
        self.violation.as_ref().map(|cause| cause.kind(step))
    }

    /// Closes the store too, unless the run has failed already.
    pub(crate) fn and_close(mut self, driver: &mut dyn Driver) -> Result<Self, Error> {
        if self.violation.is_none() {
            self.violation = Trouble::verdict(driver.close())?.map(|c| Cause::AtClose(c.into()));
        }
        Ok(self)
    }

    /// The steps sent, with what each read gave.
    pub(crate) fn transcript(&self) -> Vec<Sent<'static>> {
        let mut record = self.judge.record();
        let full = |Sent { index, step, reply }: &Sent<'_>| {
            let has_read = step.is_read() && *reply == Some(Reply::Done);
            let read = has_read.then(|| record.find_map(|event| self.meaning.reply(step, event)));
            let reply = read.flatten().or(reply.clone());
            Sent { index: *index, step: Cow::Owned(step.as_ref().clone()), reply }
        };
        self.sent.iter().map(full).collect()
    }
}

struct Runner<'a, 'd> {
    driver: &'d mut dyn Driver,
    terms: Terms,
    scenario: &'a Scenario,
    run: Run<'a>,
    /// The highest number given to a transaction of the harness's own.
    probes: u64,
    /// The open cursors, each after its transaction.
    cursors: Vec<(u64, u64)>,
}

impl<'a> Runner<'a, '_> {
    fn run(&mut self, go_on: &mut dyn FnMut(usize) -> bool) -> Result<(), Trouble> {
        self.driver.start(self.scenario)?;
        let steps = self.scenario.steps.iter().enumerate();
        let mut wanted = steps.take_while(|&(index, _)| go_on(index));
        let taken = wanted.try_for_each(|(index, step)| self.take(index, step));
        match &taken {
            Ok(()) => return self.close_cursors(None),
            // The subject goes on to another case, and need not expect cursors to be open then.
            Err(Trouble::Violation(Cause::Violation(..) | Cause::Unexpected(_))) => {
                let last =
                    self.run.sent.last().filter(|it| matches!(it.reply, Some(Reply::Error(_))));
                let ended = last.and_then(|last| last.step.txn());
                let mut open = self.cursors.iter().filter(|(txn, _)| Some(*txn) != ended);
                open.all(|&(txn, cursor)| self.driver.step(&Step::Close { txn, cursor }).is_ok());
            }
            Err(_) => {}
        }
        taken
    }

    /// Takes the step of the scenario with this index, if it can be taken.
    fn take(&mut self, index: usize, step: &'a Step) -> Result<(), Trouble> {
        let request = self.run.meaning.request(step);
        let judge = &self.run.judge;
        if !judge.admits(&request) || !step.spaces().all(|space| judge.has_space(space)) {
            return self.pass_over(index, step);
        }
        let overflows = judge.state().overflows(&request);
        if overflows && !self.terms.wrapping {
            let why = "this sum overflows, and the subject lacks the feature `wrapping`";
            return Err(self.scenario.error(index, why).into());
        } else if judge.is_overwhelmed_by(&request) {
            return self.avoid(index, step);
        }
        let ends_in_ff =
            matches!(step.bare(), Step::PrefixScan { prefix, .. } if prefix.ends_with(&[0xff]));
        self.run.tally.note(Situation::PrefixEndingInFf, ends_in_ff);
        self.run.tally.note(Situation::Flush, matches!(step.bare(), Step::Flush | Step::Compact));
        self.run.tally.note(Situation::DroppedSpace, matches!(step, Step::DropSpace { .. }));
        self.run.tally.note(Situation::WrappedCounter, overflows);
        if let Step::Commit { .. } | Step::Abort { .. } | Step::Reopen = step {
            self.close_cursors(step.txn())?;
        }
        if step.crashes() {
            return self.crash_commit(index, step, request);
        }
        self.send(Some(index), Cow::Borrowed(step), request)
    }

    /// Does what is left to do for a step that cannot be sent.
    fn pass_over(&mut self, index: usize, step: &'a Step) -> Result<(), Trouble> {
        let is_running = step.txn().is_some_and(|txn| self.run.judge.state().is_running(txn));
        match step {
            _ if step.crashes() => self.add(Some(index), Step::Crash),
            Step::Commit { .. } => self.skip_commit(index, step),
            Step::Move { .. } if is_running && self.scenario.expected.contains_key(&index) => {
                Err(self.scenario.error(index, "the cursor is on no entry to move from").into())
            }
            _ => Ok(()),
        }
    }

    /// Does without a commit that would leave the judge too many states.
    fn avoid(&mut self, index: usize, step: &Step) -> Result<(), Trouble> {
        if self.scenario.is_file() {
            let why = "too many updates that change nothing may or may not have been written: \
                       read their keys sooner, or claim `exact_conflicts`";
            return Err(self.scenario.error(index, why).into());
        } else if let Step::Commit { txn, .. } = *step {
            self.close_cursors(Some(txn))?;
            self.add(Some(index), Step::Abort { txn })?;
        }
        if step.crashes() { self.add(Some(index), Step::Crash) } else { Ok(()) }
    }

    /// Closes the cursors that the scenario has left open, of one transaction or of all.
    fn close_cursors(&mut self, of: Option<u64>) -> Result<(), Trouble> {
        let open =
            self.cursors.clone().into_iter().filter(|(txn, _)| of.is_none_or(|of| of == *txn));
        { open }.try_for_each(|(txn, cursor)| self.add(None, Step::Close { txn, cursor }))
    }

    /// Sends a step of the harness's own, unless its transaction has been refused.
    fn add(&mut self, index: Option<usize>, step: Step) -> Result<(), Trouble> {
        let request = self.run.meaning.request(&step);
        if self.run.judge.admits(&request) {
            self.send(index, Cow::Owned(step), request)
        } else {
            Ok(())
        }
    }

    /// Runs the scenario's campaign of faults, if it has one.
    fn sweep(&mut self, go_on: &mut dyn FnMut(usize) -> bool) -> Result<(), Trouble> {
        let Some(campaign) = self.scenario.faults else { return Ok(()) };
        let Self { driver, terms, scenario: case, run: Run { tally, scene, meaning, .. }, .. } =
            self;
        let mut done = case.steps.len()..;
        let go_on = &mut || done.next().is_some_and(&mut *go_on);
        let own = if campaign == Campaign::Kill { Campaign::Recovery } else { campaign };
        if let Some(store) = driver.simulated().filter(|it| own.applies_to(it.store)) {
            return own.sweep(store, case, *terms, tally, go_on);
        }
        let name = driver.hello().name.clone();
        let cause = match driver.program().filter(|(_, hello)| campaign.applies_to_program(hello)) {
            Some((_, hello)) if meaning.has_spaces && !campaign.takes_spaces(hello) => {
                format!("`{campaign}` could leave it open which spaces {name} has")
            }
            Some((program, hello)) => {
                let hello = case.plan.hello.as_ref().unwrap_or(hello);
                return campaign.sweep_program(
                    (program, hello),
                    case,
                    *terms,
                    (tally, scene),
                    go_on,
                );
            }
            None => format!("the campaign `{campaign}` does not apply to {name}"),
        };
        Err(case.error(case.steps.len(), cause).into())
    }

    fn send(
        &mut self,
        index: Option<usize>,
        step: Cow<'a, Step>,
        request: Request,
    ) -> Result<(), Trouble> {
        let reply = match *step {
            Step::Reopen => self.restart(Request::Close.into()),
            Step::Crash => {
                self.driver.kill(None).and_then(|_| self.restart(Event::Crash(Crash::Kill)))
            }
            _ => self.driver.step(&step),
        };
        self.run.sent.push(Sent { index, step, reply: None });
        self.judge(request, reply?)
    }

    /// Opens the store again after this `end`.
    fn restart(&mut self, end: Event) -> Result<Reply, Trouble> {
        let is_crash = matches!(end, Event::Crash(_));
        self.run.tally.note(if is_crash { Situation::Crash } else { Situation::Reopen }, true);
        self.observe(end)?;
        self.driver.reopen().map(|()| Reply::Done)
    }

    /// Judges the reply to the last step sent.
    fn judge(&mut self, request: Request, mut reply: Reply) -> Result<(), Trouble> {
        let last = self.run.sent.last().expect("a step was sent");
        let unexpected = self.unexpected(last, &reply);
        let event = self.run.meaning.event(&last.step, request, &mut reply);
        let judged = self.observe(event).map_err(|cause| match &reply {
            Reply::Error(error) if cause.violation() == Some(&Violation::Failed) => {
                Cause::Error(error.to_string())
            }
            _ => cause,
        });
        self.run.tally.steps += 1;
        self.run.sent.last_mut().expect("a step was sent").reply = Some(reply);
        Ok(judged.and(unexpected.map_or(Ok(()), Err))?)
    }

    fn observe(&mut self, event: Event) -> Result<(), Cause> {
        self.run.tally.observe(self.run.judge.state(), &event);
        self.run.judge.observe(event).map_err(|violation| Cause::Violation(violation, None))?;
        self.cursors.clear();
        self.cursors.extend(self.run.judge.state().cursors());
        Ok(())
    }

    fn unexpected(&self, sent: &Sent<'_>, reply: &Reply) -> Option<Cause> {
        let expected = self.scenario.expected.get(&sent.index?)?;
        // A read that is refused has read nothing. Its transaction's commit answers for it.
        let is_void = matches!(reply, Reply::Error(_)) && sent.step.is_read();
        (expected != reply && !is_void).then(|| Cause::Unexpected(expected.clone()))
    }

    /// The commit of a transaction that was refused earlier counts as a conflict.
    fn skip_commit(&mut self, index: usize, step: &'a Step) -> Result<(), Trouble> {
        let reply = Reply::Error(SubjectError::Conflict);
        let sent =
            Sent { index: Some(index), step: Cow::Borrowed(step), reply: Some(reply.clone()) };
        let Some(cause) = self.unexpected(&sent, &reply) else { return Ok(()) };
        self.run.sent.push(sent);
        Err(cause.into())
    }
}
