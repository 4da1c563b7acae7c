//! The fast checker gives the spec's verdict, on right histories and on wrong ones.

use std::cell::RefCell;
use std::collections::BTreeMap;

use cobbledb_conformance::history::{self, History};
use cobbledb_spec::propositions::*;
use cobbledb_spec::{
    Effect, Isolation, Key, KeyRange, MergeRule, Op, Outcome, Timestamp, Trace, Transaction, Value,
};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// Not in order, and some alike in the 16 bytes by which the checker first compares them.
const KEYS: &[&[u8]] = &[
    b"a\0",
    b"a",
    b"sixteen bytes of b",
    b"sixteen bytes of",
    b"\xff",
    b"sixteen bytes of a",
    b"m",
];

fn key(keys: usize) -> impl Strategy<Value = Key> {
    select(&KEYS[..keys]).prop_map(Vec::from)
}

fn value() -> impl Strategy<Value = Option<Value>> {
    let counters = [0, 1, 100, i64::MAX].map(Value::Counter);
    option::weighted(0.8, select([&counters[..], &["".into(), "1".into(), "2".into()]].concat()))
}

fn op(keys: usize) -> impl Strategy<Value = Op> {
    let bound = || option::weighted(0.7, key(KEYS.len()));
    prop_oneof![
        3 => key(keys).prop_map(|key| Op::Get(key, None)),
        2 => (bound(), bound()).prop_map(|(from, to)| Op::Scan(KeyRange { from, to }, Vec::new())),
        3 => (key(keys), value()).prop_map(|(key, value)| Op::Update(key, Effect::Assign(value))),
        3 => (key(keys), select(&[0, 1, -1, 10, i64::MIN][..]))
            .prop_map(|(key, by)| Op::Update(key, Effect::Incr(by))),
    ]
}

/// Histories whose timestamps are in order and whose reads are right. With `levels` above `causal`,
/// some have write conflicts or cycles.
fn history(levels: &'static [Isolation]) -> impl Strategy<Value = Trace> {
    let txn = move |keys| {
        let lag = prop_oneof![3 => Just(0), 2 => 0..3_u64, 1 => 0..12_u64];
        (vec(op(keys), 0..5), select(levels), lag, 0..8, option::weighted(0.3, 0..2_u64))
    };
    let txns = (1..=KEYS.len()).prop_flat_map(move |keys| vec(txn(keys), 1..10));
    let rule = select(&[MergeRule::ObservedReset, MergeRule::CommitOrder][..]);
    (txns, rule, select(&[0, 1 << 63, u64::MAX - 8][..]), any::<u64>()).prop_map(
        |(txns, rule, origin, shuffle)| {
            let mut trace = Trace::new(Vec::new(), rule);
            for ((ops, level, lag, end, client), id) in txns.into_iter().zip(0_u64..) {
                let outcome = match end {
                    0 => Outcome::Aborted,
                    1..6 if !ops.iter().any(|op| matches!(op, Op::Update(..))) => {
                        Outcome::Committed(None)
                    }
                    _ => Outcome::Committed(Some(Timestamp(origin + id))),
                };
                let st = Timestamp(origin + id.saturating_sub(lag));
                let mut txn = Transaction::new(id, level, st, ops, outcome);
                txn.client = client.filter(|_| lag == 0 && shuffle % 2 == 0);
                trace.transactions.push(txn);
            }
            if shuffle % 2 == 1 {
                fastrand::Rng::with_seed(shuffle).shuffle(&mut trace.transactions);
            }
            answered(trace)
        },
    )
}

fn answered(mut trace: Trace) -> Trace {
    let oracle = trace.clone();
    for (txn, asked) in trace.transactions.iter_mut().zip(&oracle.transactions) {
        for (step, op) in txn.ops.iter_mut().enumerate() {
            match op {
                Op::Get(key, value) => *value = oracle.value_due(asked, step, key),
                Op::Scan(range, entries) => *entries = oracle.entries_due(asked, step, range),
                _ => {}
            }
        }
    }
    trace
}

/// One small change to a history, which usually makes it wrong.
type Damage = (u8, Index, Index, Index, Key, Option<Value>);

fn damage() -> impl Strategy<Value = Damage> {
    (0..14_u8, any::<Index>(), any::<Index>(), any::<Index>(), key(KEYS.len()), value())
}

fn damaged(mut trace: Trace, (kind, txn, other, place, key, value): Damage) -> Trace {
    let other = other.get(&trace.transactions).clone();
    let txn = txn.get_mut(&mut trace.transactions);
    match kind {
        0 => txn.st = other.st,
        1 => txn.outcome = Outcome::Aborted,
        2 => txn.outcome = other.outcome,
        3 => txn.client = Some(0),
        4 => txn.ops.reverse(),
        5 => txn.outcome = Outcome::Committed(txn.ct().or(Some(txn.st))),
        _ if txn.ops.is_empty() => {}
        _ => match (place.get_mut(&mut txn.ops), kind % 4, value) {
            (Op::Get(_, read), _, value) => *read = value,
            (Op::Update(_, effect), _, value) => *effect = Effect::Assign(value),
            (Op::Scan(_, entries), 0, Some(value)) => {
                entries.insert(entries.partition_point(|entry| entry.0 < key), (key, value));
            }
            (Op::Scan(_, entries), 1, _) => entries.reverse(),
            (Op::Scan(_, entries), 2, Some(value)) if !entries.is_empty() => entries[0].1 = value,
            (Op::Scan(_, entries), ..) => entries.retain(|entry| entry.0 != key),
            _ => {}
        },
    }
    trace
}

/// Whether the spec finds `proposition` true of `trace`.
fn holds(proposition: Proposition, trace: &Trace) -> bool {
    let mut txns = trace.transactions.iter();
    match proposition {
        Proposition::TransactionIsWellFormed => {
            txns.all(|txn| txn.outcome != Outcome::Committed(None) || txn.updated_keys().is_empty())
        }
        Proposition::SnapshotPrecedesCommit => {
            txns.all(|txn| txn.ct().is_none_or(|ct| snapshot_precedes_commit(txn.st, ct)))
        }
        Proposition::ScansAreOrdered => txns.flat_map(|txn| &txn.ops).all(|op| match op {
            Op::Scan(range, entries) => {
                scans_are_ordered(range, &Vec::from_iter(entries.iter().map(|(key, _)| &key[..])))
            }
            _ => true,
        }),
        Proposition::CommitTimestampsAreUnique => commit_timestamps_are_unique(trace),
        Proposition::ClientSeesOwnCommits => client_sees_own_commits(trace),
        Proposition::LookupEqualsValuation => lookup_equals_valuation(trace),
        Proposition::OwnUpdatesAreRead => own_updates_are_read(trace),
        Proposition::AbortedEffectsAreInvisible => aborted_effects_are_invisible(trace),
        Proposition::NoWriteConflict => no_write_conflict(trace),
        Proposition::Serializable => serializable(trace),
        other => panic!("{other} is not about histories"),
    }
}

const JUDGED: [Proposition; 10] = [
    Proposition::TransactionIsWellFormed,
    Proposition::SnapshotPrecedesCommit,
    Proposition::CommitTimestampsAreUnique,
    Proposition::ClientSeesOwnCommits,
    Proposition::ScansAreOrdered,
    Proposition::LookupEqualsValuation,
    Proposition::OwnUpdatesAreRead,
    Proposition::AbortedEffectsAreInvisible,
    Proposition::NoWriteConflict,
    Proposition::Serializable,
];

/// Compares the verdicts on `cases` histories, and counts each verdict. `None` is a pass.
fn compare(
    cases: u32,
    histories: impl Strategy<Value = Trace>,
) -> BTreeMap<Option<Proposition>, u32> {
    let verdicts = RefCell::new(BTreeMap::new());
    run(cases, histories, |trace| {
        let verdict = history::verify(&trace.transactions, trace.rule).err();
        match &verdict {
            None => JUDGED.iter().for_each(|&each| assert!(holds(each, &trace), "missed {each}")),
            Some(found) => assert!(!holds(found.proposition(), &trace), "a false alarm: {found}"),
        }
        if let Some(found) =
            verdict.as_ref().filter(|v| v.proposition() == Proposition::Serializable)
        {
            assert_is_cycle(found.transactions(), &trace);
        }
        *verdicts.borrow_mut().entry(verdict.map(|found| found.proposition())).or_default() += 1;
    });
    verdicts.into_inner()
}

fn run(cases: u32, histories: impl Strategy<Value = Trace>, test: impl Fn(Trace)) {
    let config = Config { cases, failure_persistence: None, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::XorShift));
    let outcome = runner.run(&histories, |trace| {
        test(trace);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

fn assert_is_cycle(ids: &[u64], trace: &Trace) {
    let dependencies = trace.dependencies();
    let node = |id: &u64| trace.transactions.iter().position(|txn| txn.id == *id).unwrap();
    assert!(ids.len() >= 2);
    for (from, to) in ids.iter().zip(ids.iter().cycle().skip(1)) {
        assert!(dependencies.has_path(node(from), node(to)), "{from} need not precede {to}");
    }
}

#[test]
fn right_causal_histories_pass() {
    assert_eq!(compare(2000, history(&[Isolation::Causal])), BTreeMap::from([(None, 2000)]));
}

#[test]
fn write_conflicts_are_those_of_the_spec() {
    for levels in [&[Isolation::Snapshot], Isolation::ALL] {
        let verdicts = compare(2000, history(levels));
        assert!(verdicts[&None] > 300, "{verdicts:?}");
        assert!(verdicts[&Some(Proposition::NoWriteConflict)] > 100, "{verdicts:?}");
    }
}

#[test]
fn cycles_are_those_of_the_spec() {
    let verdicts = compare(8000, history(&[Isolation::Serializable]));
    assert!(verdicts[&None] > 1000, "{verdicts:?}");
    assert!(verdicts[&Some(Proposition::Serializable)] > 1000, "{verdicts:?}");
}

#[test]
fn damaged_histories_break_a_proposition_that_the_spec_finds_false() {
    let levels = [&[Isolation::Causal], &[Isolation::Serializable], Isolation::ALL];
    let histories = (select(levels.to_vec()).prop_flat_map(history), damage());
    let verdicts = compare(10_000, histories.prop_map(|(trace, damage)| damaged(trace, damage)));
    for proposition in JUDGED {
        assert!(verdicts.get(&Some(proposition)) > Some(&10), "{proposition} in {verdicts:?}");
    }
}

#[test]
fn a_history_gets_the_same_verdict_through_a_file() {
    run(1000, history(Isolation::ALL), |trace| {
        let mut file = Vec::new();
        trace.transactions.iter().for_each(|txn| history::write(&mut file, txn).unwrap());
        let read = History::read("file", &file[..], Isolation::Causal).unwrap();
        let gist = |found: history::Violation| (found.proposition(), found.transactions().to_vec());
        let direct = history::verify(&trace.transactions, trace.rule);
        assert_eq!(read.verify(trace.rule).map_err(gist), direct.map_err(gist));
    });
}
