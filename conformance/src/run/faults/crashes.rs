//! Power loss and kills, at every I/O call of a case and of the recovery that follows.

use cobbledb_spec::machine::Crash;

use super::faulty_run::FaultyRun;
use super::injector::Injector;
use super::recording::CrashPoint;
use super::story::{Outcome, after};
use crate::disk::Op;
use crate::oracle::Situation::{PowerLoss, PowerLossInRecovery};

type Watcher<'r> = &'r mut dyn FnMut(&mut Injector<'_>, &CrashPoint) -> Outcome;

fn at_each_call(injector: &mut Injector<'_>, watcher: Watcher<'_>) -> Outcome {
    let mut run = FaultyRun::new(injector).recorded();
    run.run_to_the_end()?;
    run.take_recording().each_point(|at| watcher(run.injector, &at))
}

pub(super) fn lose_power(injector: &mut Injector<'_>) -> Outcome {
    at_each_call(injector, &mut |injector, at| {
        (0..injector.samples()).try_for_each(|_| {
            let story = format_args!("the power fails {at}");
            injector.inject(PowerLoss, story, |it| it.cut_power(&at.disk, &at.judge))
        })
    })
}

/// A store that syncs something and then removes a file has given up older data for good. That
/// must be right however few of the unsynced commits survive.
pub(super) fn lose_each_suffix(injector: &mut Injector<'_>) -> Outcome {
    injector.host.settings = injector.host.settings.clone().buffered_and_folding();
    let mut ops = [None; 2];
    at_each_call(injector, &mut |injector, at| {
        ops = [ops[1], at.call.as_ref().map(|call| call.op)];
        let [Some(Op::Sync | Op::SyncDir), Some(Op::Remove)] = ops else { return Ok(()) };
        at.disk.partly_written_back().enumerate().try_for_each(|(kept, disk)| {
            let story = format_args!("the power fails {at}, and keeps {kept} unsynced writes");
            injector.inject(PowerLoss, story, |it| it.cut_power(&disk, &at.judge))
        })
    })
}

pub(super) fn interrupt_recoveries(injector: &mut Injector<'_>) -> Outcome {
    at_each_call(injector, &mut |injector, at| {
        if at.call.as_ref().is_some_and(|call| !call.changes_the_disk()) {
            return Ok(());
        }
        after(format_args!("the process is killed {at}"), || recover(injector, at, Crash::Kill))?;
        after(format_args!("the power fails {at}"), || recover(injector, at, Crash::PowerLoss))
    })
}

/// Recovers from a `crash`, and loses power at each call of that.
fn recover(injector: &mut Injector<'_>, at: &CrashPoint, crash: Crash) -> Outcome {
    let mut run = FaultyRun::after(crash, injector, &at.disk, &at.judge)?.recorded();
    run.open()?;
    run.take_recording().each_point(|at| {
        let Some(call) = at.call.as_ref().filter(|it| it.changes_the_disk()) else { return Ok(()) };
        let story = format_args!("the power fails in the recovery, before its {call}");
        run.injector.inject(PowerLossInRecovery, story, |it| it.cut_power(&at.disk, &at.judge))
    })?;
    let story = "the power fails just after the recovery";
    run.injector.inject(PowerLossInRecovery, story, |it| it.cut_power(&run.disk, &run.judge))
}
