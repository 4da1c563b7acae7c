//! Reads and commits that race with a change of the levelled store's ministores.
//!
//! Each test also plants a race at its switch, to show that its reads do meet that switch.

use std::sync::Arc;

use cobbledb::{Isolation::Causal, store::Effect::Incr};
use cobbledb_conformance::sim::Op;

use crate::{
    common::{
        planted::CountsThenReads,
        script::{Action, Script, Step, apply, assign, get, scan, transact},
    },
    exhaustive::{
        scenario::{PATH, Scenario, disk},
        search::{Bound, Loom, ShardedLoom, assert_wrong_read, check, explore},
        stores::{self, Kind},
    },
};

/// A version that is met twice, or not at all, changes the sum.
fn reading_during(switch: Action, before: Script) -> Scenario {
    let reader = transact(Causal, [get("x"), scan()]);
    Scenario { before, ..Scenario::new([vec![reader], vec![switch]]) }
}

fn reading_during_a_compaction() -> Scenario {
    let before = vec![apply("x", Incr(1)), Action::Flush, apply("x", Incr(2)), Action::Flush];
    reading_during(Action::Compact, before)
}

#[track_caller]
fn check_and_plant(scenario: Scenario) {
    let planted = scenario.clone();
    check(Bound::preemptions(4), move || scenario.on::<Loom>(Kind::Levelled));
    assert_wrong_read(explore(Bound::preemptions(2), move || {
        let disk = disk::<Loom>();
        let store = CountsThenReads(stores::levelled::<Loom>(&disk.location(PATH)).unwrap());
        planted.on_store::<Loom>(Arc::new(store), Kind::Levelled, &disk)
    }));
}

#[test]
fn a_read_meets_each_version_once_across_a_rotation() {
    check_and_plant(reading_during(apply("x", Incr(2)), vec![apply("x", Incr(1))]));
}

#[test]
fn a_reader_in_another_shard_meets_each_version_once() {
    for kind in [Kind::Map, Kind::Levelled] {
        let scenario = reading_during(apply("x", Incr(2)), vec![apply("x", Incr(1))]);
        check(Bound::preemptions(2), move || scenario.on::<ShardedLoom>(kind));
    }
}

#[test]
fn a_read_meets_each_version_once_across_a_flush() {
    check_and_plant(reading_during(Action::Flush, vec![apply("x", Incr(1)), apply("x", Incr(2))]));
}

#[test]
fn a_read_meets_each_version_once_across_a_compaction() {
    check_and_plant(reading_during_a_compaction());
}

/// The reset begins between two increments, which a fold must not add up whether it finds the reset
/// pinned or committed.
#[test]
fn a_reset_keeps_the_increment_that_it_did_not_see_across_a_compaction() {
    let increment = Step::Meanwhile(vec![apply("x", Incr(10))]);
    let reset = transact(Causal, [increment, assign("x", 0)]);
    let mut scenario = Scenario::new([vec![reset], vec![Action::Compact]]);
    scenario.before = vec![apply("x", Incr(7))];
    check(Bound::preemptions(3), move || scenario.on::<Loom>(Kind::Levelled));
}

#[test]
fn a_checkpoint_that_is_removed_under_its_reader_is_caught() {
    let removing_early = |scenario: Scenario| {
        move || {
            let disk = disk::<Loom>();
            let store = Kind::Levelled.create::<Loom>(&disk.location(PATH)).unwrap();
            // The third checkpoint is the compaction's, and has replaced the others once it is synced.
            disk.before_each_call(|disk, call| {
                let mut checkpoints = Vec::from_iter(disk.files().into_iter().map(|file| file.0));
                checkpoints.retain(|path| path.extension().is_some_and(|it| it == "ckpt"));
                if let ([first, second, _], Op::Sync) = (&checkpoints[..], call.op) {
                    [first, second].iter().for_each(|path| disk.tamper(path, None).unwrap());
                }
            });
            scenario.on_store::<Loom>(store, Kind::Levelled, &disk)
        }
    };
    let racing = reading_during_a_compaction();
    let alone = Scenario { clients: [racing.clients.concat()].into(), ..racing.clone() };
    let failure = explore(Bound::preemptions(2), removing_early(racing)).unwrap_err();
    assert!(failure.contains(".ckpt"), "{failure}");
    check(Bound::NONE, removing_early(alone));
}
