//! Recorded histories: the fast checker, its files and its command.

mod conformance {
    mod agreement;
    #[cfg(feature = "cli")]
    mod command;
    mod files;
    mod verdicts;
}
