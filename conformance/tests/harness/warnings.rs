//! A mistake in an adapter, a file or a command is named, and never passes for a verdict.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Sandbox, assert_says, files, path};

/// Runs `words` on `input`, which passes with one warning that has `parts`, and fails if strict.
#[track_caller]
fn assert_warns(words: &str, input: &str, parts: &[&str]) {
    let (status, text) = Sandbox::new().output(words, input.as_bytes());
    assert_eq!(status, Some(0), "{text}");
    let warnings = Vec::from_iter(text.lines().filter(|line| line.starts_with("warning: ")));
    assert_eq!(warnings.iter().filter(|line| line.contains(parts[0])).count(), 1, "{text}");
    assert_says(&warnings.join("\n"), parts);

    let strict = words.replacen(' ', " --strict ", 1);
    let (status, text) = Sandbox::new().output(&strict, input.as_bytes());
    assert_eq!(status, Some(2), "{text}");
    assert_says(&text, parts);
}

#[test]
fn a_word_without_effect_in_a_scenario_gets_one_warning() {
    for (field, parts) in [
        (r#""expected":"x""#, ["`expected`", "input:2: ", "nearest known is `expect`"]),
        (r#""value":"x""#, ["`value`", "input:2: ", "`get` has no field"]),
        (r#""\u001b[2J":0"#, ["x1b[2J`", "input:2: ", "unknown field"]),
    ] {
        let get = format!("{{\"op\":\"get\",\"txn\":1,\"key\":\"a\",{field}}}\n");
        let steps = format!("{{\"op\":\"begin\",\"txn\":1}}\n{get}{get}");
        assert_warns("replay - map", &steps, &parts);
    }
    let steps = "{\"op\":\"scenario\",\"isolaton\":\"serializable\"}\n{\"op\":\"flush\"}";
    assert_warns("replay -", steps, &["`isolaton`", "`isolation`"]);
}

#[test]
fn an_unknown_field_in_a_history_gets_one_warning() {
    let history = |line: &str| {
        let line = |txn| format!("{{\"txn\":{txn},\"st\":1,{line}}}\n");
        String::from_iter((0..20_000).map(line))
    };
    let verify = "verify - --isolation snapshot";
    let status = history(r#""status":"aborted","ops":[]"#);
    assert_warns(verify, &status, &["`status`", "input:1: ", "`outcome`"]);
    let scan = history(r#""ops":[{"op":"scan","form":"a","entries":[]}]"#);
    assert_warns(verify, &scan, &["`form`", "`from`"]);
}

#[test]
fn an_unknown_word_from_a_subject_gets_one_warning() {
    let check = "check --seed 1 --without bulk,large_values --timeout 60 --cases 6 -- SUBJECT";
    assert_warns(&format!("{check} hello"), "", &["feature `scna`", "`scan`", "`max_key_bytes`"]);
    assert_warns(&format!("{check} reply"), "", &["field `eror`", "`error`"]);
}

#[test]
fn our_own_scenarios_and_stores_pass_strictly() {
    let sandbox = Sandbox::new();
    sandbox.run("check --strict --seed 1 --cases 5 --without bulk -- cobblespec subject map", 0);
    for file in files(&path("conformance/scenarios/anomalies/serializable"), "jsonl") {
        let (status, text) = sandbox.output("replay --strict - map", &fs::read(file).unwrap());
        assert_eq!(status, Some(0), "{text}");
    }
}

#[test]
fn an_interrupt_while_shrinking_keeps_the_violation() {
    let sandbox = Sandbox::new();
    let check = "check --seed 1 --jobs 1 --without bulk --timeout 600 -- SUBJECT lossy .";
    let mut harness = sandbox.command(check).stdout(Stdio::piped()).spawn().unwrap();
    while sandbox.pids().is_empty() && harness.try_wait().unwrap().is_none() {
        std::thread::sleep(Duration::from_millis(20));
    }
    kill_process(Pid::from_child(&harness), Signal::INT).unwrap();
    let output = harness.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_says(&String::from_utf8_lossy(&output.stdout), &["until the check was interrupted"]);
    sandbox.assert_clean();
    sandbox.run("replay cobblespec-out/counterexample.jsonl -- SUBJECT lossy .", 1);
}

#[test]
fn a_program_without_the_dashes_gets_a_hint() {
    for words in ["check python3 subject.py", "check ./subject -v", "replay file ./subject"] {
        assert_says(&Sandbox::new().run(words, 2), &["comes after `--`"]);
    }
    assert!(!Sandbox::new().run("check --isolation none", 2).contains("after `--`"));
}

#[test]
fn a_hang_beside_a_running_transaction_is_taken_for_a_lock() {
    let hang = |before: &str| {
        let steps = format!(
            "{before}\n{}\n{}",
            r#"{"op":"begin","txn":1}"#, r#"{"op":"put","txn":1,"key":"a","value":""}"#
        );
        Sandbox::new().output("replay - --timeout 3 -- SUBJECT hang .", steps.as_bytes()).1
    };
    let (beside, alone) = std::thread::scope(|scope| {
        let alone = scope.spawn(|| hang(""));
        (hang(r#"{"op":"begin","txn":7}"#), alone.join().unwrap())
    });
    assert_says(&beside, &["wait for a lock, since T7", "`conflict`"]);
    assert!(alone.contains("no reply") && !alone.contains("lock"), "{alone}");
}

#[test]
fn the_seed_of_a_failure_repeats_it_in_the_first_case() {
    let seed_of_failure = |flags: &str| {
        let check = "--shrink-time 0 --isolation serializable -- cobblespec subject map";
        let text = Sandbox::new().run(&format!("check {flags} {check}"), 1);
        text.lines().find_map(|line| line.strip_prefix("  seed")).unwrap().trim().to_owned()
    };
    let seed = seed_of_failure("--seed 9999999999 --cases 200");
    assert_eq!(seed_of_failure(&format!("--seed {seed} --cases 1")), seed);
    assert_eq!(seed_of_failure(&format!("--seed {seed} --time 60")), seed);
}

#[test]
fn only_what_the_subject_allows_is_listed_as_not_reached() {
    let check = "check --seed 1 --timeout 60 --cases 4 --json --without bulk,large_values";
    let run = |rest: &str| {
        let text = Sandbox::new().output(&format!("{check}{rest}"), b"").1;
        let line: serde_json::Value = serde_json::from_str(text.lines().next().unwrap()).unwrap();
        (line["not_reached"].to_string(), text)
    };
    let (missed, text) = run(" -- SUBJECT noisy");
    for beyond in ["scan", "crash", "power", "1000", "flush", "counter", "maintenance", "deleted"] {
        assert!(!missed.contains(beyond), "{missed}");
    }
    assert_says(&text, &["never reached a flush", "neither `flush` nor `compact`"]);

    let (missed, text) = run(" levelled --isolation causal");
    assert_says(&missed, &["fault_in_backup"]);
    assert!(!missed.contains("1000") && !text.contains("never reached a flush"), "{text}");
}

#[test]
fn a_misspelling_inside_a_batch_gets_a_warning() {
    let batch = r#"{"op":"batch","updates":[{"op":"delete","key":"a","spcae":1}]}"#;
    assert_warns("replay - map", batch, &["`spcae`", "`space`"]);
}
