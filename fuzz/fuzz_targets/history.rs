//! The parser of history files, and the checker behind it.

#![no_main]

use cobbledb_conformance::{Isolation, MergeRule, history::History};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| run(bytes));

fn run(bytes: &[u8]) {
    // The length picks the settings, so that an input is a history file and nothing more.
    let level = Isolation::ALL[bytes.len() % Isolation::ALL.len()];
    let rule = [MergeRule::ObservedReset, MergeRule::CommitOrder][bytes.len() % 2];
    match History::read("input", bytes, level).map(|history| history.verify(rule)) {
        Err(error) => assert!(error.to_string().starts_with("input:"), "{error}"),
        Ok(Err(violation)) => {
            assert!(!violation.transactions().is_empty(), "it names no transaction: {violation}");
            assert!(!violation.to_string().is_empty());
        }
        Ok(Ok(_)) => {}
    }
}
