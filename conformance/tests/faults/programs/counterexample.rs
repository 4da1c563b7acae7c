//! What a user is told of a violation under faults, and the flags that choose the faults.

use std::fs;

use super::{assert_survives, check, on_the_store};
use crate::support::{Sandbox, assert_says};

const COMMIT: &str = r#"{"op":"begin","txn":1}
{"op":"put","txn":1,"key":"a","value":"one"}
{"op":"commit","txn":1}
"#;

#[test]
fn it_is_shrunk_tells_what_was_lost_keeps_the_files_and_replays() {
    let sandbox = Sandbox::new();
    let flags =
        "check --faults --with survives_power_loss --disk linux --seed 2 --cases 9 --jobs 1";
    let said = sandbox.run(&on_the_store(flags, "modest table_is_not_synced"), 1);
    let lost = "lost    MANIFEST was synced; 000003.sst, which it names, was not";
    assert_says(&said, &["the power fails", "disk    linux", lost, "violation on linux"]);

    let read = |name| fs::read_to_string(sandbox.path("cobblespec-out").join(name)).unwrap();
    let scenario = read("counterexample.jsonl");
    assert!(scenario.lines().count() <= 5, "{scenario}");
    assert_says(
        &scenario,
        &[r#""faults":"power_loss","disk":"linux","with":["survives_power_loss"]"#],
    );
    assert_says(&read("crashed/MANIFEST"), &["000003.sst"]);
    assert!(serde_json::from_str::<serde_json::Value>(&read("crashed/000003.sst")).is_err());
    assert_says(&read("calls.txt"), &["(write 000003.sst)", "\ncrash\n"]);
    assert_says(
        &read("report.html"),
        &["<h2>File calls</h2>", ">000003.sst</text>", ">not synced<"],
    );

    let replay = "replay cobblespec-out/counterexample.jsonl";
    assert_says(&sandbox.run(&on_the_store(replay, "modest table_is_not_synced"), 1), &[lost]);
    assert_says(&sandbox.run(&on_the_store(replay, "modest"), 0), &["on the disk linux"]);
}

#[test]
fn replay_takes_faults_a_promise_and_a_disk() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("commit.jsonl"), COMMIT).unwrap();
    let replay = |flags: &str, status| {
        let flags = format!("replay commit.jsonl --faults power_loss{flags}");
        sandbox.run(&on_the_store(&flags, "modest directory_is_not_synced"), status)
    };
    assert_says(&replay("", 2), &["`power_loss` with `survives_power_loss`"]);
    assert_says(
        &replay(" --with survives_power_los", 2),
        &["nearest known is `survives_power_loss`"],
    );
    replay(" --with survives_power_loss", 0);
    assert_says(&replay(" --with survives_power_loss --disk posix", 1), &["disk    posix"]);
}

#[test]
fn only_a_program_that_makes_a_promise_meets_faults_unasked() {
    let (sandbox, flags) = (Sandbox::new(), "--without bulk,large_values --seed 7 --cases 1");
    assert_survives(&check(&sandbox, flags, ""), &["distinct_image"]);
    assert!(check(&sandbox, flags, "modest")["disk"].is_null());
    assert!(check(&sandbox, &format!("{flags} --without faults"), "")["disk"].is_null());
}

#[test]
fn a_store_that_a_crash_in_its_first_open_breaks_gets_a_warning() {
    let words =
        on_the_store("check --faults kill --seed 1 --cases 2 --jobs 1", "first_open_is_fragile");
    assert_says(&Sandbox::new().run(&words, 0), &["warning: a fault in the very first open"]);
}
