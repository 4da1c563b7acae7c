//! The small stores' own methods.

use std::{fs, sync::Arc};

use cobbledb::{
    Durability, Isolation, Timestamp, Value, env::Location, levelled::Levelled, store::*,
    txn::Manager,
};

use crate::{assert_says, copy_of, scratch, small};

/// Drives one transaction through `store`, which may forget nothing.
fn commit(store: &dyn Store, st: u64, ct: u64, effect: Effect) -> cobbledb::Result<()> {
    store.begin(TxnId(ct), Timestamp(st))?;
    store.update(TxnId(ct), b"k", &effect)?;
    let commit = Commit::new(TxnId(ct), Timestamp(st), Timestamp(ct), [("k", effect)]);
    store.commit(&[commit], &Snapshots::all(Timestamp(st)))
}

/// `=50`, then `+10` and a reset that did not see it.
fn fill(store: &dyn Store) {
    commit(store, 1, 1, Effect::assign(50)).unwrap();
    commit(store, 2, 3, Effect::assign(0)).unwrap();
    commit(store, 2, 2, Effect::Incr(10)).unwrap();
}

#[track_caller]
fn assert_filled(store: &dyn Store) {
    let read = |st| store.read(b"k", Timestamp(st)).unwrap().and_then(|value| value.as_counter());
    assert_eq!([1, 2, 3, 4].map(read), [None, Some(50), Some(60), Some(10)]);
    assert_eq!(store.high(), Timestamp(4));

    for direction in [Direction::Forward, Direction::Reverse] {
        let mut keys = store.scan(&KeyRange::default(), direction, Window::ALL).unwrap();
        let mut walk = Walk::at(Timestamp(4));
        assert!(keys.advance().unwrap() && keys.key() == b"k");
        keys.feed(&mut walk).unwrap();
        assert_eq!(walk.into_value(), Some(Value::Counter(10)));
        assert!(!keys.advance().unwrap());
    }
}

#[test]
fn a_persisted_store_is_sealed_and_recovers_its_whole_history() {
    fn check<S: Store + std::fmt::Debug>(
        create: fn(Location) -> cobbledb::Result<S>,
        recover: fn(Location) -> cobbledb::Result<S>,
    ) {
        let dir = scratch();
        let file = Location::from(dir.path()).join("store");
        assert_says(recover(file.clone()), "there is no database at");
        let store = create(file.clone()).unwrap();
        fill(&store);
        store.flush(&Snapshots::all(Timestamp(4))).unwrap();
        store.close().unwrap();
        assert_says(commit(&store, 4, 4, Effect::DELETE), "read-only");
        assert!(format!("{store:?}").contains("store"));
        assert_says(create(file.clone()), "is in the way");

        let bytes = fs::read(file.path()).unwrap();
        assert_filled(&recover(file.clone()).unwrap());
        for length in 0..bytes.len() {
            fs::write(file.path(), &bytes[..length]).unwrap();
            assert_says(recover(file.clone()), "store is corrupt");
        }
    }
    const SYNC: Durability = Durability::Sync;
    check(PersistentMap::create, PersistentMap::recover);
    check(|at| PersistentJournal::create(at, SYNC), |at| PersistentJournal::recover(at, SYNC));
    check(|at| WalMemtable::create(at, SYNC), |at| WalMemtable::recover(at, SYNC));
}

#[test]
fn recovering_a_journal_aborts_what_had_not_ended() {
    let dir = scratch();
    let file = dir.path().join("journal");
    let manager = Manager::new(PersistentJournal::create(&file, Durability::Sync).unwrap());
    let mut unfinished = manager.begin(Isolation::Causal).unwrap();
    unfinished.update(b"lost", Effect::assign(1)).unwrap();
    std::mem::forget(unfinished);

    // The new manager gives its first transaction the same number.
    let manager = Manager::new(PersistentJournal::recover(&file, Durability::Sync).unwrap());
    manager.apply(b"kept", Effect::assign(1)).unwrap();
    let reader = manager.begin(Isolation::Causal).unwrap();
    assert_eq!(
        crate::entries(reader.scan(KeyRange::default())),
        [(b"kept".to_vec(), Value::Counter(1))]
    );
}

#[test]
fn any_store_can_be_checkpointed_and_composed_with_its_successor() {
    let dir = scratch();
    let stores: [Box<dyn Store>; 2] = [Box::new(Map::new()), Box::new(Journal::new())];
    for (number, store) in stores.into_iter().enumerate() {
        let file = |name: &str| Location::from(dir.path().join(format!("{name}{number}")));
        fill(&store);
        assert_filled(&store.checkpoint(&file("whole"), &Snapshots::all(Timestamp(4))).unwrap());
        assert_filled(&Checkpoint::recover(file("whole")).unwrap());
        assert_says(
            store.checkpoint(&file("whole"), &Snapshots::all(Timestamp(4))),
            "is in the way",
        );

        // The reset is left out, but is taken into account.
        let early = store
            .checkpoint(&file("early"), &Snapshots::new([], Timestamp(3), Timestamp(3)))
            .unwrap();
        assert_eq!(early.window(), Window::new(1, 3));
        assert_says(commit(&early, 3, 3, Effect::DELETE), "read-only");
        let parts = [
            (Window::new(0, 3), Box::new(early) as Box<dyn Store>),
            (Window::new(3, u64::MAX), store),
        ];
        assert_eq!(
            Composed::new(parts).unwrap().read(b"k", Timestamp(4)).unwrap(),
            Some(Value::Counter(10))
        );
    }
}

#[test]
fn a_checkpoint_splits_a_sum_only_at_a_later_reset_and_keeps_a_delete() {
    let checkpointed = |history: &[(u64, Effect)]| {
        let (dir, map, newest) = (scratch(), Map::new(), Timestamp(5));
        (1..)
            .zip(history)
            .for_each(|(ct, (st, effect))| commit(&map, *st, ct, effect.clone()).unwrap());
        let checkpoint =
            map.checkpoint(&dir.path().join("c").into(), &Snapshots::new([], newest, newest));
        let mut walk = Walk::collecting(Window::ALL);
        checkpoint.unwrap().lookup(b"k", &mut walk).unwrap();
        Vec::from_iter(walk.into_versions().into_iter().map(|version| version.effect))
    };
    let mut history = Vec::from_iter((1..=4).map(|ct| (ct, Effect::Incr(1 << ct))));
    history.push((3, Effect::assign(0)));
    assert_eq!(checkpointed(&history), [Effect::Incr(8 + 16), Effect::Incr(2 + 4)]);
    // An older ministore of some composition may hold the key.
    assert_eq!(checkpointed(&[(1, Effect::DELETE)]), [Effect::DELETE]);
}

#[test]
fn a_composition_writes_to_all_and_refuses_gaps() {
    let (early, late) = (Arc::new(Journal::new()), Arc::new(Map::new()));
    let parts = |late_from: u64| -> [(Window, Box<dyn Store>); 2] {
        [
            (Window::new(late_from, 9), Box::new(late.clone())),
            (Window::new(0, 3), Box::new(early.clone())),
        ]
    };
    assert_says(Composed::over(Window::new(0, 9), parts(4)), "no ministore's window covers [3, 4)");
    assert_says(Composed::new(parts(2)), "no ministore's window covers [9, ∞)");

    let composed = Composed::over(Window::new(0, 9), parts(2)).unwrap();
    fill(&composed);
    let kept = Snapshots::all(Timestamp(4));
    composed.flush(&kept).and(composed.compact(&kept)).and(composed.close()).unwrap();
    assert_filled(&composed);
    assert_eq!(composed.window(), Window::new(0, 9));
    assert_says(commit(&composed, 9, 9, Effect::DELETE), "commit 9 is outside the window [0, 9)");
    let held = |store: &dyn Store| {
        let mut walk = Walk::collecting(Window::ALL);
        store.lookup(b"k", &mut walk).unwrap();
        Vec::from_iter(walk.into_versions().iter().map(|version| version.ct.0))
    };
    assert_eq!((held(&early), held(&late)), (vec![2, 1], vec![3, 2]));
}

#[test]
fn a_levelled_store_recovers_commits_that_came_out_of_order() {
    let dir = scratch();
    let store = Levelled::open(dir.path(), small().memtable_bytes(1)).unwrap();
    for ct in [1, 2, 3, 5, 6, 7, 8, 9, 4] {
        let effect = if ct == 4 { Effect::assign(100) } else { Effect::Incr(1) };
        commit(&store, ct.min(4), ct, effect).unwrap();
    }
    assert_says(commit(&store, 1, 1, Effect::DELETE), "commit 1 belongs to a sealed ministore");
    let crashed = copy_of(dir.path());
    for store in [store, Levelled::open(crashed.path(), small()).unwrap()] {
        assert_eq!(store.read(b"k", store.high()).unwrap(), Some(Value::Counter(105)));
    }
}
