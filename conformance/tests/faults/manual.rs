//! The commands and the scenario of `docs/faults.md` work as printed.

use std::process::Command;

use cobbledb_conformance::{BuiltIn, Campaign, Isolation, Scenario};

const PAGE: &str = include_str!("../../../docs/faults.md");

fn block(language: &str) -> &'static str {
    PAGE.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
}

#[test]
fn the_commands_pass_and_try_faults() {
    for line in block("sh").lines() {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cobblespec"));
        let output = command
            .args(line.split(' ').skip(1))
            .args(["--timeout=3600", "--json"])
            .output()
            .unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        let summary: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let tried = ["power_loss", "failed_call", "full_disk", "damaged_file", "fault_in_backup"];
        assert!(
            tried.iter().any(|name| summary["situations"][name].as_u64() > Some(0)),
            "{summary}"
        );
    }
}

#[test]
fn the_scenario_passes_its_campaign() {
    let scenario = Scenario::read("page", block("jsonl").as_bytes()).unwrap();
    assert_eq!(scenario.faults, Some(Campaign::FailedCalls));
    let failure = BuiltIn::Levelled.check(Isolation::Causal).replay(&scenario).unwrap();
    assert!(failure.is_none(), "{}", failure.unwrap());
}
