mod conformance {
    use cobbledb_spec::Proposition::*;

    use crate::compaction::*;
    use crate::testing::{assert_bugs_are_caught, assert_counterexample, assert_holds};

    #[test]
    fn flush_and_compaction_uphold_every_proposition() {
        assert_holds("compaction", 269_167, 25);
    }

    #[test]
    fn updating_the_lower_level_in_place_counts_an_increment_twice() {
        assert_counterexample(
            "compaction-double-count",
            &[
                "A transaction commits x += 1 at 1. It is flushed to L0.",
                "A compaction lists L0's checkpoints as overflowing.",
                "It applies checkpoint [1, 2) to L1.",
                "A read of x at snapshot 2 now gives 2, where 1 is due.",
            ],
        );
    }

    #[test]
    fn removing_the_whole_list_hides_a_checkpoint() {
        assert_counterexample(
            "compaction-early-removal",
            &[
                "A transaction commits x += 1 at 1. It is flushed to L0.",
                "A transaction commits x += 2 at 2. It is flushed to L0.",
                "A compaction lists L0's checkpoints as overflowing.",
                "It applies checkpoint [1, 2) to L1, and removes the whole list from L0.",
                "A read of x at snapshot 3 now gives 1, where 3 is due.",
            ],
        );
    }

    #[test]
    fn a_fold_that_ignores_newer_ministores_sums_across_a_snapshot() {
        assert_counterexample(
            "compaction-blind-fold",
            &[
                "A transaction commits x += 1 at 1.",
                "A slow transaction begins at snapshot 2.",
                "A transaction commits x += 2 at 2.",
                "The memtable is sealed.",
                "The slow transaction commits x = 30 at 3.",
                "The memtable is sealed.",
                "A flush folds the oldest memtable for L0.",
                "The store switches to the flush's output.",
                "A read of x at snapshot 4 now gives 33, where 32 is due.",
            ],
        );
    }

    #[test]
    fn each_proposition_catches_a_planted_bug() {
        assert_bugs_are_caught(
            Compaction::Repaired,
            &[
                // The slow transaction's snapshot is not pinned.
                (
                    &[LookupEqualsValuation, FoldingKeepsValuation, NoWriteConflict],
                    |_, _, after| {
                        after.noted.pinned = None;
                    },
                ),
                // A compaction takes the newest checkpoint of L0 and leaves an older one.
                (&[VersionsGetOlderGoingDown], |_, _, after| {
                    if let Some(edit) = &mut after.edits[Role::Compact as usize] {
                        edit.removed.truncate(1);
                        edit.added =
                            vec![Ministore { level: Level::L1, ..edit.removed[0].clone() }];
                    }
                }),
                // A compaction leaves its inputs in the level below.
                (&[KeyRangesAreDisjoint], |_, _, after| {
                    if let Some(edit) = &mut after.edits[Role::Compact as usize] {
                        edit.removed.retain(|input| input.level == Level::L0);
                    }
                }),
            ],
        );
    }
}
