//! For every proposition, arguments that make it true and arguments that make it false.

use std::collections::BTreeSet;

use cobbledb_spec::Isolation::{Causal, Serializable};
use cobbledb_spec::propositions::{self, Call::*};
use cobbledb_spec::{Effect, Op, Proposition, Timestamp, Trace, Transaction, Window, apply};

use super::build::*;
use super::traces::graph;

/// Makes one test of each predicate, and the list of those tested.
macro_rules! cases {
    ($($name:ident { $(true $right:tt)+ $(false $wrong:tt)+ })*) => {
        mod tells_true_from_false {
            use super::*;
            $(
                #[test]
                fn $name() {
                    $(assert!(propositions::$name $right, "true of {}", stringify!($right));)+
                    $(assert!(!propositions::$name $wrong, "false of {}", stringify!($wrong));)+
                }
            )*
        }
        const TESTED: &[&str] = &[$(stringify!($name)),*];
    };
}

#[test]
fn every_proposition_has_a_case_in_which_it_is_false() {
    assert_eq!(Vec::from_iter(Proposition::ALL.iter().map(|each| each.name())), TESTED);
}

#[test]
fn the_manual_lists_every_proposition_as_it_is_stated() {
    let page = manual();
    for each in Proposition::ALL {
        let row = format!("| {} | `{each}` | {} |", each.topic(), each.statement());
        assert!(page.contains(&row), "docs/semantics.md lacks the row\n{row}");
    }
}

fn saturating(a: Option<Effect>, b: Option<Effect>) -> Option<Effect> {
    match (a, b) {
        (Some(Effect::Incr(m)), Some(Effect::Incr(n))) => Some(Effect::Incr(m.saturating_add(n))),
        (a, b) => apply(a, b),
    }
}

fn extremes() -> [Option<Effect>; 3] {
    [i64::MAX, 1, -1].map(|by| Some(Effect::Incr(by)))
}

const ONE: Option<Effect> = Some(Effect::Incr(1));

fn t(timestamp: u64) -> Timestamp {
    Timestamp(timestamp)
}

fn ts<const N: usize>(timestamps: [u64; N]) -> [Timestamp; N] {
    timestamps.map(Timestamp)
}

fn w(low: u64, high: u64) -> Window {
    Window::new(low, high)
}

/// `x` and `y` are 1 from the start, and one commit at 5 makes both 2. Then comes `txn`.
fn after_pair(txn: Transaction) -> Trace {
    let both = |value| [put("x", value), put("y", value)];
    trace([committed(0, 0, &both(1)), committed(5, 5, &both(2)), txn])
}

/// `x` is 1, an aborted transaction adds 10, and another runs `ops`.
fn after_abort(ops: &[Op]) -> Trace {
    trace([committed(0, 0, &[put("x", 1)]), aborted(1, &[incr("x", 10)]), aborted(1, ops)])
}

fn write_skew() -> [Transaction; 2] {
    [
        committed(1, 1, &[get("x", None), put("y", 1)]),
        committed(1, 2, &[get("y", None), put("x", 1)]),
    ]
}

fn write_skew_and(third: Transaction) -> Trace {
    trace(write_skew().map(|txn| at(Serializable, txn)).into_iter().chain([third]))
}

fn adds(st: u64, ct: u64, key: &str) -> Transaction {
    committed(st, ct, &[incr(key, 1)])
}

cases! {
    apply_is_associative {
        true (apply, extremes())
        false (saturating, extremes())
    }
    bottom_is_identity {
        true (apply, ONE)
        false (|a, _| a, ONE)
        false (|_, b| b, ONE)
    }
    assignment_masks {
        true (apply, ONE, Effect::DELETE)
        true (apply, ONE, Effect::Incr(1))
        false (|a, b| apply(b, a), ONE, Effect::DELETE)
    }
    merge_is_commutative {
        true (|a, b| a + b, &1, &2)
        false (|_, last| *last, &1, &2)
    }
    merge_is_associative {
        true (|a, b| a + b, [0, 4, 8])
        false (|a, b| (a + b) / 2, [0, 4, 8])
    }
    merge_is_idempotent {
        true (|a, b| a | b, &1)
        false (|a, b| a + b, &1)
    }

    transaction_is_well_formed {
        true (&[Begin, End])
        true (&[Begin, Update, Update, End])
        false (&[Update, End])
        false (&[Begin, Update])
        false (&[Begin, End, Update, End])
        false (&[Begin, Begin, End])
    }
    commit_timestamps_are_unique {
        true (&trace([adds(1, 1, "x"), adds(1, 2, "y"), reader(1, &[]), reader(1, &[])]))
        false (&trace([adds(1, 2, "x"), adds(1, 1, "x"), adds(2, 2, "y")]))
    }
    snapshot_precedes_commit {
        true (t(2), t(2))
        false (t(3), t(2))
    }
    no_inversion {
        true (t(2), ts([1, 2]))
        false (t(2), ts([1, 3]))
    }
    visibility_is_a_strict_partial_order {
        true (&graph(3, &[(0, 1), (1, 2), (0, 2)]))
        false (&graph(3, &[(0, 1), (1, 2)]))
        false (&trace([adds(2, 1, "x")]).dag())
    }

    lookup_equals_valuation {
        true (&after_pair(reader(5, &[get("x", 1), get("z", None), scan("x", "y", &[("x", 1)])])))
        true (&after_pair(reader(6, &[scan("a", "z", &[("x", 2), ("y", 2)])])))
        false (&after_pair(reader(5, &[get("x", 2)])))
        false (&after_pair(aborted(6, &[get("x", 1)])))
        false (&after_pair(reader(6, &[scan("a", "z", &[("x", 2)])])))
        false (&after_pair(reader(6, &[scan("a", "y", &[("b", 1), ("x", 2)])])))
    }
    own_updates_are_read {
        true (&after_pair(aborted(6, &[incr("x", 1), get("x", 3)])))
        true (&after_pair(aborted(6, &[get("x", 99), incr("x", 1)])))
        false (&after_pair(aborted(6, &[incr("x", 1), get("x", 2)])))
        false (&after_pair(aborted(6, &[put("b", 1), scan("a", "c", &[])])))
    }
    commits_are_atomic {
        true (&after_pair(reader(6, &[get("x", 2), get("y", 2)])))
        // Wrong, but whole.
        true (&after_pair(reader(6, &[get("x", 1), get("y", 1), get("z", None)])))
        true (&after_pair(reader(5, &[get("x", 2), get("y", 2)])))
        // Wrong, but not by half of a commit.
        true (&after_pair(reader(6, &[get("x", 2), get("y", 99)])))
        true (&trace([aborted(1, &[put("x", 1), put("y", 1)]), reader(1, &[get("x", 1), get("y", None)])]))
        false (&after_pair(reader(6, &[get("x", 2), get("y", 1)])))
        false (&trace([committed(0, 0, &[put("x", 1), put("y", 1)]), reader(1, &[get("x", 1), get("y", None)])]))
        false (&after_pair(reader(5, &[get("x", 2), get("y", 1)])))
        false (&trace([reader(0, &[get("x", 1), get("y", None)]), committed(0, 0, &[put("x", 1), put("y", 1)])]))
    }
    aborted_effects_are_invisible {
        true (&after_abort(&[get("x", 1), get("y", None)]))
        // Wrong, but not through another's abort.
        true (&after_abort(&[get("x", 99)]))
        true (&after_abort(&[get("x", 7), put("x", 7)]))
        true (&after_pair(reader(5, &[get("x", 2)])))
        false (&after_abort(&[get("x", 11)]))
        false (&after_abort(&[incr("x", 100), get("x", 111)]))
        false (&trace([aborted(0, &[put("x", 1)]), reader(0, &[get("x", 1)])]))
    }
    client_sees_own_commits {
        true (&trace([by(0, adds(1, 1, "x")), by(0, reader(2, &[]))]))
        true (&trace([by(0, adds(1, 1, "x")), by(1, reader(1, &[]))]))
        true (&trace([by(0, aborted(1, &[])), by(0, reader(1, &[]))]))
        true (&trace([adds(1, 1, "x"), reader(1, &[])]))
        false (&trace([by(0, adds(1, 1, "x")), by(1, reader(2, &[])), by(0, reader(1, &[]))]))
    }
    scans_are_ordered {
        true (&range("a", "c"), &[b"a", b"b"])
        false (&range("a", "c"), &[b"b", b"a"])
        false (&range("a", "c"), &[b"a", b"a"])
        false (&range("a", "c"), &[b"a", b"c"])
    }

    no_write_conflict {
        true (&trace([adds(1, 1, "x"), adds(2, 2, "x")]))
        true (&trace(write_skew()))
        true (&trace([aborted(1, &[put("x", 1)]), adds(1, 1, "x")]))
        // Each rule looks backward, so the level of the later commit decides.
        true (&trace([adds(1, 1, "x"), at(Causal, adds(1, 2, "x"))]))
        true (&all_at(Serializable, [adds(1, 1, "x"), adds(1, 2, "x")]))
        false (&trace([at(Causal, adds(1, 1, "x")), adds(1, 2, "x")]))
        false (&trace([adds(1, 2, "x"), adds(1, 1, "x")]))
    }
    serializable {
        true (&all_at(Serializable, [committed(1, 1, &[put("x", 1)]), committed(1, 2, &[put("x", 2)])]))
        true (&write_skew_and(reader(1, &[])))
        false (&all_at(Serializable, write_skew()))
        false (&write_skew_and(aborted(1, &[])))
    }
    no_refusal_without_overlap {
        true (w(3, 6), [w(0, 1), w(5, 9)])
        false (w(3, 6), [w(0, 3), w(6, 9)])
    }
    refusals_are_exact {
        true (&trace([adds(1, 1, "x")]), &aborted(1, &[put("x", 1)]))
        false (&trace([adds(1, 1, "x")]), &aborted(1, &[put("y", 1)]))
    }

    snapshot_is_below_pending_commits {
        true (t(2), ts([2, 3]))
        false (t(3), ts([2, 3]))
    }
    durable_before_visible {
        true (t(2), ts([2, 3]))
        false (t(3), ts([2, 3]))
    }
    every_lease_ends {
        true (&ts([1, 2]).into(), &ts([1, 2]).into())
        false (&ts([1, 2]).into(), &ts([2]).into())
    }

    windows_cover_history {
        true (&[w(4, 9), w(0, 4), w(2, 5), w(20, 30)], w(1, 9))
        false (&[w(0, 4), w(5, 9)], w(1, 9))
        false (&[w(2, 9)], w(1, 9))
        false (&[w(0, 8)], w(1, 9))
    }
    update_reaches_every_ministore {
        true (&[add(1, 1, 1), add(2, 2, 1)], w(2, 3), &[add(2, 2, 1)])
        false (&[add(1, 1, 1), add(2, 2, 1)], w(1, 3), &[add(2, 2, 1)])
    }
    overlapping_ministores_agree {
        true ((w(0, 3), &[add(1, 1, 1), add(2, 2, 1)]), (w(2, 5), &[add(2, 2, 1), add(3, 3, 1)]))
        false ((w(0, 3), &[add(2, 2, 1)]), (w(2, 5), &[add(2, 2, 7)]))
        false ((w(0, 3), &[]), (w(2, 5), &[add(2, 2, 1)]))
    }
    sealed_store_never_changes {
        true ("contents", "contents")
        false ("contents", "more contents")
    }

    versions_get_older_going_down {
        true (ts([5, 3, 1]))
        false (ts([5, 1, 3]))
        false (ts([5, 3, 3]))
    }
    key_ranges_are_disjoint {
        true (&[("a", "a"), ("b", "d")])
        false (&[("a", "b"), ("b", "d")])
        false (&[("c", "d"), ("a", "b")])
        false (&[("b", "a")])
    }
    folding_keeps_valuation {
        true (&[set(1, 1, 50), add(2, 2, 10)], &[set(2, 2, 60)], ts([3]))
        false (&[set(1, 1, 50), add(2, 2, 10)], &[set(2, 2, 60)], ts([2, 3]))
        // Once the increment is folded in, a reset that never saw it takes it away.
        false (&[set(1, 1, 50), add(2, 2, 10), set(2, 3, 0)], &[set(2, 2, 60), set(2, 3, 0)], ts([4]))
    }

    acknowledged_commits_survive {
        true (&ts([1]), &ts([1, 2]))
        false (&ts([1, 2]), &ts([1]))
    }
    survivors_are_a_prefix {
        true (&ts([1, 2, 3]), &ts([1, 2]))
        false (&ts([1, 2, 3]), &ts([1, 3]))
    }
    recovery_is_idempotent {
        true (&[add(1, 1, 1)], &[add(1, 1, 1)])
        false (&[add(1, 1, 1)], &[add(1, 1, 2)])
    }
    manifest_names_only_synced_files {
        true (&BTreeSet::from([1]), &[1, 2].into())
        false (&BTreeSet::from([1, 2]), &[1].into())
    }
    timestamps_resume_above_recovered {
        true (t(3), ts([1, 2]))
        false (t(2), ts([1, 2]))
    }
    folds_rely_only_on_durable_commits {
        true (ts([1, 2]), t(3))
        false (ts([1, 2]), t(2))
    }
}
