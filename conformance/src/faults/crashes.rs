//! Power loss and kills, at every I/O call of a case and of the recovery that follows.

use super::breach::{Outcome, Stop, after};
use super::calls::{self, Point};
use super::lab::Lab;
use super::ledger::Ledger;
use super::trial::{Moment, Trial};
use crate::sim::{Disk, Op};
use crate::tally::Situation;

pub(super) fn lose_power(lab: &mut Lab<'_>) -> Outcome {
    at_each_call(lab, |lab, ledger, image, _, place| {
        (0..lab.samples()).try_for_each(|_| {
            lab.fault(Situation::PowerLoss, format_args!("the power fails {place}"), |lab| {
                lab.unplug_and_examine(image, ledger, ledger.durable)
            })
        })
    })
}

/// A store that syncs something and then removes a file has given up older data for good. That
/// must be right however few of the unsynced commits survive.
pub(super) fn lose_each_suffix(lab: &mut Lab<'_>) -> Outcome {
    lab.settings = lab.settings.clone().buffered_and_folding();
    at_each_call(lab, |lab, ledger, image, point, place| {
        if !point.is_some_and(|point| point.op == Op::Remove && point.follows_sync) {
            return Ok(());
        }
        image.partly_written_back().enumerate().try_for_each(|(kept, image)| {
            let story = format_args!("the power fails {place}, and keeps {kept} unsynced writes");
            lab.fault(Situation::PowerLoss, story, |lab| {
                lab.unplug_and_examine(&image, ledger, ledger.durable)
            })
        })
    })
}

pub(super) fn interrupt_recoveries(lab: &mut Lab<'_>) -> Outcome {
    at_each_call(lab, |lab, ledger, image, point, place| {
        if point.is_some_and(|point| !point.changes_the_disk()) {
            return Ok(());
        }
        let (killed, unplugged) = (lab.killed(image), lab.unplugged(image));
        after(format_args!("the process is killed {place}"), || {
            interrupt_recovery(lab, ledger, &killed, ledger.written)
        })?;
        after(format_args!("the power fails {place}"), || {
            interrupt_recovery(lab, ledger, &unplugged, ledger.durable)
        })
    })
}

/// Recovers `disk`, which must hold the first `promised` commits, and loses power at each call.
fn interrupt_recovery(lab: &mut Lab<'_>, ledger: &Ledger, disk: &Disk, promised: usize) -> Outcome {
    let calls = calls::record(disk, calls::image);
    let (_store, contents) = lab.recover(disk).map_err(Stop::failed_recovery)?;
    disk.kill();
    let survivors = ledger.survivors(&contents, promised)?;
    for (point, image) in calls.try_iter().filter(|(point, _)| point.changes_the_disk()) {
        let story = format_args!("the power fails in the recovery, before its {point}");
        lab.fault(Situation::PowerLossInRecovery, story, |lab| {
            lab.unplug_and_examine(&image, ledger, ledger.durable)
        })?;
    }
    // What a store has shown, it may not take back.
    let shown = if lab.is_write_behind() { ledger.durable } else { survivors };
    lab.fault(Situation::PowerLossInRecovery, "the power fails just after the recovery", |lab| {
        lab.unplug_and_examine(disk, ledger, shown)
    })
}

/// Runs the case once, and hands `crash` the disk as it was before each call and at the very end.
fn at_each_call(
    lab: &mut Lab<'_>,
    crash: fn(&mut Lab<'_>, &Ledger, &Disk, Option<&Point>, std::fmt::Arguments<'_>) -> Outcome,
) -> Outcome {
    let disk = lab.blank_disk();
    let calls = calls::record(&disk, calls::image);
    let mut watcher = |lab: &mut Lab<'_>, ledger: &Ledger, moment: Moment| {
        calls.try_iter().try_for_each(|(point, image)| {
            crash(lab, ledger, &image, Some(&point), format_args!("{moment}, before {point}"))
        })
    };
    let mut trial = Trial::new(lab, &disk).watched_by(&mut watcher);
    trial.run_to_the_end()?;
    crash(trial.lab, &trial.ledger, &disk, None, format_args!("after the last close"))
}
