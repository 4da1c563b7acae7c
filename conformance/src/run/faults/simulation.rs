//! A built-in store on the simulated disk, and the examination of what it recovers.

use cobbledb::Db;
use cobbledb::env::Location;
use cobbledb_spec::machine::{Crash, Durability, Terms};
use cobbledb_spec::{KeyRange, Proposition};

use super::faulty_run::FaultyRun;
use super::host::{Contents, Host, Response, Setback};
use super::injector::Injector;
use super::story::{Outcome, after, failed_recovery};
use crate::disk::Disk;
use crate::oracle::Judge;
use crate::protocol::{Begin, Reply, Scenario, Step};
use crate::subject::Session;
use crate::subject::built_in::{BuiltIn, Ours, Settings, Simulated};

/// Two levels deep, because a database must make its missing ancestors durable too.
pub(super) const DIR: &str = "/data/store";
/// The harness's own transactions have this number and the next.
pub(super) const PROBE: u64 = u64::MAX - 1;

pub(super) struct Simulation<'a> {
    simulated: &'a Simulated,
    terms: Terms,
    pub(super) settings: Settings,
}

impl<'a> Simulation<'a> {
    pub(super) fn new(simulated: &'a Simulated, case: &Scenario, terms: Terms) -> Self {
        Self { simulated, terms, settings: Settings::simulated(case.seed, case.small) }
    }

    fn location(&self, disk: &Disk, dir: &str) -> Location {
        Location::on((self.simulated.mount)(disk), dir)
    }

    fn open_in(&self, disk: &Disk, dir: &str) -> cobbledb::Result<Ours> {
        let mut settings = self.settings.clone();
        settings.options = settings.options.create(dir == DIR);
        self.simulated.store.open(&self.location(disk, dir), self.simulated.level, &settings)
    }
}

impl Host for Simulation<'_> {
    type Store = Session<'static, Ours>;

    fn terms(&self) -> Terms {
        let durability = match self.simulated.store {
            BuiltIn::PersistentMap => Durability::AtClose,
            _ if self.is_buffered() => Durability::Buffered,
            _ => Durability::Synced,
        };
        let compaction_syncs = self.simulated.store == BuiltIn::Levelled;
        Terms { durability, flush_syncs: true, compaction_syncs, ..self.terms }
    }

    fn blank_disk(&self) -> Disk {
        let disk = Disk::new(self.settings.seed);
        // A store of one file leaves its directory to the caller.
        if self.simulated.store != BuiltIn::Levelled {
            let fs = disk.fs();
            for (parent, dir) in [("/", "/data"), ("/data", DIR)] {
                let made = fs.create_dir(dir.as_ref()).and_then(|()| fs.sync_dir(parent.as_ref()));
                made.expect("a new disk is sound");
            }
        }
        disk.fork(self.settings.seed)
    }

    fn open(
        &mut self,
        disk: &Disk,
        _: &Judge,
    ) -> Outcome<Result<(Self::Store, Contents), Setback>> {
        let opened = self.open_in(disk, DIR).and_then(|store| Ok((store.read_all()?, store)));
        let opened = opened.map(|(contents, store)| (Session::new(store), contents));
        Ok(opened.map_err(|error| Setback::Failed(failed_recovery(disk, &error))))
    }

    fn step(&mut self, store: &mut Self::Store, step: &Step) -> Outcome<Response> {
        let reply = store.step(step);
        Ok(if store.engine().take_doubt() {
            Response::Doubt(reply)
        } else {
            Response::Reply(reply)
        })
    }

    fn close(&mut self, store: Self::Store) -> Outcome<Response> {
        Ok(Response::Reply(store.close().map_or_else(Reply::Error, |()| Reply::Done)))
    }

    fn kill(&mut self, _: Self::Store) -> Outcome {
        Ok(())
    }

    /// The choice follows from the case alone, so that all its runs make the same calls.
    fn crash_after(&self, commits: u64) -> Crash {
        if (self.settings.seed ^ commits).is_multiple_of(2) {
            Crash::Kill
        } else {
            Crash::PowerLoss
        }
    }

    fn syncs_after(&self, commits: u64) -> bool {
        self.simulated.store == BuiltIn::Levelled
            && self.is_buffered()
            && self.settings.syncs_after(commits)
    }

    fn is_buffered(&self) -> bool {
        self.settings.durability == cobbledb::Durability::Buffered
    }

    fn stride(&self) -> u64 {
        self.simulated.stride
    }
}

impl Injector<'_> {
    pub(super) fn store(&self) -> BuiltIn {
        self.host.simulated.store
    }

    pub(super) fn location(&self, disk: &Disk, dir: &str) -> Location {
        self.host.location(disk, dir)
    }

    pub(super) fn open(&self, disk: &Disk, dir: &str) -> cobbledb::Result<Ours> {
        self.host.open_in(disk, dir)
    }

    /// Cuts the power to a copy of `disk`, from which the store must then recover. Every other time,
    /// it must also prove fit to go on.
    pub(super) fn cut_power(&mut self, disk: &Disk, judge: &Judge) -> Outcome {
        let mut run = FaultyRun::after(Crash::PowerLoss, self, disk, judge)?;
        run.open()?;
        let (durability, commits) = (run.injector.host.terms().durability, run.injector.rng.bool());
        if run.injector.rng.bool() {
            return Ok(());
        }
        let (story, tested) = if commits {
            run.overwrite()?;
            ("recovers and commits", Proposition::AcknowledgedCommitsSurvive)
        } else {
            ("recovers", Proposition::RecoveryIsIdempotent)
        };
        if durability == Durability::AtClose || (commits && durability == Durability::Buffered) {
            run.close()?;
        }
        run.tested = Some(tested);
        run.crash(Crash::PowerLoss)?;
        after(format_args!("the store {story}, and the power fails"), || run.open())
    }
}

impl FaultyRun<'_, '_> {
    /// The levelled store, while that is open.
    pub(super) fn db(&self) -> Option<Db> {
        self.store.as_ref()?.engine().db()
    }

    /// Commits an assignment and reads everything again. A timestamp that resumes too low hides behind
    /// the newest recovered version.
    fn overwrite(&mut self) -> Outcome {
        let last = self.judge.state().commit_order().last().copied();
        let steps = self.injector.case.steps.iter().filter(|step| step.txn() == last);
        let key = steps.flat_map(Step::updated_keys).next();
        let key = key.map_or(b"probe".to_vec(), |(_, key)| key.clone());
        let steps = [
            Step::Begin(Begin::new(PROBE)),
            Step::Put { txn: PROBE, key, value: "probe".into() },
            Step::Commit { txn: PROBE, crash: false },
            Step::Begin(Begin::new(PROBE + 1)),
            Step::Scan { txn: PROBE + 1, range: KeyRange::default(), reverse: false },
        ];
        self.tested = Some(Proposition::TimestampsResumeAboveRecovered);
        steps.iter().try_for_each(|step| self.send(step))
    }
}
