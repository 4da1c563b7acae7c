//! A call of a program fails, or its disk fills. The case goes on a little, and the store is reopened.
//!
//! ```text
//!   steps ─▶ ✗ ─▶ more steps ─▶ a new commit ─▶ close or kill ─▶ open on a sound disk ─▶ a new commit
//!            ╰──────────────────────── and a crash at calls all along here ───────────────────────╯
//! ```

use std::collections::HashMap;

use cobbledb_spec::machine::Crash;
use fastrand::Rng;

use super::crashes::{crash_again, points};
use super::{MadeCall, Run, Sweep};
use crate::disk::{Entry, Mishap, Op, Point};
use crate::oracle::Situation;
use crate::protocol::Step;
use crate::run::faults::recording::{Moment, Recording};
use crate::run::faults::story::{Outcome, after, told};

/// After a fault the case goes on for at most this many commits, and this many steps.
const LATER_COMMITS: u64 = 2;
const LATER_STEPS: usize = 24;
/// A crash is tried at this many of the calls that follow a fault, and at this many of the rest.
const NEXT_CALLS: usize = 8;
const OTHER_CALLS: usize = 8;

pub(super) fn fail_each_call(sweep: &mut Sweep<'_>, rehearsal: &Recording, fills: bool) -> Outcome {
    let (mut rng, mut faults) = (Rng::with_seed(sweep.case.seed), Vec::new());
    for (entry, moment) in rehearsal.entries() {
        let Entry::Call(call @ Point { is_midway: false, .. }) = entry else { continue };
        // Calls of one kind abound, such as a commit's writes. The rare ones must not wait behind them.
        for mishap in mishaps(call.op, moment, fills, &mut rng) {
            let class = format!("{mishap:?} {:?} {}", call.op, sweep.name_of(moment));
            faults.push((call.number, mishap, moment, class, rng.u64(..)));
        }
    }
    rng.shuffle(&mut faults);
    let mut counts = HashMap::new();
    faults.sort_by_cached_key(|(_, _, moment, class, _)| {
        let rank = counts.entry(class.clone()).or_insert(usize::from(*moment == Moment::Opening));
        std::mem::replace(rank, *rank + 1)
    });
    let situation = if fills { Situation::FullDisk } else { Situation::FailedCall };
    faults.into_iter().try_for_each(|(call, mishap, moment, class, luck)| {
        sweep.try_fault((moment, class), luck, |sweep| {
            if sweep.admits(situation) { see_through(sweep, call, mishap) } else { Ok(()) }
        })
    })
}

fn mishaps(op: Op, moment: Moment, fills: bool, rng: &mut Rng) -> Vec<Mishap> {
    let mut all = match (op, fills) {
        (Op::Write, true) => vec![Mishap::Full(0), Mishap::Full([1, 2, 4, 16][rng.usize(..4)])],
        (Op::Create | Op::CreateDir, true) => vec![Mishap::Full(0)],
        (_, true) => vec![],
        (Op::Write, false) => vec![Mishap::Error, Mishap::Torn, Mishap::Short],
        (_, false) => vec![Mishap::Error],
    };
    all.extend((!fills && rng.u8(..8) == 0).then_some(Mishap::Broken));
    if moment == Moment::Opening {
        rng.shuffle(&mut all);
        all.truncate(1);
    }
    all
}

fn see_through(sweep: &mut Sweep<'_>, call: u64, mishap: Mishap) -> Outcome {
    sweep.host.only_reads = false;
    sweep.host.forget_probes();
    sweep.host.program.start_afresh()?;
    let mut run = Run::new(sweep).recorded();
    run.disk.reseed(run.injector.rng.u64(..));
    run.disk.arrange(call, mishap);
    let outcome = take_steps(&mut run).and_then(|()| {
        if run.disk.counts().faults > 0 { recover(&mut run) } else { run.crash(Crash::Kill) }
    });
    let (recording, disk) = (run.take_recording(), run.disk.clone());
    let is_in_recovery = matches!(run.moment, Moment::Recovering | Moment::Resuming);
    drop(run);
    sweep.host.note_log(&outcome);
    if outcome.is_err() && !is_in_recovery {
        sweep.host.scene.image = Some(disk);
    }

    let calls = MadeCall::all(&recording);
    outcome.and_then(|()| crash_afterwards(sweep, recording)).map_err(|trouble| {
        let first = calls.iter().find(|made| made.fault.is_some());
        let story = first.map(|first| format!("{}; then ", story(first, mishap)));
        sweep.host.scene.calls = calls;
        told(story.unwrap_or_default(), trouble)
    })
}

/// Takes the case's steps, until it is too long since the fault, or a commit's outcome is in doubt.
fn take_steps(run: &mut Run<'_, '_>) -> Outcome {
    run.open()?;
    let mut struck = (run.disk.counts().faults > 0).then_some((0, run.commits));
    for index in 0..run.injector.case.steps.len() {
        let opens = run.opens;
        let is_late = |(step, commits): (usize, u64)| {
            index > step + LATER_STEPS || run.commits >= commits + LATER_COMMITS
        };
        if struck.is_some_and(is_late) || run.failed_commits > 0 || run.store.is_none() {
            return Ok(());
        }
        run.step_and_rest(index)?;
        if run.disk.counts().faults > 0 {
            struck.get_or_insert((index, run.commits));
            // A commit in doubt may have survived unsynced, and then a later one that changes nothing
            // would promise what the store has no call to write.
            if run.opens > opens {
                return Ok(());
            }
        }
    }
    if struck.is_none() { run.end() } else { Ok(()) }
}

/// Has the store go on if it will, and then recover on a sound disk.
fn recover(run: &mut Run<'_, '_>) -> Outcome {
    let steps = run.injector.case.steps.iter();
    let running =
        Vec::from_iter(steps.filter(|it| matches!(it, Step::Begin(_))).filter_map(Step::txn));
    running.into_iter().try_for_each(|txn| run.send(&Step::Abort { txn }))?;
    if run.injector.rng.u8(..4) > 0 {
        run.read_everything()?;
        run.probe()?;
        run.read_everything()?;
    }
    if run.injector.rng.u8(..4) > 0 { run.end() } else { run.crash(Crash::Kill) }?;
    run.disk.repair();
    run.moment = Moment::Recovering;
    after("the store is reopened", || run.open().and_then(|()| run.probe()))?;
    run.injector.host.program.leave()?;
    run.crash(Crash::Kill)
}

/// Tries a crash after each reply that follows the first fault, and at the calls that do.
fn crash_afterwards(sweep: &mut Sweep<'_>, recording: Recording) -> Outcome {
    let points = points(recording, true)?;
    let (rests, mut calls): (Vec<_>, Vec<_>) = points.into_iter().partition(|at| at.call.is_none());
    // A search goes through more faults if it does not go into each.
    let is_searching = sweep.case.plan.budget.is_some() && sweep.case.plan.focus.is_none();
    let is_thorough = sweep.rng.u8(..3) == 0 || !is_searching;
    let next = calls.len().min(NEXT_CALLS);
    sweep.rng.shuffle(&mut calls[next..]);
    calls.truncate(if is_thorough { NEXT_CALLS + OTHER_CALLS } else { 0 });
    rests.iter().chain(&calls).try_for_each(|at| crash_again(sweep, at))
}

/// Tells of the call that failed. Threads may have brought another to its number than in the rehearsal.
fn story(MadeCall { call, moment, fault }: &MadeCall, mishap: Mishap) -> String {
    let what = match (mishap, fault.filter(|fault| fault.starts_with('E'))) {
        (Mishap::Full(_), None) => "fills the disk, and is cut short".into(),
        (Mishap::Full(_), Some(_)) => "finds the disk full".into(),
        (Mishap::Torn, None) => "is cut short, and the next write to that file fails".into(),
        (_, None) => "is cut short".into(),
        (Mishap::Broken, Some(errno)) => format!("fails with {errno}, as all later calls do"),
        (_, Some(errno)) => format!("fails with {errno}"),
    };
    format!("in {moment}, {call} {what}")
}
