//! What every campaign needs: a choice of faults to try, and an examination of what survives each.

use std::fmt;

use cobbledb::env::Location;
use cobbledb_spec::machine::{Crash, Durability, Terms};
use cobbledb_spec::{KeyRange, Proposition};
use fastrand::Rng;

use super::faulty_run::FaultyRun;
use super::story::{Outcome, after};
use crate::disk::Disk;
use crate::oracle::{Judge, Situation, Tally};
use crate::protocol::{Begin, Scenario, Step};
use crate::subject::built_in::{BuiltIn, Ours, Settings, Simulated};

/// Two levels deep, because a database must make its missing ancestors durable too.
pub(super) const DIR: &str = "/data/store";
/// The harness's own transactions have this number and the next.
pub(super) const PROBE: u64 = u64::MAX - 1;
/// A case of fewer steps than this has each fault tried several times, with different luck. That
/// costs little, and keeps a shrinking case from slipping through.
const FULL_CASE_STEPS: usize = 32;
/// The spec judges the run up to one recovery in this many.
const AUDIT_ONE_IN: u64 = 256;

pub(super) struct Injector<'a> {
    simulated: &'a Simulated,
    pub(super) case: &'a Scenario,
    terms: Terms,
    pub(super) settings: Settings,
    pub(super) rng: Rng,
    /// How many faults have come up, and how many recoveries have been judged.
    faults: u64,
    recoveries: u64,
    tally: &'a mut Tally,
    go_on: &'a mut dyn FnMut() -> bool,
}

impl<'a> Injector<'a> {
    pub(super) fn new(
        simulated: &'a Simulated,
        case: &'a Scenario,
        terms: Terms,
        tally: &'a mut Tally,
        go_on: &'a mut dyn FnMut() -> bool,
    ) -> Self {
        let (settings, rng) =
            (Settings::simulated(case.seed, case.small), Rng::with_seed(case.seed));
        Self { simulated, case, terms, settings, rng, faults: 0, recoveries: 0, tally, go_on }
    }

    pub(super) fn store(&self) -> BuiltIn {
        self.simulated.store
    }

    /// What the store promises under these settings.
    pub(super) fn terms(&self) -> Terms {
        let durability = match self.store() {
            BuiltIn::PersistentMap => Durability::AtClose,
            _ if self.is_buffered() => Durability::Buffered,
            _ => Durability::Synced,
        };
        let compaction_syncs = self.store() == BuiltIn::Levelled;
        Terms { durability, flush_syncs: true, compaction_syncs, ..self.terms }
    }

    pub(super) fn is_buffered(&self) -> bool {
        self.settings.durability == cobbledb::Durability::Buffered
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
        let (luck, stride) = (self.rng.fork(), self.simulated.stride);
        self.faults += 1;
        if !(self.faults + self.case.seed % stride).is_multiple_of(stride) || !(self.go_on)() {
            return Ok(());
        }
        self.tally.note(situation, true);
        self.tally.note(Situation::FaultWhenBuffered, self.is_buffered());
        let rng = std::mem::replace(&mut self.rng, luck);
        let outcome = after(story, || try_it(self));
        self.rng = rng;
        outcome
    }

    /// Has the spec audit a run that has just recovered, if its turn has come.
    pub(super) fn audit(&mut self, judge: &Judge) -> Outcome {
        self.recoveries += 1;
        if (self.recoveries + self.case.seed % AUDIT_ONE_IN).is_multiple_of(AUDIT_ONE_IN) {
            judge.audit(&[self.terms.held])?;
        }
        Ok(())
    }

    /// A disk on which the store has not been opened yet.
    pub(super) fn blank_disk(&self) -> Disk {
        let disk = Disk::new(self.case.seed);
        // A store of one file leaves its directory to the caller.
        if self.store() != BuiltIn::Levelled {
            let fs = disk.fs();
            for (parent, dir) in [("/", "/data"), ("/data", DIR)] {
                let made = fs.create_dir(dir.as_ref()).and_then(|()| fs.sync_dir(parent.as_ref()));
                made.expect("a new disk is sound");
            }
        }
        disk.fork(self.case.seed)
    }

    /// A copy of `disk`, as `crash` might leave it.
    pub(super) fn crashed(&mut self, disk: &Disk, crash: Crash) -> Disk {
        let copy = disk.fork(self.rng.u64(..));
        if crash == Crash::PowerLoss {
            copy.lose_power();
        }
        copy
    }

    pub(super) fn location(&self, disk: &Disk, dir: &str) -> Location {
        Location::on((self.simulated.mount)(disk), dir)
    }

    pub(super) fn open(&self, disk: &Disk, dir: &str) -> cobbledb::Result<Ours> {
        let mut settings = self.settings.clone();
        settings.options = settings.options.create(dir == DIR);
        self.store().open(&self.location(disk, dir), self.simulated.level, &settings)
    }

    /// Cuts the power to a copy of `disk`, from which the store must then recover. Every other time,
    /// it must also prove fit to go on.
    pub(super) fn cut_power(&mut self, disk: &Disk, judge: &Judge) -> Outcome {
        let mut run = FaultyRun::after(Crash::PowerLoss, self, disk, judge)?;
        run.open()?;
        let (durability, commits) = (run.injector.terms().durability, run.injector.rng.bool());
        if run.injector.rng.bool() {
            return Ok(());
        }
        let (story, tested) = if commits {
            overwrite(&mut run)?;
            ("recovers and commits", Proposition::AcknowledgedCommitsSurvive)
        } else {
            ("recovers", Proposition::RecoveryIsIdempotent)
        };
        if durability == Durability::AtClose || (commits && durability == Durability::Buffered) {
            run.close()?;
        }
        run.tested = Some(tested);
        run.crash(Crash::PowerLoss)?;
        after(format_args!("the store {story}, and the power fails"), || run.open())
    }
}

/// Commits an assignment and reads everything again. A timestamp that resumes too low hides behind
/// the newest recovered version.
fn overwrite(run: &mut FaultyRun<'_, '_>) -> Outcome {
    let last = run.judge.state().commit_order().last().copied();
    let steps = run.injector.case.steps.iter().filter(|step| step.txn() == last);
    let key =
        steps.flat_map(Step::updated_keys).next().map_or(b"probe".to_vec(), |(_, key)| key.clone());
    let steps = [
        Step::Begin(Begin::new(PROBE)),
        Step::Put { txn: PROBE, key, value: "probe".into() },
        Step::Commit { txn: PROBE, crash: false },
        Step::Begin(Begin::new(PROBE + 1)),
        Step::Scan { txn: PROBE + 1, range: KeyRange::default(), reverse: false },
    ];
    run.tested = Some(Proposition::TimestampsResumeAboveRecovered);
    steps.iter().try_for_each(|step| run.send(step))
}
