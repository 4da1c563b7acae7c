//! One case on one subject, under the judge: step by step, and then under faults.

mod faults;

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};

use cobbledb_spec::machine::{Answer, Crash, Event, Request, Terms, Violation};

use crate::oracle::{Judge, Situation, Tally};
use crate::protocol::{Begin, Cause, Error, Kind, Reply, Scenario, Step, SubjectError};
use crate::subject::{Driver, Trouble};

/// A step that was sent, and what came of it.
#[derive(Clone, Debug)]
pub(crate) struct Sent<'a> {
    /// The step's index in the scenario, or `None` if the harness added it to settle a crashed commit.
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
    pub(crate) judge: Judge,
    pub(crate) violation: Option<Cause>,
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
        let run = Self { sent, judge, violation: None, tally: Tally::default() };
        let mut runner = Runner { driver, terms, scenario, run, probes: 0 };
        let violation = Trouble::verdict(runner.run(go_on).and_then(|()| runner.sweep(go_on)))?;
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
        let mut ops = self.judge.record().filter_map(|event| match event {
            Event::Call(Request::Op(_, op), Answer::Done) => Some(op),
            _ => None,
        });
        let full = |Sent { index, step, reply }: &Sent<'_>| {
            let is_op = step.is_read() || step.updated_key().is_some();
            let op = (is_op && *reply == Some(Reply::Done)).then(|| ops.next()).flatten();
            let reply = op.map(|op| step.reply(op)).or(reply.clone());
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
}

impl<'a> Runner<'a, '_> {
    fn run(&mut self, go_on: &mut dyn FnMut(usize) -> bool) -> Result<(), Trouble> {
        self.driver.start(self.scenario)?;
        let steps = self.scenario.steps.iter().enumerate();
        steps.take_while(|&(index, _)| go_on(index)).try_for_each(|(index, step)| {
            let (state, request) = (self.run.judge.state(), step.request());
            match (step, state.admits(&request)) {
                (Step::Commit { txn, crash: true }, true) => self.crash_commit(index, step, *txn),
                (Step::Commit { crash: true, .. }, false) => {
                    self.send(Some(index), Cow::Owned(Step::Crash), Step::Crash.request())
                }
                (Step::Commit { .. }, false) => self.skip_commit(index, step),
                (_, false) => Ok(()),
                (_, true) => {
                    let overflows = state.overflows(&request);
                    if overflows && !self.terms.wrapping {
                        let why =
                            "this sum overflows, and the subject lacks the feature `wrapping`";
                        return Err(self.scenario.error(index, why).into());
                    }
                    self.run.tally.note(Situation::WrappedCounter, overflows);
                    self.send(Some(index), Cow::Borrowed(step), request)
                }
            }
        })
    }

    /// Runs the scenario's campaign of faults, if it has one.
    fn sweep(&mut self, go_on: &mut dyn FnMut(usize) -> bool) -> Result<(), Trouble> {
        let Some(campaign) = self.scenario.faults else { return Ok(()) };
        let Some(store) = self.driver.simulated().filter(|it| campaign.applies_to(it.store)) else {
            let name = &self.driver.hello().name;
            let cause = format!("the campaign `{campaign}` does not apply to {name}");
            return Err(self.scenario.error(self.scenario.steps.len(), cause).into());
        };
        let mut done = self.scenario.steps.len()..;
        let go_on = &mut || done.next().is_some_and(&mut *go_on);
        campaign.sweep(store, self.scenario, self.terms, &mut self.run.tally, go_on)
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
        let event = last.step.event(request, &mut reply);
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
        self.run.judge.observe(event).map_err(|violation| Cause::Violation(violation, None))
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

    /// Kills the subject in a commit and restarts it. Reading the commit's keys then leaves the judge
    /// one state, in which it survived or did not.
    fn crash_commit(&mut self, index: usize, step: &'a Step, txn: u64) -> Result<(), Trouble> {
        let place = self.run.sent.len();
        self.run.sent.push(Sent { index: Some(index), step: Cow::Borrowed(step), reply: None });
        let reply = self.driver.kill(Some(step))?;
        let is_in_doubt = reply.is_none();
        reply.map(|reply| self.judge(step.request(), reply)).transpose()?;
        self.restart(Event::Crash(Crash::Kill))?;
        if is_in_doubt {
            self.observe(Event::Call(step.request(), Answer::Unknown))?;
        }
        self.observe(Request::Open(None).into())?;

        let own = self.scenario.steps[..index].iter().filter(|step| step.txn() == Some(txn));
        let (keys, probe) = (BTreeSet::from_iter(own.filter_map(Step::updated_key)), self.probe());
        let gets = keys.into_iter().map(|key| Step::Get { txn: probe, key: key.clone() });
        let steps = [Step::Begin(Begin::new(probe))].into_iter().chain(gets);
        let mut survived = false;
        let probed = steps.chain([Step::Abort { txn: probe }]).try_for_each(|step| {
            survived = self.run.judge.state().commit_order().last() == Some(&txn);
            self.send(None, Cow::Owned(step.clone()), step.request())
        });
        if is_in_doubt {
            self.run.sent[place].reply = survived.then_some(Reply::Done);
            self.run.tally.note(Situation::CrashedCommitKept, survived);
            self.run.tally.note(Situation::CrashedCommitLost, !survived);
        }
        probed
    }

    /// An unused number for a transaction.
    fn probe(&mut self) -> u64 {
        let taken: HashSet<u64> = self.scenario.steps.iter().filter_map(Step::txn).collect();
        self.probes = (self.probes + 1..).find(|id| !taken.contains(id)).expect("one is free");
        self.probes
    }
}
