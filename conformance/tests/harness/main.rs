//! The conformance suite of every store, and the tests of the harness that runs it.

mod layers;
#[path = "../support/mod.rs"]
mod support;
mod toy;

#[path = "."]
mod conformance {
    mod agreement;
    mod cases;
    #[cfg(feature = "cli")]
    mod docs;
    mod in_process;
    mod kinds;
    mod planted;
    #[cfg(feature = "cli")]
    mod programs;
    #[cfg(feature = "cli")]
    mod racing;
    mod scenarios;
    mod suite;
    #[cfg(feature = "cli")]
    mod warnings;
}
