//! Graphs, transactions, and the values due to reads.

use cobbledb_spec::Isolation::{Causal, Serializable};
use cobbledb_spec::propositions::visibility_is_a_strict_partial_order;
use cobbledb_spec::{Dag, Effect, Isolation, KeyRange, MergeRule, Timestamp, Trace};

use super::build::*;

pub(crate) fn graph(nodes: usize, edges: &[(usize, usize)]) -> Dag {
    Dag::new(&Vec::from_iter(0..nodes), |&a, &b| edges.contains(&(a, b)))
}

#[test]
fn a_path_follows_one_or_more_edges_forward() {
    let diamond = graph(6, &[(0, 1), (0, 2), (1, 3), (2, 3), (3, 4)]);
    assert!(diamond.has_path(0, 1) && diamond.has_path(0, 4));
    assert!(!diamond.has_path(4, 0) && !diamond.has_path(1, 2) && !diamond.has_path(0, 0));
    assert!(!diamond.has_path(0, 5));
    assert_eq!(diamond.cycle(), None);
}

#[test]
fn the_cycle_given_is_a_shortest_one() {
    let three = [(0, 1), (1, 2), (2, 0), (2, 3)];
    assert_eq!(graph(4, &three).cycle(), Some(vec![0, 1, 2]));
    assert_eq!(graph(4, &[&three[..], &[(3, 2)]].concat()).cycle(), Some(vec![2, 3]));
}

#[test]
fn the_trace_has_an_edge_from_each_commit_to_each_snapshot_above_it() {
    let txns = [committed(1, 1, &[]), committed(1, 2, &[]), aborted(2, &[]), reader(3, &[])];
    assert_eq!(Vec::from_iter(trace(txns).dag().edges()), [(0, 2), (0, 3), (1, 3)]);
}

#[test]
fn visibility_is_a_strict_partial_order_exhaustively_on_five_commits() {
    for txns in sequences(5, |ct| (1..=ct).map(|st| committed(st, ct, &[])).collect()) {
        assert!(visibility_is_a_strict_partial_order(&trace(txns).dag()));
    }
}

#[test]
fn a_transactions_updates_of_a_key_apply_into_one() {
    let txn =
        committed(1, 2, &[incr("x", 1), put("y", 7), get("z", None), put("x", 5), incr("x", 2)]);
    assert_eq!(txn.effect(b"x"), Some(Effect::assign(7)));
    assert_eq!(txn.effect_before(3, b"x"), Some(Effect::Incr(1)));
    assert_eq!(txn.effect(b"z"), None);
    assert_eq!(Vec::from_iter(txn.updated_keys()), [b"x", b"y"]);
}

#[test]
fn only_commits_leave_versions() {
    let trace = trace([
        committed(1, 2, &[incr("x", 1), incr("x", 2)]),
        committed(3, 3, &[put("y", 1)]),
        aborted(3, &[put("x", 9), put("z", 9)]),
    ]);
    assert_eq!(trace.versions(b"x"), [add(1, 2, 3)]);
    assert_eq!(Vec::from_iter(trace.keys()), [b"x", b"y", b"z"]);
}

#[test]
fn a_read_is_due_its_snapshot_and_then_its_own_earlier_updates() {
    let trace = trace([committed(1, 1, &[put("x", 10)]), committed(2, 2, &[put("x", 20)])]);
    let txn = aborted(2, &[incr("x", 1), delete("x")]);
    let due = [0, 1, 2].map(|step| trace.value_due(&txn, step, b"x"));
    assert_eq!(due, [Some(10.into()), Some(11.into()), None]);
}

#[test]
fn a_scan_is_due_the_present_keys_of_its_range_with_its_own_updates() {
    let trace = trace([committed(1, 1, &[put("a", 1), put("c", 3), put("d", 4), put("e", 5)])]);
    let txn = aborted(2, &[put("b", 2), delete("c"), put("bb", 9)]);
    let due = trace.entries_due(&txn, 2, &range("b", "e"));
    assert_eq!(due, [("b".into(), 2.into()), ("d".into(), 4.into())]);
    assert_eq!(trace.entries_due(&txn, 2, &range("e", "b")), []);
    assert_eq!(trace.entries_due(&txn, 0, &KeyRange::default()).len(), 4);
}

fn blind_reset(isolation: Isolation) -> Trace {
    all_at(isolation, [committed(1, 1, &[incr("x", 10)]), committed(1, 2, &[put("x", 0)])])
}

#[test]
fn one_snapshot_reads_the_same_at_every_level() {
    for &level in Isolation::ALL {
        let txn = at(level, reader(3, &[]));
        assert_eq!(blind_reset(Causal).value_due(&txn, 0, b"x"), Some(10.into()), "{level}");
    }
}

#[test]
fn serializable_commits_apply_in_commit_order_under_either_rule() {
    assert_eq!(blind_reset(Serializable).value_at(b"x", Timestamp(3)), Some(0.into()));
}

#[test]
fn a_trace_is_valued_by_its_own_rule() {
    let trace = Trace::new(blind_reset(Causal).transactions, MergeRule::CommitOrder);
    assert_eq!(trace.contributors(b"x", Timestamp(3)), [set(1, 2, 0)]);
}
