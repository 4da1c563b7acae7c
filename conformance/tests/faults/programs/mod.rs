//! Other programs under faults, as a user runs them.

mod counterexample;
mod interception;
mod planted;

use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

use crate::support::{Sandbox, path};

/// The interpreter itself. `python3` may be a script that takes longer to find it than it takes to start.
static PYTHON: LazyLock<String> = LazyLock::new(|| {
    let asked = Command::new("python3").args(["-c", "import sys; print(sys.executable)"]).output();
    String::from_utf8(asked.unwrap().stdout).unwrap()
});

/// `flags` for `cobblespec`, and then the small store with these `words`.
fn on_the_store(flags: &str, words: &str) -> String {
    let store = path("conformance/tests/faults/programs/store.py");
    let (python, store) = (PYTHON.trim_end(), store.display());
    format!("{flags} --timeout 120 -- {python} -S {store} {words}").trim_end().into()
}

/// What `check` says of the store, with no shrinking.
#[track_caller]
fn check(sandbox: &Sandbox, flags: &str, words: &str) -> Value {
    let words = on_the_store(&format!("check --json --jobs 1 --shrink-time 0 {flags}"), words);
    let output = sandbox.command(&words).output().unwrap();
    sandbox.assert_clean();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{words}: {output:?}"))
}

/// The store has no violation, although faults of these kinds were tried.
#[track_caller]
fn assert_survives(summary: &Value, situations: &[&str]) {
    assert_eq!(summary["failures"], Value::Array(Vec::new()), "{summary}");
    for situation in situations {
        assert!(summary["situations"][situation].as_u64() > Some(0), "no {situation}: {summary}");
    }
}
