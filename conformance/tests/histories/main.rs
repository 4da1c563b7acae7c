//! Runs on file: recorded histories, scenarios, reports and exports.

mod conformance {
    mod agreement;
    #[cfg(feature = "cli")]
    mod command;
    mod elle;
    mod files;
    mod flawed;
    mod report;
    mod scenarios;
    mod times;
    mod verdicts;
}
#[path = "../support/mod.rs"]
mod support;
