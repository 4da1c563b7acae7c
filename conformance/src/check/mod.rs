//! A check: a search for a failing case, and then the shrinking of what it found.

mod built_in;
mod elle;
mod faults;
mod pace;
mod reach;
mod reduce;
mod rounds;
mod search;
mod shrink;
mod simplify;
mod summary;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt;
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use cobbledb_spec::Isolation;
use cobbledb_spec::machine::{Refusals, Terms};

pub use self::summary::{Progress, Summary, Verdict};
use crate::oracle::Situation;
use crate::protocol::{
    Campaign, DiskKind, Error, Feature, Hello, Plan, Scenario, Step, SubjectResult, show,
};
use crate::report::Failure;
use crate::run::Run;
use crate::subject::{
    Child, Driver, Engine, Launcher, Local, Opening, Patience, Place, Plain, Subject,
};

/// How often `replay` runs a scenario with a crash in a commit, which is a race.
const CRASH_ATTEMPTS: u32 = 10;
/// And one with racing clients.
const RACE_ATTEMPTS: u32 = 100;

/// A subject, and how to check it.
///
/// By default it runs 200 cases from seed 0 on every core, at the level that the subject claims, and
/// stops at the first violation.
#[derive(Clone)]
#[must_use = "a check does nothing until it is run"]
pub struct Check {
    launcher: Launcher,
    /// The arguments that name the subject to `cobblespec replay`.
    replay_arguments: Option<String>,
    /// A built-in store has small capacities in most cases, and refuses whatever the commit rule does.
    is_built_in: bool,
    isolation: Option<Isolation>,
    seed: u64,
    extent: Extent,
    shard: (u64, u64),
    keep_going: bool,
    without: Vec<String>,
    campaigns: Vec<Campaign>,
    campaign_one_in: u64,
    is_all_races: bool,
    with: BTreeSet<Feature>,
    disk: Option<DiskKind>,
    jobs: usize,
    patience: Patience,
    shrink_time: Duration,
    progress: Option<Arc<Reporter>>,
}

type Reporter = dyn Fn(Progress<'_>) + Send + Sync;

#[derive(Clone, Copy, Debug)]
enum Extent {
    Cases(u64),
    Time(Duration),
}

impl Check {
    /// As [`engine`](Self::engine), for a [`Subject`].
    pub fn new<S: Subject + 'static>(
        hello: Hello,
        open: impl Fn(&Path, u64) -> SubjectResult<S> + Send + Sync + 'static,
    ) -> Self {
        Self::engine(hello, move |dir, seed| open(dir, seed).map(Plain::new))
    }

    /// Checks an [`Engine`] in this process. `open` opens one in a directory, and may choose its
    /// settings from the case's seed.
    pub fn engine<E: Engine + 'static>(
        hello: Hello,
        open: impl Fn(&Path, u64) -> SubjectResult<E> + Send + Sync + 'static,
    ) -> Self {
        let open = Arc::new(open);
        Self::launching(Arc::new(move |_| {
            let open = open.clone();
            let open = move |opening: &Opening| open(&opening.dir, opening.seed);
            Ok(Box::new(Local::new(hello.clone(), Place::Disk, open)))
        }))
    }

    /// Checks a program that speaks the wire protocol, given as its name and arguments. If it makes a
    /// promise about the disk, some cases are tried under [faults](Self::faults).
    pub fn command(words: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let words: Vec<OsString> = words.into_iter().map(Into::into).collect();
        let quoted: Vec<_> = words.iter().map(|w| show::shell_word(&w.to_string_lossy())).collect();
        let launcher: Launcher = Arc::new(move |wait| Ok(Box::new(Child::launch(&words, wait)?)));
        Self {
            replay_arguments: Some(format!("-- {}", quoted.join(" "))),
            ..Self::launching(launcher)
                .faults(Campaign::ALL.iter().copied(), faults::PROGRAM_ONE_IN)
        }
    }

    fn launching(launcher: Launcher) -> Self {
        let timeout = Duration::from_secs(10);
        Self {
            launcher,
            replay_arguments: None,
            is_built_in: false,
            isolation: None,
            seed: 0,
            extent: Extent::Cases(200),
            shard: (0, 1),
            keep_going: false,
            without: Vec::new(),
            campaigns: Vec::new(),
            campaign_one_in: 1,
            is_all_races: false,
            with: BTreeSet::new(),
            disk: None,
            jobs: std::thread::available_parallelism().map_or(1, NonZero::get),
            patience: Patience {
                step: timeout,
                open: timeout,
                interrupted: Arc::default(),
                warnings: Default::default(),
            },
            shrink_time: Duration::from_secs(40),
            progress: None,
        }
    }

    /// Holds the subject to this level, whichever it claims.
    pub fn isolation(self, level: Isolation) -> Self {
        Self { isolation: Some(level), ..self }
    }

    /// Chooses the cases. The same seed gives the same ones, in the same order. The seed that a
    /// [`Failure`] shows puts that failure's case first.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Searches this many cases, over all shards.
    pub fn cases(self, count: u64) -> Self {
        Self { extent: Extent::Cases(count), ..self }
    }

    /// Searches for this long, and not for a number of cases. It passes over cases that would take an
    /// undue share of the time on this subject.
    pub fn time(self, time: Duration) -> Self {
        Self { extent: Extent::Time(time), ..self }
    }

    /// Runs only every `count`th case, starting at `index`. Shards may be numbered from 0 or from 1:
    /// `0` and `count` are the same shard.
    pub fn shard(self, index: u64, count: u64) -> Self {
        Self { shard: (index, count), ..self }
    }

    /// Goes on after a violation, and reports one failure of each kind. Each soon has the rest of the
    /// search do [without](Failure::without) what it needs.
    pub fn keep_going(self, keep_going: bool) -> Self {
        Self { keep_going, ..self }
    }

    /// Leaves out a feature, or a kind of step such as `inverted_scans`, by name. Commas may part several.
    pub fn without(mut self, kind: impl Into<String>) -> Self {
        self.without.extend(kind.into().split(',').map(str::to_owned));
        self
    }

    /// Makes an unknown field or feature an error. Otherwise each gets a warning on standard error.
    pub fn strict(mut self, strict: bool) -> Self {
        self.patience.warnings.is_strict = strict;
        self
    }

    /// Spends the whole search on racing clients, and not only a share. The subject must be a program
    /// with [`Feature::Clients`].
    pub fn races(self, is_all_races: bool) -> Self {
        Self { is_all_races, ..self }
    }

    /// Runs this many subjects side by side, each with its own directory.
    pub fn jobs(self, jobs: usize) -> Self {
        Self { jobs: jobs.max(1), ..self }
    }

    /// Waits this long for each reply, and not 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        (self.patience.step, self.patience.open) = (timeout, timeout);
        self
    }

    /// Shrinks a failure for at most this long, and not 40 s.
    pub fn shrink_time(self, shrink_time: Duration) -> Self {
        Self { shrink_time, ..self }
    }

    /// Calls `report` several times a second while the check runs.
    pub fn on_progress(self, report: impl Fn(Progress<'_>) + Send + Sync + 'static) -> Self {
        Self { progress: Some(Arc::new(report)), ..self }
    }

    /// Once `flag` is set, stops the subject, cleans up and returns [`Error::Interrupted`]. A violation
    /// that has been found by then is reported instead, shrunk as far as it is.
    pub fn interrupted_by(mut self, flag: Arc<AtomicBool>) -> Self {
        self.patience.interrupted = flag;
        self
    }

    /// Generates cases, judges the subject on each, and shrinks what fails.
    pub fn run(&self) -> Result<Summary, Error> {
        let (index, count) = self.shard;
        if count == 0 || index > count {
            return Err(Error::Usage(format!("there is no shard {index} of {count}")));
        }
        let (found, failures) = rounds::run(self)?;
        let mut within_reach = reach::within_reach(&found.menu, &found.campaigns, self.is_built_in);
        if self.is_all_races {
            within_reach.retain(|it| matches!(it, Situation::OverlappingCommit | Situation::Flush));
        }
        let (Hello { name, isolation, transactions, .. }, tally) = (found.menu.hello, found.tally);
        let isolation = self.isolation.unwrap_or(isolation);
        Ok(Summary {
            name,
            isolation,
            seed: self.seed,
            tally,
            time: found.time,
            failures,
            transactions,
            within_reach,
            disk: found.disk,
            is_all_faults: self.is_all_faults(),
        })
    }

    /// Runs one scenario, and holds every reply to the oracle and to the scenario's expectations.
    pub fn replay(&self, scenario: &Scenario) -> Result<Option<Failure>, Error> {
        self.patience.warnings.give(scenario.warnings())?;
        let mut driver = self.launch(&self.patience)?;
        driver.claim(&scenario.with);
        driver.hello().validate(self.isolation.or(scenario.isolation))?;
        let terms = self.terms(driver.hello(), scenario.isolation);
        let mut scenario = scenario.clone();
        (scenario.disk, scenario.plan) = (self.disk.or(scenario.disk), Plan::default());
        scenario.fit(driver.hello())?;
        let attempts = match scenario.clients {
            Some(_) => RACE_ATTEMPTS,
            None if scenario.steps.iter().any(Step::crashes) => CRASH_ATTEMPTS,
            None => 1,
        };
        for _ in 0..scenario.attempts.unwrap_or(attempts).max(1) {
            let run = Run::new(&mut *driver, terms, &scenario, &mut |_| !self.is_interrupted())?;
            if self.is_interrupted() {
                return Err(Error::Interrupted);
            }
            let run = run.and_close(&mut *driver)?;
            run.judge.audit(&[terms.held])?;
            if let Some(failure) = self.failure(&mut *driver, terms, &scenario, run)? {
                return Ok(Some(failure));
            }
        }
        Ok(None)
    }

    fn launch(&self, patience: &Patience) -> Result<Box<dyn Driver>, Error> {
        let mut driver = (self.launcher)(patience)?;
        driver.claim(&self.with);
        if self.is_built_in && driver.hello().reads_latest() {
            return Err(Error::Usage("CobbleDB's stores do not offer `read_committed`".into()));
        }
        driver.hello().validate(self.isolation).map(|()| driver)
    }

    /// The check's level comes before the scenario's, and that before the subject's.
    fn terms(&self, hello: &Hello, level: Option<Isolation>) -> Terms {
        let mut terms = hello.terms(self.isolation.or(level));
        if self.is_built_in && terms.refusals == Refusals::OnConflict {
            terms.refusals = Refusals::OnEveryConflict;
        }
        terms
    }

    fn failure(
        &self,
        driver: &mut dyn Driver,
        terms: Terms,
        scenario: &Scenario,
        run: Run<'_>,
    ) -> Result<Option<Failure>, Error> {
        let failure = Failure::new(&driver.hello().name, terms, scenario, run)?;
        let Some(mut failure) = failure else { return Ok(None) };
        failure.log =
            failure.scene.as_ref().map_or_else(|| driver.log(), |scene| scene.log.clone());
        failure.replay_arguments.clone_from(&self.replay_arguments);
        failure.scenario.with.extend(&self.with);
        Ok(Some(failure))
    }

    fn report(&self, progress: Progress<'_>) {
        self.progress.iter().for_each(|report| report(progress));
    }

    fn is_interrupted(&self) -> bool {
        self.patience.interrupted.load(std::sync::atomic::Ordering::Relaxed)
    }
}

impl fmt::Debug for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Check");
        fields.field("seed", &self.seed).field("extent", &self.extent).finish_non_exhaustive()
    }
}
