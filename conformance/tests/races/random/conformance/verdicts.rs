//! What the judge demands of a race, beyond right reads, can fail too.

use cobbledb_conformance::race::{End, Entry};
use cobbledb_spec::{
    Effect,
    Isolation::{self, Causal, Serializable, Snapshot},
    Op, Outcome, Timestamp, Transaction, Value,
};

use crate::common::{Verdict, history::History};

/// Adds one to `key`. It commits at `ct` or is refused, and takes the tenth tick of its `id`.
fn writer(id: u64, isolation: Isolation, key: &str, st: u64, ct: Option<u64>) -> Entry {
    let (end, outcome) = match ct {
        Some(ct) => (End::Committed, Outcome::Committed(Some(Timestamp(ct)))),
        None => (End::Refused, Outcome::Aborted),
    };
    let ops = vec![Op::Update(key.into(), Effect::Incr(1))];
    let txn = Transaction::new(id, isolation, Timestamp(st), ops, outcome);
    Entry { txn, end, due: Timestamp(st), asked: 10 * id, ended: 10 * id + 1 }
}

fn history(entries: impl Into<Vec<Entry>>) -> History {
    History { entries: entries.into(), ..History::default() }
}

/// The name of the broken proposition, or nothing.
fn broken<T>(verdict: Verdict<T>) -> String {
    verdict.err().unwrap_or_default().split(':').next().unwrap().to_owned()
}

#[test]
fn a_refusal_needs_a_rival_that_asked_in_time() {
    let verdict =
        |rival, isolation| broken(history([rival, writer(2, isolation, "x", 1, None)]).judge());
    assert_eq!(verdict(writer(1, Causal, "x", 1, Some(1)), Snapshot), "");
    assert_eq!(verdict(writer(1, Causal, "x", 1, Some(1)), Causal), "refusals_are_exact");
    assert_eq!(verdict(writer(1, Causal, "y", 1, Some(1)), Snapshot), "refusals_are_exact");
    assert_eq!(verdict(writer(1, Causal, "x", 0, Some(0)), Snapshot), "no_refusal_without_overlap");
    assert_eq!(verdict(writer(3, Causal, "x", 1, Some(1)), Snapshot), "refusals_are_exact");
}

#[test]
fn a_missed_refusal_is_found_where_levels_are_mixed() {
    let entries = [writer(1, Causal, "x", 1, Some(1)), writer(2, Serializable, "x", 1, Some(2))];
    assert_eq!(broken(history(entries).judge()), "serializable");
}

#[test]
fn a_snapshot_must_hold_what_any_client_was_told_of() {
    let late = Entry { due: Timestamp(2), ..writer(2, Causal, "x", 1, Some(2)) };
    let verdict = history([writer(1, Causal, "x", 1, Some(1)), late]).judge();
    assert_eq!(broken(verdict), "client_sees_own_commits");
}

#[test]
fn survivors_are_a_prefix_with_all_that_is_owed() {
    let history = history([writer(1, Causal, "x", 1, Some(1)), writer(2, Causal, "y", 2, Some(2))]);
    let verdict = |keys: &[&str], owed| {
        let contents = Vec::from_iter(keys.iter().map(|&key| (key.into(), Value::Counter(1))));
        broken(history.judge_recovery(&contents, Timestamp(owed)))
    };
    assert_eq!(verdict(&["x", "y"], 2), "");
    assert_eq!(verdict(&["x"], 2), "");
    assert_eq!(verdict(&["x"], 3), "acknowledged_commits_survive");
    assert_eq!(verdict(&["y"], 0), "survivors_are_a_prefix");
}
