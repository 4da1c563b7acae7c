//! Generated cases: the same for a seed, and valid for whatever a subject says about itself.

use arbitrary::Unstructured;
use cobbledb_conformance::{
    Begin, BuiltIn, Check, Feature, Hello, Isolation, Scenario, Step, Subject, SubjectError,
    SubjectResult, Value, Verdict,
};
use proptest::test_runner::{Config, TestRng, TestRunner};

use crate::toy;

/// A subject that takes anything. Replaying on it checks only that the scenario fits the `Hello`.
struct Refuser;

impl Subject for Refuser {
    type Txn = ();

    fn begin(&mut self, _: Begin) -> SubjectResult {
        Err(SubjectError::Conflict)
    }

    fn get(&mut self, (): &mut (), _: &[u8]) -> SubjectResult<Option<Value>> {
        unreachable!("no transaction begins")
    }

    fn put(&mut self, (): &mut (), _: &[u8], _: &Value) -> SubjectResult {
        unreachable!("no transaction begins")
    }

    fn commit(&mut self, (): ()) -> SubjectResult {
        unreachable!("no transaction begins")
    }
}

#[test]
fn the_same_seed_gives_the_same_case_and_another_seed_another() {
    let hello = BuiltIn::Levelled.hello(Isolation::Snapshot);
    for seed in 0..30 {
        assert_eq!(Scenario::generate(&hello, seed), Scenario::generate(&hello, seed));
        assert_ne!(Scenario::generate(&hello, seed).steps, Scenario::generate(&hello, 99).steps);
    }
}

#[test]
fn cases_keep_to_any_features_and_limits() {
    let mut rng = fastrand::Rng::with_seed(1);
    for seed in 0..150 {
        let mut limit = |limits: [usize; 5]| limits[rng.usize(..5)];
        let mut hello = Hello::new("picky", Isolation::Snapshot)
            .max_key_bytes(limit([1, 3, 16, 511, 1 << 30]))
            .max_value_bytes(limit([0, 1, 100, 4096, usize::MAX]))
            .max_txn_bytes(limit([2, 40, 1000, 1 << 20, usize::MAX]));
        hello.features.extend(Feature::ALL.iter().filter(|_| rng.bool()));
        let mut file = Vec::new();
        Scenario::generate(&hello, seed).write(&mut file).unwrap();
        // Reading checks the transactions, and replaying checks the features, limits and writers.
        let scenario = Scenario::read("case", &file[..]).unwrap();
        let replayed = Check::new(hello.clone(), |_, _| Ok(Refuser)).replay(&scenario);
        assert!(replayed.is_ok(), "seed {seed}, {hello:?}: {replayed:?}");
    }
}

#[test]
fn sums_stay_in_range_for_a_subject_that_does_not_wrap() {
    let mut hello = toy::hello(Isolation::Causal);
    hello.features.remove(&Feature::Wrapping);
    let check = toy::check(hello, &[toy::Bug::SumsSaturate]).without("bulk").without("compact");
    check.cases(150).run().unwrap().assert_conforms();
}

#[test]
fn a_single_writer_is_told_which_transactions_update() {
    let hello = toy::hello(Isolation::Causal).with([Feature::SingleWriter]);
    for seed in 0..40 {
        let mut writer = None;
        for step in Scenario::generate(&hello, seed).steps {
            match step {
                Step::Begin(begin) if begin.write => writer = Some(begin.txn),
                Step::Put { txn, .. } | Step::Delete { txn, .. } | Step::Incr { txn, .. } => {
                    assert_eq!(writer, Some(txn));
                }
                _ => {}
            }
        }
    }
    // With no commit rule at all, one writer at a time is serializable.
    let check = toy::check(hello, &[]).isolation(Isolation::Serializable).without("bulk");
    check.cases(60).run().unwrap().assert_conforms();
}

#[test]
fn shards_share_the_cases_out_whether_counted_from_zero_or_one() {
    let check = BuiltIn::Map.check(Isolation::Snapshot).without("bulk").cases(30);
    let whole = check.run().unwrap().tally;
    for first in [0, 1] {
        let mut merged = cobbledb_conformance::Tally::default();
        (first..first + 3).for_each(|i| merged += &check.clone().shard(i, 3).run().unwrap().tally);
        assert_eq!(merged, whole);
    }
}

#[test]
fn a_run_with_nothing_in_it_is_no_pass() {
    let summary = BuiltIn::Map.check(Isolation::Snapshot).cases(0).run().unwrap();
    assert_eq!(summary.verdict(), Verdict::Inconclusive);
}

#[test]
fn proptest_can_draw_cases_and_finds_a_bug_with_them() {
    let hello = toy::hello(Isolation::Snapshot);
    let search = |bugs: &[toy::Bug]| {
        let config = Config {
            cases: 40,
            max_shrink_iters: 50,
            failure_persistence: None,
            ..Config::default()
        };
        let rng = TestRng::deterministic_rng(config.rng_algorithm);
        let check = toy::check(hello.clone(), bugs);
        let outcome =
            TestRunner::new_with_rng(config, rng).run(&Scenario::strategy(&hello), |case| {
                proptest::prop_assert!(check.replay(&case).unwrap().is_none());
                Ok(())
            });
        outcome.is_ok()
    };
    assert!(search(&[]));
    assert!(!search(&[toy::Bug::BothWritersCommit]));
}

#[test]
fn any_bytes_from_a_fuzzer_make_a_valid_case() {
    let (store, level) = (BuiltIn::Levelled, Isolation::Causal);
    let mut rng = fastrand::Rng::with_seed(2);
    for length in (0..1000).step_by(37) {
        let random = std::iter::repeat_with(|| rng.u8(..)).take(length).collect();
        for bytes in [random, vec![0; length], vec![0xff; length]] {
            let case = Scenario::arbitrary(&store.hello(level), &mut Unstructured::new(&bytes));
            let failure = store.check(level).replay(&case.unwrap()).unwrap();
            assert!(failure.is_none(), "{}", failure.unwrap());
        }
    }
}
