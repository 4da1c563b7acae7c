//! The parser of scenario files. What it accepts survives being written out, and can be run.

#![no_main]

use cobbledb_conformance::{BuiltIn, Scenario};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| run(bytes));

fn run(bytes: &[u8]) {
    let mut scenario = match Scenario::read("input", bytes) {
        Ok(scenario) => scenario,
        Err(error) => return assert!(error.to_string().starts_with("input:"), "{error}"),
    };
    let written = write(&scenario);
    let again = Scenario::read("output", &written[..]).expect("what was written can be read");
    assert_eq!(again.steps, scenario.steps);
    assert_eq!(write(&again), written);

    (scenario.attempts, scenario.faults) = (Some(1), None);
    let check = BuiltIn::WalMemtable.check(scenario.isolation.unwrap_or_default());
    if let Ok(Some(failure)) = check.replay(&scenario) {
        // A file may expect anything, but the store and the oracle must agree.
        let story = failure.to_string();
        assert_eq!(failure.kind(), "unexpected_reply", "{story}");
    }
}

fn write(scenario: &Scenario) -> Vec<u8> {
    let mut file = Vec::new();
    scenario.write(&mut file).expect("memory does not fail");
    file
}
