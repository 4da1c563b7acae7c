//! The conformance suite of every store, and the tests of the harness that runs it.

mod toy;

/// Long enough for a step on a machine that is very busy.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(120);

#[path = "."]
mod conformance {
    mod cases;
    #[cfg(feature = "cli")]
    mod docs;
    mod in_process;
    mod planted;
    #[cfg(feature = "cli")]
    mod programs;
    mod scenarios;
    mod suite;
}
