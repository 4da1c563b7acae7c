//! Searches shuttle's schedules, in rounds that can be run again by name.
//!
//! A round is a scheduler and a seed, such as `pct:17`. They fix both the workloads and the schedules
//! of its few executions. It has more than one because PCT spends the first on learning how long an
//! execution is.

use std::{
    convert::identity,
    fmt, panic,
    str::FromStr,
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use shuttle::{
    Config, FailurePersistence, Runner,
    rand::{RngCore, thread_rng},
    scheduler::{PctScheduler, RandomScheduler},
};

use crate::common::{Reached, Verdict, runtime::runtime, setting};

pub(crate) const REPLAY: &str = "COBBLEDB_REPLAY";
pub(crate) const FIRST_SEED: &str = "COBBLEDB_FIRST_SEED";
const EXECUTIONS_PER_ROUND: usize = 10;

runtime!(Shuttle on shuttle, shards: 2, spins: 2, stack: 1 << 21, ordering: identity);

/// Lets another thread run, without PCT taking it for a thread that has nothing to do.
pub(crate) fn switch() {
    shuttle::thread::sleep(Duration::ZERO);
}

pub(crate) type Execution = fn(&mut Rng) -> Verdict<Reached>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheduler {
    /// Picks any thread at each step.
    Random,
    /// Runs threads by priority, and changes that at one to seven random steps.
    Pct,
}

/// Runs `rounds` rounds, or as the environment says. A failure ends with the command that replays
/// it, for which `test` is the caller's name.
pub(crate) fn search(
    test: &str,
    scheduler: Scheduler,
    rounds: u64,
    execution: Execution,
) -> Verdict<Reached> {
    let rounds = match setting::<Round>(REPLAY) {
        Some(round) => vec![round],
        None => Vec::from_iter(seeds(rounds).map(|seed| Round { scheduler, seed })),
    };
    let mut reached = Reached::default();
    for round in &rounds {
        reached.add(round.run(execution).map_err(|failure| {
            let command = format!("cargo test -p cobbledb-conformance --test races {test}");
            format!("{failure}\nto replay: {REPLAY}={round} {command}")
        })?);
    }
    println!("{} executions, {reached:#?}", rounds.len() * EXECUTIONS_PER_ROUND);
    Ok(reached)
}

/// As [`search`], where no execution may fail and each of the `situations` must arise.
#[track_caller]
pub(crate) fn check(
    test: &str,
    scheduler: Scheduler,
    rounds: u64,
    execution: Execution,
    situations: &[&str],
) {
    let reached =
        search(test, scheduler, rounds, execution).unwrap_or_else(|failure| panic!("{failure}"));
    if setting::<Round>(REPLAY).is_none() {
        reached.expect(situations);
    }
}

/// The seeds of a search that has `count` of them unless the environment asks for more, or others.
pub(crate) fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let first = setting::<u64>(FIRST_SEED).unwrap_or(0);
    (0..count * setting("COBBLEDB_EFFORT").unwrap_or(1)).map(move |seed| first.wrapping_add(seed))
}

#[derive(Clone, Copy)]
struct Round {
    scheduler: Scheduler,
    seed: u64,
}

impl Round {
    fn run(self, execution: Execution) -> Verdict<Reached> {
        let mut config = Config::new();
        // A schedule runs to thousands of steps, and the round's name says as much.
        config.failure_persistence = FailurePersistence::None;
        config.silence_warnings = true;

        let verdict = Arc::new(Mutex::new(Ok(Reached::default())));
        let shared = verdict.clone();
        let body = move || {
            let so_far = shared.lock().unwrap().clone();
            let Ok(mut reached) = so_far else { return };
            let verdict = execution(&mut Rng::with_seed(thread_rng().next_u64()));
            *shared.lock().unwrap() = verdict.map(|more| {
                reached.add(more);
                reached
            });
        };
        let (seed, count) = (self.seed, EXECUTIONS_PER_ROUND);
        let ran = panic::catch_unwind(panic::AssertUnwindSafe(|| match self.scheduler {
            Scheduler::Random => {
                Runner::new(RandomScheduler::new_from_seed(seed, count), config).run(body)
            }
            Scheduler::Pct => {
                let depth = 2 + (self.seed % 7) as usize;
                // Another seed, so that the two schedulers get different workloads.
                Runner::new(PctScheduler::new_from_seed(!seed, depth, count), config).run(body)
            }
        }));
        // A deadlock, a livelock and a broken mirror arrive as panics too.
        match ran {
            Ok(_) => verdict.lock().unwrap().clone(),
            Err(panic) => Err(match panic.downcast::<String>() {
                Ok(message) => *message,
                Err(panic) => (*panic.downcast_ref::<&str>().unwrap_or(&"a panic")).to_owned(),
            }),
        }
    }
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if self.scheduler == Scheduler::Pct { "pct" } else { "random" };
        write!(f, "{name}:{}", self.seed)
    }
}

impl FromStr for Round {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (scheduler, seed) = match text.split_once(':') {
            Some(("random", seed)) => (Scheduler::Random, seed),
            Some(("pct", seed)) => (Scheduler::Pct, seed),
            _ => return Err(()),
        };
        Ok(Self { scheduler, seed: seed.parse().map_err(drop)? })
    }
}
