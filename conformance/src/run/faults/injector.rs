//! What every campaign needs: a choice of faults to try, and luck for each.

use std::fmt;

use cobbledb_spec::machine::Crash;
use fastrand::Rng;

use super::host::Host;
use super::simulation::Simulation;
use super::story::{Outcome, after};
use crate::disk::Disk;
use crate::oracle::{Judge, Situation, Tally};
use crate::protocol::Scenario;

/// A case of fewer steps than this has each fault tried several times, with different luck. That
/// costs little, and keeps a shrinking case from slipping through.
const FULL_CASE_STEPS: usize = 32;
/// The spec judges the run up to one recovery in this many.
const AUDIT_ONE_IN: u64 = 256;

pub(super) struct Injector<'a, H = Simulation<'a>> {
    pub(super) host: H,
    pub(super) case: &'a Scenario,
    pub(super) rng: Rng,
    pub(super) tally: &'a mut Tally,
    /// How many faults have come up, and how many recoveries have been judged.
    faults: u64,
    recoveries: u64,
    go_on: &'a mut dyn FnMut() -> bool,
}

impl<'a, H: Host> Injector<'a, H> {
    pub(super) fn new(
        host: H,
        case: &'a Scenario,
        tally: &'a mut Tally,
        go_on: &'a mut dyn FnMut() -> bool,
    ) -> Self {
        Self { host, case, rng: Rng::with_seed(case.seed), tally, faults: 0, recoveries: 0, go_on }
    }

    /// How often to try each fault whose outcome is a matter of luck.
    pub(super) fn samples(&self) -> usize {
        (FULL_CASE_STEPS / self.case.steps.len().max(8)).max(1)
    }

    /// Has `try_it` try the next fault, which `story` tells of, unless it is to be passed over.
    ///
    /// Each fault has luck of its own, so it falls the same whichever others are tried.
    pub(super) fn inject(
        &mut self,
        situation: Situation,
        story: impl fmt::Display,
        try_it: impl FnOnce(&mut Self) -> Outcome,
    ) -> Outcome {
        let luck = self.rng.fork();
        if !self.admits(situation) {
            return Ok(());
        }
        let rng = std::mem::replace(&mut self.rng, luck);
        let outcome = after(story, || try_it(self));
        self.rng = rng;
        outcome
    }

    /// Whether the next fault is to be tried, and if so counts it.
    pub(super) fn admits(&mut self, situation: Situation) -> bool {
        let stride = self.host.stride();
        self.faults += 1;
        let is_due =
            (self.faults + self.case.seed % stride).is_multiple_of(stride) && (self.go_on)();
        self.tally.note(situation, is_due);
        self.tally.note(Situation::FaultWhenBuffered, is_due && self.host.is_buffered());
        is_due
    }

    /// Has the spec audit a run that has just recovered, if its turn has come.
    pub(super) fn audit(&mut self, judge: &Judge) -> Outcome {
        self.recoveries += 1;
        if (self.recoveries + self.case.seed % AUDIT_ONE_IN).is_multiple_of(AUDIT_ONE_IN) {
            judge.audit(&[self.host.terms().held])?;
        }
        Ok(())
    }

    /// A copy of `disk`, as `crash` might leave it.
    pub(super) fn crashed(&mut self, disk: &Disk, crash: Crash) -> Disk {
        let copy = disk.fork(self.rng.u64(..));
        if crash == Crash::PowerLoss {
            copy.lose_power();
        }
        copy
    }
}
