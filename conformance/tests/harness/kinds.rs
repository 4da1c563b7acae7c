//! Other kinds of store, and their steps: right ones conform, and wrong ones are caught.

use std::time::Instant;

use cobbledb::store::Map;
use cobbledb::txn::{Coordinator, Manager};
use cobbledb_conformance::{
    Begin, Check, Error, Feature, Hello, Isolation, Reads, Scenario, Subject, SubjectError,
    SubjectResult, Transactions, Value, Verdict,
};
use cobbledb_spec::Effect;

use crate::support::{assert_says, reached};
use crate::toy::{Bug, front};

fn locking() -> Hello {
    front::hello(Isolation::Serializable).reads(Reads::Latest)
}

/// More than the tests take by default, for a longer hunt for false alarms.
fn cases(usual: u64) -> u64 {
    std::env::var("COBBLESPEC_CASES").map_or(usual, |count| count.parse().unwrap())
}

#[test]
fn a_right_store_of_each_kind_conforms() {
    let plain = || front::hello(Isolation::Serializable);
    let others = [
        locking(),
        plain().transactions(Transactions::ReadOnly),
        plain().transactions(Transactions::None),
        plain().with([Feature::SingleWriter]),
    ];
    let levels = Isolation::CHECKED.iter().map(|&level| front::hello(level));
    for (seed, hello) in (0..).zip(levels.chain(others)) {
        let check = front::check(hello, None).without("bulk").without("large_values");
        check.seed(seed).cases(cases(50)).run().unwrap().assert_conforms();
    }
}

#[test]
fn cases_work_toward_the_bugs_of_each_step() {
    let check = front::check(front::hello(Isolation::Snapshot), None).without("bulk");
    let tally = check.cases(80).run().unwrap().tally;
    for situation in [
        "move_after_maintenance",
        "prefix_ending_in_0xff",
        "range_delete_under_a_snapshot",
        "dropped_space",
    ] {
        assert!(reached(&tally, situation) > 0, "{situation}");
    }
}

#[test]
fn every_bug_in_such_a_step_is_found_and_shrunk_to_a_file_that_shows_it() {
    let mut lengths = Vec::new();
    for &(bug, level) in Bug::IN_FRONT {
        let hello = if bug == Bug::ReadLocksAreNotHeld { locking() } else { front::hello(level) };
        let (start, seed) = (Instant::now(), cases(0));
        let check = front::check(hello.clone(), Some(bug)).without("bulk").seed(seed).cases(1500);
        let mut summary = check.run().unwrap();
        let mut failure = summary.failures.pop().unwrap_or_else(|| panic!("{bug:?} was not found"));
        let dir = tempfile::tempdir().unwrap();
        let scenario = Scenario::open(failure.save(dir.path(), 1).unwrap()).unwrap();
        let (case, steps) = (summary.tally.cases, scenario.steps.len());
        println!("{bug:?}: case {case}, {steps} steps, {:.1?}", start.elapsed());
        let replay = |bug| front::check(hello.clone(), bug).replay(&scenario).unwrap();
        assert_eq!(replay(Some(bug)).map(|again| again.kind()), Some(failure.kind()), "{bug:?}");
        assert!(replay(None).is_none(), "{bug:?} has a counterexample that faults the right toy");
        if bug == Bug::SkippedUpdateIsNoRead && failure.kind() == "wrong_read" {
            assert_says(&failure.to_string(), &["changed nothing"]);
        }
        lengths.push(steps);
    }
    lengths.sort_unstable();
    assert!(lengths[lengths.len() / 2] <= 12, "{lengths:?}");
}

#[test]
fn read_committed_is_no_higher_level() {
    for level in [Isolation::Snapshot, Isolation::Serializable] {
        let check = front::check(front::hello(Isolation::ReadCommitted), None).without("bulk");
        assert_eq!(check.isolation(level).run().unwrap().verdict(), Verdict::Violation);
    }
}

#[test]
fn a_hello_that_makes_no_store_is_an_error() {
    let bare = || Hello::new("odd", Isolation::Snapshot);
    for (hello, why) in [
        (bare().reads(Reads::Latest), "see a snapshot"),
        (bare().transactions(Transactions::None), "needs `single_steps`"),
        (bare().transactions(Transactions::ReadOnly), "or `batch`"),
    ] {
        let Err(Error::Usage(cause)) = front::check(hello, None).run() else { panic!("{why}") };
        assert_says(&cause, &[why]);
    }
}

/// CobbleDB's map, behind an adapter that leaves out some of the updates that change nothing.
struct Thrifty(Manager<Map>, Isolation, fastrand::Rng);

impl Thrifty {
    fn update(&mut self, txn: &mut Coordinator<Map>, key: &[u8], effect: Effect) -> SubjectResult {
        let old = txn.read(key)?;
        let skips = effect.applied_to(old.clone()) == old && self.2.bool();
        Ok(if skips { Ok(()) } else { txn.update(key, effect) }?)
    }
}

impl Subject for Thrifty {
    type Txn = Coordinator<Map>;

    fn begin(&mut self, begin: Begin) -> SubjectResult<Self::Txn> {
        Ok(self.0.begin(begin.isolation.unwrap_or(self.1))?)
    }

    fn get(&mut self, txn: &mut Self::Txn, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(txn.read(key)?)
    }

    fn put(&mut self, txn: &mut Self::Txn, key: &[u8], value: &Value) -> SubjectResult {
        self.update(txn, key, Effect::assign(value.clone()))
    }

    fn delete(&mut self, txn: &mut Self::Txn, key: &[u8]) -> SubjectResult {
        self.update(txn, key, Effect::DELETE)
    }

    fn incr(&mut self, txn: &mut Self::Txn, key: &[u8], by: i64) -> SubjectResult {
        self.update(txn, key, Effect::Incr(by))
    }

    fn commit(&mut self, txn: Self::Txn) -> SubjectResult {
        txn.commit().map(drop).map_err(|_| SubjectError::Conflict)
    }
}

#[test]
fn updates_that_change_nothing_may_be_left_out_unless_conflicts_are_exact() {
    use Feature::*;
    let check = |level, features: &[Feature]| {
        let hello =
            Hello::new("thrifty", level).with([Delete, Incr]).with(features.iter().copied());
        let open = move |_: &_, seed| {
            Ok(Thrifty(Manager::new(Map::new()), level, fastrand::Rng::with_seed(seed)))
        };
        Check::new(hello, open).without("bulk").without("large_values").jobs(1)
    };
    for &level in Isolation::ALL {
        for features in [&[][..], &[MixedIsolation]] {
            check(level, features).cases(cases(60)).run().unwrap().assert_conforms();
        }
    }
    for level in [Isolation::Causal, Isolation::Snapshot] {
        assert_eq!(check(level, &[ExactConflicts]).run().unwrap().verdict(), Verdict::Violation);
    }
}
