//! Running one case on a subject, under the judge.

use std::borrow::Cow;
use std::collections::HashSet;

use crate::driver::{Driver, Trouble};
use crate::failure::{Cause, Kind};
use crate::judge::{Judge, Terms};
use crate::tally::{Situation, Tally};
use crate::{Begin, Error, Reply, Scenario, Step, SubjectError};

/// A step that was sent, and what came of it.
#[derive(Clone, Debug)]
pub(crate) struct Event<'a> {
    /// The step's index in the scenario, or `None` if the harness added it to settle a crashed commit.
    pub(crate) index: Option<usize>,
    pub(crate) step: Cow<'a, Step>,
    /// `None` if the subject gave none. A crashed commit is `Done` if it survived.
    pub(crate) reply: Option<Reply>,
}

/// What happened in one case.
#[derive(Debug)]
pub(crate) struct Run<'a> {
    /// The steps sent, up to the one that failed.
    pub(crate) events: Vec<Event<'a>>,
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
        let events = Vec::with_capacity(scenario.steps.len());
        let mut runner = Runner { driver, scenario, judge: Judge::new(terms), events, probes: 0 };
        let violation =
            Trouble::verdict(runner.run(go_on).and_then(|()| runner.sweep(terms, go_on)))?;
        let Runner { judge: Judge { mut tally, .. }, events, .. } = runner;
        tally.cases = 1;
        Ok(Self { events, violation, tally })
    }

    /// The kind of its violation, if it has one.
    pub(crate) fn kind(&self) -> Option<Kind> {
        let step = self.events.last().map(|event| &*event.step);
        self.violation.as_ref().map(|cause| cause.kind(step))
    }

    /// Closes the store too, unless the run has failed already.
    pub(crate) fn and_close(mut self, driver: &mut dyn Driver) -> Result<Self, Error> {
        if self.violation.is_none() {
            self.violation = Trouble::verdict(driver.close())?.map(|c| Cause::AtClose(c.into()));
        }
        Ok(self)
    }
}

struct Runner<'a, 'd> {
    driver: &'d mut dyn Driver,
    scenario: &'a Scenario,
    judge: Judge,
    events: Vec<Event<'a>>,
    /// The highest number given to a transaction of the harness's own.
    probes: u64,
}

impl<'a> Runner<'a, '_> {
    fn run(&mut self, go_on: &mut dyn FnMut(usize) -> bool) -> Result<(), Trouble> {
        self.driver.start(self.scenario)?;
        let steps = self.scenario.steps.iter().enumerate();
        steps.take_while(|&(index, _)| go_on(index)).try_for_each(|(index, step)| {
            match (step, self.judge.admits(step)) {
                (Step::Commit { txn, crash: true }, true) => self.crash_commit(index, step, *txn),
                (Step::Commit { crash: true, .. }, false) => {
                    self.send(Some(index), Cow::Owned(Step::Crash))
                }
                (Step::Commit { .. }, false) => self.skip_commit(index, step),
                (_, false) => Ok(()),
                (_, true) if self.judge.overflows(step) => {
                    let cause = "this sum overflows, and the subject lacks the feature `wrapping`";
                    Err(self.scenario.error(index, cause).into())
                }
                (_, true) => self.send(Some(index), Cow::Borrowed(step)),
            }
        })
    }

    /// Runs the scenario's campaign of faults, if it has one.
    fn sweep(&mut self, terms: Terms, go_on: &mut dyn FnMut(usize) -> bool) -> Result<(), Trouble> {
        let Some(campaign) = self.scenario.faults else { return Ok(()) };
        let Some(rig) = self.driver.rig().filter(|rig| campaign.applies_to(rig.store)) else {
            let name = &self.driver.hello().name;
            let cause = format!("the campaign `{campaign}` does not apply to {name}");
            return Err(self.scenario.error(self.scenario.steps.len(), cause).into());
        };
        let mut done = self.scenario.steps.len()..;
        let go_on = &mut || done.next().is_some_and(&mut *go_on);
        let swept = rig.sweep(campaign, self.scenario, terms, &mut self.judge.tally, go_on);
        Ok(swept.map_err(Cause::UnderFaults)?)
    }

    fn send(&mut self, index: Option<usize>, step: Cow<'a, Step>) -> Result<(), Trouble> {
        let reply = match *step {
            Step::Reopen => self.driver.reopen().map(|()| Reply::Done),
            Step::Crash => {
                self.driver.kill(None).and_then(|_| self.driver.reopen()).map(|()| Reply::Done)
            }
            _ => self.driver.step(&step),
        };
        self.judge(index, step, reply)
    }

    fn judge(
        &mut self,
        index: Option<usize>,
        step: Cow<'a, Step>,
        reply: Result<Reply, Trouble>,
    ) -> Result<(), Trouble> {
        let (verdict, reply) = match reply {
            Ok(reply) => {
                let verdict = self.judge.judge(&step, &reply);
                let verdict = verdict.and_then(|()| self.check_expectation(index, &step, &reply));
                (verdict.map_err(Trouble::from), Some(reply))
            }
            Err(trouble) => (Err(trouble), None),
        };
        self.events.push(Event { index, step, reply });
        verdict
    }

    fn check_expectation(
        &self,
        index: Option<usize>,
        step: &Step,
        reply: &Reply,
    ) -> Result<(), Cause> {
        // A read that is refused has read nothing. Its transaction's commit answers for it.
        let is_void = matches!(reply, Reply::Error(_)) && !matches!(step, Step::Commit { .. });
        match index.and_then(|index| self.scenario.expected.get(&index)) {
            Some(expected) if expected != reply && !is_void => {
                Err(Cause::Unexpected(expected.clone()))
            }
            _ => Ok(()),
        }
    }

    /// The commit of a transaction that was refused earlier counts as a conflict.
    fn skip_commit(&mut self, index: usize, step: &'a Step) -> Result<(), Trouble> {
        let (index, reply) = (Some(index), Reply::Error(SubjectError::Conflict));
        self.check_expectation(index, step, &reply).map_err(|cause| {
            self.events.push(Event { index, step: Cow::Borrowed(step), reply: Some(reply) });
            cause.into()
        })
    }

    /// Kills the subject in a commit, restarts it, and reads the commit's keys to learn its fate.
    ///
    /// The first key that tells decides, and the judge holds the others to that. If none tells, no
    /// later read can either, and the commit counts as lost.
    fn crash_commit(&mut self, index: usize, step: &'a Step, txn: u64) -> Result<(), Trouble> {
        let (index, step) = (Some(index), Cow::Borrowed(step));
        let stakes = self.judge.stakes(txn);
        let killed = self.driver.kill(Some(&step));
        let reply = match killed.and_then(|reply| self.driver.reopen().map(|()| reply)) {
            Ok(reply) => reply,
            Err(trouble) => return self.judge(index, step, Err(trouble)),
        };
        let is_in_doubt = reply.is_none();

        let probe = self.probe();
        let gets = stakes.iter().map(|(key, _)| Step::Get { txn: probe.txn, key: key.clone() });
        let mut probed = Vec::new();
        for step in [Step::Begin(probe)].into_iter().chain(gets) {
            let reply = self.driver.step(&step);
            let has_ended = matches!(reply, Err(_) | Ok(Reply::Error(_)));
            probed.push((step, reply));
            if has_ended {
                break;
            }
        }
        let telling = stakes.iter().zip(&probed[1..]).find(|((_, [lost, kept]), _)| lost != kept);
        let survived = telling.is_some_and(
            |((_, [_, kept]), (_, reply))| matches!(reply, Ok(Reply::Value(read)) if read == kept),
        );

        self.judge.tally.note(Situation::CrashedCommitKept, is_in_doubt && survived);
        self.judge.tally.note(Situation::CrashedCommitLost, is_in_doubt && !survived);
        match reply.or(survived.then_some(Reply::Done)) {
            Some(reply) => self.judge(index, step, Ok(reply))?,
            None => self.events.push(Event { index, step, reply: None }),
        }
        self.judge.judge(&Step::Crash, &Reply::Done)?;
        for (step, reply) in probed {
            self.judge(None, Cow::Owned(step), reply)?;
        }
        self.send(None, Cow::Owned(Step::Abort { txn: probe.txn }))
    }

    /// A transaction with an unused number.
    fn probe(&mut self) -> Begin {
        let taken: HashSet<u64> = self.scenario.steps.iter().filter_map(Step::txn).collect();
        self.probes = (self.probes + 1..).find(|id| !taken.contains(id)).expect("one is free");
        Begin::new(self.probes)
    }
}
