//! The commands and the scenario of `docs/faults.md` work as printed.

use cobbledb_conformance::{BuiltIn, Campaign, Isolation, Scenario};

use crate::support::{Sandbox, blocks};

#[test]
fn the_commands_pass_and_try_faults() {
    for line in blocks("faults.md", "sh")[0].lines() {
        if cfg!(not(target_os = "linux")) && line.contains(" -- ") {
            continue;
        }
        let words = line.replacen("cobblespec check", "check --timeout=3600 --json", 1);
        let sandbox = Sandbox::new();
        let output = sandbox.command(&words).output().unwrap();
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
    let scenario = Scenario::read("page", blocks("faults.md", "jsonl")[0].as_bytes()).unwrap();
    assert_eq!(scenario.faults, Some(Campaign::FailedCalls));
    let failure = BuiltIn::Levelled.check(Isolation::Causal).replay(&scenario).unwrap();
    assert!(failure.is_none(), "{}", failure.unwrap());
}
