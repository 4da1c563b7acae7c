//! Sharing a time limit fairly between cheap cases and dear ones.
//!
//! The generator can only guess what steps cost. A restart takes one subject a millisecond and another
//! five seconds, so left alone a few cases could use up the search. The pacer learns the real costs,
//! and puts off a case while others of its size have had their share.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::time::Duration;

use crate::protocol::{Scenario, Step};

/// Each class of cases is this many times dearer than the one before.
const CLASS_RATIO: f64 = 4.0;
const CLASSES: usize = 6;
/// The last class is for cases with more steps than this. They alone can overflow a count of 16 bits,
/// and are too rare to win a place among other dear cases.
const LONG_STEPS: usize = 1 << 16;
/// The share of the time so far that one class of dear cases may have had.
const CLASS_SHARE: f64 = 0.25;
/// How many cases tell what a typical one takes.
const SAMPLE: usize = 200;
/// What a typical case has of plain steps.
const TYPICAL_STEPS: f64 = 400.0;

pub(super) struct Pacer {
    limit: Duration,
    /// For each kind of step, how many were timed and the seconds they took.
    timings: HashMap<Kind, (f64, f64)>,
    /// The seconds that the first cases took, ascending.
    first_cases: Vec<f64>,
    /// Their median.
    typical: f64,
    spent: [f64; CLASSES],
    /// At most one waiting case a class, with its number. Others of that class are passed over.
    waiting: [Option<(u64, Scenario)>; CLASSES],
    class_running: usize,
}

impl Pacer {
    pub(super) fn new(limit: Duration) -> Self {
        let (timings, first_cases, spent, waiting) = Default::default();
        Self { limit, timings, first_cases, typical: 0.0, spent, waiting, class_running: 0 }
    }

    /// The longest that the case at hand may run. One of the last class gets to its point only at its
    /// end, and a store tends to slow down on the way there.
    pub(super) fn case_limit(&self) -> Duration {
        self.affordable() * if self.class_running == CLASSES - 1 { 2 } else { 1 }
    }

    /// The most that a case may be expected to take.
    fn affordable(&self) -> Duration {
        (self.limit / 3).max(Duration::from_millis(100))
    }

    pub(super) fn time_step(&mut self, step: &Step, took: Duration) {
        let (count, seconds) = self.timings.entry(kind(step)).or_default();
        (*count, *seconds) = (*count + 1.0, *seconds + took.as_secs_f64());
    }

    pub(super) fn time_case(&mut self, took: Duration) {
        let seconds = took.as_secs_f64();
        self.spent[self.class_running] += seconds;
        if self.first_cases.len() < SAMPLE {
            self.first_cases.push(seconds);
            self.first_cases.sort_by(f64::total_cmp);
            self.typical = self.first_cases[self.first_cases.len() / 2];
        }
    }

    /// A case that was put off, if its turn has come.
    pub(super) fn resume(&mut self) -> Option<(u64, Scenario)> {
        let is_due = |class: usize| self.waiting[class].is_some() && self.has_turn(class);
        self.class_running = (0..CLASSES).rev().find(|&class| is_due(class))?;
        self.waiting[self.class_running].take()
    }

    /// Returns the case if it may run now.
    pub(super) fn offer(&mut self, number: u64, case: Scenario) -> Option<(u64, Scenario)> {
        let mean = |step| self.timings.get(&kind(step)).map_or(0.0, |(count, total)| total / count);
        let seconds: f64 = case.steps.iter().map(mean).sum();
        let class = if self.typical > 0.0 {
            (seconds / self.typical).log(CLASS_RATIO) as usize
        } else {
            (case.steps.len() as f64 / TYPICAL_STEPS).log(CLASS_RATIO) as usize
        };
        let class =
            if case.steps.len() > LONG_STEPS { CLASSES - 1 } else { class.min(CLASSES - 2) };
        // Early on, all but the dearest run in order, so that a seed finds an easy bug in the same
        // case every time.
        let limit = self.limit.as_secs_f64();
        let is_early = self.typical > 0.0 && self.spent.iter().sum::<f64>() < limit / 10.0;
        if class == 0 || number == 0 || (is_early && seconds < limit / 50.0) {
            self.class_running = class;
            return Some((number, case));
        }
        if seconds <= self.affordable().as_secs_f64() {
            self.waiting[class].get_or_insert((number, case));
        }
        None
    }

    /// A class waits until the cheap cases have had about as long as one of its own takes.
    fn has_turn(&self, class: usize) -> bool {
        let elapsed: f64 = self.spent.iter().sum();
        let head_start = self.typical * CLASS_RATIO.powi(class as i32);
        elapsed > head_start.min(self.limit.as_secs_f64() / 4.0)
            && self.spent[class] <= CLASS_SHARE * elapsed
    }
}

/// A variant, and whether it commits.
type Kind = (Discriminant<Step>, bool);

fn kind(step: &Step) -> Kind {
    (discriminant(if step.crashes() { &Step::Crash } else { step.bare() }), step.commits())
}
