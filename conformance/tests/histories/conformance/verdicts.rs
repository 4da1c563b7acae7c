//! What a violation says, and histories of shapes that would defeat a quadratic or recursive checker.

use cobbledb_conformance::history::{self, Violation};
use cobbledb_spec::Isolation::{self, Causal, Serializable};
use cobbledb_spec::{
    Effect, KeyRange, MergeRule, Op, Outcome, Proposition, Timestamp, Transaction,
};

const MANY: u64 = 50_000;

fn txn(level: Isolation, st: u64, ct: u64, ops: Vec<Op>) -> Transaction {
    Transaction::new(ct, level, Timestamp(st), ops, Outcome::Committed(Some(Timestamp(ct))))
}

fn get(key: &str, count: impl Into<Option<i64>>) -> Op {
    Op::Get(key.into(), count.into().map(Into::into))
}

fn put(key: &str, count: i64) -> Op {
    Op::Update(key.into(), Effect::assign(count))
}

fn violation(txns: &[Transaction]) -> Violation {
    history::verify(txns, MergeRule::ObservedReset).unwrap_err()
}

#[test]
fn a_wrong_read_names_the_commit_that_it_may_have_come_from() {
    let reading = |count| {
        let writer = |ct| txn(Causal, ct, ct, vec![put("x", ct as i64)]);
        violation(&[writer(1), writer(2), writer(5), txn(Causal, 3, 9, vec![get("x", count)])])
    };
    assert_eq!(reading(1).transactions(), [9, 2, 1]);
    assert!(reading(1).to_string().contains("but is not the last update"));
    assert_eq!(reading(5).transactions(), [9, 2, 5]);
    assert!(reading(5).to_string().contains("is not in its snapshot"));
    assert_eq!(reading(77).transactions(), [9, 2]);
}

#[test]
fn keys_and_values_cannot_garble_a_terminal() {
    let op = Op::Get(b"\x1b[2J\xff".to_vec(), Some("\u{202e}".repeat(1 << 16).into()));
    let text = violation(&[txn(Causal, 1, 1, vec![op])]).to_string();
    assert!(text.contains(r#""\x1b[2J\xff" as "\u{202e}"#) && text.len() < 2000, "{text}");
}

#[test]
fn a_hot_counter_is_read_at_every_age_and_explained_briefly() {
    let step = |ct: u64| {
        let st = ct / 2 + 1;
        let due = (st > 1).then_some(st as i64 - 1);
        txn(Causal, st, ct, vec![get("n", due), Op::Update("n".into(), Effect::Incr(1))])
    };
    let mut txns = Vec::from_iter((1..=MANY).map(step));
    assert_eq!(history::verify(&txns, MergeRule::ObservedReset).unwrap().reads, MANY);

    txns.push(txn(Causal, MANY + 1, MANY + 1, vec![get("n", 0)]));
    let text = violation(&txns).to_string();
    assert!(text.contains("but 50000 was due") && text.contains("49994 more increments"), "{text}");
    assert!(text.lines().count() < 12, "{text}");
}

#[test]
fn a_cycle_through_every_transaction_is_found() {
    // Each reads the key that the one before it writes, without seeing that write.
    let link = |ct: u64, read: u64| {
        txn(Serializable, ct - 1, ct, vec![get(&read.to_string(), None), put(&ct.to_string(), 1)])
    };
    let mut txns = Vec::from_iter((1..=MANY).map(|ct| link(ct, ct - 1)));
    assert!(history::verify(&txns, MergeRule::ObservedReset).is_ok());

    txns[0] = link(1, MANY);
    let found = violation(&txns);
    assert_eq!(found.proposition(), Proposition::Serializable);
    assert!(found.to_string().contains("each of 50000 transactions"), "{found}");
}

#[test]
fn a_short_cycle_is_picked_out_from_among_scans_of_every_key() {
    let scan = || Op::Scan(KeyRange::default(), Vec::new());
    let delete = |ct: u64| Op::Update(ct.to_string().into(), Effect::DELETE);
    let mut txns =
        Vec::from_iter((1..=MANY).map(|ct| txn(Serializable, ct, ct, vec![scan(), delete(ct)])));
    assert!(history::verify(&txns, MergeRule::ObservedReset).is_ok());

    txns[20_000].st = Timestamp(20_000);
    assert_eq!(violation(&txns).transactions(), [20_001, 20_000]);
}
