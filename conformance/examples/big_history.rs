//! Prints a big, correct history, for timing `cobblespec verify`.
//!
//! It simulates clients of a multi-version store, which run transactions of five operations.
//! Refused transactions are part of the history.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, BufWriter, Write};
use std::num::NonZero;

use clap::{Parser, ValueEnum};
use cobbledb_conformance::history;
use cobbledb_spec::{
    Effect, Isolation, Key, KeyRange, Op, Outcome, Timestamp, Transaction, Value, apply,
};
use serde_json::json;

const OPERATIONS: usize = 5;

/// Prints a big, correct history, for timing `cobblespec verify`.
#[derive(Parser)]
struct Args {
    workload: Workload,
    /// causal, snapshot or serializable
    isolation: Isolation,
    /// How many transactions to run
    #[arg(default_value_t = 1_000_000)]
    transactions: u64,
    /// How many keys they choose from, uniformly
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..))]
    keys: u64,
    /// The least length of a value
    #[arg(long, default_value_t = 8)]
    value_bytes: u16,
    /// How many transactions run at once
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u64).range(1..))]
    clients: u64,
    /// Give times in place of timestamps, as wide as they can be if no two calls of a client overlap
    #[arg(long)]
    times: bool,
    /// With times, leave the outcome of one transaction in this many unknown
    #[arg(long, value_name = "N", requires = "times")]
    unknown: Option<NonZero<u64>>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Workload {
    /// Half gets, half puts
    Plain,
    /// Half gets, half increments, with a rare reset; half of all go to four hot keys
    Counters,
    /// As counters, and every other transaction takes a snapshot from anywhere in the past
    OldSnapshots,
    /// As plain, with deletes, and every other transaction scans up to ten keys
    Scans,
    /// Each transaction inserts or deletes a new key, and scans all the keys that ever were
    Queue,
}

/// A key's state after one commit, with the running totals that make any old read quick.
#[derive(Clone, Default)]
struct Version {
    ct: Timestamp,
    base: Option<Value>,
    /// The highest `st` of an assignment so far. Increments below it are overwritten.
    horizon: Timestamp,
    increments: u64,
    sum: i64,
}

#[derive(Default)]
struct Store(BTreeMap<Key, Vec<Version>>);

impl Store {
    fn read(&self, key: &Key, t: Timestamp) -> Option<Value> {
        let versions = self.0.get(key)?;
        let before = |t| versions[..versions.partition_point(|version| version.ct < t)].last();
        let last = before(t)?;
        let (count, sum) = before(last.horizon).map_or((0, 0), |gone| (gone.increments, gone.sum));
        if last.increments == count {
            return last.base.clone();
        }
        Effect::Incr(last.sum - sum).applied_to(last.base.clone())
    }

    fn changed_since(&self, key: &Key, st: Timestamp) -> bool {
        self.0.get(key).and_then(|versions| versions.last()).is_some_and(|last| last.ct >= st)
    }

    fn commit(&mut self, key: &Key, effect: Effect, st: Timestamp, ct: Timestamp) {
        let versions = self.0.entry(key.clone()).or_default();
        let mut next = Version { ct, ..versions.last().cloned().unwrap_or_default() };
        match effect {
            Effect::Assign(value) => (next.base, next.horizon) = (value, next.horizon.max(st)),
            Effect::Incr(by) => (next.increments, next.sum) = (next.increments + 1, next.sum + by),
        }
        versions.push(next);
    }
}

struct Simulation {
    args: Args,
    rng: fastrand::Rng,
    store: Store,
    now: Timestamp,
    /// The numbers of the first key still in the queue, and of the next one.
    queue: (u64, u64),
}

fn key(number: u64) -> Key {
    format!("key-{number:012}").into()
}

impl Simulation {
    fn begin(&mut self, id: u64) -> Transaction {
        let mut txn =
            Transaction::new(id, self.args.isolation, self.now, Vec::new(), Outcome::Aborted);
        if self.args.workload == Workload::OldSnapshots && self.rng.bool() {
            txn.st = Timestamp(self.rng.u64(..=self.now.0));
        } else {
            txn.client = Some(id % self.args.clients);
        }
        txn
    }

    fn next_op(&mut self, txn: &Transaction) -> Op {
        let Args { workload, keys, value_bytes, .. } = self.args;
        let counters = matches!(workload, Workload::Counters | Workload::OldSnapshots);
        let keys = if counters && self.rng.bool() { 4 } else { keys };
        let number = self.rng.u64(..keys);
        let put = || Effect::assign(format!("{:0width$}", txn.id, width = value_bytes.into()));
        let (front, back) = self.queue;
        match (workload, txn.ops.len()) {
            (Workload::Queue, 0) => self.scan(txn, KeyRange::default(), front..back),
            (Workload::Queue, 1) if back - front < 2 => Op::Update(key(back), put()),
            (Workload::Queue, 1) => Op::Update(key(front), Effect::DELETE),
            (Workload::Queue, _) => Op::Get(key(number), self.read(txn, &key(number))),
            (Workload::Scans, 0) if self.rng.bool() => {
                let end = number + self.rng.u64(1..=10);
                self.scan(
                    txn,
                    KeyRange { from: Some(key(number)), to: Some(key(end)) },
                    number..end,
                )
            }
            _ if self.rng.bool() => Op::Get(key(number), self.read(txn, &key(number))),
            (Workload::Scans, _) if self.rng.bool() => Op::Update(key(number), Effect::DELETE),
            _ if !counters => Op::Update(key(number), put()),
            _ if self.rng.u32(..10_000) == 0 => Op::Update(key(number), Effect::assign(0)),
            _ => Op::Update(key(number), Effect::Incr(self.rng.i64(-9..100))),
        }
    }

    fn read(&self, txn: &Transaction, key: &Key) -> Option<Value> {
        match apply(Some(Effect::Assign(self.store.read(key, txn.st))), txn.effect(key)) {
            Some(Effect::Assign(value)) => value,
            _ => unreachable!("an assignment followed by anything is an assignment"),
        }
    }

    fn scan(&self, txn: &Transaction, range: KeyRange, numbers: impl Iterator<Item = u64>) -> Op {
        let entry = |key: Key| self.read(txn, &key).map(|value| (key, value));
        Op::Scan(range, numbers.map(key).filter_map(entry).collect())
    }

    fn is_refused(&self, txn: &Transaction) -> bool {
        let changed = |key: &Key| self.store.changed_since(key, txn.st);
        txn.ops.iter().any(|op| match (op, txn.isolation) {
            (Op::Update(key, _), Isolation::Snapshot | Isolation::Serializable) => changed(key),
            (Op::Get(key, _), Isolation::Serializable) => changed(key),
            (Op::Scan(KeyRange { from: Some(from), to: Some(to) }, _), Isolation::Serializable) => {
                self.store.0.range(from.clone()..to.clone()).any(|(key, _)| changed(key))
            }
            _ => false,
        })
    }

    /// Transaction `n` commits at the time `4n`, and the next of its client begins at `4n + 2`. The
    /// client's time between is shared out at random.
    fn write_timed(
        &mut self,
        mut out: impl Write,
        txn: &Transaction,
        clients: u64,
    ) -> io::Result<()> {
        let mut line = Vec::new();
        history::write(&mut line, txn)?;
        let mut fields: serde_json::Map<_, _> = serde_json::from_slice(&line)?;
        let (begin, commit) = (4 * txn.id + 2, 4 * (txn.id + clients));
        let between = self.rng.u64(begin..=commit);
        fields.retain(|name, _| name != "st" && name != "ct");
        fields.insert("began".into(), json!([begin - 1, between]));
        fields.insert("ended".into(), json!([between, commit + 1]));
        if self.args.unknown.is_some_and(|one_in| self.rng.u64(..one_in.get()) == 0) {
            fields.insert("ended".into(), json!([between, null]));
            fields.insert("outcome".into(), "unknown".into());
        }
        writeln!(out, "{}", json!(fields))
    }

    fn finish(&mut self, txn: &mut Transaction) {
        for _ in 0..OPERATIONS {
            let op = self.next_op(txn);
            txn.ops.push(op);
        }
        if txn.updated_keys().is_empty() {
            txn.outcome = Outcome::Committed(None);
        } else if !self.is_refused(txn) {
            for key in txn.updated_keys() {
                let effect = txn.effect(key).expect("the key is updated");
                *(if effect == Effect::DELETE { &mut self.queue.0 } else { &mut self.queue.1 }) +=
                    1;
                self.store.commit(key, effect, txn.st, self.now);
            }
            txn.outcome = Outcome::Committed(Some(self.now));
            self.now = self.now.next();
        }
    }
}

fn main() -> io::Result<()> {
    let args = Args::parse();
    // The queue's transactions all conflict, so they take turns.
    let at_once = if args.workload == Workload::Queue { 1 } else { args.clients };
    let (total, rng) = (args.transactions, fastrand::Rng::with_seed(1));
    let mut simulation =
        Simulation { args, rng, store: Store::default(), now: Timestamp(1), queue: (0, 0) };
    let mut running = VecDeque::from_iter((0..at_once).map(|id| simulation.begin(id)));
    let mut out = BufWriter::new(io::stdout().lock());
    while let Some(mut txn) = running.pop_front().filter(|txn| txn.id < total) {
        simulation.finish(&mut txn);
        match simulation.args.times {
            true => simulation.write_timed(&mut out, &txn, at_once)?,
            false => history::write(&mut out, &txn)?,
        }
        running.push_back(simulation.begin(txn.id + at_once));
    }
    out.flush()
}
