//! From the failures that a search found to the counterexamples that it reports.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cobbledb_spec::machine::Violation;

use super::shrink::{Shrinker, attempt, sent_steps};
use super::{Check, Progress, RACE_ATTEMPTS};
use crate::generate::Menu;
use crate::protocol::{Campaign, Cause, Error, Exit, Kind, Scenario, Step};
use crate::report::Failure;
use crate::subject::{Driver, Patience};

/// How often a failure is repeated to learn whether it is flaky, and how often at most.
const TRIALS: u32 = 10;
const MAX_TRIALS: u32 = 40;
/// While shrinking a hang, a step that takes this long counts as one.
const SHORT_TIMEOUT: Duration = Duration::from_millis(500);
const INTERRUPTED: &str = "Not shrunk: the check was interrupted.";

/// What tells one kind of failure from another, when a check keeps going.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Signature {
    kind: Kind,
    /// The campaign that found it in a program.
    campaign: Option<Campaign>,
    restarts: bool,
    maintains: bool,
}

impl Signature {
    pub(super) fn of(failure: &Failure) -> Self {
        // The place of a panic says more than the steps that led there.
        let is_placed = matches!(failure.cause, Cause::Exit(Exit { panic: Some(_), .. }));
        let any = |test: fn(&Step) -> bool| {
            !is_placed && failure.events.iter().any(|event| test(&event.step))
        };
        Self {
            kind: failure.cause.kind(failure.step()),
            campaign: failure.scene.as_ref().and(failure.scenario.faults),
            restarts: any(Step::restarts),
            maintains: any(Step::maintains),
        }
    }
}

/// Shrinks a failure, for at most this `time`.
pub(super) fn reduce(
    check: &Check,
    menu: &Menu,
    found: Failure,
    time: Duration,
) -> Result<Failure, Error> {
    check.report(Progress::Shrinking(found.events.len()));
    Reduction { check, menu, start: Instant::now(), time }.shrink(found)
}

struct Reduction<'a> {
    check: &'a Check,
    menu: &'a Menu,
    start: Instant,
    time: Duration,
}

impl Reduction<'_> {
    fn go_on(&self) -> bool {
        self.start.elapsed() < self.time && !self.check.is_interrupted()
    }

    /// The violation stands whatever happens here, so trouble with the subject only leaves it less shrunk.
    fn shrink(&self, mut found: Failure) -> Result<Failure, Error> {
        found.scenario = found.scenario.with_steps(sent_steps(&found.events));
        let (kind, length) = (found.cause.kind(found.step()), found.scenario.steps.len());
        let mut patience = self.check.patience.clone();
        if matches!(found.cause, Cause::Hang(_)) {
            patience.step = patience.step.min(SHORT_TIMEOUT);
        }
        if found.is_final || !self.go_on() {
            return Ok(found);
        }
        let Ok(mut driver) = self.check.launch(&patience) else { return Ok(found) };
        let needed = self.attempts_needed(&mut *driver, &found.scenario, kind, 1);
        let Some(mut attempts) = needed.filter(|_| !self.check.is_interrupted()) else {
            if self.check.is_interrupted() {
                found.notes.push(INTERRUPTED.to_owned());
                return Ok(found);
            }
            found.scenario.attempts = found.scenario.clients.is_none().then_some(MAX_TRIALS);
            found.notes.push("It failed once and not again, so it is not shrunk.".to_owned());
            return Ok(found);
        };

        let (in_time, is_wanted) = (|| self.go_on(), || !self.check.is_interrupted());
        let mut shrinker = Shrinker {
            driver: &mut *driver,
            menu: self.menu,
            terms: found.terms,
            best: found.scenario.clone(),
            kind,
            key: found.cause.key().map(|key| found.meaning.plain(key).to_vec()),
            attempts: 1,
            passed: HashSet::new(),
            go_on: &in_time,
        };
        // A candidate that passes costs a whole campaign, so the one that is likeliest to fail goes first.
        if let Some(last) = found.scene.as_ref().and_then(|scene| scene.last_step()) {
            shrinker.try_steps(found.scenario.steps.iter().take(last + 1).cloned().collect());
        }
        // Single attempts clear most of a flaky case away, at a fraction of the cost.
        shrinker.shrink();
        if in_time() {
            let needed =
                self.attempts_needed(shrinker.driver, &shrinker.best, shrinker.kind, TRIALS);
            attempts = attempts.max(needed.unwrap_or(MAX_TRIALS));
        }
        if attempts > 1 {
            shrinker.attempts = attempts;
            shrinker.shrink();
        }
        let is_cut_short = !in_time();
        if is_cut_short {
            (shrinker.go_on, shrinker.attempts) = (&is_wanted, 1);
        }
        shrinker.rename();
        let Shrinker { mut best, kind, .. } = shrinker;
        drop(driver);

        if self.check.is_interrupted() && matches!(found.cause, Cause::Hang(_)) {
            // Seeing it once more would take the whole timeout.
            found.notes.push(INTERRUPTED.to_owned());
            return Ok(found);
        }
        best.attempts = (attempts > 1).then_some(attempts * 10);
        // A race that has failed ten times in a row may still pass the next.
        best.attempts =
            best.attempts.filter(|&attempts| best.clients.is_none() || attempts > RACE_ATTEMPTS);
        let Some(mut failure) = self.repeat(&best, kind)? else {
            found.notes.push("No smaller scenario failed in a newly started subject.".to_owned());
            return Ok(found);
        };
        let limit = match is_cut_short {
            true if self.check.is_interrupted() => ", until the check was interrupted",
            true => ", until the time for that ran out",
            false => "",
        };
        let is_needless = failure.cause.violation() == Some(&Violation::NeedlessRefusal);
        failure.way_round =
            if is_needless { Some("exact_conflicts") } else { self.menu.way_round(&best) };
        failure.notes.push(format!("Shrunk from {length} steps{limit}."));
        if attempts > 1 {
            failure.notes.push("It does not fail every time, so `replay` repeats it.".to_owned());
        }
        Ok(failure)
    }

    /// How often a scenario must be run to be fairly sure that it fails, judging by the trials that it
    /// takes to see `enough` failures. `None` if it never fails.
    fn attempts_needed(
        &self,
        driver: &mut dyn Driver,
        case: &Scenario,
        kind: Kind,
        enough: u32,
    ) -> Option<u32> {
        let (start, terms) = (Instant::now(), self.check.terms(&self.menu.hello, None));
        let (mut trials, mut failures) = (0, 0);
        let time = |failures| self.time / if failures > 0 { 16 } else { 2 };
        while trials < MAX_TRIALS
            && failures < enough
            && start.elapsed() < time(failures)
            && !self.check.is_interrupted()
        {
            trials += 1;
            failures += u32::from(matches!(attempt(driver, terms, case, kind), Ok(Some(_))));
        }
        (failures > 0).then(|| if failures == trials { 1 } else { 2 * trials / failures + 1 })
    }

    /// Runs `case` on a new subject, as `replay` will. An interrupt waits for one attempt, so that
    /// the shrinking so far is not lost.
    fn repeat(&self, case: &Scenario, kind: Kind) -> Result<Option<Failure>, Error> {
        let (start, terms) = (Instant::now(), self.check.terms(&self.menu.hello, None));
        let patience = Patience { interrupted: Arc::default(), ..self.check.patience.clone() };
        let Ok(mut driver) = self.check.launch(&patience) else { return Ok(None) };
        for tried in 1..=MAX_TRIALS.max(case.attempts.unwrap_or(0)) {
            match attempt(&mut *driver, terms, case, kind) {
                Ok(Some(run)) => {
                    let mut case = case.clone();
                    case.attempts = case
                        .attempts
                        .or((tried > 1 && case.clients.is_none()).then_some(tried * 10));
                    return self.check.failure(&mut *driver, terms, &case, run);
                }
                Ok(None) if start.elapsed() <= self.time / 4 && !self.check.is_interrupted() => {}
                _ => break,
            }
        }
        Ok(None)
    }
}
