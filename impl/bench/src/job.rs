//! A job: one engine, in a new directory, loaded and taken through some phases.

use std::{
    env, io,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::{
    Client, Engine, EngineName, Isolation, Measurement, Plan, Report, Settings, Workload,
    client::Tally,
    data::Values,
    ledger::{self, Ledger},
    name_of,
    source::Source,
    usage,
};

/// Everything that one process measures.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    /// What to open.
    pub engine: EngineName,
    /// How to open and load it.
    pub settings: Settings,
    /// What to run after the load. A workload with increments must be the only one.
    pub phases: Vec<Phase>,
    /// Whether to wait for flushes and compactions to end after each phase that wrote.
    pub settle: bool,
}

/// One workload, run by some clients.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Phase {
    /// What the clients do.
    pub workload: Workload,
    /// How many clients there are.
    pub threads: usize,
    /// How many operations a transaction has.
    pub operations_per_transaction: u64,
    /// When they stop.
    pub limit: Limit,
}

/// When a phase ends.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Limit {
    /// No transaction begins after this long.
    Time(Duration),
    /// This many operations have committed.
    Operations(u64),
}

impl Phase {
    /// A phase with the paper's five operations a transaction.
    pub fn new(workload: Workload, threads: usize, limit: Limit) -> Self {
        Self { workload, threads, operations_per_transaction: 5, limit }
    }

    /// One client that takes each of `keys` in turn.
    fn sweep(keys: u64) -> Self {
        let phase = Self::new(Workload::Load, 1, Limit::Operations(keys));
        Self { operations_per_transaction: 100, ..phase }
    }
}

impl Job {
    /// A job of one phase.
    pub fn new(engine: EngineName, settings: Settings, phase: Phase) -> Self {
        Self { engine, settings, phases: vec![phase], settle: false }
    }

    /// The level of its transactions.
    pub fn isolation(&self) -> Isolation {
        let default =
            if self.has(Workload::Counters) { Isolation::Causal } else { Isolation::Snapshot };
        self.settings.isolation.unwrap_or(default)
    }

    /// For how many commits the engine must keep a snapshot that nobody uses.
    pub fn retention(&self) -> u64 {
        if self.has(Workload::OldReads) { self.settings.max_age } else { 0 }
    }

    fn has(&self, workload: Workload) -> bool {
        self.phases.iter().any(|phase| phase.workload == workload)
    }

    /// Whether its values are counters.
    pub fn has_counters(&self) -> bool {
        self.phases.iter().any(|phase| phase.workload.has_counters())
    }

    /// Reads a job from standard input, runs it, and writes its report to standard output, both as
    /// JSON. So each engine can have a process to itself.
    pub fn serve(open: impl FnOnce(&Self, &Path) -> Result<Box<dyn Engine>>) -> Result<()> {
        let job: Self = serde_json::from_reader(io::stdin().lock())
            .context("standard input holds no job from this version of cobbledb-bench")?;
        Ok(serde_json::to_writer(io::stdout(), &job.run(open)?)?)
    }

    /// Makes a scratch directory for a store, which is removed when dropped.
    pub fn scratch(settings: &Settings) -> Result<tempfile::TempDir> {
        let parent = settings.dir.clone().unwrap_or_else(env::temp_dir);
        tempfile::TempDir::with_prefix_in("cobbledb-bench-", &parent)
            .with_context(|| format!("cannot make a directory in {}", parent.display()))
    }

    /// Runs it on the engine that `open` creates in an empty directory, and removes that afterwards.
    pub fn run(
        &self,
        open: impl FnOnce(&Self, &Path) -> Result<Box<dyn Engine>>,
    ) -> Result<Report> {
        let dir = Self::scratch(&self.settings)?;
        let engine = open(self, dir.path())?;
        ensure!(
            engine.has_older_snapshots() || !self.has(Workload::OldReads),
            "{} cannot begin a transaction at an older snapshot, as old_reads needs",
            name_of(&self.engine)
        );
        let mut rng = fastrand::Rng::with_seed(self.settings.seed);
        let values = Arc::new(Values::new(self.settings.value_bytes as usize, &mut rng));
        let mut run = Run { job: self, engine: &*engine, dir: dir.path(), values, rng };
        let load = (!self.settings.empty).then(|| run.measure(&Phase::sweep(self.settings.keys)));
        Ok(Report {
            load: load.transpose()?,
            phases: self.phases.iter().map(|phase| run.measure(phase)).collect::<Result<_>>()?,
            peak_memory_bytes: usage::peak_memory_bytes(),
        })
    }
}

/// A job under way.
struct Run<'a> {
    job: &'a Job,
    engine: &'a dyn Engine,
    dir: &'a Path,
    values: Arc<Values>,
    rng: fastrand::Rng,
}

impl Run<'_> {
    fn clients(&mut self, phase: &Phase, source: &Source) -> Vec<Client> {
        let settings = &self.job.settings;
        let client = |index| {
            let plan = Plan::new(self.values.clone());
            let source = source.fork(index, &plan, self.rng.fork());
            let mut client = Client::new(index, phase, settings, source, plan);
            client.ledger = phase.workload.has_counters().then(|| Ledger::new(settings.keys));
            client
        };
        (0..phase.threads).map(client).collect()
    }

    fn measure(&mut self, phase: &Phase) -> Result<Measurement> {
        let mut clients = self.clients(phase, &Source::new(self.job, phase.workload));
        let (cpu, written, start) = (usage::cpu_seconds(), usage::bytes_written(), Instant::now());
        clients.iter_mut().for_each(|client| client.start_at(start));
        let clients = self.engine.drive(clients)?;
        let elapsed = start.elapsed();
        let cpu_seconds = usage::cpu_seconds().zip(cpu).map(|(after, before)| after - before);

        let mut tally = Tally::new();
        clients.iter().for_each(|client| tally.add(&client.tally));
        let mut measurement = Measurement::new(phase, &tally, elapsed);
        if self.job.settle && usage::bytes_written() != written {
            usage::settle();
            measurement.settle_seconds = (start.elapsed() - elapsed).as_secs_f64();
        }
        measurement.cpu_seconds = cpu_seconds;
        measurement.bytes_written =
            usage::bytes_written().zip(written).map(|(after, before)| after - before);
        measurement.disk_bytes = usage::disk_bytes(self.dir);

        self.check_misses(phase.workload, &tally)?;
        let ledgers: Vec<_> = clients.into_iter().filter_map(|client| client.ledger).collect();
        if !ledgers.is_empty() {
            ledger::check(&ledgers, &self.read_counters()?)?;
            measurement.counters_checked = true;
        }
        Ok(measurement)
    }

    /// An engine must not be fast because it finds nothing.
    fn check_misses(&self, workload: Workload, tally: &Tally) -> Result<()> {
        if workload == Workload::AbsentReads {
            let found = tally.operations - tally.misses;
            ensure!(found == 0, "{found} reads found a key that was never written");
        } else if !self.job.settings.empty && workload != Workload::YcsbD {
            // In D a read may ask for a key that another client is still inserting.
            ensure!(tally.misses == 0, "{} reads missed a key that was loaded", tally.misses);
        }
        Ok(())
    }

    fn read_counters(&mut self) -> Result<Vec<i64>> {
        let keys = self.job.settings.keys;
        let mut clients = self.clients(&Phase::sweep(keys), &Source::audit(self.job));
        clients[0].counters = Some(Vec::new());
        let counters = self.engine.drive(clients)?.pop().and_then(|client| client.counters);
        counters.filter(|all| all.len() as u64 == keys).context("not every counter was read back")
    }
}
