//! Long random workloads on the whole levelled store.

mod search;
mod simulation;
mod workload;

mod conformance {
    mod planted;
    mod schedules;
    mod threads;
    mod verdicts;
}
