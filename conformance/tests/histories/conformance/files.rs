//! What a history file may hold, and how a malformed one is refused.

use cobbledb_conformance::history::History;
use cobbledb_spec::{Isolation, MergeRule, Proposition};

fn refusal(text: &str) -> String {
    History::read("h.jsonl", text.as_bytes(), Isolation::Snapshot).unwrap_err().to_string()
}

fn broken(text: &str) -> Option<Proposition> {
    let history = History::read("h.jsonl", text.as_bytes(), Isolation::Snapshot).unwrap();
    history.verify(MergeRule::ObservedReset).err().map(|violation| violation.proposition())
}

#[test]
fn a_malformed_op_is_refused_with_its_line_and_cause() {
    for (op, cause) in [
        (r#"{"op":"get","key":"x"}"#, "a get needs the `value`"),
        (r#"{"op":"put","key":"x"}"#, "a put needs a `value`"),
        (r#"{"op":"incr","key":"x"}"#, "an incr needs `by`"),
        (r#"{"op":"incr","key":"x","by":0.5}"#, "0.5 is not an integer"),
        (r#"{"op":"scan"}"#, "a scan needs the `entries`"),
        (r#"{"op":"scan","entries":[["x",null]]}"#, "invalid type: null"),
        (r#"{"op":"delete"}"#, "missing field `key`"),
        (r#"{"op":"delete","key":""}"#, "a key must not be empty"),
        (r#"{"op":"swap","key":"x"}"#, "unknown variant `swap`"),
        (r#"["r","x",1]"#, "unknown variant `r`"),
        ("7", "expected an op"),
    ] {
        let error = refusal(&format!("# note\n\n{{\"txn\":1,\"st\":1,\"ct\":1,\"ops\":[{op}]}}"));
        assert!(error.starts_with("h.jsonl:3: ") && error.contains(cause), "{op} gave {error}");
    }
}

#[test]
fn a_malformed_transaction_is_refused_with_its_cause() {
    for (line, cause) in [
        (r#"{"txn":1,"ops":[]}"#, "missing field `st`"),
        (r#"{"txn":1,"st":-1,"ops":[]}"#, "expected an unsigned 64-bit integer"),
        (r#"{"txn":1,"st":18446744073709551616,"ops":[]}"#, "expected an unsigned 64-bit integer"),
        (r#"{"txn":1,"st":1,"ops":[{"op":"delete","key":"x"}]}"#, "missing field `ct`"),
        (r#"{"txn":1,"st":1,"outcome":"maybe","ops":[]}"#, "one of `committed`, `aborted`"),
        (r#"{"txn":1,"st":1,"isolation":"strict","ops":[]}"#, "expected one of `causal`"),
        (r#"{"txn":1,"st":1,"ops":["#, "the line ends before"),
        ("# nothing else", "no transaction"),
    ] {
        let error = refusal(line);
        assert!(error.contains(cause), "{line} gave {error}");
    }
}

#[test]
fn two_transactions_may_not_share_a_number() {
    let error = refusal(&"{\"txn\":4,\"st\":1,\"ops\":[]}\n".repeat(2));
    assert!(error.starts_with("h.jsonl:2: txn 4 is on line 1 already"), "{error}");
}

/// Several megabytes, which are parsed in pieces. Each transaction reads what the last one put.
fn long_history() -> Vec<String> {
    let line = |n: u64| {
        let read = n.checked_sub(1).map_or("null".into(), |last| format!("\"{last:0200}\""));
        let ops = format!(
            r#"{{"op":"get","key":"x","value":{read}}},{{"op":"put","key":"x","value":"{n:0200}"}}"#
        );
        format!(r#"{{"txn":{n},"client":0,"st":{n},"ct":{n},"ops":[{ops}]}}"#)
    };
    (0..10_000).map(line).collect()
}

#[test]
fn a_long_file_keeps_its_order_and_values() {
    assert_eq!(broken(&long_history().join("\n")), None);
}

#[test]
fn the_first_bad_line_of_a_long_file_is_the_one_named() {
    for bad in [10, 5000, 9990] {
        let mut lines = long_history();
        (lines[bad - 1], lines[9995]) = ("{".into(), "\0".into());
        let error = refusal(&lines.join("\n"));
        assert!(error.starts_with(&format!("h.jsonl:{bad}: ")), "{error}");
    }
}

const TWO_KEYS: &str = r#"{"txn":1,"st":0,"ct":0,"ops":[{"op":"put","key":"a","value":1},{"op":"put","key":{"hex":"ff"},"value":"1"}]}"#;

#[test]
fn a_reverse_scan_descends() {
    let scan = |reverse: bool| {
        let entries = r#"[[{"hex":"ff"},"1"],["a",1]]"#;
        let op = format!(
            r#"{{"op":"scan","from":"","to":null,"reverse":{reverse},"entries":{entries}}}"#
        );
        broken(&format!("{TWO_KEYS}\n{{\"txn\":2,\"st\":1,\"ops\":[{op}]}}"))
    };
    assert_eq!((scan(true), scan(false)), (None, Some(Proposition::ScansAreOrdered)));
}

#[test]
fn a_line_may_have_its_own_level_null_fields_and_unknown_ones() {
    let second = |fields: &str| {
        let op = r#"{"key":"a","took_us":3,"op":"delete"}"#;
        broken(&format!("{TWO_KEYS}\n{{\"ops\":[{op}],\"txn\":2,\"st\":0,\"ct\":1,{fields}}}"))
    };
    assert_eq!(second(r#""client":null,"node":["n1"]"#), Some(Proposition::NoWriteConflict));
    assert_eq!(second(r#""isolation":"causal""#), None);
    assert_eq!(second(r#""outcome":"aborted""#), None);
}
