//! The transaction manager, over every store.

use cobbledb::{
    Isolation::{Causal, Serializable, Snapshot},
    store::Effect,
};

use crate::{
    common::script::{Action, Start, apply, assign, get, incr, scan, transact},
    exhaustive::search::{Bound, Loom, check},
    exhaustive::{scenario::Scenario, stores::Kind},
};

/// The stores that are built of the others get one preemption fewer.
#[track_caller]
fn check_on_each_store(preemptions: usize, scenario: Scenario, situations: &[&str]) {
    for kind in Kind::ALL {
        let is_basic = matches!(kind, Kind::Map | Kind::Journal | Kind::WalMemtable);
        let bound = Bound::preemptions(preemptions - usize::from(!is_basic));
        let scenario = scenario.clone();
        println!("on {kind:?}:");
        check(bound, move || scenario.on::<Loom>(kind)).expect(situations);
    }
}

#[test]
fn a_reset_keeps_the_increment_that_it_did_not_see() {
    let mut scenario = Scenario::new([
        vec![transact(Causal, [incr("x", 10), get("x")])],
        vec![transact(Causal, [get("x"), assign("x", 0)])],
    ]);
    scenario.before = vec![apply("x", Effect::assign(50))];
    check_on_each_store(5, scenario, &["spin, then sleep"]);
}

#[test]
fn no_update_is_lost_at_snapshot() {
    let scenario = Scenario::new([
        vec![transact(Snapshot, [get("x"), assign("x", 1)])],
        vec![transact(Snapshot, [get("x"), incr("x", 2)])],
    ]);
    check_on_each_store(5, scenario, &["refusal"]);
}

#[test]
fn write_skew_is_refused_at_serializable() {
    let scenario = Scenario::new([
        vec![transact(Serializable, [get("y"), assign("x", 1)])],
        vec![transact(Serializable, [scan(), incr("y", 2)])],
    ]);
    check_on_each_store(5, scenario, &["refusal"]);
}

#[test]
fn a_reader_sees_a_commit_whole_or_not_at_all() {
    let scenario = Scenario::new([
        vec![transact(Snapshot, [assign("x", 1), incr("y", 2)])],
        vec![transact(Causal, [get("y"), scan(), get("x")])],
    ]);
    check_on_each_store(5, scenario, &[]);
}

#[test]
fn three_clients_at_three_levels_read_assign_and_increment() {
    let scenario = Scenario::new([
        vec![transact(Causal, [incr("x", 1)])],
        vec![transact(Snapshot, [assign("x", 10)])],
        vec![transact(Serializable, [get("x"), incr("y", 2)])],
    ]);
    check_on_each_store(3, scenario, &["refusal", "spin, then sleep"]);
}

/// The queue holds only the latest commits, so for the others it lets go of its lock and asks the
/// store. A conflicting commit can land just then.
#[test]
fn an_old_snapshot_meets_the_commit_that_lands_while_it_is_validated() {
    let mut scenario = Scenario::new([
        vec![Action::Transact(Snapshot, Start::Back(12), vec![get("x"), assign("x", 1)])],
        vec![apply("x", Effect::Incr(2))],
    ]);
    (scenario.before, scenario.retention) = (vec![apply("z", Effect::DELETE); 12], 16);
    check(Bound::preemptions(5), move || scenario.on::<Loom>(Kind::Map))
        .expect(&["old snapshot", "refusal"]);
}
