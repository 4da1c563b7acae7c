//! The commit queue: leading, spinning, sleeping, failing and closing. A lost wake-up is a deadlock,
//! which loom reports.

use cobbledb::{Isolation::Causal, store::Effect::Incr};
use cobbledb_conformance::sim::Fault;

use crate::{
    common::script::{Action, apply, get, transact},
    exhaustive::search::{Bound, Loom, RelaxedLoom, check},
    exhaustive::{scenario::Scenario, stores::Kind},
};

const WAYS_TO_WAIT: &[&str] = &["group commit", "spin, then sleep", "spin without sleep"];

fn three_committers() -> Scenario {
    Scenario::new([1, 2, 4].map(|amount| vec![apply("x", Incr(amount))]))
}

/// The first client's second commit can carry the other's, or be carried by it.
fn two_committers_who_read_back() -> Scenario {
    let read = || transact(Causal, [get("x")]);
    Scenario::new([
        vec![apply("x", Incr(1)), apply("x", Incr(2))],
        vec![apply("x", Incr(4)), read()],
    ])
}

#[test]
fn three_committers_are_all_written_and_woken() {
    let scenario = three_committers();
    check(Bound::preemptions(3), move || scenario.on::<Loom>(Kind::Map)).expect(WAYS_TO_WAIT);
}

#[test]
fn a_commit_that_another_wrote_is_visible_when_it_returns() {
    let scenario = two_committers_who_read_back();
    check(Bound::preemptions(4), move || scenario.on::<Loom>(Kind::Map)).expect(WAYS_TO_WAIT);
}

/// After a round in which two commits were under way, the next leader waits for a second one.
#[test]
fn a_leader_that_syncs_waits_for_company_and_goes_on_without() {
    for (scenario, preemptions) in [(two_committers_who_read_back(), 4), (three_committers(), 3)] {
        let scenario = Scenario { is_paced: true, ..scenario };
        check(Bound::preemptions(preemptions), move || scenario.on::<Loom>(Kind::WalMemtable))
            .expect(&["leader waited for company", "group commit"]);
    }
}

/// Locks order all that the queue publishes, so its atomics carry nothing but their own value.
#[test]
fn the_queue_does_not_rest_on_the_ordering_of_its_atomics() {
    let scenario = two_committers_who_read_back();
    check(Bound::preemptions(4), move || scenario.on::<RelaxedLoom>(Kind::Map))
        .expect(WAYS_TO_WAIT);
}

#[test]
fn a_failed_write_answers_every_committer_and_loses_nothing_acknowledged() {
    // Each group is a write and a sync.
    for fault in [(0, Fault::Fail), (3, Fault::PowerLoss)] {
        let mut scenario = Scenario { fault: Some(fault), ..three_committers() };
        scenario.after.push(Action::Close);
        check(Bound::preemptions(2), move || scenario.on::<Loom>(Kind::WalMemtable))
            .expect(&["unknown outcome", "commit after a failure"]);
    }
}

#[test]
fn close_waits_for_the_commits_under_way_and_refuses_the_rest() {
    let clients = [vec![Action::Close], vec![apply("x", Incr(1))], vec![apply("x", Incr(2))]];
    let scenario = Scenario::new(clients);
    check(Bound::preemptions(3), move || scenario.on::<Loom>(Kind::WalMemtable))
        .expect(&["commit cut off by close", "spin, then sleep"]);
}
