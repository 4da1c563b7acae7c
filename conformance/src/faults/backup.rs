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
    after("the power fails after a backup", || unplug(&mut trial, &disk, true))?;
    for (point, image) in &calls {
        let story = format_args!("the power fails in a backup, before {point}");
        after(story, || unplug(&mut trial, image, false))?;
    }
    drop(trial);

    for (point, _) in &calls {
        lab.count(Situation::FaultInBackup)?;
        let disk = lab.blank_disk();
        let mut trial = Trial::new(lab, &disk);
        trial.run(steps)?;
        disk.reseed(trial.lab.rng.u64(..));
        trial.schedule(point.number, Fault::Fail);
        after(format_args!("there is an error in a backup, at {point}"), || {
            let is_done = back_up(&trial).is_ok();
            let killed = trial.lab.killed(&disk);
            check_copy(trial.lab, &killed, &trial.ledger, is_done)?;
            after("the power fails", || unplug(&mut trial, &disk, is_done))?;
            trial.close()?;
            after("the store is reopened", || trial.open())
        })?;
    }
    Ok(())
}

fn back_up(trial: &Trial<'_, '_>) -> Result<(), SubjectError> {
    let db = trial.db.as_ref().expect("only the levelled store has backups");
    Ok(db.backup(trial.lab.location(&trial.disk, COPY))?)
}

/// Cuts the power to a copy of `disk`, and looks at both the backup and the original.
fn unplug(trial: &mut Trial<'_, '_>, disk: &Disk, is_done: bool) -> Outcome {
    (0..trial.lab.samples()).try_for_each(|_| {
        trial.lab.count(Situation::FaultInBackup)?;
        let disk = trial.lab.unplugged(disk);
        check_copy(trial.lab, &disk, &trial.ledger, is_done)?;
        trial.lab.examine(&disk, &trial.ledger, trial.ledger.durable)
    })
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
