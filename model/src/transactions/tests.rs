mod conformance {
    use cobbledb_spec::Proposition::*;

    use crate::testing::{assert_bugs_are_caught, assert_holds};
    use crate::transactions::*;
    use crate::versions::Y;

    #[test]
    fn the_protocol_upholds_every_proposition_at_every_level() {
        assert_holds("transactions", 62_095, 20);
    }

    #[test]
    fn each_proposition_catches_a_planted_bug() {
        assert_bugs_are_caught(
            Transactions,
            &[
                (&[VisibilityIsAStrictPartialOrder], |_, action, after| {
                    if let Action::Publish(_) = action {
                        let committed = |txn: &&mut Txn| txn.phase == Phase::Committed;
                        let committed = after.transactions.iter_mut().filter(committed);
                        committed.for_each(|txn| txn.ct = Some(Timestamp::MIN));
                    }
                }),
                // Updates of y never reach the store.
                (&[LookupEqualsValuation, CommitsAreAtomic], |_, _, after| after.store[Y].clear()),
                (&[OwnUpdatesAreRead], |before, action, after| {
                    if let Action::Run(index, Step::Read(key, _)) = *action {
                        let txn = &mut after.transactions[index];
                        let stored = lookup(before.store[key].iter().rev(), txn.st);
                        *txn.values.last_mut().unwrap() = stored;
                    }
                }),
                (&[AbortedEffectsAreInvisible], |before, action, after| {
                    if let Action::Run(index, Step::Abort) = *action {
                        for (key, effect) in before.transactions[index].program.updates(index) {
                            after.store[key].insert(0, Version::new(0, 0, effect));
                        }
                    }
                }),
                // The queue lets go of commits that a validation has asked it to hold.
                (&[NoWriteConflict], |_, _, after| {
                    after.queue.first = after.queue.newest;
                }),
                (&[Serializable], |before, action, after| {
                    if let Action::Run(index, Step::Refuse) = *action {
                        after.run(index, &Step::Lease(before.queue.next));
                    }
                }),
                (&[NoRefusalWithoutOverlap, RefusalsAreExact], |before, action, after| {
                    if let Action::Run(index, Step::Commit) = *action {
                        after.transactions[index].phase = Phase::Refused(before.queue.next);
                    }
                }),
            ],
        );
    }
}
