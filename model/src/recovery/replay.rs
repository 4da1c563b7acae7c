//! The model and the engine, in step.
//!
//! Each I/O call that the engine makes must be an action that the model allows. At a random one the
//! two crash, lose the same writes, and must then recover the same commits.

mod conformance {
    use std::collections::BTreeMap;

    use cobbledb::{Db, Value};

    use crate::recovery::recorder::{Call, Image, Recorder};
    use crate::recovery::*;
    use crate::testing::stores;

    const MANIFEST: &str = "MANIFEST";
    const KEY_PREFIX: &str = "commit-";

    #[test]
    fn the_engine_makes_the_models_calls_and_recovers_what_it_does() {
        let mut losses = Vec::new();
        for seed in 0..1000 {
            losses.extend(replay(seed, Durability::Sync, cobbledb::Durability::Sync));
            losses.extend(replay(seed, Durability::Buffered, cobbledb::Durability::Buffered));
        }
        assert!(losses.iter().any(|loss| matches!(loss, Loss::Name(_))));
        assert!(losses.iter().any(|loss| matches!(loss, Loss::LastWrite(FileId::Log(_)))));
        assert!(losses.contains(&Loss::LastManifestCommit));
    }

    #[test]
    #[should_panic(expected = "is none of [SyncLog")]
    fn replay_notices_an_engine_that_skips_a_sync() {
        (0..100)
            .for_each(|seed| drop(replay(seed, Durability::Sync, cobbledb::Durability::Buffered)));
    }

    /// Gives what the power losses took.
    fn replay(seed: u64, modelled: Durability, real: cobbledb::Durability) -> Vec<Loss> {
        let mut rng = fastrand::Rng::with_seed(seed);
        // The small memtable is full after one commit.
        let memtable_bytes = if rng.bool() { 1 } else { 1 << 20 };
        let options = stores::without_compaction(memtable_bytes, 2).durability(real);
        let mut disk = Recorder::on(Image::new());
        let mut db = Db::open_with(disk.location(), options.clone()).unwrap();
        commit(&db, FIRST);
        db.sync().unwrap();

        let (_, image) = disk.take_calls().pop().unwrap();
        let log = image.keys().find(|name| name.ends_with(".wal")).unwrap().clone();
        let names = [(FileId::Log(1), log)].into();
        let mut run = Run { seed, rng, state: State::default(), names, image, losses: Vec::new() };
        run.perform(Action::Choose(modelled));

        while run.state.crashes < CRASHES {
            run.until_crash(&db, &disk);
            run.crash();
            disk = Recorder::on(run.image.clone());
            db = Db::open_with(disk.location(), options.clone()).unwrap();

            let found: Vec<_> =
                db.snapshot().unwrap().prefix(KEY_PREFIX).map(Result::unwrap).collect();
            let once = |&ct| (key(ct).into_bytes(), Value::Counter(1));
            let due: Vec<_> = run.state.commit_order.iter().map(once).collect();
            assert_eq!(found, due, "seed {seed}: {:?}", run.state);
        }
        run.losses
    }

    fn key(ct: Timestamp) -> String {
        format!("{KEY_PREFIX}{:02}", ct.0)
    }

    /// An increment, so that a commit which is recovered twice shows.
    fn commit(db: &Db, ct: Timestamp) {
        let mut txn = db.begin().unwrap();
        txn.incr(key(ct), 1).unwrap();
        assert_eq!(txn.commit().unwrap(), Some(ct));
    }

    struct Run {
        seed: u64,
        rng: fastrand::Rng,
        state: State,
        /// The engine's name for each of the model's files.
        names: BTreeMap<FileId, String>,
        /// The engine's disk after the last call that the model has followed.
        image: Image,
        losses: Vec<Loss>,
    }

    impl Run {
        fn perform(&mut self, action: Action) {
            let allowed = Recovery::Repaired.actions(&self.state);
            assert!(
                allowed.contains(&action),
                "seed {}: {action:?} is none of {allowed:?}",
                self.seed
            );
            Recovery::Repaired.perform(&mut self.state, &action);
        }

        /// Follows the engine through the rest of its recovery, and then its commits and flushes.
        fn until_crash(&mut self, db: &Db, disk: &Recorder) {
            let mut budget = self.rng.usize(..30);
            while self.follow(disk, &mut budget) {
                let Ok(Process { next, unacknowledged, active, .. }) = self.state.process else {
                    unreachable!("it has not crashed");
                };
                if let Some(ct) = unacknowledged {
                    self.perform(Action::Acknowledge(ct));
                }
                match (self.state.appended < COMMITS, active.is_some()) {
                    (false, false) => return,
                    (true, has_log) if !has_log || self.rng.u8(..3) > 0 => commit(db, next),
                    _ => db.flush().unwrap(),
                }
            }
        }

        /// Takes the engine's calls as actions, and answers whether the `budget` lasted for them all.
        fn follow(&mut self, disk: &Recorder, budget: &mut usize) -> bool {
            let mut is_renamed = false;
            for (call, image) in disk.take_calls().into_iter().filter(|(call, _)| is_modelled(call))
            {
                if *budget == 0 {
                    return false;
                }
                // It takes a sync of the directory to make a renamed MANIFEST durable.
                let call = match call {
                    Call::SyncDirectory if is_renamed => Call::Sync(MANIFEST.to_owned()),
                    call => call,
                };
                is_renamed = matches!(call, Call::Rename);
                let allowed = Recovery::Repaired.actions(&self.state);
                let Some(&action) = allowed.iter().find(|&&action| self.matches(&call, action))
                else {
                    panic!("seed {}: the engine's {call:?} is none of {allowed:?}", self.seed);
                };
                if let (Call::Create(name), Action::Install(_, Step::Create(id))) = (call, action) {
                    self.names.insert(id, name);
                }
                self.perform(action);
                (self.image, *budget) = (image, *budget - 1);
            }
            true
        }

        fn matches(&self, call: &Call, action: Action) -> bool {
            let is = |id: FileId, name: &String| self.names.get(&id) == Some(name);
            let keys = |bytes: &[u8]| String::from_utf8_lossy(bytes).matches(KEY_PREFIX).count();
            match (call, action) {
                (Call::Write { name, before, after }, Action::Append(id, _)) => {
                    is(id, name) && keys(after) > keys(before)
                }
                (Call::Write { name, before, after }, Action::Seal(id)) => {
                    is(id, name) && keys(after) == keys(before)
                }
                (Call::Sync(name), Action::SyncLog(id)) => is(id, name),
                (_, Action::Install(_, step)) => match (call, step) {
                    (Call::Create(name), Step::Create(id)) => {
                        name.ends_with(".wal") == matches!(id, FileId::Log(_))
                    }
                    (Call::Sync(name), Step::SyncFile(id)) => is(id, name),
                    (Call::SyncDirectory, Step::SyncDirectory) => true,
                    (Call::Rename, Step::Commit(_)) => true,
                    (Call::Write { name, .. }, Step::Commit(_)) => name == MANIFEST,
                    (Call::Sync(name), Step::SyncManifest) => name == MANIFEST,
                    (Call::Remove(name), Step::Delete(id)) => is(id, name),
                    _ => false,
                },
                _ => false,
            }
        }

        /// Crashes the model, takes from the image what it loses, and restarts it.
        fn crash(&mut self) {
            let crash = if self.rng.u8(..3) == 0 { Action::Kill } else { Action::CutPower };
            self.perform(crash);
            while let Some(Action::Lose(loss)) =
                self.rng.choice(Recovery::Repaired.actions(&self.state))
            {
                let mut undo = |name: &str| {
                    let history = self.image.get_mut(name).unwrap();
                    history.truncate(1.max(history.len() - 1));
                };
                match loss {
                    Loss::Name(id) => drop(self.image.remove(&self.names[&id])),
                    Loss::LastWrite(id) => undo(&self.names[&id]),
                    Loss::LastManifestCommit => undo(MANIFEST),
                }
                self.perform(Action::Lose(loss));
                self.losses.push(loss);
            }
            self.perform(Action::Restart);
        }
    }

    /// The model creates a file together with its header or contents, and replaces the MANIFEST
    /// without the temporary file.
    fn is_modelled(call: &Call) -> bool {
        match call {
            Call::Write { name, before, .. } => {
                name == MANIFEST || name.ends_with(".wal") && !before.is_empty()
            }
            Call::Create(name) | Call::Sync(name) => !name.ends_with(".tmp"),
            Call::Rename | Call::SyncDirectory | Call::Remove(_) => true,
        }
    }
}
