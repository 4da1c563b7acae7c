//! Reading and replaying scenario files.

use cobbledb_conformance::{BuiltIn, Error, Failure, Feature, Isolation, Scenario};

use crate::toy;

/// A scenario from lines such as `put 1 "key":"x","value":"a"`.
fn file(lines: &[&str]) -> String {
    let line = |line: &&str| {
        let mut words = line.splitn(3, ' ');
        let op = format!(r#""op":"{}""#, words.next().unwrap());
        let txn = words.next().map(|txn| format!(r#""txn":{txn}"#));
        let fields = [Some(op), txn, words.next().map(String::from)];
        format!("{{{}}}\n", Vec::from_iter(fields.into_iter().flatten()).join(","))
    };
    lines.iter().map(line).collect()
}

fn read(lines: &[&str]) -> Result<Scenario, Error> {
    Scenario::read("case.jsonl", file(lines).as_bytes())
}

fn replay(lines: &[&str]) -> Option<Failure> {
    BuiltIn::Levelled.check(Isolation::Snapshot).replay(&read(lines).unwrap()).unwrap()
}

const PUT_1: &str = r#"put 1 "key":"x","value":"a""#;
const PUT_2: &str = r#"put 2 "key":"x","value":"b""#;

#[test]
fn a_malformed_scenario_gets_its_file_line_and_cause() {
    for (last, cause) in [
        ("jump", "unknown op"),
        ("get 1", r#"`get` needs "key""#),
        (r#"get 1 "key":"""#, "never empty"),
        (r#"put 1 "key":"x","value":null"#, r#"`put` needs "value""#),
        (r#"incr 1 "key":"x","by":1.5"#, "not an integer"),
        (r#"get 2 "key":"x""#, "transaction 2 has not begun"),
        ("begin 1", "has begun before"),
        (r#"begin 2 "snapshot_of":3"#, "has no snapshot"),
        (r#"commit 1 "expect":"maybe""#, r#""ok" or "conflict""#),
        (r#"abort 1 "expect":"ok""#, "only a get, a scan or a commit"),
        ("scenario", "only be the first line"),
        ("open", "leave `open` to the harness"),
    ] {
        let error = read(&["begin 1", last]).unwrap_err().to_string();
        assert!(error.starts_with("case.jsonl:2: ") && error.contains(cause), "{last}: {error}");
    }
    let error = read(&["begin 1", "reopen", "commit 1"]).unwrap_err().to_string();
    assert_eq!(error, "case.jsonl:3: transaction 1 has ended");
}

#[test]
fn a_scenario_reads_the_same_in_any_encoding() {
    let text = file(&["begin 1", r#"put 1 "key":"é","value":{"hex":"ff"}"#, "commit 1"]);
    let windows = format!("\u{feff}# a comment\r\n\r\n{}", text.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let steps = |bytes: &[u8]| Scenario::read("case", bytes).unwrap().steps;
    assert_eq!(steps(text.as_bytes()).len(), 3);
    assert_eq!(steps(windows.as_bytes()), steps(text.as_bytes()));
    assert_eq!(steps(&utf16), steps(text.as_bytes()));
}

#[test]
fn expectations_survive_being_written() {
    let text = file(&[
        "begin 1",
        r#"get 1 "key":"x","expect":null"#,
        r#"scan 1 "from":"a","reverse":true,"expect":[["a",1]]"#,
        r#"commit 1 "expect":"conflict""#,
    ]);
    let mut written = Vec::new();
    Scenario::read("case", text.as_bytes()).unwrap().write(&mut written).unwrap();
    assert!(written.ends_with(text.as_bytes()), "{}", written.escape_ascii());
}

#[test]
fn a_reply_that_the_oracle_allows_must_still_be_the_one_expected() {
    let race = |last| replay(&["begin 1", "begin 2", PUT_1, PUT_2, "commit 1", last]);
    assert!(race(r#"commit 2 "expect":"conflict""#).is_none());
    let failure = race(r#"commit 2 "expect":"ok""#).unwrap();
    assert_eq!(failure.kind(), "unexpected_reply");
    assert!(failure.to_string().contains("case.jsonl:6"));
    assert!(replay(&["begin 1", PUT_1, r#"get 1 "key":"x","expect":null"#]).is_some());
}

#[test]
fn a_snapshot_from_before_a_reopen_may_be_too_old() {
    let old = r#"begin 2 "snapshot_of":1"#;
    let commit = r#"commit 2 "expect":"conflict""#;
    assert!(replay(&["begin 1", PUT_1, "commit 1", "reopen", old, PUT_2, commit]).is_none());
}

#[test]
fn a_scenario_that_needs_what_the_subject_lacks_is_an_error() {
    let plain = toy::hello(Isolation::Snapshot);
    let mut saturating = plain.clone();
    saturating.features.remove(&Feature::Wrapping);
    let max = r#"incr 1 "key":"n","by":9223372036854775807"#;
    for (hello, lines, cause) in [
        (plain.clone(), [r#"begin 2 "snapshot_of":1"#, PUT_1, PUT_2], "old_snapshots"),
        (plain.clone().with([Feature::SingleWriter]), ["begin 2", PUT_1, PUT_2], "single_writer"),
        (plain.clone().max_value_bytes(0), ["begin 2", PUT_1, PUT_2], "limits a value"),
        (plain.max_txn_bytes(5), [PUT_1; 3], "limits a transaction"),
        (saturating, [max; 3], "wrapping"),
    ] {
        let scenario = read(&[&["begin 1"], &lines[..]].concat()).unwrap();
        let error = toy::check(hello, &[]).replay(&scenario).unwrap_err();
        assert!(
            matches!(error, Error::Scenario(_)) && error.to_string().contains(cause),
            "{error}"
        );
    }
}
