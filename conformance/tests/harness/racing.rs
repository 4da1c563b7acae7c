//! Clients that race on a program.

use std::fs;

use crate::support::{Sandbox, assert_says};

const RACE: &str = "check --races --seed 1 --jobs 1 --timeout 60";

#[test]
fn our_stores_conform_under_racing_clients() {
    for store in ["levelled --small --buffered --isolation serializable", "map"] {
        Sandbox::new().run(&format!("{RACE} --cases 6 -- cobblespec subject {store}"), 0);
    }
}

#[test]
fn a_race_that_one_step_at_a_time_cannot_see_is_found_and_its_history_is_the_proof() {
    let sandbox = Sandbox::new();
    sandbox.run("check --seed 1 --cases 8 --without bulk,races --timeout 60 -- SUBJECT racy", 0);
    let text = sandbox.run(&format!("{RACE} --cases 50 --shrink-time 0 -- SUBJECT racy"), 1);
    assert_says(&text, &["clients raced", "cobblespec-out/history.jsonl"]);
    sandbox.run("verify cobblespec-out/history.jsonl --isolation snapshot", 1);
    sandbox.run("replay cobblespec-out/counterexample.jsonl --timeout 60 -- SUBJECT racy", 1);
    sandbox.run(&format!("{RACE} --cases 3 -- SUBJECT locked"), 0);
}

#[test]
fn a_deadlock_that_is_never_answered_says_who_was_waiting() {
    let text = Sandbox::new()
        .run("check --races --jobs 1 --timeout 3 --shrink-time 0 -- SUBJECT stuck", 1);
    assert_says(&text, &["with client ", "commit", "no reply in 3s"]);
}

#[test]
fn what_cannot_race_has_status_2_and_says_why() {
    let sandbox = Sandbox::new();
    assert_says(&sandbox.run("check --races --timeout 60 -- SUBJECT none", 2), &["`clients`"]);
    let steps = "{\"op\":\"scenario\",\"clients\":2}\n{\"op\":\"delete\",\"key\":\"a\"}";
    fs::write(sandbox.path("odd.jsonl"), steps).unwrap();
    assert_says(
        &sandbox.run("replay odd.jsonl -- cobblespec subject map", 2),
        &["odd.jsonl:2: racing"],
    );
}
