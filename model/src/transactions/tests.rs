mod conformance {
    use cobbledb::Error;
    use cobbledb::store::Store;
    use cobbledb::txn::Manager;
    use cobbledb_spec::Proposition::*;

    use crate::testing::{assert_bugs_are_caught, assert_holds, path, stores};
    use crate::transactions::*;
    use crate::versions::Y;

    #[test]
    fn the_protocol_upholds_every_proposition_at_every_level() {
        assert_holds("transactions", 62_095, 20);
    }

    #[test]
    fn the_engines_manager_follows_the_model_on_every_store() {
        for seed in 0..400 {
            stores::all().into_iter().for_each(|(name, store)| replay(seed, name, store));
        }
    }

    /// The engine's commit is one call, made here where the model decides it. That publishes it
    /// early, so a transaction that the model begins meanwhile asks for the older snapshot.
    fn replay(seed: u64, name: &str, store: Box<dyn Store>) {
        let manager = Manager::with_retention(store, TRANSACTIONS as u64);
        let mut running = Vec::new();
        for (action, state) in path(Transactions, seed) {
            let context = format!("{name}, seed {seed}: {action}");
            if let (&Action::Begin(index, program, st), Some(level)) = (&action, state.level) {
                let mut txn = manager.begin_at(st, level).unwrap();
                for (key, effect) in program.updates(index) {
                    txn.update(KEYS[key].as_bytes(), effect).unwrap();
                }
                running.push(Some(txn));
            }
            let Action::Run(index, step) = action else { continue };
            let txn = running[index].take().unwrap();
            match step {
                Step::Read(key, value) => {
                    assert_eq!(txn.read(KEYS[key].as_bytes()).unwrap(), value, "{context}");
                    running[index] = Some(txn);
                }
                Step::Hold(_) | Step::Ask => running[index] = Some(txn),
                Step::Lease(ct) => assert_eq!(txn.commit().ok(), Some(Some(ct)), "{context}"),
                Step::Commit => assert_eq!(txn.commit().ok(), Some(None), "{context}"),
                Step::Refuse => assert!(matches!(txn.commit(), Err(Error::Conflict)), "{context}"),
                Step::Abort => txn.abort(),
            }
        }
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
