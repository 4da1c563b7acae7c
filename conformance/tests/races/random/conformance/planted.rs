//! shuttle finds planted races, and what it finds can be replayed.

use std::{env, process::Command};

use fastrand::Rng;

use crate::{
    common::{Reached, Verdict, generator, planted::Algorithm1},
    random::search::{Execution, FIRST_SEED, REPLAY, Scheduler, Shuttle, search},
    random::simulation::{Bug, simulate},
};

const PUBLISHED_EARLY: &str = "a_commit_published_before_it_is_applied_is_caught";

#[track_caller]
fn assert_caught(test: &str, propositions: &[&str], execution: Execution) {
    for scheduler in [Scheduler::Random, Scheduler::Pct] {
        let failure = search(test, scheduler, 200, execution).expect_err("it should be found");
        println!("{failure}");
        assert!(propositions.iter().any(|name| failure.starts_with(name)), "{failure}");
    }
}

fn applying_late(rng: &mut Rng) -> Verdict<Reached> {
    simulate(rng, Some(Bug::AppliesLate))
}

#[test]
fn algorithm_1_as_printed_is_caught() {
    let test = "algorithm_1_as_printed_is_caught";
    assert_caught(test, &["lookup_equals_valuation"], |_| {
        generator::race::<Shuttle, Algorithm1<Shuttle, false>>(3)
    });
}

#[test]
fn a_commit_published_before_it_is_applied_is_caught() {
    // What a read finds in place of the commit decides which of these is blamed.
    let wrong_reads =
        ["lookup_equals_valuation", "commits_are_atomic", "aborted_effects_are_invisible"];
    assert_caught(PUBLISHED_EARLY, &wrong_reads, applying_late);
}

#[test]
fn a_commit_acknowledged_before_it_is_synced_is_caught() {
    let test = "a_commit_acknowledged_before_it_is_synced_is_caught";
    assert_caught(test, &["acknowledged_commits_survive"], |rng| {
        simulate(rng, Some(Bug::NeverSyncs))
    });
}

#[test]
fn a_failure_is_replayed_by_the_command_that_it_prints() {
    for scheduler in [Scheduler::Random, Scheduler::Pct] {
        let failure = search(PUBLISHED_EARLY, scheduler, 200, applying_late).unwrap_err();
        let (_, command) = failure.rsplit_once("to replay: ").unwrap();
        let (setting, test) = command
            .split_once(" cargo test -p cobbledb-conformance --test races ")
            .unwrap_or_else(|| panic!("{command} runs another binary"));
        let round = setting.strip_prefix(&format!("{REPLAY}=")).unwrap();

        // Left to itself, it would search other rounds than ours.
        let mut replay = Command::new(env::current_exe().unwrap());
        replay.env(FIRST_SEED, (1_u64 << 62).to_string());
        let output = replay.env(REPLAY, round).args([test, "--nocapture"]).output().unwrap();
        // The failure lists every transaction, with its timestamps and all that it read.
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(printed.contains(&failure), "{failure}\nwas replayed as\n{printed}");
        assert!(output.status.success(), "{printed}");
    }
}
