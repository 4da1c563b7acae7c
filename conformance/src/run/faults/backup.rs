//! Backups under faults: a copy is whole or does not open, and the original comes to no harm.

use cobbledb_spec::machine::{Crash, Request};

use super::faulty_run::{FaultyRun, observe};
use super::injector::Injector;
use super::story::{Outcome, after, failed_recovery};
use crate::disk::{Disk, Fault};
use crate::oracle::{Judge, Situation::FaultInBackup};
use crate::protocol::Cause;

const COPY: &str = "/backups/copy";

pub(super) fn disturb_backups(injector: &mut Injector<'_>) -> Outcome {
    let mut run = FaultyRun::new(injector);
    run.run(run.injector.case.steps.len())?;
    let (replay, mut calls) = (run.disk.start_log(), Vec::new());
    back_up(&run).map_err(|error| Cause::Error(format!("the backup fails: {error}")))?;
    let (disk, judge) = run.finish();

    replay.each_call(disk.take_log(), |point, before| {
        calls.push(point.clone());
        (0..injector.samples()).try_for_each(|_| {
            let story = format_args!("the power fails in a backup, before {point}");
            injector.inject(FaultInBackup, story, |it| cut_power(it, before, &judge, false))
        })
    })?;
    for point in calls {
        // This one moment is the only one at which the copy is promised, so it is tried as often.
        let story = "the power fails after a backup";
        injector.inject(FaultInBackup, story, |it| cut_power(it, &disk, &judge, true))?;
        let story = format_args!("there is an error in a backup, at {point}");
        injector.inject(FaultInBackup, story, |it| fail_call(it, point.number))?;
    }
    Ok(())
}

fn fail_call(injector: &mut Injector<'_>, call: u64) -> Outcome {
    let mut run = FaultyRun::new(injector);
    run.run(run.injector.case.steps.len())?;
    run.disk.reseed(run.injector.rng.u64(..));
    run.schedule(call, Fault::Fail);
    let is_done = back_up(&run).is_ok();
    let killed = run.injector.crashed(&run.disk, Crash::Kill);
    check_copy(run.injector, &killed, &run.judge, is_done)?;
    after("the power fails", || cut_power(run.injector, &run.disk, &run.judge, is_done))?;
    run.close()?;
    after("the store is reopened", || run.open())
}

fn back_up(run: &FaultyRun<'_, '_>) -> cobbledb::Result<()> {
    let db = run.db().expect("only the levelled store has backups");
    db.backup(run.injector.location(&run.disk, COPY))
}

/// Cuts the power to a copy of `disk`, and looks at both the backup and the original.
fn cut_power(injector: &mut Injector<'_>, disk: &Disk, judge: &Judge, is_done: bool) -> Outcome {
    let crashed = injector.crashed(disk, Crash::PowerLoss);
    check_copy(injector, &crashed, judge, is_done)?;
    injector.cut_power(disk, judge)
}

/// A backup that was reported as done must open, and any that opens is the store with no crash.
fn check_copy(injector: &Injector<'_>, disk: &Disk, judge: &Judge, is_done: bool) -> Outcome {
    let read = match injector.open(disk, COPY) {
        Err(_) if !is_done => return Ok(()),
        opened => opened.and_then(|copy| copy.read_all()),
    };
    let judged = match read {
        Ok(contents) => observe(&mut judge.clone(), Request::Open(Some(contents)).into()),
        Err(error) => Err(failed_recovery(disk, &error).into()),
    };
    judged.map_err(|trouble| trouble.map(|cause| Cause::BadBackup(cause.into())))
}
