mod conformance {
    use cobbledb_spec::Proposition::*;

    use crate::recovery::*;
    use crate::testing::{assert_bugs_are_caught, assert_counterexample, assert_holds};

    #[test]
    fn recovery_upholds_every_proposition_after_any_two_crashes() {
        assert_holds("recovery", 380_500, 61);
    }

    #[test]
    fn two_recoveries_in_a_row_repeat_a_manifest_timestamp() {
        assert_counterexample(
            "recovery-repeated-timestamp",
            &[
                "Commits will be synced.",
                "The process is killed.",
                "Recovery reads the MANIFEST and replays the logs.",
                "Recovery creates checkpoint 2.",
                "Recovery syncs checkpoint 2.",
                "Recovery syncs the directory.",
                "Recovery commits to the MANIFEST at timestamp 1.",
                "Recovery syncs the MANIFEST.",
                "Recovery deletes log 1.",
                "The process is killed.",
                "Recovery reads the MANIFEST and replays the logs.",
                "Recovery syncs the directory.",
                "Recovery commits to the MANIFEST at timestamp 1.",
                "Two MANIFEST transactions have timestamp 1, so neither is the later one.",
            ],
        );
    }

    #[test]
    fn a_flush_that_syncs_no_newer_log_relies_on_a_commit_that_can_be_lost() {
        assert_counterexample(
            "recovery-unsynced-fold",
            &[
                "Commits will be buffered, not synced.",
                "The writer seals log 1.",
                "The writer creates log 2.",
                "The writer syncs log 2.",
                "The writer syncs the directory.",
                "The writer commits to the MANIFEST at timestamp 1.",
                "The writer syncs the MANIFEST.",
                "The writer appends commit 2 to log 2.",
                "The writer acknowledges commit 2.",
                "The flush creates checkpoint 3.",
                "The flush's fold relies on commit 2, in a newer log.",
                "The flush syncs checkpoint 3.",
                "The flush syncs the directory.",
                "The flush commits to the MANIFEST at timestamp 2.",
                "A power loss can now keep the checkpoint and take commit 2. What that commit \
                 overwrote is then due again, but has been folded as if it never would be.",
            ],
        );
    }

    #[test]
    fn each_proposition_catches_a_planted_bug() {
        assert_bugs_are_caught(
            Recovery::Repaired,
            &[
                // Each kind of sync in turn does nothing.
                (
                    &[ManifestNamesOnlySyncedFiles, AcknowledgedCommitsSurvive],
                    |before, action, after| {
                        if let Action::Install(_, Step::SyncDirectory) = action {
                            after.disk.clone_from(&before.disk);
                        }
                    },
                ),
                (&[ManifestNamesOnlySyncedFiles, RecoveryIsIdempotent], |before, action, after| {
                    if let Action::Install(Actor::Recovery, Step::SyncFile(_)) = action {
                        after.disk.clone_from(&before.disk);
                    }
                }),
                (&[AcknowledgedCommitsSurvive], |before, action, after| {
                    if let Action::Install(_, Step::SyncManifest) = action {
                        after.disk.clone_from(&before.disk);
                    }
                }),
                // What the flush has synced is not durable after all.
                (&[FoldsRelyOnlyOnDurableCommits], |_, action, after| {
                    if let Action::Install(Actor::Flush, Step::Commit(_)) = action {
                        for log in Vec::from_iter(after.disk.logs()) {
                            after.disk.file(log).synced = 1;
                        }
                    }
                }),
                // A flushed log stays in the MANIFEST, and is replayed on top of its checkpoint.
                (&[SurvivorsAreAPrefix], |before, action, after| {
                    if let Action::Install(Actor::Flush, Step::Commit(_)) = action {
                        after.disk.manifests.last_mut().unwrap().named.extend(before.disk.logs());
                    }
                }),
                (
                    &[TimestampsResumeAboveRecovered, CommitTimestampsAreUnique],
                    |_, action, after| {
                        if let (Action::Restart, Ok(process)) = (action, &mut after.process) {
                            process.next = FIRST;
                        }
                    },
                ),
            ],
        );
    }
}
