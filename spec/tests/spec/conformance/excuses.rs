//! What the machine excuses in other kinds of store, and where each excuse ends.

use cobbledb_spec::machine::{
    self, Answer, Event, Reads, Refusals, Request, Terms, Violation, Way,
};
use cobbledb_spec::{Effect, Isolation, KeyRange, MergeRule, Op, Trace, Value};

fn at(level: Isolation) -> Terms {
    Terms { held: level, claimed: level, rule: MergeRule::CommitOrder, ..Terms::default() }
}

fn exact(level: Isolation) -> Terms {
    Terms { refusals: Refusals::OnConflict, ..at(level) }
}

fn locking() -> Terms {
    Terms { reads: Reads::Latest, ..at(Isolation::Serializable) }
}

/// Reads words such as `1 put x 5`. A value of `-` is nothing, and a last word of `conflict` or
/// `invalid` is the answer. A transaction begins at its first step, and one numbered from 10 up is a
/// single step. The only cursor is over all keys.
fn events(script: &str) -> Vec<Event> {
    let (mut events, mut begun) = (Vec::new(), Vec::new());
    for step in script.split(", ") {
        let words = Vec::from_iter(step.split(' '));
        let (txn, key) = (words[0].parse().unwrap(), |n: usize| words[n].as_bytes().to_vec());
        let value = |n: usize| words[n].parse().ok().map(Value::Counter);
        let range = || KeyRange { from: Some(key(2)), to: Some(key(3)) };
        let entry = || value(3).map(|value| (key(2), value));
        let request = match words[1] {
            "get" => Request::Op(txn, Op::Get(key(2), value(3))),
            "put" => Request::Op(txn, Op::Update(key(2), Effect::Assign(value(3)))),
            "incr" => Request::Op(txn, Op::Update(key(2), Effect::Incr(words[3].parse().unwrap()))),
            "scan" => Request::Op(txn, Op::Scan(range(), Vec::new())),
            "wipe" => Request::DeleteRange(txn, range(), vec![b"x".to_vec(), b"y".to_vec()]),
            "cursor" => Request::Cursor(txn, 1, KeyRange::default()),
            "first" => Request::Move(txn, 1, Way::First, entry()),
            "close" => Request::CloseCursor(txn, 1),
            _ => Request::Commit(txn),
        };
        if txn < 10 && !begun.contains(&txn) {
            begun.push(txn);
            events.push(Request::Begin { txn, isolation: None, snapshot_of: None }.into());
        }
        let answer = match words[words.len() - 1] {
            "conflict" => Answer::Conflict,
            "invalid" => Answer::Invalid,
            _ => Answer::Done,
        };
        events.push(Event::Call(
            if txn < 10 { request } else { Request::Single(txn, vec![request]) },
            answer,
        ));
    }
    events
}

#[track_caller]
fn allows(terms: Terms, script: &str) {
    let states = machine::run::<Trace>(terms, &events(script)).unwrap();
    states.iter().for_each(|state| assert_eq!(state.ledger().broken(), None));
}

/// The last step must be the first that is wrong.
#[track_caller]
fn forbids(terms: Terms, script: &str) -> Violation {
    let events = events(script);
    let (index, violation) = machine::run::<Trace>(terms, &events).unwrap_err();
    assert_eq!(index + 1, events.len(), "{violation:?}");
    violation
}

#[test]
fn an_update_that_changes_nothing_need_not_conflict_but_must_then_be_no_update() {
    let level = Isolation::Snapshot;
    for unchanged in ["1 put x 1", "1 incr x 0", "1 put x 7, 1 put x 1", "1 incr x 3, 1 incr x -3"]
    {
        let race = format!("10 put x 1, {unchanged}, 11 put x 2, 1 commit");
        allows(at(level), &format!("{race}, 12 get x 2"));
        allows(at(level), &format!("{race} conflict"));
        forbids(at(level), &format!("{race}, 12 get x 1"));
        forbids(exact(level), &race);
    }
    forbids(at(level), "10 put x 1, 1 put x 2, 11 put x 2, 1 commit");
    allows(at(level), "1 put x -, 2 put x 5, 1 commit, 2 commit, 10 get x 5");
}

#[test]
fn where_both_may_commit_either_value_may_stay_but_only_one() {
    let race = "1 put x -, 10 put x 5, 1 commit";
    for level in [Isolation::Causal, Isolation::Serializable, Isolation::ReadCommitted] {
        allows(at(level), &format!("{race}, 11 get x 5, 12 get x 5"));
        allows(at(level), &format!("{race}, 11 get x -, 12 get x -"));
        forbids(at(level), &format!("{race}, 11 get x 5, 12 get x -"));
    }
    forbids(exact(Isolation::Causal), &format!("{race}, 11 get x 5"));
}

#[test]
fn a_delete_that_is_left_out_leaves_the_increment_after_it() {
    let race = "1 put x -, 1 incr x 3, 10 put x 10, 1 commit";
    allows(at(Isolation::Causal), &format!("{race}, 11 get x 3"));
    allows(at(Isolation::Causal), &format!("{race}, 11 get x 13"));
    forbids(at(Isolation::Causal), &format!("{race}, 11 get x 10"));
}

#[test]
fn an_assignment_that_is_left_out_is_a_read() {
    // 2 precedes 1, which therefore cannot have read `x` as absent.
    let skew = "1 put x -, 1 put y 1, 2 get y -, 2 put x 2, 2 commit, 1 commit";
    allows(at(Isolation::Serializable), &format!("{skew}, 10 get x -"));
    forbids(at(Isolation::Serializable), &format!("{skew}, 10 get x 2"));
}

#[test]
fn a_range_delete_need_not_take_a_key_that_it_could_not_see() {
    let race = "10 put x 1, 1 wipe a z, 11 put y 2, 1 commit";
    allows(at(Isolation::Snapshot), &format!("{race}, 12 get x -, 13 get y 2"));
    forbids(at(Isolation::Snapshot), &format!("{race}, 12 get x 1"));
    forbids(exact(Isolation::Snapshot), race);
    forbids(at(Isolation::Snapshot), "10 put x 1, 1 wipe a z, 11 put x 2, 1 commit");
}

#[test]
fn only_bounds_that_hold_no_key_may_be_turned_down() {
    let terms = at(Isolation::Snapshot);
    allows(terms, "1 put x 1, 1 scan z a invalid, 1 wipe a a invalid, 1 commit, 10 get x 1");
    assert_eq!(forbids(terms, "1 scan a z invalid"), Violation::Failed);
    assert_eq!(forbids(terms, "1 get x - invalid"), Violation::Failed);
}

#[test]
fn latest_reads_see_each_commit_and_nothing_else() {
    let terms = at(Isolation::ReadCommitted);
    allows(terms, "1 get x -, 10 put x 1, 1 get x 1, 1 incr x 1, 11 put x 5, 1 get x 6, 1 commit");
    forbids(terms, "1 get x -, 10 put x 1, 1 get x -");
    forbids(terms, "2 put x 1, 1 get x 1");
    // A delete of nothing may have taken no lock, and left nothing behind.
    allows(terms, "1 put x -, 10 put x 1, 1 get x 1, 1 commit, 11 get x 1");
    forbids(terms, "1 put x -, 10 put x 1, 1 get x 1, 1 commit, 11 get x -");
    forbids(terms, "1 put x 2, 10 put x 1, 1 get x 1");
}

#[test]
fn a_store_that_locks_must_still_have_a_serial_order() {
    allows(locking(), "1 get y -, 10 put x 1, 1 get x 1, 1 put x 2, 1 commit");
    allows(locking(), "1 get x -, 10 put x 1 conflict, 1 get x -, 1 commit");
    let unrepeatable = forbids(locking(), "1 get x -, 10 put x 1, 1 get x 1, 1 commit");
    assert!(matches!(unrepeatable, Violation::Cycle(_)));
    assert_eq!(forbids(locking(), "10 put x 1 conflict"), Violation::LoneRefusal);
}

#[test]
fn a_cursor_reads_as_far_as_its_entry_but_may_guard_all_its_range() {
    let race = |key| {
        format!(
            "10 put m 1, 1 cursor, 1 first m 1, 1 close, 1 put y 1, 2 get y -, 2 put {key} 2, 2 commit, 1 commit"
        )
    };
    let terms = exact(Isolation::Serializable);
    allows(terms, &race("x"));
    allows(terms, &format!("{} conflict", race("x")));
    assert!(matches!(forbids(terms, &race("a")), Violation::Cycle(_)));
}
