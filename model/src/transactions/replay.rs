//! Paths of the model, run on the engine's manager.
//!
//! The engine's queue holds the last few commits, and so would decide every conflict among three
//! transactions. Bystanders push them out, so that the engine asks the store whenever the model does.

mod conformance {
    use cobbledb::Error;
    use cobbledb::store::{Commit, Cursor, Direction, Map, Snapshots, Store, Walk};
    use cobbledb::txn::{Coordinator, Manager};
    use cobbledb_spec::{Effect, KeyRange, Window};

    use crate::testing::{path, stores};
    use crate::transactions::*;

    /// More than the engine's queue holds.
    const BYSTANDERS: u64 = 12;

    #[test]
    fn the_engines_manager_follows_the_model_on_every_store() {
        for (seeds, bystanders) in [(0..400, 0), (400..600, BYSTANDERS)] {
            for seed in seeds {
                for (name, store) in stores::all() {
                    replay(seed, name, store, bystanders);
                }
            }
        }
    }

    #[test]
    #[should_panic(expected = "finds a conflict, and is refused")]
    fn replay_notices_a_store_that_hides_commits_from_validation() {
        (0..100).for_each(|seed| replay(seed, "hiding", Box::<Hiding>::default(), BYSTANDERS));
    }

    /// The engine's commit is one call, made here where the model decides it. That publishes it
    /// early, so a transaction that the model begins meanwhile asks for the older snapshot.
    fn replay(seed: u64, name: &str, store: Box<dyn Store>, bystanders: u64) {
        let real = |t: Timestamp| Timestamp(FIRST.0 + (t.0 - FIRST.0) * (1 + bystanders));
        let manager = Manager::with_retention(store, TRANSACTIONS as u64 * (1 + bystanders));
        let (mut rng, mut running) = (fastrand::Rng::with_seed(seed), Vec::new());
        for (action, state) in path(Transactions, seed) {
            let context = format!("{name}, seed {seed}: {action}");
            if let (&Action::Begin(index, program, st), Some(level)) = (&action, state.level) {
                let mut txn = manager.begin_at(real(st), level).unwrap();
                for (key, effect) in program.updates(index) {
                    txn.update(KEYS[key].as_bytes(), effect).unwrap();
                }
                running.push(Some(txn));
            }
            let Action::Run(index, step) = action else { continue };
            let txn = running[index].take().unwrap();
            match step {
                Step::Read(key, value) => {
                    assert_eq!(read(&txn, KEYS[key], rng.bool()), value, "{context}");
                    running[index] = Some(txn);
                }
                Step::Hold(_) | Step::Ask => running[index] = Some(txn),
                Step::Lease(ct) => {
                    assert_eq!(txn.commit().ok(), Some(Some(real(ct))), "{context}");
                    (0..bystanders).for_each(|_| manager.apply(b"z", Effect::Incr(1)).unwrap());
                }
                Step::Commit => assert_eq!(txn.commit().ok(), Some(None), "{context}"),
                Step::Refuse => assert!(matches!(txn.commit(), Err(Error::Conflict)), "{context}"),
                Step::Abort => txn.abort(),
            }
        }
    }

    /// A range that holds one key guards no more than that key does, but by other code.
    fn read(txn: &Coordinator<Box<dyn Store>>, key: &str, scans: bool) -> Option<Value> {
        if !scans {
            return txn.read(key.as_bytes()).unwrap();
        }
        let range = KeyRange { from: Some(key.into()), to: Some(format!("{key}\0").into()) };
        Vec::from_iter(txn.scan(range)).pop().map(|entry| entry.unwrap().1)
    }

    /// A map that is right for every snapshot. Only validation looks beyond them all.
    #[derive(Default)]
    struct Hiding(Map);

    impl Store for Hiding {
        fn commit(&self, group: &[Commit], kept: &Snapshots) -> cobbledb::Result<()> {
            self.0.commit(group, kept)
        }

        fn lookup(&self, key: &[u8], walk: &mut Walk) -> cobbledb::Result<()> {
            if walk.window().high == Timestamp::MAX { Ok(()) } else { self.0.lookup(key, walk) }
        }

        fn scan(
            &self,
            range: &KeyRange,
            direction: Direction,
            window: Window,
        ) -> cobbledb::Result<Box<dyn Cursor + '_>> {
            self.0.scan(range, direction, window)
        }
    }
}
