//! The timestamp generator.

use std::sync::Arc;

use cobbledb::{Timestamp, internal::TimestampGenerator};
use cobbledb_spec::propositions;

use crate::{
    common::{Reached, generator, runtime::together},
    exhaustive::search::{Bound, Loom, ShardedLoom, check},
};

type Generator = TimestampGenerator<Loom>;

#[test]
fn two_writers_never_see_a_pending_commit() {
    check(Bound::NONE, || generator::race::<Loom, Generator>(2))
        .expect(&["commit held back by an earlier one"]);
}

#[test]
fn three_writers_never_see_a_pending_commit() {
    check(Bound::preemptions(4), || generator::race::<Loom, Generator>(3))
        .expect(&["commit held back by an earlier one"]);
}

#[test]
fn every_lease_ends_and_the_snapshot_stops_at_a_failed_one() {
    let reached = check(Bound::NONE, || {
        let generator = Arc::new(Generator::new(Timestamp::MIN, 0));
        let shared = generator.clone();
        let leases = together::<Loom, _>(3, move |index| {
            let ct = shared.next();
            shared.end_commits([ct], index > 0);
            ct
        });
        let (failed, newest) = (leases[0], generator.peek());
        assert!(propositions::durable_before_visible(newest, [failed]));
        assert_eq!(newest, failed, "the commits below the failed one are published");
        assert!(!generator.has_pending());

        let mut reached = Reached::default();
        reached.note("failure between two commits", failed == Timestamp(1));
        Ok(reached)
    });
    reached.expect(&["failure between two commits"]);
}

/// Otherwise a fold could drop what a transaction that begins later needs.
#[test]
fn a_snapshot_that_was_let_go_cannot_be_begun() {
    const OLD: Timestamp = Timestamp(1);
    let reached = check(Bound::NONE, || {
        let generator = TimestampGenerator::<ShardedLoom>::new(OLD, 0);
        let pin = generator.pin(None).unwrap();
        generator.end_commits([generator.next()], true);

        let answers = together::<Loom, _>(3, move |index| match index {
            0 => Some(("begun", generator.pin(Some(OLD)).is_ok())),
            1 => Some(("let go", generator.kept().oldest() > OLD)),
            _ => {
                generator.unpin(pin);
                None
            }
        });
        let mut reached = Reached::default();
        answers.into_iter().flatten().for_each(|(answer, holds)| reached.note(answer, holds));
        assert!(!(reached.has("begun") && reached.has("let go")));
        Ok(reached)
    });
    reached.expect(&["begun", "let go"]);
}

/// A new transaction pins its snapshot without the generator's lock.
#[test]
fn the_kept_snapshots_hold_one_that_is_being_begun() {
    let reached = check(Bound::NONE, || {
        let generator = TimestampGenerator::<ShardedLoom>::new(Timestamp(1), 0);
        let answers = together::<Loom, _>(3, move |index| match index {
            0 => {
                generator.end_commits([generator.next()], true);
                generator.kept_roughly().oldest()
            }
            _ => generator.pin(None).unwrap().st,
        });
        let oldest_kept = answers[0];
        assert!(answers[1..].iter().all(|&st| st >= oldest_kept), "{answers:?}");
        let mut reached = Reached::default();
        reached.note("begun before the commit", oldest_kept == Timestamp(1));
        reached.note("begun after it", oldest_kept == Timestamp(2));
        Ok(reached)
    });
    reached.expect(&["begun before the commit", "begun after it"]);
}
