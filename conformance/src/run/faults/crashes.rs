//! Power loss and kills, at every I/O call of a case and of the recovery that follows.

use std::fmt;

use cobbledb_spec::machine::Crash;

use super::faulty_run::FaultyRun;
use super::injector::Injector;
use super::stop::{Outcome, after};
use crate::disk::{Disk, Op, Point};
use crate::oracle::{Judge, Situation};

pub(super) fn lose_power(injector: &mut Injector<'_>) -> Outcome {
    at_each_call(injector, |injector, disk, judge, _, place| {
        (0..injector.samples()).try_for_each(|_| {
            let story = format_args!("the power fails {place}");
            injector.inject(Situation::PowerLoss, story, |it| it.cut_power(disk, judge))
        })
    })
}

/// A store that syncs something and then removes a file has given up older data for good. That
/// must be right however few of the unsynced commits survive.
pub(super) fn lose_each_suffix(injector: &mut Injector<'_>) -> Outcome {
    injector.settings = injector.settings.clone().buffered_and_folding();
    let mut last = None;
    at_each_call(injector, |injector, disk, judge, point, place| {
        let op = point.map(|point| point.op);
        if !matches!(
            (std::mem::replace(&mut last, op), op),
            (Some(Op::Sync | Op::SyncDir), Some(Op::Remove))
        ) {
            return Ok(());
        }
        disk.partly_written_back().enumerate().try_for_each(|(kept, disk)| {
            let story = format_args!("the power fails {place}, and keeps {kept} unsynced writes");
            injector.inject(Situation::PowerLoss, story, |it| it.cut_power(&disk, judge))
        })
    })
}

pub(super) fn interrupt_recoveries(injector: &mut Injector<'_>) -> Outcome {
    at_each_call(injector, |injector, disk, judge, point, place| {
        if point.is_some_and(|point| !point.changes_the_disk()) {
            return Ok(());
        }
        after(format_args!("the process is killed {place}"), || {
            interrupt_recovery(injector, disk, judge, Crash::Kill)
        })?;
        after(format_args!("the power fails {place}"), || {
            interrupt_recovery(injector, disk, judge, Crash::PowerLoss)
        })
    })
}

/// Recovers `disk` after `crash`, and loses power at each call of that.
fn interrupt_recovery(
    injector: &mut Injector<'_>,
    disk: &Disk,
    judge: &Judge,
    crash: Crash,
) -> Outcome {
    let mut watcher =
        |injector: &mut Injector<'_>, disk: &Disk, judge: &Judge, _, point: &Point| {
            if !point.changes_the_disk() {
                return Ok(());
            }
            let story = format_args!("the power fails in the recovery, before its {point}");
            injector.inject(Situation::PowerLossInRecovery, story, |it| it.cut_power(disk, judge))
        };
    let mut run = injector.resume(disk, judge, crash)?.watched_by(&mut watcher);
    run.open()?;
    let story = "the power fails just after the recovery";
    run.injector
        .inject(Situation::PowerLossInRecovery, story, |it| it.cut_power(&run.disk, &run.judge))
}

/// Runs the case once, and hands `crash` the disk as it was before each call and at the very end.
fn at_each_call(
    injector: &mut Injector<'_>,
    mut crash: impl FnMut(
        &mut Injector<'_>,
        &Disk,
        &Judge,
        Option<&Point>,
        fmt::Arguments<'_>,
    ) -> Outcome,
) -> Outcome {
    let mut watcher =
        |injector: &mut Injector<'_>, disk: &Disk, judge: &Judge, moment, point: &Point| {
            crash(injector, disk, judge, Some(point), format_args!("{moment}, before {point}"))
        };
    let mut run = FaultyRun::new(injector).watched_by(&mut watcher);
    run.run_to_the_end()?;
    let (disk, judge) = run.finish();
    crash(injector, &disk, &judge, None, format_args!("after the last close"))
}
