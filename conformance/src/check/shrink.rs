//! Shrinking: the smallest scenario that still fails in the same way.
//!
//! The runner passes over steps whose transaction is not running, so any selection of steps can be
//! tried. Removing comes first, from the coarsest units to the finest; `simplify.rs` rewrites the rest.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::BuildHasher;

use cobbledb_spec::machine::Terms;

use crate::generate::Menu;
use crate::protocol::{Cause, Error, Grammar, Kind, Scenario, Stage, Step, Update};
use crate::run::{Run, Sent};
use crate::subject::Driver;

/// Cuts down one failing scenario.
pub(super) struct Shrinker<'a> {
    pub(super) driver: &'a mut dyn Driver,
    pub(super) menu: &'a Menu,
    pub(super) terms: Terms,
    /// The smallest scenario that has failed so far.
    pub(super) best: Scenario,
    pub(super) kind: Kind,
    /// The key that `best` reads wrongly or conflicts on, if it has one.
    pub(super) key: Option<Vec<u8>>,
    /// How often a candidate must pass before it is given up.
    pub(super) attempts: u32,
    /// The hashes of the candidates that have passed. A run may cost a second, so none is repeated.
    pub(super) passed: HashSet<u64>,
    /// Whether to go on, asked before each candidate.
    pub(super) go_on: &'a dyn Fn() -> bool,
}

impl Shrinker<'_> {
    pub(super) fn shrink(&mut self) {
        while (self.go_on)() {
            let before = self.best.steps.clone();
            self.remove_bystanders();
            self.remove_units(|index, step| Some(step.txn().ok_or(index)));
            self.remove_units(|_, step| step.updated_keys().next().map(|(_, key)| key.clone()));
            self.remove_units(|index, step| (!matches!(step, Step::Begin(_))).then_some(index));
            self.simplify();
            if self.best.steps == before {
                break;
            }
        }
    }

    /// Takes `steps` as the best so far, if they fail in the same way.
    pub(super) fn try_steps(&mut self, steps: Vec<Step>) -> bool {
        let mut candidate = self.best.with_steps(tidy(join(steps)));
        if candidate.steps == self.best.steps || candidate.fit(&self.menu.hello).is_err() {
            return false;
        }
        let hash = self.passed.hasher().hash_one((&candidate.steps, self.attempts));
        if !self.passed.insert(hash) {
            return false;
        }
        for _ in 0..self.attempts {
            if !(self.go_on)() {
                break;
            }
            // A candidate that cannot be judged is as good as one that passes.
            if let Ok(Some(run)) = attempt(self.driver, self.terms, &candidate, self.kind) {
                let key = run.violation.as_ref().and_then(Cause::key);
                self.key = key.map(|key| run.meaning.plain(key).to_vec());
                self.best = candidate.with_steps(sent_steps(&run.sent));
                self.passed.remove(&hash);
                return true;
            }
        }
        false
    }

    /// Tries without some of the steps, as [`split`] numbers them.
    fn try_without(&mut self, removes: impl Fn(usize) -> bool) -> bool {
        let steps = split(&self.best.steps).into_iter().enumerate();
        self.try_steps(steps.filter(|(n, _)| !removes(*n)).map(|(_, step)| step).collect())
    }

    /// Tries what is most often beside the point, a whole class at a time.
    fn remove_bystanders(&mut self) {
        let key = self.key.clone();
        let is_elsewhere = |step: &Step| step.updated_keys().zip(&key).any(|((_, a), b)| a != b);
        if !self.try_without_class(|step| is_elsewhere(step) || step.is_read()) {
            self.try_without_class(Step::is_read);
            self.try_without_class(is_elsewhere);
        }
        for op in ["crash", "reopen", "compact", "flush", "delete_range", "cursor", "scan", "get"] {
            self.try_without_class(|step| step.op() == op);
        }
    }

    /// Tries without a class of steps, and without the transactions that this leaves empty. The
    /// failing step stays.
    fn try_without_class(&mut self, is_in: impl Fn(&Step) -> bool) -> bool {
        let Some((last, rest)) = self.best.steps.split_last() else { return false };
        let mut steps = split(rest);
        let count = steps.len();
        steps.retain(|step| !is_in(step));
        if steps.len() == count {
            return false;
        }
        steps.push(last.clone());
        let needs = |step: &Step| match step {
            Step::Begin(begin) => begin.snapshot_of,
            Step::Commit { .. } | Step::Abort { .. } => None,
            step => step.txn(),
        };
        let busy: BTreeSet<u64> = steps.iter().filter_map(needs).chain(last.txn()).collect();
        steps.retain(|step| step.restarts() || step.txn().is_none_or(|txn| busy.contains(&txn)));
        self.try_steps(steps)
    }

    /// Groups steps into units, and tries without each half of those, then each quarter, and so on.
    fn remove_units<U: Ord>(&mut self, unit_of: impl Fn(usize, &Step) -> Option<U>) {
        let number = |steps: &[Step]| {
            let mut numbers = BTreeMap::new();
            let steps = split(steps);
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
                if self.try_without(|n| units[n].is_some_and(|unit| gone.contains(&unit))) {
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
pub(super) fn attempt<'a>(
    driver: &mut dyn Driver,
    terms: Terms,
    scenario: &'a Scenario,
    kind: Kind,
) -> Result<Option<Run<'a>>, Error> {
    let mut run = Run::new(driver, terms, scenario, &mut |_| true)?;
    if kind.stage == Stage::Close {
        run = run.and_close(driver)?;
    }
    Ok(Some(run).filter(|run| run.kind() == Some(kind)))
}

/// The steps of the scenario that were sent.
pub(super) fn sent_steps(events: &[Sent<'_>]) -> Vec<Step> {
    let sent = events.iter().filter(|event| event.index.is_some());
    sent.map(|event| event.step.as_ref().clone()).collect()
}

/// Drops the steps that cannot be where they are, so that what is left is a valid file.
fn tidy(mut steps: Vec<Step>) -> Vec<Step> {
    let mut grammar = Grammar::default();
    steps.retain_mut(|step| {
        if let Step::Begin(begin) = step {
            begin.snapshot_of.take_if(|of| !grammar.has_snapshot(*of));
        }
        let is_empty = matches!(step, Step::Batch { updates, .. } if updates.is_empty());
        let mut stays = !is_empty && grammar.take(step).is_ok();
        if !stays && step.crashes() {
            *step = Step::Crash;
            stays = grammar.take(step).is_ok();
        }
        if step.restarts() {
            grammar.forget_snapshots();
        }
        stays
    });
    steps
}

/// The steps, with each batch in pieces of one update, which [`join`] puts together again.
fn split(steps: &[Step]) -> Vec<Step> {
    let pieces = |step: &Step| match *step {
        Step::Batch { txn, ref updates, crash } => {
            let piece = |update: &Update| Step::Batch { txn, updates: vec![update.clone()], crash };
            updates.iter().map(piece).collect()
        }
        _ => vec![step.clone()],
    };
    steps.iter().flat_map(pieces).collect()
}

fn join(mut steps: Vec<Step>) -> Vec<Step> {
    steps.dedup_by(|next, last| match (next, last) {
        (Step::Batch { txn, updates, .. }, Step::Batch { txn: same, updates: all, .. })
            if txn == same =>
        {
            all.append(updates);
            true
        }
        _ => false,
    });
    steps
}
