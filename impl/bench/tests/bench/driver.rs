//! The driver on a toy engine that can be told to cheat.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use anyhow::Result;
use cobbledb_bench::{
    Client, Engine, EngineName, Job, Limit, Measurement, Outcome, Phase, Plan, Settings,
    Transaction, Workload, counter_from, on_threads,
};

const KEYS: u64 = 100;
const OPERATIONS: u64 = 5000;

/// What happens to every tenth transaction.
#[derive(Clone, Copy, PartialEq)]
enum Tenth {
    Commits,
    Aborts,
    IsLost,
    AppliesTwice,
    AbortsButApplies,
    FindsNothing,
}

/// One at a time, each on a copy of the whole store.
struct Toy {
    tenth: Tenth,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Each attempt's age, and a letter and a key for each of its operations.
    log: Vec<(u64, Calls)>,
}

type Calls = Vec<(char, Vec<u8>)>;

struct Txn(BTreeMap<Vec<u8>, Vec<u8>>, Calls);

impl Transaction for Txn {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        self.1.push(('r', key.to_vec()));
        Ok(self.0.contains_key(key))
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let old = self.0.insert(key.to_vec(), value.to_vec());
        self.1.push((if old.is_some() { 'w' } else { 'n' }, key.to_vec()));
        Ok(())
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        self.1.push(('s', from.to_vec()));
        Ok(self.0.range(from.to_vec()..).take(limit).count())
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        self.get(key)?;
        self.0.get(key).map(|bytes| counter_from(bytes)).transpose()
    }

    fn increment(&mut self, key: &[u8]) -> Result<()> {
        self.1.push(('+', key.to_vec()));
        let counter = counter_from(&self.0[key])? + 1;
        self.0.insert(key.to_vec(), counter.to_le_bytes().to_vec());
        Ok(())
    }
}

impl Engine for Toy {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        let transact = |plan: &mut Plan| {
            let mut state = self.state.lock().unwrap();
            let is_tenth = state.log.len() % 10 == 9;
            let fate = if is_tenth { self.tenth } else { Tenth::Commits };
            let mut txn = Txn(state.entries.clone(), Vec::new());
            if fate == Tenth::FindsNothing {
                txn.0.clear();
            }
            for _ in 0..if fate == Tenth::AppliesTwice { 2 } else { 1 } {
                plan.apply(&mut txn)?;
            }
            state.log.push((plan.age(), txn.1));
            if matches!(fate, Tenth::Commits | Tenth::AppliesTwice | Tenth::AbortsButApplies) {
                state.entries = txn.0;
            }
            let aborts = matches!(fate, Tenth::Aborts | Tenth::AbortsButApplies);
            Ok(if aborts { Outcome::Aborted } else { Outcome::Committed })
        };
        on_threads(clients, || Ok(transact))
    }

    fn has_older_snapshots(&self) -> bool {
        true
    }
}

fn job(workload: Workload, threads: usize) -> Job {
    let phase = Phase::new(workload, threads, Limit::Operations(OPERATIONS));
    Job::new(EngineName::Map, Settings { keys: KEYS, ..Settings::default() }, phase)
}

/// The measurement, and the log of the attempts that it counts.
fn run(job: &Job, tenth: Tenth) -> Result<(Measurement, Vec<(u64, Calls)>)> {
    let state = Arc::<Mutex<State>>::default();
    let measured =
        job.run(|_, _| Ok(Box::new(Toy { tenth, state: state.clone() })))?.phases.remove(0);
    let attempts = (measured.commits + measured.aborts) as usize;
    let log = state.lock().unwrap().log[1..=attempts].to_vec();
    Ok((measured, log))
}

#[test]
fn each_workload_has_its_stated_mix() {
    use Workload::*;
    // Reads, overwrites, new keys, increments and scans, for each hundred operations.
    let mixes = [
        (Txn, [50, 50, 0, 0, 0]),
        (OldReads, [50, 50, 0, 0, 0]),
        (TxnIncrements, [50, 30, 0, 20, 0]),
        (Counters, [50, 0, 0, 50, 0]),
        (YcsbA, [50, 50, 0, 0, 0]),
        (YcsbB, [95, 5, 0, 0, 0]),
        (YcsbC, [100, 0, 0, 0, 0]),
        (YcsbD, [95, 0, 5, 0, 0]),
        (YcsbE, [0, 0, 5, 0, 95]),
        (YcsbF, [100, 50, 0, 0, 0]),
    ];
    for (workload, shares) in mixes {
        let (_, log) = run(&job(workload, 1), Tenth::Commits).unwrap();
        for (letter, due) in "rwn+s".chars().zip(shares) {
            let calls = log.iter().flat_map(|(_, calls)| calls).filter(|call| call.0 == letter);
            let seen = calls.count() as f64 * 100.0 / OPERATIONS as f64;
            assert!((seen - f64::from(due)).abs() < 2.0, "{workload:?} has {seen}% of {letter}");
        }
    }
}

#[test]
fn half_of_old_reads_begin_up_to_a_hundred_commits_back() {
    let (_, log) = run(&job(Workload::OldReads, 1), Tenth::Commits).unwrap();
    let ages: Vec<u64> = log.iter().map(|(age, _)| *age).filter(|age| *age > 0).collect();
    assert!((450..550).contains(&ages.len()), "{} of 1000", ages.len());
    assert_eq!((ages.iter().min(), ages.iter().max()), (Some(&1), Some(&100)));
}

#[test]
fn only_committed_work_counts() {
    let (measured, _) = run(&job(Workload::Txn, 1), Tenth::Aborts).unwrap();
    assert_eq!((measured.commits, measured.aborts), (1000, 111));
    assert_eq!((measured.ops_per_second * measured.seconds).round(), 5000.0);
    assert_eq!((measured.attempted_ops_per_second * measured.seconds).round(), 5555.0);
    assert_eq!(measured.abort_rate, 111.0 / 1111.0);
}

#[test]
fn an_aborted_transaction_runs_again_only_if_asked() {
    for retry in [false, true] {
        let mut job = job(Workload::Txn, 1);
        job.settings.retry = retry;
        let (_, log) = run(&job, Tenth::Aborts).unwrap();
        assert_eq!(log[8] == log[9], retry);
    }
}

#[test]
fn the_counters_of_an_honest_engine_add_up_whatever_it_aborts() {
    for workload in [Workload::Counters, Workload::TxnIncrements] {
        for threads in [1, 4] {
            assert!(run(&job(workload, threads), Tenth::Aborts).unwrap().0.counters_checked);
        }
    }
}

#[test]
fn an_engine_that_loses_or_adds_increments_fails_the_run() {
    let jobs =
        [job(Workload::Counters, 1), job(Workload::Counters, 4), job(Workload::TxnIncrements, 1)];
    for job in jobs {
        for tenth in [Tenth::IsLost, Tenth::AppliesTwice, Tenth::AbortsButApplies] {
            let error = run(&job, tenth).unwrap_err().to_string();
            assert!(error.starts_with("the counters do not add up"), "{error}");
        }
    }
}

#[test]
fn an_engine_that_finds_nothing_fails_the_run() {
    for workload in [Workload::YcsbC, Workload::ShortScans] {
        let error = run(&job(workload, 1), Tenth::FindsNothing).unwrap_err().to_string();
        assert_eq!(error, "500 reads missed a key that was loaded");
    }
}
