//! The whole levelled store under races: shuttle's schedules on the simulated disk, and real threads
//! on the real one.

mod levelled;
#[path = "../racing/mod.rs"]
mod racing;
mod search;
mod simulation;
mod workload;

mod conformance {
    mod planted;
    mod schedules;
    mod threads;
    mod verdicts;
}
