//! Backups under faults: a copy is whole or does not open, and the original comes to no harm.

use cobbledb_spec::Proposition;

use super::breach::{Outcome, Stop, after, message};
use super::calls;
use super::lab::{Lab, read_all};
use super::ledger::{Ledger, difference};
use super::trial::Trial;
use crate::SubjectError;
use crate::sim::{Disk, Fault};
use crate::tally::Situation;

const COPY: &str = "/backups/copy";

pub(super) fn disturb_backups(lab: &mut Lab<'_>) -> Outcome {
    let (disk, steps) = (lab.blank_disk(), lab.case.steps.len());
    let mut trial = Trial::new(lab, &disk);
    trial.run(steps)?;
    let calls = calls::record(&disk, calls::image);
    back_up(&trial).map_err(|error| {
        Stop::breach("error", None, format_args!("the backup fails: {}", message(&error)))
    })?;
    let calls = Vec::from_iter(calls.try_iter());
    let ledger = std::mem::take(&mut trial.ledger);
    disk.kill();
    drop(trial);

    for _ in 0..lab.samples() {
        for (point, image) in &calls {
            let story = format_args!("the power fails in a backup, before {point}");
            lab.fault(Situation::FaultInBackup, story, |lab| unplug(lab, image, &ledger, false))?;
        }
    }
    // This one moment is the only one at which the copy is promised, so it is tried as often.
    for _ in &calls {
        let story = "the power fails after a backup";
        lab.fault(Situation::FaultInBackup, story, |lab| unplug(lab, &disk, &ledger, true))?;
    }
    for (point, _) in &calls {
        let story = format_args!("there is an error in a backup, at {point}");
        lab.fault(Situation::FaultInBackup, story, |lab| fail_call(lab, point.number))?;
    }
    Ok(())
}

fn fail_call(lab: &mut Lab<'_>, call: u64) -> Outcome {
    let (disk, steps) = (lab.blank_disk(), lab.case.steps.len());
    let mut trial = Trial::new(lab, &disk);
    trial.run(steps)?;
    disk.reseed(trial.lab.rng.u64(..));
    trial.schedule(call, Fault::Fail);
    let is_done = back_up(&trial).is_ok();
    let killed = trial.lab.killed(&disk);
    check_copy(trial.lab, &killed, &trial.ledger, is_done)?;
    after("the power fails", || unplug(trial.lab, &disk, &trial.ledger, is_done))?;
    trial.close()?;
    after("the store is reopened", || trial.open())
}

fn back_up(trial: &Trial<'_, '_>) -> Result<(), SubjectError> {
    let db = trial.db.as_ref().expect("only the levelled store has backups");
    Ok(db.backup(trial.lab.location(&trial.disk, COPY))?)
}

/// Cuts the power to a copy of `disk`, and looks at both the backup and the original.
fn unplug(lab: &mut Lab<'_>, disk: &Disk, ledger: &Ledger, is_done: bool) -> Outcome {
    let unplugged = lab.unplugged(disk);
    check_copy(lab, &unplugged, ledger, is_done)?;
    lab.unplug_and_examine(disk, ledger, ledger.durable)
}

/// A backup that was reported as done must open, and any that opens must hold every commit.
fn check_copy(lab: &Lab<'_>, disk: &Disk, ledger: &Ledger, is_done: bool) -> Outcome {
    let mut settings = lab.settings.clone();
    settings.options = settings.options.create(false);
    let read = match lab.open_at(&lab.location(disk, COPY), &settings) {
        Err(_) if !is_done => return Ok(()),
        opened => opened.and_then(|mut copy| read_all(&mut copy)),
    };
    let what = match read {
        Ok(read) if read == *ledger.contents() => return Ok(()),
        Ok(read) => format!("in the backup {}", difference(&read, ledger.contents())),
        Err(error) => format!("the backup cannot be read: {}", message(&error)),
    };
    Err(Stop::breach("bad_backup", Some(Proposition::AcknowledgedCommitsSurvive), what))
}
