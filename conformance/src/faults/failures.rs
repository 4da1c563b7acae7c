//! Calls that fail, and a disk that fills: the case goes on, and reopening recovers.

use super::breach::{Outcome, after};
use super::calls::{self, Point};
use super::lab::Lab;
use super::trial::Trial;
use crate::sim::{Fault, Op};
use crate::tally::Situation;

/// After a fault, the power is cut on a copy of the disk at this many commits. A later flush could
/// mend what the fault broke.
const WATCHED_COMMITS: u64 = 3;

pub(super) fn fail_each_call(lab: &mut Lab<'_>) -> Outcome {
    for point in rehearse(lab)? {
        // A crash in mid-call, after which the case goes on, is what the other campaigns lack.
        let worse = [
            (Fault::Break, "the disk breaks"),
            (Fault::Kill, "the process is killed"),
            (Fault::PowerLoss, "the power fails"),
        ];
        let worse = worse.get(lab.rng.usize(..6)).copied().filter(|_| point.changes_the_disk());
        let fails = std::iter::repeat_n((Fault::Fail, "there is an error"), lab.samples());
        for (fault, story) in fails.chain(worse) {
            lab.fault(Situation::FailedCall, format_args!("{story} at {point}"), |lab| {
                let (disk, luck) = (lab.blank_disk(), lab.rng.u64(..));
                // The luck changes only then, since earlier crashes must fall as in the rehearsal.
                disk.before_each_call(move |disk, call| {
                    if call.number == point.number {
                        disk.reseed(luck);
                    }
                });
                let mut trial = Trial::new(lab, &disk);
                trial.schedule(point.number, fault);
                see_through(trial)
            })?;
        }
    }
    Ok(())
}

pub(super) fn fill_the_disk(lab: &mut Lab<'_>) -> Outcome {
    for point in rehearse(lab)?.into_iter().filter(|point| point.op == Op::Write) {
        for room in [0, lab.rng.u64(1..100)] {
            let story = format_args!("{room} bytes are free at {point}");
            lab.fault(Situation::FullDisk, story, |lab| {
                let disk = lab.blank_disk();
                disk.before_each_call(move |disk, call| {
                    if call.number == point.number {
                        disk.set_capacity(disk.used_bytes() + room);
                    }
                });
                see_through(Trial::new(lab, &disk))
            })?;
        }
    }
    Ok(())
}

/// The calls of the case when nothing fails.
fn rehearse(lab: &mut Lab<'_>) -> Outcome<Vec<Point>> {
    let disk = lab.blank_disk();
    let calls = calls::record(&disk, |_| ());
    Trial::new(lab, &disk).run_to_the_end()?;
    Ok(calls.try_iter().map(|(point, ())| point).collect())
}

/// Runs a trial whose fault is arranged, and then has the store recover on a mended disk.
fn see_through(mut trial: Trial<'_, '_>) -> Outcome {
    trial.open()?;
    let (mut watched, mut last) = (0, None);
    for index in 0..trial.lab.case.steps.len() {
        trial.step(index)?;
        let now = Some(trial.commits());
        if trial.disk.counts().faults > 0 && watched < WATCHED_COMMITS && last != now {
            (watched, last) = (watched + 1, now);
            unplug(&mut trial, format_args!("the power fails after step {}", index + 1))?;
        }
    }
    trial.close()?;
    unplug(&mut trial, format_args!("the power fails after the last close"))?;

    // Reads may still show what a failed sync lost, and a recovery must not build on that.
    trial.disk.repair();
    after("the store is reopened", || trial.open())?;
    unplug(&mut trial, format_args!("the store is reopened, and the power fails"))?;
    trial.disk.kill();
    Ok(())
}

fn unplug(trial: &mut Trial<'_, '_>, story: std::fmt::Arguments<'_>) -> Outcome {
    after(story, || trial.lab.unplug_and_examine(&trial.disk, &trial.ledger, trial.ledger.durable))
}
