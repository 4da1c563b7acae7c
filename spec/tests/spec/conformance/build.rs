//! Short ways to write versions, transactions and traces.

use cobbledb_spec::{
    Effect, Isolation, KeyRange, MergeRule, Op, Outcome, Timestamp, Trace, Transaction, Value,
    Version,
};
use proptest::test_runner::{Config, RngSeed};

pub(crate) fn manual() -> String {
    std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/semantics.md")).unwrap()
}

pub(crate) fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub(crate) fn set(st: u64, ct: u64, count: i64) -> Version {
    Version::new(st, ct, Effect::assign(count))
}

pub(crate) fn add(st: u64, ct: u64, by: i64) -> Version {
    Version::new(st, ct, Effect::Incr(by))
}

pub(crate) fn get(key: &str, count: impl Into<Option<i64>>) -> Op {
    Op::Get(key.into(), count.into().map(Value::Counter))
}

pub(crate) fn put(key: &str, count: i64) -> Op {
    Op::Update(key.into(), Effect::assign(count))
}

pub(crate) fn delete(key: &str) -> Op {
    Op::Update(key.into(), Effect::DELETE)
}

pub(crate) fn incr(key: &str, by: i64) -> Op {
    Op::Update(key.into(), Effect::Incr(by))
}

pub(crate) fn range(from: &str, to: &str) -> KeyRange {
    KeyRange { from: Some(from.into()), to: Some(to.into()) }
}

pub(crate) fn scan(from: &str, to: &str, entries: &[(&str, i64)]) -> Op {
    let entries = entries.iter().map(|&(key, count)| (key.into(), count.into()));
    Op::Scan(range(from, to), entries.collect())
}

fn ended(st: u64, ops: &[Op], outcome: Outcome) -> Transaction {
    Transaction::new(0, Isolation::Snapshot, Timestamp(st), ops.to_vec(), outcome)
}

pub(crate) fn committed(st: u64, ct: u64, ops: &[Op]) -> Transaction {
    ended(st, ops, Outcome::Committed(Some(Timestamp(ct))))
}

pub(crate) fn reader(st: u64, ops: &[Op]) -> Transaction {
    ended(st, ops, Outcome::Committed(None))
}

pub(crate) fn aborted(st: u64, ops: &[Op]) -> Transaction {
    ended(st, ops, Outcome::Aborted)
}

pub(crate) fn at(isolation: Isolation, mut txn: Transaction) -> Transaction {
    txn.isolation = isolation;
    txn
}

pub(crate) fn by(client: u64, mut txn: Transaction) -> Transaction {
    txn.client = Some(client);
    txn
}

pub(crate) fn trace(txns: impl IntoIterator<Item = Transaction>) -> Trace {
    Trace::new(txns.into_iter().collect(), MergeRule::ObservedReset)
}

pub(crate) fn all_at(isolation: Isolation, txns: impl IntoIterator<Item = Transaction>) -> Trace {
    trace(txns.into_iter().map(|txn| at(isolation, txn)))
}

/// Every sequence of `length` items, the one at each place (from 1) drawn from `choices`.
pub(crate) fn sequences<T: Clone>(length: u64, choices: impl Fn(u64) -> Vec<T>) -> Vec<Vec<T>> {
    (1..=length).fold(vec![Vec::new()], |starts, place| {
        let choices = choices(place);
        let longer = |start: &Vec<T>| {
            Vec::from_iter(
                choices.iter().map(|last| [&start[..], std::slice::from_ref(last)].concat()),
            )
        };
        starts.iter().flat_map(longer).collect()
    })
}
