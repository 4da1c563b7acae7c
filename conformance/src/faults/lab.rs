//! What every campaign needs: opening the store on some disk, and examining what it recovers.

use std::fmt;

use cobbledb::Durability;
use cobbledb::env::Location;
use cobbledb_spec::propositions::recovery_is_idempotent;
use cobbledb_spec::{KeyRange, Proposition, Value};
use fastrand::Rng;

use super::Rig;
use super::breach::{Outcome, Stop, after};
use super::ledger::{Contents, Ledger, difference};
use crate::built_in::{Ours, Settings};
use crate::judge::Terms;
use crate::sim::Disk;
use crate::tally::Situation;
use crate::{Begin, BuiltIn, Scenario, Subject, SubjectResult, Tally};

/// Two levels deep, because a database must make its missing ancestors durable too.
pub(super) const DIR: &str = "/data/store";
/// The number of the harness's own transactions, each of which ends before anything else begins.
pub(super) const PROBE: u64 = u64::MAX;
/// A case of fewer steps than this has each fault tried several times, with different luck. That
/// costs little, and keeps a shrinking case from slipping through.
const FULL_CASE_STEPS: usize = 32;

pub(super) struct Lab<'a> {
    rig: &'a Rig,
    pub(super) case: &'a Scenario,
    pub(super) terms: Terms,
    pub(super) settings: Settings,
    pub(super) rng: Rng,
    /// How many faults have come up.
    faults: u64,
    tally: &'a mut Tally,
    go_on: &'a mut dyn FnMut() -> bool,
}

impl<'a> Lab<'a> {
    pub(super) fn new(
        rig: &'a Rig,
        case: &'a Scenario,
        terms: Terms,
        tally: &'a mut Tally,
        go_on: &'a mut dyn FnMut() -> bool,
    ) -> Self {
        let settings = Settings::simulated(case.seed, case.small);
        Self { rig, case, terms, settings, rng: Rng::with_seed(case.seed), faults: 0, tally, go_on }
    }

    pub(super) fn store(&self) -> BuiltIn {
        self.rig.store
    }

    /// Whether the store writes nothing until it is closed.
    pub(super) fn is_write_behind(&self) -> bool {
        self.store() == BuiltIn::PersistentMap
    }

    pub(super) fn is_buffered(&self) -> bool {
        self.settings.durability == Durability::Buffered
    }

    /// How often to try each fault whose outcome is a matter of luck.
    pub(super) fn samples(&self) -> usize {
        (FULL_CASE_STEPS / self.case.steps.len().max(8)).max(1)
    }

    /// Has `try_it` try the next fault, which `story` tells of, unless it is to be passed over.
    ///
    /// Each fault has luck of its own, so it falls the same whichever others are tried.
    pub(super) fn fault(
        &mut self,
        situation: Situation,
        story: impl fmt::Display,
        try_it: impl FnOnce(&mut Self) -> Outcome,
    ) -> Outcome {
        let luck = self.rng.fork();
        self.faults += 1;
        if !(self.faults + self.case.seed % self.rig.stride).is_multiple_of(self.rig.stride) {
            return Ok(());
        } else if !(self.go_on)() {
            return Err(Stop::OutOfTime);
        }
        self.tally.note(situation, true);
        self.tally.note(Situation::FaultWhenBuffered, self.is_buffered());
        let rng = std::mem::replace(&mut self.rng, luck);
        let outcome = after(story, || try_it(self));
        self.rng = rng;
        outcome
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

    /// A copy of `disk` as a kill would leave it.
    pub(super) fn killed(&mut self, disk: &Disk) -> Disk {
        disk.fork(self.rng.u64(..))
    }

    /// A copy of `disk` as a power loss might leave it.
    pub(super) fn unplugged(&mut self, disk: &Disk) -> Disk {
        let copy = self.killed(disk);
        copy.lose_power();
        copy
    }

    pub(super) fn location(&self, disk: &Disk, dir: &str) -> Location {
        Location::on((self.rig.mount)(disk), dir)
    }

    pub(super) fn open(&self, disk: &Disk) -> SubjectResult<Ours> {
        self.open_at(&self.location(disk, DIR), &self.settings)
    }

    pub(super) fn open_at(&self, dir: &Location, settings: &Settings) -> SubjectResult<Ours> {
        self.rig.store.open(dir, self.rig.level, settings)
    }

    /// Opens the store, and reads all of it.
    pub(super) fn recover(&self, disk: &Disk) -> SubjectResult<(Ours, Contents)> {
        let mut store = self.open(disk)?;
        let contents = read_all(&mut store)?;
        Ok((store, contents))
    }

    /// Cuts the power to a copy of `disk`, which must then recover to a prefix of the commits with the
    /// first `promised` in it. Every other time, the recovered store must also prove fit to go on.
    pub(super) fn unplug_and_examine(
        &mut self,
        disk: &Disk,
        ledger: &Ledger,
        promised: usize,
    ) -> Outcome {
        let disk = &self.unplugged(disk);
        let (mut store, mut contents) = self.recover(disk).map_err(Stop::failed_recovery)?;
        ledger.survivors(&contents, promised)?;
        let commits = match self.rng.u8(..4) {
            0 => true,
            1 => false,
            _ => {
                // Closing would only take time.
                disk.kill();
                return Ok(());
            }
        };
        if commits {
            // A timestamp that resumes too low hides behind the newest recovered version.
            let key = ledger.last_key().map_or(b"probe".to_vec(), Vec::clone);
            let read = overwrite(&mut store, &key).map_err(Stop::failed_recovery)?;
            contents.insert(key, Value::from("probe"));
            if read != contents {
                let what = format_args!("after a new commit {}", difference(&read, &contents));
                return Err(Stop::wrong_recovery(
                    Proposition::TimestampsResumeAboveRecovered,
                    what,
                ));
            }
        }
        if self.is_write_behind() || (commits && self.is_buffered()) {
            store.close().map_err(Stop::failed_recovery)?;
        }
        disk.lose_power();
        let (story, broken) = match commits {
            true => ("recovers and commits", Proposition::AcknowledgedCommitsSurvive),
            false => ("recovers", Proposition::RecoveryIsIdempotent),
        };
        after(format_args!("the store {story}, and the power fails"), || {
            let (_store, again) = self.recover(disk).map_err(Stop::failed_recovery)?;
            disk.kill();
            match recovery_is_idempotent(&contents, &again) {
                true => Ok(()),
                false => Err(Stop::wrong_recovery(broken, difference(&again, &contents))),
            }
        })
    }
}

pub(super) fn read_all(store: &mut Ours) -> SubjectResult<Contents> {
    let mut txn = store.begin(Begin::new(PROBE))?;
    Ok(store.scan(&mut txn, &KeyRange::default(), false)?.into_iter().collect())
}

/// Commits an assignment to `key`, and reads everything again.
fn overwrite(store: &mut Ours, key: &[u8]) -> SubjectResult<Contents> {
    let mut txn = store.begin(Begin::new(PROBE))?;
    store.put(&mut txn, key, &Value::from("probe"))?;
    store.commit(txn)?;
    read_all(store)
}
