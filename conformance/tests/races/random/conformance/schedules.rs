//! shuttle on the whole levelled store.

use crate::{
    random::search::{Scheduler, check},
    random::simulation::simulate,
};

const SITUATIONS: &[&str] = &[
    "group commit",
    "refusal",
    "old snapshot",
    "snapshot too old",
    "transaction across a compaction",
    "scan across a compaction",
    "rotation and flush",
    "two levels below L0",
    "commit beside a fold",
    "flush beside a compaction",
    "waiting for a background thread",
    "helping in its place",
    "backup",
    "commit cut off by close",
    "power loss in a log",
    "power loss in a fold",
    "power loss in the MANIFEST",
    "one failed call",
    "unknown outcome",
    "commit after a failure",
    "unacknowledged commit survived",
    "buffered commit lost",
];

#[test]
fn the_levelled_store_conforms_under_random_schedules() {
    let test = "the_levelled_store_conforms_under_random_schedules";
    check(test, Scheduler::Random, 400, |rng| simulate(rng, None), SITUATIONS);
}

#[test]
fn the_levelled_store_conforms_under_pct_schedules() {
    let test = "the_levelled_store_conforms_under_pct_schedules";
    check(test, Scheduler::Pct, 400, |rng| simulate(rng, None), SITUATIONS);
}
