mod conformance {
    use cobbledb::internal::TimestampGenerator;
    use cobbledb_spec::Proposition::*;

    use crate::testing::{assert_bugs_are_caught, assert_counterexample, assert_holds, path};
    use crate::timestamps::*;

    #[test]
    fn the_repaired_generator_upholds_every_proposition() {
        assert_holds("timestamps", 11_629, 17);
    }

    #[test]
    fn a_snapshot_passes_a_timestamp_that_is_taken_but_not_listed() {
        assert_counterexample(
            "timestamps-race",
            &[
                "Alice takes timestamp 0.",
                "Alice lists 0 as running.",
                "Alice writes commit 0 to the store.",
                "Bob takes timestamp 1.",
                "Carol takes timestamp 2.",
                "Carol lists 2 as running.",
                "Alice tells the generator that 0 is finished.",
                "Snapshot 2 claims to hold every commit below 2, but Bob's commit 1 is not \
                 written: it was not listed when the generator looked. A reader would see its \
                 snapshot change when that commit lands.",
            ],
        );
    }

    #[test]
    fn an_infinite_minimum_puts_the_snapshot_above_the_next_commit() {
        assert_counterexample(
            "timestamps-empty-min-infinite",
            &[
                "Alice takes timestamp 0 and lists it as running.",
                "Alice writes commit 0 to the store.",
                "Alice tells the generator that 0 is finished.",
                "Bob takes timestamp 1 and lists it as running.",
                "Nothing was running, so the snapshot became ∞. It claims to hold Bob's commit \
                 1, which is not written, and every commit still to come.",
            ],
        );
    }

    #[test]
    fn a_kept_minimum_hides_a_lone_commit() {
        assert_counterexample(
            "timestamps-empty-min-kept",
            &[
                "Alice takes timestamp 0 and lists it as running.",
                "Alice writes commit 0 to the store.",
                "Alice tells the generator that 0 is finished.",
                "Alice's call to commit returns.",
                "Alice begins again, at snapshot 0.",
                "Alice was told that commit 0 succeeded, and now reads without it.",
            ],
        );
    }

    #[test]
    fn a_failed_commit_keeps_its_lease() {
        assert_counterexample(
            "timestamps-failed-lease",
            &[
                "Alice takes timestamp 0 and lists it as running.",
                "Alice fails to write commit 0.",
                "Alice tells the generator that 0 is finished.",
                "Alice's call to commit returns an error.",
                "Nobody will take 0 off the list. Later commits will succeed, and never be \
                 visible.",
            ],
        );
    }

    #[test]
    fn a_client_that_does_not_wait_misses_its_own_commit() {
        assert_counterexample(
            "timestamps-early-return",
            &[
                "Alice takes timestamp 0 and lists it as running.",
                "Bob takes timestamp 1 and lists it as running.",
                "Bob writes commit 1 to the store.",
                "Bob tells the generator that 1 is finished.",
                "Bob's call to commit returns.",
                "Bob begins again, at snapshot 0.",
                "Bob was told that commit 1 succeeded, and now reads without it.",
            ],
        );
    }

    #[test]
    fn the_engines_generator_follows_the_model() {
        replay(Timestamps::Repaired);
    }

    #[test]
    #[should_panic(expected = "the newest snapshots differ")]
    fn replay_notices_a_model_that_has_drifted() {
        replay(Timestamps::EmptyMinKept);
    }

    fn replay(protocol: Timestamps) {
        for seed in 0..1000 {
            let generator: TimestampGenerator = TimestampGenerator::new(Timestamp::MIN, 0);
            for (Action { client, step }, state) in path(protocol, seed) {
                match step {
                    Step::Begin(st) => assert_eq!(generator.pin(None).unwrap().st, st),
                    Step::Lease(ct) => assert_eq!(generator.next(), ct),
                    Step::End(ct) => {
                        let failed = state.transactions[state.latest(client)].failed;
                        generator.end_commits([ct], !failed);
                    }
                    _ => {}
                }
                assert_eq!(
                    generator.peek(),
                    state.visible,
                    "the newest snapshots differ: {state:?}"
                );
                assert_eq!(generator.has_pending(), !state.running.is_empty(), "seed {seed}");
            }
        }
    }

    #[test]
    fn each_proposition_catches_a_planted_bug() {
        assert_bugs_are_caught(
            Timestamps::Repaired,
            &[
                (&[CommitTimestampsAreUnique], |before, _, after| after.next = before.next),
                (&[SnapshotPrecedesCommit], |_, _, after| after.visible = after.next.next()),
                (&[ClientSeesOwnCommits], |_, _, after| {
                    after.transactions.iter_mut().for_each(|txn| txn.st = Timestamp::MIN);
                }),
                (
                    &[NoInversion, SnapshotIsBelowPendingCommits, DurableBeforeVisible],
                    |_, action, after| {
                        if let Step::End(ct) = action.step {
                            after.visible = ct.next();
                        }
                    },
                ),
                // Nobody wakes the commits that wait.
                (&[EveryLeaseEnds], |before, _, after| after.visible = before.visible),
            ],
        );
    }
}
