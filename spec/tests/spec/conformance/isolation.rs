//! The commit rules and the dependency graph, and that the one upholds the other.

use cobbledb_spec::Isolation::{Serializable, Snapshot};
use cobbledb_spec::propositions::{no_write_conflict, serializable};
use cobbledb_spec::{Isolation, Op, Outcome, Timestamp, Trace, Transaction};

use super::build::*;

/// The levels that refuse these steps, on a snapshot at `st`, after `x` was deleted at 5.
fn refusing(st: u64, ops: &[Op]) -> Vec<Isolation> {
    let before = trace([committed(5, 5, &[delete("x")]), aborted(5, &[put("y", 1)])]);
    let refuses = |&level: &Isolation| before.refuses(&at(level, aborted(st, ops)));
    Isolation::ALL.iter().copied().filter(refuses).collect()
}

#[test]
fn an_update_of_a_key_updated_since_the_snapshot_is_refused_above_causal() {
    for update in [put("x", 1), incr("x", 0), delete("x")] {
        assert_eq!(refusing(5, std::slice::from_ref(&update)), [Snapshot, Serializable]);
        assert_eq!(refusing(6, &[update]), []);
    }
}

#[test]
fn a_stale_read_or_scan_is_refused_only_at_serializable() {
    assert_eq!(refusing(5, &[get("x", None), put("y", 1)]), [Serializable]);
    assert_eq!(refusing(5, &[scan("x", "y", &[]), put("y", 1)]), [Serializable]);
    assert_eq!(refusing(5, &[get("w", None), scan("a", "x", &[]), put("y", 1)]), []);
}

#[test]
fn a_transaction_without_updates_is_never_refused() {
    assert_eq!(refusing(5, &[get("x", None)]), []);
}

fn edges(txns: impl IntoIterator<Item = Transaction>) -> Vec<(usize, usize)> {
    all_at(Serializable, txns).dependencies().edges().collect()
}

#[test]
fn a_read_depends_on_the_updates_that_fed_it() {
    let txns = [
        committed(1, 1, &[put("x", 1)]),
        committed(2, 2, &[put("x", 2)]),
        committed(3, 3, &[incr("x", 1)]),
        committed(4, 4, &[put("y", 1)]),
        reader(5, &[get("x", 3)]),
    ];
    assert_eq!(edges(txns), [(0, 1), (0, 2), (1, 2), (1, 4), (2, 4)]);
}

#[test]
fn a_read_or_scan_precedes_each_update_that_it_did_not_see() {
    let writer = || committed(1, 1, &[delete("x")]);
    assert_eq!(edges([writer(), reader(1, &[get("x", None)])]), [(1, 0)]);
    assert_eq!(edges([writer(), reader(1, &[scan("a", "z", &[])])]), [(1, 0)]);
    assert_eq!(edges([writer(), reader(1, &[scan("a", "x", &[])])]), []);
}

#[test]
fn updates_of_a_key_are_ordered_unless_both_are_increments() {
    let pair = |first, second| edges([committed(1, 2, &[second]), committed(1, 1, &[first])]);
    assert_eq!(pair(put("x", 1), incr("x", 1)), [(1, 0)]);
    assert_eq!(pair(incr("x", 1), delete("x")), [(1, 0)]);
    assert_eq!(pair(incr("x", 1), incr("x", 1)), []);
    assert_eq!(pair(put("x", 1), put("y", 1)), []);
}

#[test]
fn a_read_of_ones_own_assignment_gives_no_edge_but_of_ones_own_increment_does() {
    let after = |ops: &[Op]| edges([committed(1, 1, &[put("x", 1)]), committed(1, 2, ops)]);
    assert_eq!(after(&[put("x", 2), get("x", 2), scan("a", "z", &[("x", 2)])]), [(0, 1)]);
    assert_eq!(after(&[get("x", None), put("x", 2)]), [(0, 1), (1, 0)]);
    assert_eq!(after(&[incr("x", 2), get("x", 2)]), [(0, 1), (1, 0)]);
}

#[test]
fn aborted_transactions_have_no_dependencies() {
    let both = [get("x", None), put("x", 1)];
    assert_eq!(edges([aborted(1, &both), committed(1, 1, &both), aborted(2, &both)]), []);
}

/// Every trace of three transactions, each one of a few small programs over two keys.
fn small_traces() -> Vec<Vec<Transaction>> {
    sequences(3, |ct| {
        let digit = 10_i64.pow(ct as u32);
        let programs = [
            vec![put("x", digit)],
            vec![incr("x", digit)],
            vec![get("x", None), incr("x", digit)],
            vec![get("x", None), put("y", digit)],
            vec![get("y", None), incr("x", digit)],
            vec![put("x", digit), scan("a", "z", &[])],
            vec![scan("a", "z", &[])],
        ];
        (1..=ct).flat_map(|st| programs.iter().map(move |ops| committed(st, ct, ops))).collect()
    })
}

#[test]
fn the_commit_rules_uphold_their_levels_exhaustively_on_small_traces() {
    for txns in small_traces() {
        for level in [Snapshot, Serializable] {
            let mut trace = Trace::default();
            for mut txn in txns.iter().map(|txn| at(level, txn.clone())) {
                if trace.refuses(&txn) {
                    txn.outcome = Outcome::Aborted;
                }
                trace.transactions.push(txn);
            }
            assert!(no_write_conflict(&trace) && serializable(&trace), "{trace:?}");
        }
    }
}

/// Whether running the transactions one at a time, in `order`, gives the same reads and final values.
fn is_equivalent(trace: &Trace, order: [usize; 3]) -> bool {
    let mut serial = trace.clone();
    for (index, t) in order.into_iter().zip((1..).map(Timestamp)) {
        let txn = &mut serial.transactions[index];
        (txn.st, txn.outcome) = (t, Outcome::Committed(Some(t)));
    }
    let observed = |trace: &Trace| {
        let mut values = Vec::new();
        for key in [b"x", b"y"] {
            for txn in &trace.transactions {
                let reads = txn.ops.iter().enumerate().filter(|(_, op)| op.reads(key));
                values.extend(reads.map(|(step, _)| trace.value_due(txn, step, key)));
            }
            values.push(trace.value_at(key, Timestamp::MAX));
        }
        values
    };
    observed(&serial) == observed(trace)
}

#[test]
fn a_trace_without_a_cycle_has_a_serial_order_exhaustively_on_small_traces() {
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    let mut impossible = 0;
    for trace in small_traces().into_iter().map(|txns| all_at(Serializable, txns)) {
        let has_order = orders.iter().any(|&order| is_equivalent(&trace, order));
        assert!(has_order || !serializable(&trace), "{trace:?}");
        impossible += u32::from(!has_order);
    }
    assert!(impossible > 100, "only {impossible} traces could have shown a missing edge");
}
