//! The search: workers take numbered cases in turn, while the caller's thread watches them.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use cobbledb_spec::Isolation;

use super::pace::Pacer;
use super::reduce::Signature;
use super::{Check, Extent, Progress};
use crate::generate::{Menu, Omissions};
use crate::oracle::{Judge, Situation, Tally};
use crate::protocol::{Campaign, Cause, DiskKind, Error, Meaning, Scenario, Step};
use crate::report::Failure;
use crate::run::{Run, Sent};
use crate::subject::Driver;

/// The spec judges each worker's first case, and one in this many after that.
const AUDIT_ONE_IN: u64 = 16;
/// A built-in store runs one case in this many at realistic capacities.
const FULL_SIZE_ONE_IN: u64 = 11;
/// So it does a case with more keys than this, which would otherwise make thousands of tiny files.
const MAX_SMALL_KEYS: usize = 256;
/// After a violation, a round that keeps going gets one part in this many of what is left.
const ROUND_SHARE: u64 = 4;
/// A program with clients gets a race in one case of this many.
const RACE_ONE_IN: u64 = 7;
const TICK: Duration = Duration::from_millis(100);
/// As much as a program's main thread usually has.
const STACK_BYTES: usize = 8 << 20;

/// How far a search has got.
pub(super) struct Searched {
    pub(super) menu: Menu,
    /// Those of the check that apply to the subject.
    pub(super) campaigns: Vec<Campaign>,
    pub(super) tally: Tally,
    pub(super) time: Duration,
    /// The number of the first case that it has not run.
    pub(super) next: u64,
    /// Whether it is to keep going, but has stopped so that its failures can be shrunk.
    pub(super) was_cut_short: bool,
    /// The disk on which a program was tried under faults, if it was.
    pub(super) disk: Option<DiskKind>,
}

struct Search {
    check: Check,
    omitted: Omissions,
    /// The next case to take, counted within this shard.
    next: AtomicU64,
    /// Cases from this number on are not wanted. Lower ones finish, so the failure reported does not
    /// depend on which worker was quicker.
    end: AtomicU64,
    /// The same in time, as milliseconds of searching.
    deadline: AtomicU64,
    /// What earlier rounds took.
    spent: Duration,
    /// Failures that are of no more interest.
    known: BTreeSet<Signature>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Set when the first subject has said hello, which also starts the clock.
    started: Option<(Menu, Instant)>,
    /// Those that cases may get.
    campaigns: Vec<Campaign>,
    has_races: bool,
    tally: Tally,
    failures: BTreeMap<Signature, (u64, Failure)>,
    error: Option<Error>,
}

/// Where a worker is. A subject in this process cannot be timed out, only left behind.
#[derive(Default)]
struct Pulse {
    /// The case that such a subject is running, with its number.
    case: Mutex<Option<(u64, Arc<Scenario>)>>,
    steps_sent: AtomicUsize,
}

/// Goes on from where the search has got `so_far`. Its failures come unshrunk, in the order of their cases.
pub(super) fn search(
    check: &Check,
    omitted: Omissions,
    so_far: Option<&Searched>,
    known: &BTreeSet<Signature>,
) -> Result<(Searched, Vec<Failure>), Error> {
    let end = if let Extent::Cases(count) = check.extent { count } else { u64::MAX };
    let (first, spent, tally) =
        so_far.map(|it| (it.next, it.time, it.tally.clone())).unwrap_or_default();
    let (index, shards) = check.shard;
    let search = Arc::new(Search {
        check: check.clone(),
        omitted,
        next: first.saturating_sub(index % shards).div_ceil(shards).into(),
        end: end.into(),
        deadline: u64::MAX.into(),
        spent,
        known: known.clone(),
        state: State { tally, ..State::default() }.into(),
    });
    let (finished, endings) = mpsc::channel();
    let mut pulses = BTreeMap::new();
    for worker in 0..check.jobs {
        let (search, pulse, finished) = (search.clone(), Arc::<Pulse>::default(), finished.clone());
        pulses.insert(worker, (pulse.clone(), None, Duration::ZERO));
        let work = move || {
            let worked = std::panic::AssertUnwindSafe(|| search.work(&pulse));
            // The watcher has gone if it gave this worker up.
            let _ = finished.send((worker, std::panic::catch_unwind(worked)));
        };
        let spawned = thread::Builder::new().stack_size(STACK_BYTES).spawn(work);
        spawned.map_err(Error::io("start a thread"))?;
    }
    while !pulses.is_empty() {
        if let Ok((worker, outcome)) = endings.recv_timeout(TICK) {
            pulses.remove(&worker);
            if let Err(error) = outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
                search.end.store(0, Relaxed);
                lock(&search.state).error.get_or_insert(error);
            }
        }
        pulses.retain(|_, (pulse, seen, waited)| {
            let (case, sent) = (lock(&pulse.case).clone(), pulse.steps_sent.load(Relaxed));
            let now = case.as_ref().map(|(number, _)| (*number, sent));
            // Counted in ticks, so that time for which the process was suspended is no hang.
            *waited =
                if std::mem::replace(seen, now) == now { *waited + TICK } else { Duration::ZERO };
            let stuck = case.filter(|_| *waited > check.patience.step);
            stuck.map(|(number, case)| search.give_up(number, &case, sent)).is_none()
        });
        search.report();
    }

    let State { started, campaigns, tally, failures, error, .. } =
        std::mem::take(&mut *lock(&search.state));
    let mut failures: Vec<(u64, Failure)> = failures.into_values().collect();
    failures.sort_by_key(|(number, _)| *number);
    failures.truncate(if check.keep_going { usize::MAX } else { 1 });
    match (error, started) {
        _ if check.is_interrupted() && failures.is_empty() => Err(Error::Interrupted),
        (Some(error @ Error::Disagreement(_)), _) => Err(error),
        (Some(error), _) if failures.is_empty() => Err(error),
        (error, started) => {
            let (menu, start) = started.expect("a worker that ends well has started");
            let failures = failures.into_iter().map(|(_, failure)| failure).collect();
            let has_images = tally.count(Situation::DistinctImage) > 0 && !campaigns.is_empty();
            let disk = has_images.then(|| check.disk.unwrap_or_default());
            let stop = search.end.load(Relaxed);
            let next = stop.min(search.next.load(Relaxed).saturating_mul(shards));
            let was_cut_short = check.keep_going
                && error.is_none()
                && (stop < end || search.deadline.load(Relaxed) < u64::MAX);
            Ok((
                Searched {
                    menu,
                    campaigns,
                    tally,
                    disk,
                    time: start.elapsed(),
                    next,
                    was_cut_short,
                },
                failures,
            ))
        }
    }
}

impl Search {
    fn work(&self, pulse: &Pulse) -> Result<(), Error> {
        let check = &self.check;
        let mut driver = check.launch(&check.patience)?;
        let mut state = lock(&self.state);
        if state.started.is_none() {
            let menu = Menu::new(driver.hello(), &self.omitted);
            state.campaigns = check.campaigns(&*driver, &menu)?;
            let terms = check.terms(&menu.hello, None);
            state.has_races =
                menu.has_races() && driver.is_a_program() && !terms.reads_latest(terms.held);
            if check.is_all_races && !state.has_races {
                let cause =
                    "races need a program with the feature `clients`, whose reads see a snapshot";
                return Err(Error::Usage(cause.into()));
            }
            state.started = Some((menu, Instant::now() - self.spent));
        }
        let (menu, started) = state.started.clone().expect("it has just been set");
        drop(state);
        let limit = if let Extent::Time(limit) = check.extent { Some(limit) } else { None };
        let mut pacer = limit.map(Pacer::new);
        let is_wanted = |number: u64, now: Instant| {
            number < self.end.load(Relaxed)
                && limit.is_none_or(|limit| now - started < limit.max(least_time(number)))
                && millis(now - started) < self.deadline.load(Relaxed)
                && !check.is_interrupted()
        };
        let (mut last_case, mut cases): (Option<Arc<Scenario>>, u64) = (None, 0);
        while let Some((number, case)) = self.next_case(&menu, pacer.as_mut(), is_wanted) {
            let case = Arc::new(case);
            *lock(&pulse.case) = driver.can_hang().then(|| (number, case.clone()));
            pulse.steps_sent.store(0, Relaxed);
            let (start, mut last) = (Instant::now(), Instant::now());
            let run = Run::new(&mut *driver, check.terms(&menu.hello, None), &case, &mut |index| {
                let now = Instant::now();
                let took = now - std::mem::replace(&mut last, now);
                pulse.steps_sent.store(index + 1, Relaxed);
                let done = index.checked_sub(1).and_then(|done| case.steps.get(done));
                if let (Some(pacer), Some(done)) = (&mut pacer, done) {
                    pacer.time_step(done, took);
                }
                is_wanted(number, now)
                    && pacer.as_ref().is_none_or(|p| now - start < p.case_limit())
            });
            let run = match run {
                Ok(run) => run,
                Err(error) => {
                    self.do_without_faults(error)?;
                    continue;
                }
            };
            pacer.iter_mut().for_each(|pacer| pacer.time_case(start.elapsed()));
            // The spec may be slow, and that is no hang of the subject's.
            let watched = lock(&pulse.case).take();
            if cases.is_multiple_of(AUDIT_ONE_IN) {
                run.judge.audit(Isolation::ALL)?;
            }
            cases += 1;
            *lock(&pulse.case) = watched.filter(|_| run.sent.is_empty());
            lock(&self.state).tally += &run.tally;
            if let Some(failure) = self.blame(&mut *driver, &menu, &case, run, last_case.take())? {
                self.record(number, failure);
            } else {
                last_case = Some(case);
            }
            *lock(&pulse.case) = None;
        }
        Ok(())
    }

    /// The next case to run, with its number.
    fn next_case(
        &self,
        menu: &Menu,
        mut pacer: Option<&mut Pacer>,
        is_wanted: impl Fn(u64, Instant) -> bool,
    ) -> Option<(u64, Scenario)> {
        loop {
            let resumed = pacer.as_mut().and_then(|pacer| pacer.resume());
            if let Some(resumed) = resumed.filter(|(number, _)| is_wanted(*number, Instant::now()))
            {
                return Some(resumed);
            }
            let (number, seed) = self.take_seed();
            if !is_wanted(number, Instant::now()) {
                return None;
            }
            let campaigns = lock(&self.state).campaigns.clone();
            let is_due =
                self.check.is_all_races || (seed % RACE_ONE_IN == 3 && !self.check.is_all_faults());
            let race = (is_due && lock(&self.state).has_races).then(|| menu.race(seed));
            let special = race.or_else(|| self.check.faulty_case(&campaigns, menu, seed));
            let mut case = special.unwrap_or_else(|| menu.case(seed));
            case.small =
                self.check.is_built_in && seed % FULL_SIZE_ONE_IN != 0 && has_few_keys(&case);
            let Some(pacer) = &mut pacer else { return Some((number, case)) };
            if let Some(admitted) = pacer.offer(number, case) {
                return Some(admitted);
            }
        }
    }

    /// The next case of this shard: its number, and its seed. Seeds stay below 2³¹ in all but the
    /// longest searches, so that a subject in any language can take them. The first case has
    /// the check's own seed, so that the seed of a failure repeats it.
    fn take_seed(&self) -> (u64, u64) {
        let (index, count) = self.check.shard;
        let number =
            self.next.fetch_add(1, Relaxed).saturating_mul(count).saturating_add(index % count);
        let seed = self.check.seed;
        match number {
            0 if seed < 1 << 31 => (0, seed),
            _ => (number, fastrand::Rng::with_seed(seed).u64(..1 << 30).wrapping_add(number)),
        }
    }

    /// Goes on without faults where a program's calls cannot be followed, unless they were asked for.
    fn do_without_faults(&self, error: Error) -> Result<(), Error> {
        match error {
            Error::Unobservable(why) if !self.check.needs_faults() => {
                self.check
                    .patience
                    .warnings
                    .once("its promises about the disk are not checked", why);
                lock(&self.state).campaigns.clear();
                Ok(())
            }
            error => Err(error),
        }
    }

    /// The failure of `run`. Opening a store closes the last one, so that may be the one at fault.
    fn blame(
        &self,
        driver: &mut dyn Driver,
        menu: &Menu,
        case: &Scenario,
        run: Run<'_>,
        last_case: Option<Arc<Scenario>>,
    ) -> Result<Option<Failure>, Error> {
        let (check, terms) = (&self.check, self.check.terms(&menu.hello, None));
        let mut failure = check.failure(driver, terms, case, run)?;
        if let (Some(Failure { events, notes, .. }), Some(last)) = (&mut failure, last_case)
            && events.is_empty()
        {
            notes.push(format!("This open also closed the store of seed {}.", last.seed));
            let again = Run::new(driver, terms, &last, &mut |_| true)?.and_close(driver)?;
            return Ok(check.failure(driver, terms, &last, again)?.or(failure));
        }
        Ok(failure)
    }

    /// Keeps the earliest failure, or when going on the shortest of each signature.
    fn record(&self, number: u64, failure: Failure) {
        let keep_going = self.check.keep_going;
        let signature = Signature::of(&failure);
        // A signal may have reached the subject too.
        if self.check.is_interrupted() || self.known.contains(&signature) {
            return;
        }
        let State { failures, started, .. } = &mut *lock(&self.state);
        let share = |done: u64, all: u64| done + 1 + all.saturating_sub(done) / ROUND_SHARE;
        match (self.check.extent, started) {
            (Extent::Cases(count), _) if keep_going => {
                self.end.fetch_min(share(number, count), Relaxed)
            }
            (Extent::Time(limit), Some((_, at))) if keep_going => {
                self.deadline.fetch_min(share(millis(at.elapsed()), millis(limit)), Relaxed)
            }
            _ => self.end.fetch_min(number, Relaxed),
        };
        let is_better = |(known_number, known): &(u64, Failure)| {
            if keep_going {
                failure.events.len() < known.events.len()
            } else {
                number < *known_number
            }
        };
        if failures.get(&signature).is_none_or(is_better) {
            failures.insert(signature, (number, failure));
        }
    }

    /// Records that a worker is stuck in the last of the steps that it `sent`.
    fn give_up(&self, number: u64, case: &Scenario, sent: usize) {
        let case = case.with_steps(case.steps.iter().take(sent).cloned().collect());
        let unanswered =
            |(index, step)| Sent { index: Some(index), step: Cow::Borrowed(step), reply: None };
        let (menu, _) = lock(&self.state).started.clone().expect("a case has started");
        let terms = self.check.terms(&menu.hello, None);
        let run = Run {
            sent: case.steps.iter().enumerate().map(unanswered).collect(),
            meaning: Meaning::default(),
            judge: Judge::new(terms),
            violation: Some(Cause::Hang(self.check.patience.step)),
            scene: None,
            tally: Tally::default(),
        };
        if let Ok(Some(mut failure)) = Failure::new(&menu.hello.name, terms, &case, run) {
            failure.replay_arguments.clone_from(&self.check.replay_arguments);
            failure.is_final = true;
            failure.notes.push("Not shrunk: a hang in this process cannot be stopped.".to_owned());
            self.record(number, failure);
        }
    }

    fn report(&self) {
        let state = lock(&self.state);
        let elapsed = state.started.as_ref().map_or(Duration::ZERO, |(_, at)| at.elapsed());
        let tally = state.tally.clone();
        drop(state);
        let done = match self.check.extent {
            Extent::Cases(count) => (tally.cases * self.check.shard.1) as f64 / count.max(1) as f64,
            Extent::Time(limit) => elapsed.div_duration_f64(limit),
        };
        self.check.report(Progress::Searching(done.min(1.0), &tally));
    }
}

/// A very short limit stretches for the first few cases, without which there would be no verdict.
fn least_time(number: u64) -> Duration {
    Duration::from_secs((number < 8).into())
}

fn millis(time: Duration) -> u64 {
    time.as_millis() as u64
}

fn has_few_keys(case: &Scenario) -> bool {
    let mut keys = HashSet::new();
    case.steps.iter().flat_map(Step::updated_keys).all(|(_, key)| {
        keys.insert(key);
        keys.len() <= MAX_SMALL_KEYS
    })
}

/// A worker's panic is passed on by the watcher, so a poisoned lock has nothing more to say.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
