//! `cobblespec` as a user runs it, on subjects in other processes that behave well and badly.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Sandbox, assert_says};

const QUICK: &str = "check --seed 1 --without bulk,large_values --timeout 60";

#[test]
fn check_ends_with_a_table_of_stores_and_levels() {
    let text = Sandbox::new().run(&format!("{QUICK} map journal --cases 10"), 0);
    let rows: Vec<Vec<&str>> = text.lines().rev().map(|l| l.split_whitespace().collect()).collect();
    assert_eq!(rows[6], ["store", "level", "cases", "steps", "commits", "conflicts", "verdict"]);
    assert_eq!(
        [&rows[0][..3], &rows[0][6..]].concat(),
        ["journal", "serializable", "10", "conforms"]
    );
}

#[test]
fn a_time_limit_ends_the_search() {
    let output = Sandbox::new().command("check map --isolation causal --time 0.3 --json").output();
    let line: serde_json::Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    assert_eq!((&line["store"], &line["failures"]), (&"map".into(), &serde_json::json!([])));
}

#[test]
fn our_stores_conform_over_the_wire_and_survive_sigkill() {
    for store in ["levelled --small", "levelled --isolation serializable", "wal-memtable"] {
        let text =
            Sandbox::new().run(&format!("{QUICK} --cases 16 -- cobblespec subject {store}"), 0);
        assert_says(text.split("not reached").next().unwrap(), &["crash "]);
    }
}

#[test]
fn a_store_with_locks_and_early_conflicts_conforms() {
    let text = Sandbox::new().run(&format!("{QUICK} --cases 12 -- SUBJECT none"), 0);
    assert_says(text.split("not reached").next().unwrap(), &["conflict before commit"]);
}

#[test]
fn a_counterexample_replays_by_the_command_that_is_printed() {
    let sandbox = Sandbox::new();
    let weak = "cobblespec subject map --isolation causal";
    let text = sandbox.run(&format!("{QUICK} --isolation snapshot --out found -- {weak}"), 1);
    assert_says(&text, &["no_write_conflict", "cobblespec replay found/counterexample.jsonl -- "]);
    let file = fs::read_to_string(sandbox.path("found/counterexample.jsonl")).unwrap();
    assert!(file.starts_with(r#"{"op":"scenario","isolation":"snapshot""#), "{file}");
    assert_eq!(file.lines().count(), 7, "{file}");
    sandbox.run(&format!("replay found/counterexample.jsonl -- {weak}"), 1);
    sandbox.run("replay found/counterexample.jsonl map", 0);
    sandbox.run(&format!("replay found/counterexample.jsonl --isolation causal -- {weak}"), 0);
}

#[test]
fn a_scenario_can_come_from_standard_input() {
    let steps =
        "{\"op\":\"begin\",\"txn\":1}\n{\"op\":\"get\",\"txn\":1,\"key\":\"x\",\"expect\":1}";
    assert_eq!(Sandbox::new().output("replay - journal", steps.as_bytes()).0, Some(1));
}

#[test]
fn a_subject_that_exits_is_a_violation_and_its_log_is_shown() {
    let text = Sandbox::new().run(&format!("{QUICK} -- SUBJECT exit"), 1);
    assert_says(&text, &["exited (exit status: 1)", "out of cheese", "✗    2  T1 put"]);
}

#[test]
fn a_failure_in_closing_is_laid_to_the_case_that_was_closed() {
    let sandbox = Sandbox::new();
    let text = sandbox.run(&format!("{QUICK} --cases 9 --jobs 1 -- SUBJECT close"), 1);
    assert_says(&text, &["in closing the store", "cannot close"]);
    sandbox.run("replay cobblespec-out/counterexample.jsonl -- SUBJECT close", 1);
}

#[test]
fn a_subject_that_hangs_is_a_violation_and_is_killed_with_its_children() {
    let sandbox = Sandbox::new();
    let text = sandbox.run("check --timeout 4 --shrink-time 0 --jobs 1 -- SUBJECT hang .", 1);
    assert_says(&text, &["no reply in 4s"]);
    assert_eq!(sandbox.pids().len(), 2);
}

#[test]
fn a_signal_stops_the_subject_and_cleans_up() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(&format!("{QUICK} --jobs 1 -- SUBJECT hang ."));
    let mut harness = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    while sandbox.pids().len() < 2 && harness.try_wait().unwrap().is_none() {
        std::thread::sleep(Duration::from_millis(20));
    }
    kill_process(Pid::from_child(&harness), Signal::TERM).unwrap();
    assert_eq!(harness.wait().unwrap().code(), Some(2));
    sandbox.assert_clean();
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "elsewhere a kill is only timed")]
fn a_kill_lands_between_two_writes_of_a_commit() {
    let sandbox = Sandbox::new();
    let steps = [
        r#"{"op":"scenario","attempts":60}"#,
        r#"{"op":"begin","txn":1}"#,
        r#"{"op":"put","txn":1,"key":"a","value":"1"}"#,
        r#"{"op":"put","txn":1,"key":"b","value":"2"}"#,
        r#"{"op":"commit","txn":1,"crash":true}"#,
    ];
    fs::write(sandbox.path("torn.jsonl"), steps.join("\n")).unwrap();
    let text = sandbox.run("replay torn.jsonl --timeout 60 -- SUBJECT torn", 1);
    assert_says(&text, &["snapshot: commits_are_atomic"]);
}

#[test]
fn a_flaky_failure_is_shrunk_and_replays() {
    let sandbox = Sandbox::new();
    sandbox.run(&format!("{QUICK} --shrink-time 600 -- SUBJECT flaky"), 1);
    let file = fs::read_to_string(sandbox.path("cobblespec-out/counterexample.jsonl")).unwrap();
    assert!(file.lines().count() <= 13, "{file}");
    sandbox.run("replay cobblespec-out/counterexample.jsonl -- SUBJECT flaky", 1);
}

#[test]
fn a_value_that_no_key_can_hold_is_a_violation() {
    assert_says(&Sandbox::new().run(&format!("{QUICK} -- SUBJECT huge"), 1), &["out of range"]);
}

#[test]
fn a_noisy_log_is_no_fault() {
    Sandbox::new().run(&format!("{QUICK} --cases 3 -- SUBJECT noisy"), 0);
}

#[test]
fn what_cannot_be_checked_has_status_2_and_says_why() {
    for (words, why) in [
        ("check -- ./absent", "cannot start"),
        ("check -- true", "did not answer `hello`"),
        ("check --timeout 0.2 -- sleep 600", "no reply"),
        ("check -- yes", "does not speak the protocol"),
        ("check -- cat", "missing field `name`"),
        ("check --timeout 60 -- SUBJECT nonsense", "debug: putting"),
        ("check --timeout 60 -- SUBJECT flood", "floods its output"),
        ("check --timeout 60 --without bulk --cases 9 -- SUBJECT shy", "too little"),
        ("check map --cases 0", "too little"),
        ("check map --without gravity", "inverted_scans"),
        ("check map --shard 3/2", "I at most N"),
        ("check mop", "possible values"),
        ("check map -- true", "cannot be used with"),
        ("replay absent.jsonl", "absent.jsonl: cannot open"),
        ("replay -", "has no steps"),
    ] {
        assert_says(&Sandbox::new().run(words, 2), &[why]);
    }
}

#[test]
fn propositions_are_listed_with_their_statements() {
    let text = Sandbox::new().run("propositions", 0);
    for proposition in cobbledb_conformance::Proposition::ALL {
        assert_says(&text, &[proposition.name(), proposition.statement()]);
    }
}
