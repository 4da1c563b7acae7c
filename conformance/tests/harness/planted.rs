//! The harness's power: it finds each planted bug, with no knowledge of it, and shrinks it.

use std::collections::BTreeSet;
use std::time::Duration;

use cobbledb_conformance::{
    Begin, BuiltIn, Failure, Feature, Isolation, MergeRule, Proposition, Scenario, Step, Verdict,
    history,
};

use crate::support::assert_says;
use crate::toy::{self, Bug};

/// A fraction of what a minute gives on a slow subject.
const CASES: u64 = 1500;

/// These take hundreds of steps or more to show, and far longer to shrink than the rest together.
const BIG: [Bug; 4] = [
    Bug::TombstoneRunOverflowsStack,
    Bug::ScanStopsAt1024Entries,
    Bug::ConflictsForgottenAfter200Commits,
    Bug::OnlyFirst64KeysValidated,
];

fn find(bug: Bug, level: Isolation) -> Failure {
    let check = toy::check(toy::hello(level), &[bug]).cases(CASES);
    let shrink_time = Duration::from_secs(if BIG.contains(&bug) { 0 } else { 600 });
    let mut summary = check.shrink_time(shrink_time).run().unwrap();
    let failure = summary.failures.pop().unwrap_or_else(|| panic!("{bug:?} was not found"));
    println!("{bug:?}: case {}, {} steps", summary.tally.cases, failure.scenario().steps.len());
    failure
}

#[test]
fn the_toy_conforms_when_nothing_is_planted() {
    for &level in Isolation::ALL {
        toy::check(toy::hello(level), &[]).cases(60).run().unwrap().assert_conforms();
    }
}

#[test]
fn every_planted_bug_is_found_and_shrunk_to_a_file_that_shows_it() {
    let mut lengths = Vec::new();
    for &(bug, level) in Bug::IN_STORE {
        let failure = find(bug, level);
        let mut file = Vec::new();
        failure.scenario().write(&mut file).unwrap();
        let scenario = Scenario::read("counterexample", &file[..]).unwrap();
        let replay = |bugs: &[Bug]| toy::check(toy::hello(level), bugs).replay(&scenario).unwrap();
        assert_eq!(replay(&[bug]).map(|again| again.kind()), Some(failure.kind()), "{bug:?}");
        assert!(replay(&[]).is_none(), "{bug:?} has a counterexample that faults the right toy");
        lengths.push(scenario.steps.len());
    }
    lengths.sort_unstable();
    assert!(lengths[lengths.len() / 2] <= 12, "{lengths:?}");
}

/// The map keeps an increment that a reset did not see, which is a bug where commit order is due.
#[test]
fn every_merge_by_the_wrong_rule_is_found() {
    let (key, begin) = (b"n".to_vec(), |txn| Step::Begin(Begin::new(txn)));
    let commit = |txn| Step::Commit { txn, crash: false };
    let incr = Step::Incr { txn: 1, key: key.clone(), by: 10 };
    let reset = Step::Put { txn: 2, key: key.clone(), value: 0.into() };
    let get = Step::Get { txn: 3, key };
    let steps = vec![begin(1), begin(2), incr, reset, commit(1), commit(2), begin(3), get];
    let map = BuiltIn::Map.check(Isolation::Causal).isolation(Isolation::Serializable);
    let failure = map.replay(&Scenario::new(steps)).unwrap().expect("serializable merged freely");

    let mut txns = failure.trace().transactions.clone();
    txns.iter_mut().for_each(|txn| txn.isolation = Isolation::Causal);
    assert!(history::verify(&txns, MergeRule::ObservedReset).is_ok());
    assert!(history::verify(&txns, MergeRule::CommitOrder).is_err(), "commit order was not kept");
}

#[test]
fn a_failure_names_the_proposition_that_it_breaks() {
    use {Isolation::*, Proposition as P};
    for (bug, level, proposition) in [
        (Bug::CompactionIgnoresSnapshots, Snapshot, P::LookupEqualsValuation),
        (Bug::ReverseScanMissesOwnDeletes, Snapshot, P::OwnUpdatesAreRead),
        (Bug::AbortedUpdatesApplied, Causal, P::AbortedEffectsAreInvisible),
        (Bug::InvertedBoundsReturnRows, Snapshot, P::ScansAreOrdered),
        (Bug::BothWritersCommit, Snapshot, P::NoWriteConflict),
        (Bug::AbsentKeyIsUnprotected, Serializable, P::Serializable),
        (Bug::KeyPrefixesConflict, Snapshot, P::RefusalsAreExact),
        (Bug::LogBufferedPastCommit, Causal, P::AcknowledgedCommitsSurvive),
    ] {
        assert_eq!(find(bug, level).proposition(), Some(proposition), "{bug:?}");
    }
}

#[test]
fn a_failure_shows_the_steps_the_value_read_and_the_value_due() {
    let text = find(Bug::CacheSurvivesDelete, Isolation::Snapshot).to_string();
    let parts = ["T1 begin", "delete \"a\"", "✗", "read    \"v1\"", "due     nothing", "breaks  "];
    assert_says(&text, &parts);
}

#[test]
#[should_panic(expected = "T1 begin")]
fn a_failed_assertion_prints_the_steps() {
    let check = toy::check(toy::hello(Isolation::Snapshot), &[Bug::BothWritersCommit]);
    check.without("bulk").run().unwrap().assert_conforms();
}

#[test]
fn a_lone_refusal_is_a_violation_without_exact_conflicts_too() {
    let mut hello = toy::hello(Isolation::Snapshot);
    hello.features.remove(&Feature::ExactConflicts);
    let lone = toy::check(hello.clone(), &[Bug::LoneWriterRefusedAfterReopen]).run().unwrap();
    assert_eq!(lone.failures[0].proposition(), Some(Proposition::NoRefusalWithoutOverlap));
    toy::check(hello, &[Bug::KeyPrefixesConflict]).cases(60).run().unwrap().assert_conforms();
}

#[test]
fn a_subject_is_held_to_the_level_asked_for() {
    let check = |claimed, held| toy::check(toy::hello(claimed), &[]).isolation(held).cases(60);
    let skew = check(Isolation::Snapshot, Isolation::Serializable).run().unwrap();
    assert_eq!(skew.failures[0].proposition(), Some(Proposition::Serializable));
    assert_eq!(skew.failures[0].scenario().steps.len(), 8);
    check(Isolation::Serializable, Isolation::Causal).run().unwrap().assert_conforms();
}

#[test]
fn keeping_going_reports_each_kind_once() {
    let bugs = [Bug::BothWritersCommit, Bug::InvertedBoundsReturnRows, Bug::LogBufferedPastCommit];
    let check = toy::check(toy::hello(Isolation::Snapshot), &bugs).without("bulk").cases(150);
    let failures = check.keep_going(true).run().unwrap().failures;
    let kinds: BTreeSet<_> = failures.iter().map(Failure::kind).collect();
    assert!(kinds.is_superset(&["write_conflict", "disordered_scan", "wrong_read"].into()));
    assert_eq!(failures.iter().filter(|f| f.kind() == "write_conflict").count(), 1);
}

#[test]
fn keeping_going_looks_past_a_bug_to_another_that_fails_in_the_same_way() {
    let bugs = [Bug::FilterMissesLongKeys, Bug::FilterMissesKeysEndingInZero];
    let check = toy::check(toy::hello(Isolation::Snapshot), &bugs).without("bulk,persistent");
    let summary = check.cases(400).keep_going(true).run().unwrap();
    let [first, second] = &summary.failures[..] else { panic!("{summary}") };
    assert_says(
        &second.to_string(),
        &[&format!("Found with --without {}", first.without().unwrap())],
    );
    assert_eq!(second.without(), Some("bulk,long_keys,odd_keys,persistent"));
    assert_eq!(summary.tally.cases, 400);
}

#[test]
fn a_failure_names_what_to_leave_out_to_look_past_it() {
    for (bug, without) in [
        (Bug::InvertedBoundsReturnRows, Some("bulk,inverted_scans")),
        (Bug::ReverseScanMissesOwnDeletes, Some("bulk,reverse_scan")),
        (Bug::CompactionIgnoresSnapshots, Some("bulk,compact")),
        (Bug::EmptyValueReplayedAsDelete, Some("bulk,empty_values")),
        (Bug::KeyPrefixesConflict, Some("bulk,exact_conflicts")),
        (Bug::BothWritersCommit, None),
    ] {
        let check = toy::check(toy::hello(Isolation::Snapshot), &[bug]).without("bulk").cases(100);
        let failure = check.run().unwrap().failures.remove(0);
        assert_eq!(failure.without(), without, "{failure}");
        if let Some(without) = without {
            assert_says(&failure.to_string(), &[&format!("--without {without}")]);
            check.without(without).run().unwrap().assert_conforms();
        }
    }
}

#[test]
fn leaving_a_kind_out_hides_the_bug_that_needs_it() {
    for (bug, kind) in [
        (Bug::InvertedBoundsReturnRows, "inverted_scans"),
        (Bug::EndBoundIncluded, "scan"),
        (Bug::LogBufferedPastCommit, "crash"),
        (Bug::AbortedUpdatesApplied, "abort"),
        (Bug::EmptyValueReplayedAsDelete, "empty_values"),
        (Bug::KeyPrefixesConflict, "exact_conflicts"),
    ] {
        let check = toy::check(toy::hello(Isolation::Snapshot), &[bug]).without("bulk").cases(100);
        assert_eq!(check.run().unwrap().verdict(), Verdict::Violation, "{bug:?}");
        check.without(kind).run().unwrap().assert_conforms();
    }
}

#[test]
fn the_counterexample_does_not_depend_on_how_many_jobs_ran() {
    let steps = |jobs| -> Vec<Step> {
        let check = toy::check(toy::hello(Isolation::Snapshot), &[Bug::OlderTableStaysInL0]);
        check.jobs(jobs).run().unwrap().failures[0].scenario().steps.clone()
    };
    assert_eq!(steps(1), steps(4));
}
