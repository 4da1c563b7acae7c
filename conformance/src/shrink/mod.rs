//! Shrinking: the smallest scenario that still fails in the same way.
//!
//! The runner passes over steps whose transaction is not running, so any selection of steps can be
//! tried. Removing comes first, from the coarsest units to the finest; `simplify.rs` rewrites the rest.

mod simplify;

use std::collections::{BTreeMap, BTreeSet};

use crate::driver::Driver;
use crate::failure::{Cause, Kind};
use crate::generate::Menu;
use crate::judge::Terms;
use crate::run::{Event, Run};
use crate::{Error, Scenario, Step};

/// Cuts down one failing scenario.
pub(crate) struct Shrinker<'a> {
    pub(crate) driver: &'a mut dyn Driver,
    pub(crate) menu: &'a Menu,
    pub(crate) terms: Terms,
    /// The smallest scenario that has failed so far.
    pub(crate) best: Scenario,
    pub(crate) kind: Kind,
    /// The key that `best` reads wrongly or conflicts on, if it has one.
    pub(crate) key: Option<Vec<u8>>,
    /// How often a candidate must pass before it is given up.
    pub(crate) attempts: u32,
    /// Whether to go on, asked before each candidate.
    pub(crate) go_on: &'a dyn Fn() -> bool,
}

impl Shrinker<'_> {
    pub(crate) fn shrink(&mut self) {
        while (self.go_on)() {
            let before = self.best.steps.clone();
            self.remove_bystanders();
            self.remove_units(|index, step| Some(step.txn().ok_or(index)));
            self.remove_units(|_, step| step.updated_key().cloned());
            self.remove_units(|index, step| (!matches!(step, Step::Begin(_))).then_some(index));
            self.simplify();
            if self.best.steps == before {
                break;
            }
        }
        self.rename();
    }

    /// Takes `steps` as the best so far, if they fail in the same way.
    fn try_steps(&mut self, steps: Vec<Step>) -> bool {
        let mut candidate = self.best.with_steps(tidy(steps));
        if candidate.steps == self.best.steps || candidate.fit(&self.menu.hello).is_err() {
            return false;
        }
        for _ in 0..self.attempts {
            if !(self.go_on)() {
                break;
            }
            // A candidate that cannot be judged is as good as one that passes.
            if let Ok(Some(run)) = attempt(self.driver, self.terms, &candidate, self.kind) {
                self.key = run.violation.as_ref().and_then(Cause::key).cloned();
                self.best = candidate.with_steps(sent_steps(&run.events));
                return true;
            }
        }
        false
    }

    fn try_without(&mut self, removes: impl Fn(usize, &Step) -> bool) -> bool {
        let steps = self.best.steps.iter().enumerate();
        self.try_steps(steps.filter(|(n, step)| !removes(*n, step)).map(|s| s.1.clone()).collect())
    }

    /// Tries what is most often beside the point, a whole class at a time.
    fn remove_bystanders(&mut self) {
        let last = |shrinker: &Self| shrinker.best.steps.len().saturating_sub(1);
        let (key, end) = (self.key.clone(), last(self));
        if let Some(key) = key {
            self.try_without(|n, step| n != end && step.updated_key().is_some_and(|k| *k != key));
        }
        let classes: [&[&str]; 7] = [
            &["get", "scan"],
            &["scan"],
            &["get"],
            &["crash"],
            &["reopen"],
            &["compact"],
            &["flush"],
        ];
        for ops in classes {
            let end = last(self);
            self.try_without(|n, step| n != end && ops.contains(&step.op()));
        }
        let is_work = |step: &&Step| step.keys().next().is_some() || step.op() == "scan";
        let steps = &self.best.steps;
        let busy: BTreeSet<_> =
            steps.iter().filter(is_work).chain(steps.last()).map(Step::txn).collect();
        self.try_without(|_, step| step.txn().is_some() && !busy.contains(&step.txn()));
    }

    /// Groups steps into units, and tries without each half of those, then each quarter, and so on.
    fn remove_units<U: Ord>(&mut self, unit_of: impl Fn(usize, &Step) -> Option<U>) {
        let number = |steps: &[Step]| {
            let mut numbers = BTreeMap::new();
            let units = steps.iter().enumerate().map(|(index, step)| {
                let next = numbers.len();
                Some(*numbers.entry(unit_of(index, step)?).or_insert(next))
            });
            (units.collect::<Vec<_>>(), numbers.len())
        };
        let (mut units, mut count) = number(&self.best.steps);
        let mut width = count.div_ceil(2);
        // Where hundreds of steps are needed, a pass that frees nothing is not worth refining yet.
        let mut fruitless = 0;
        while width > 0 && (fruitless < 64 || count < 256) {
            let mut start = 0;
            while start < count && (self.go_on)() {
                let gone = start..start + width;
                if self.try_without(|n, _| units[n].is_some_and(|unit| gone.contains(&unit))) {
                    (units, count) = number(&self.best.steps);
                    fruitless = 0;
                } else {
                    (start, fruitless) = (start + width, fruitless + 1);
                }
            }
            width = if width == 1 { 0 } else { width.div_ceil(2).min(count) };
        }
    }
}

/// The run of `scenario`, if it fails with this `kind`.
pub(crate) fn attempt<'a>(
    driver: &mut dyn Driver,
    terms: Terms,
    scenario: &'a Scenario,
    kind: Kind,
) -> Result<Option<Run<'a>>, Error> {
    let mut run = Run::new(driver, terms, scenario, &mut |_| true)?;
    if kind.op == "close" {
        run = run.and_close(driver)?;
    }
    Ok(Some(run).filter(|run| run.kind() == Some(kind)))
}

/// The steps of the scenario that were sent.
pub(crate) fn sent_steps(events: &[Event<'_>]) -> Vec<Step> {
    let sent = events.iter().filter(|event| event.index.is_some());
    sent.map(|event| event.step.as_ref().clone()).collect()
}

/// Drops the steps of transactions that are not running, so that what is left is a valid file.
fn tidy(mut steps: Vec<Step>) -> Vec<Step> {
    let (mut begun, mut running) = (BTreeSet::new(), BTreeSet::new());
    steps.retain_mut(|step| {
        let stays = match &mut *step {
            Step::Begin(begin) => {
                begin.snapshot_of.take_if(|of| !begun.contains(of));
                begun.insert(begin.txn) && running.insert(begin.txn)
            }
            Step::Commit { txn, crash: true } if !running.contains(txn) => {
                *step = Step::Crash;
                true
            }
            Step::Commit { txn, .. } | Step::Abort { txn } => running.remove(txn),
            step => step.txn().is_none_or(|txn| running.contains(&txn)),
        };
        if step.restarts() {
            running.clear();
            begun.clear();
        }
        stays
    });
    steps
}
