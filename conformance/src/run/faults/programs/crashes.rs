//! A kill or a power loss at each call of a program, and at each call of the recovery that follows.

use std::collections::HashSet;
use std::rc::Rc;

use cobbledb_spec::Timestamp;
use cobbledb_spec::machine::Crash;
use fastrand::Rng;

use super::{Run, Sweep, is_refusal};
use crate::disk::{Disk, Loss, Op, WORST_LUCK};
use crate::oracle::Situation;
use crate::protocol::Cause;
use crate::run::faults::recording::{CrashPoint, Moment, Recording};
use crate::run::faults::story::{Outcome, after};
use crate::subject::Trouble;

/// How many power losses are tried at any point, and at one where the most is unsynced. Every image that
/// a crash between two writes may leave, a crash before the next sync may leave too.
const FEW_LOSSES: usize = 2;
const MANY_LOSSES: usize = 48;
/// After one recovery in this many, the store must also take a commit that survives the next crash. After
/// a crash in the middle of a write, every other one must.
const GO_ON_ONE_IN: u8 = 8;
/// The most points of a recovery at which a second crash is tried.
const SECOND_CRASHES: usize = 24;

/// What is asked of a store after a crash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Demand {
    /// That it opens, and holds what it promised.
    Open,
    /// Also that it takes a commit, which survives another crash.
    GoOn,
    /// Also that it survives another crash at each call on the way.
    Endure,
}

/// The points at which a crash can leave something new, each with a disk that stays as it is.
pub(super) fn points(recording: Recording, only_after_a_fault: bool) -> Outcome<Vec<CrashPoint>> {
    let mut points = Vec::new();
    recording.each_point(|at| {
        let is_late_enough = !only_after_a_fault || at.disk.counts().faults > 0;
        if is_late_enough && at.call.as_ref().is_none_or(|call| call.changes_the_disk()) {
            points.push(CrashPoint { disk: at.disk.fork(0), ..at });
        }
        Ok(())
    })?;
    Ok(points)
}

/// The points in the order in which they are tried, each with its luck. First, all that can be lost is,
/// after each reply. Then come rounds over all points, in the later of which only some take part.
fn schedule(points: &[CrashPoint], seed: u64, rounds: usize) -> Vec<(&CrashPoint, u64)> {
    let mut rng = Rng::with_seed(seed);
    let rests = points.iter().filter(|at| at.call.is_none());
    let mut schedule = Vec::from_iter(rests.map(|at| (at, WORST_LUCK)));
    for round in 0..rounds {
        let takes_part = |at: &&CrashPoint| match &at.call {
            // The first open is much the same in every case.
            _ if at.moment == Moment::Opening => round == 1 || rounds == 1,
            Some(call) => round < FEW_LOSSES || matches!(call.op, Op::Sync | Op::SyncDir),
            None => true,
        };
        let mut due = Vec::from_iter(points.iter().filter(takes_part).map(|at| (at, rng.u64(1..))));
        rng.shuffle(&mut due);
        schedule.extend(due);
    }
    schedule
}

pub(super) fn at_each_call(sweep: &mut Sweep<'_>, recording: Recording, crash: Crash) -> Outcome {
    let (points, mut tried) = (points(recording, false)?, HashSet::new());
    let rounds = if crash == Crash::Kill { 1 } else { MANY_LOSSES };
    for (at, luck) in schedule(&points, sweep.case.seed, rounds) {
        sweep.try_fault((at.moment, sweep.name_of(at.moment).into()), luck, |sweep| {
            let is_torn = at.call.as_ref().is_some_and(|call| call.is_midway);
            let goes_on = sweep.rng.u8(..if is_torn { 2 } else { GO_ON_ONE_IN }) == 0;
            let image = wreck(at, crash, &Loss::new(luck)).fingerprint();
            if !tried.insert((image, Rc::as_ptr(&at.judge), goes_on)) {
                return Ok(());
            }
            strike(sweep, at, (crash, luck), if goes_on { Demand::GoOn } else { Demand::Open })
        })?;
    }
    Ok(())
}

pub(super) fn interrupt_recoveries(sweep: &mut Sweep<'_>, recording: Recording) -> Outcome {
    let (points, mut tried) = (points(recording, false)?, HashSet::new());
    // After a reply there is the least to recover, so here those points do not come first.
    let schedule = schedule(&points, sweep.case.seed, FEW_LOSSES);
    for (at, luck) in schedule.into_iter().filter(|(_, luck)| *luck != WORST_LUCK) {
        sweep.try_fault((at.moment, sweep.name_of(at.moment).into()), luck, |sweep| {
            let crash = if sweep.rng.bool() { Crash::Kill } else { sweep.host.worst_crash() };
            let is_new = tried
                .insert((wreck(at, crash, &Loss::new(luck)).fingerprint(), crash == Crash::Kill));
            if is_new { strike(sweep, at, (crash, luck), Demand::Endure) } else { Ok(()) }
        })?;
    }
    Ok(())
}

fn wreck(at: &CrashPoint, crash: Crash, loss: &Loss) -> Disk {
    if crash == Crash::Kill { at.disk.fork(0) } else { at.disk.after(loss) }
}

/// Has a crash strike with this luck. If the store fails the `demand`, finds the least loss that it fails
/// it with, and sets the scene.
pub(super) fn strike(
    sweep: &mut Sweep<'_>,
    at: &CrashPoint,
    (crash, luck): (Crash, u64),
    demand: Demand,
) -> Outcome {
    let (situation, words) = match (crash, at.moment) {
        (Crash::Kill, _) => (Situation::KillAtACall, "the process is killed"),
        (_, Moment::Recovering) => (Situation::PowerLossInRecovery, "the power fails"),
        _ => (Situation::PowerLoss, "the power fails"),
    };
    let seed = sweep.rng.u64(..);
    sweep.inject(situation, format_args!("{words} {at}"), |sweep| {
        let attempt = |sweep: &mut Sweep<'_>, loss: &Loss| {
            (sweep.rng, sweep.host.scene.losses) = (Rng::with_seed(seed), Vec::new());
            sweep.host.scene.has_commits = at.judge.state().newest() > Timestamp(1);
            let examined = examine(sweep, at, crash, wreck(at, crash, loss), demand);
            sweep.host.note_log(&examined);
            Trouble::verdict(examined)
        };
        let mut loss = Loss::new(luck);
        let mut cause = attempt(sweep, &loss)?;
        // No process has really died. So that open also closed an earlier store, and a lock file may have
        // named a process that still runs.
        if cause.as_ref().is_some_and(is_refusal) {
            sweep.host.program.kill_all()?;
            cause = attempt(sweep, &loss)?;
        }
        let Some(mut cause) = cause else { return Ok(()) };
        let is_quick = |cause: &Cause| cause.name() != "hang";
        for victim in at.disk.victims(&wreck(at, crash, &loss)) {
            let (kept, milder) = (sweep.host.scene.clone(), loss.sparing(victim));
            match is_quick(&cause).then(|| attempt(sweep, &milder)).transpose()?.flatten() {
                Some(same) if same.name() == cause.name() => (loss, cause) = (milder, same),
                _ => sweep.host.scene = kept,
            }
        }
        if crash == Crash::PowerLoss {
            sweep.host.scene.losses.insert(0, at.disk.losses(&wreck(at, crash, &loss)));
        }
        sweep.host.scene.crash = Some(at.place);
        Err(cause.into())
    })
}

/// Has the store recover from a `disk` that `crash` has struck.
fn examine(
    sweep: &mut Sweep<'_>,
    at: &CrashPoint,
    crash: Crash,
    disk: Disk,
    demand: Demand,
) -> Outcome {
    sweep.host.only_reads = demand == Demand::Open;
    let mut run = Run::on_wreck(crash, sweep, disk, &at.judge)?;
    if demand == Demand::Open {
        return run.open();
    }
    let mut run = run.recorded();
    run.injector.host.forget_probes();
    run.open()?;
    run.rest();
    after("the store recovers", || run.probe().and_then(|()| run.read_everything()))?;
    // A new process would cost more than all the rest.
    run.injector.host.program.leave()?;
    run.crash(Crash::Kill)?;
    let mut points = points(run.take_recording(), false)?;
    drop(run);
    let last = points.iter().rposition(|at| at.call.is_none()).map(|last| points.remove(last));
    sweep.rng.shuffle(&mut points);
    points.truncate(if demand == Demand::Endure { SECOND_CRASHES } else { 0 });
    last.iter().chain(&points).try_for_each(|at| crash_again(sweep, at))
}

/// One more crash, in a run that has met with a fault already.
pub(super) fn crash_again(sweep: &mut Sweep<'_>, at: &CrashPoint) -> Outcome {
    let (is_rest, luck) = (at.call.is_none(), sweep.rng.u64(1..));
    let crash =
        if is_rest || sweep.rng.u8(..4) > 0 { sweep.host.worst_crash() } else { Crash::Kill };
    let luck = if sweep.rng.u8(..4) < if is_rest { 3 } else { 1 } { WORST_LUCK } else { luck };
    strike(sweep, at, (crash, luck), Demand::Open)
}
