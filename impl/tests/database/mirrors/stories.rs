//! Ordinary uses, each short, so that a planted fault meets its own mirror in one of them first.

use cobbledb::{
    Db, Durability, Error, Isolation, Options, Result, Timestamp,
    internal::{Native, TimestampGenerator},
    store::{
        Commit, Cursor, Direction, Effect, KeyRange, PersistentMap, Snapshots, Store, Walk, Window,
    },
    txn::Manager,
};
use tempfile::TempDir;

use crate::{contents, copy_of, edit, named, noise, open_with, scratch, small};

macro_rules! stories {
    ($(fn $name:ident() $story:block)*) => {
        $(#[test] fn $name() $story)*
        pub(super) const OF_A_DATABASE: &[fn()] = &[$(|| $story),*];
    };
}

fn open() -> (Db, TempDir) {
    open_with(small())
}

/// Commits until the live level has a second pair.
fn fill_a_memtable(db: &Db) {
    for n in (0..).take_while(|_| db.stats().live.ministores.len() < 2) {
        db.put(format!("filler/{n}"), noise(n, 200)).unwrap();
    }
}

stories! {
    fn a_transaction_adds_up_its_increments() {
        let mut txn = open().0.begin().unwrap();
        [1, 2].into_iter().for_each(|amount| txn.incr("n", amount).unwrap());
        assert_eq!(txn.get_counter("n").unwrap(), Some(3));
    }

    fn a_transaction_overwrites_itself_and_commits_whole() {
        let (db, _dir) = open_with(Options::new().durability(Durability::Sync));
        let puts = [("a", 1), ("a", 2), ("b", 3)];
        db.transact(|txn| puts.into_iter().try_for_each(|(key, n)| txn.put(key, n))).unwrap();
        assert_eq!(contents(&db), [("a".into(), 2.into()), ("b".into(), 3.into())]);
        db.close().unwrap();
    }

    fn increments_fold_into_an_assignment() {
        let (db, _dir) = open();
        db.put("n", 5).unwrap();
        (0..3).for_each(|_| db.incr("n", 1).unwrap());
        assert_eq!(db.get_counter("n").unwrap(), Some(8));
    }

    fn increments_add_up_beside_a_snapshot() {
        let (db, _dir) = open();
        let _snapshot = db.snapshot().unwrap();
        (1..=3).for_each(|amount| db.incr("n", amount).unwrap());
        assert_eq!(db.get_counter("n").unwrap(), Some(6));
        db.flush().unwrap();
        assert_eq!(db.get_counter("n").unwrap(), Some(6));
    }

    fn a_reset_keeps_an_increment_that_it_did_not_see() {
        let (db, _dir) = open();
        db.put("n", 50).unwrap();
        let mut reset = db.begin_with(Isolation::Causal).unwrap();
        db.incr("n", 10).unwrap();
        reset.put("n", 0).unwrap();
        reset.commit().unwrap();
        assert_eq!(db.get_counter("n").unwrap(), Some(10));
    }

    fn a_snapshot_in_the_future_cannot_be_begun() {
        let (db, _dir) = open();
        let future = db.snapshot_at(Timestamp(100));
        db.put("a", 1).unwrap();
        assert!(matches!(future, Err(Error::SnapshotInFuture { .. })));
    }

    fn a_reverse_scan_merges_its_own_updates() {
        let (db, _dir) = open();
        db.put("a", 1).unwrap();
        let mut txn = db.begin().unwrap();
        txn.put("b", 2).unwrap();
        assert_eq!(txn.range(..).rev().count(), 2);
    }

    fn a_lone_writer_commits() {
        let (db, _dir) = open();
        db.put("a", 1).unwrap();
        let mut txn = db.begin().unwrap();
        txn.put("a", 2).unwrap();
        txn.commit().unwrap();
    }

    fn only_writers_of_one_key_conflict() {
        let (db, _dir) = open();
        let [mut same, mut other] = [(); 2].map(|()| db.begin().unwrap());
        db.put("a", 1).unwrap();
        other.put("b", 2).unwrap();
        other.commit().unwrap();
        same.put("a", 2).unwrap();
        assert!(matches!(same.commit(), Err(Error::Conflict)));
    }

    fn a_serializable_reader_conflicts_with_a_writer() {
        let (db, _dir) = open();
        let mut txn = db.begin_with(Isolation::Serializable).unwrap();
        txn.get("a").unwrap();
        db.put("a", 1).unwrap();
        txn.put("b", 1).unwrap();
        assert!(matches!(txn.commit(), Err(Error::Conflict)));
    }

    fn overwrites_go_down_the_levels() {
        let (db, _dir) = open();
        (0..600).for_each(|n| db.put(format!("{}", n * 7 % 100), noise(n, 200)).unwrap());
        assert!(db.stats().compactions > 1 && contents(&db).len() == 100);
    }

    fn synced_commits_are_recovered_and_time_goes_on() {
        let (db, dir) = open();
        db.incr("n", 1).unwrap();
        db.sync().unwrap();
        let killed = copy_of(dir.path());
        let db = Db::open_with(killed.path(), small()).unwrap();
        db.incr("n", 1).unwrap();
        assert_eq!(db.get_counter("n").unwrap(), Some(2));
    }

    fn the_log_behind_a_torn_one_is_dropped() {
        let (db, dir) = open();
        fill_a_memtable(&db);
        let killed = copy_of(dir.path());
        edit(&killed.path().join(&named(dir.path(), ".wal")[0]), |log| log.truncate(300));
        assert_eq!(contents(&Db::open_with(killed.path(), small()).unwrap()).len(), 1);
    }

    fn a_fold_learns_of_a_reset_from_the_next_memtable() {
        let (db, _dir) = open();
        db.incr("n", 7).unwrap();
        let mut reset = db.begin_with(Isolation::Causal).unwrap();
        db.incr("n", 10).unwrap();
        fill_a_memtable(&db);
        reset.put("n", 0).unwrap();
        reset.commit().unwrap();
        db.flush().unwrap();
        assert_eq!(db.get_counter("n").unwrap(), Some(10));
    }
}

// A database gets into these states only by a race or by a failure.

#[test]
fn the_snapshot_stops_at_a_pending_commit() {
    let timestamps = TimestampGenerator::<Native>::new(Timestamp(1), 0);
    let (first, second) = (timestamps.next(), timestamps.next());
    timestamps.end_commits([first], true);
    assert_eq!(timestamps.peek(), second);
}

#[test]
fn a_manager_closes_after_its_store_has_failed() {
    struct Failing;

    impl Store for Failing {
        fn commit(&self, _: &[Commit], _: &Snapshots) -> Result<()> {
            Err(Error::other("it fails"))
        }

        fn lookup(&self, _: &[u8], _: &mut Walk) -> Result<()> {
            Ok(())
        }

        fn scan(&self, _: &KeyRange, _: Direction, _: Window) -> Result<Box<dyn Cursor + '_>> {
            Err(Error::other("it fails"))
        }
    }

    let manager = Manager::new(Failing);
    assert!(matches!(manager.apply(b"n", Effect::Incr(1)), Err(Error::OutcomeUnknown(_))));
    manager.close().unwrap();
}

#[test]
fn a_persisted_map_takes_no_commit() {
    let dir = scratch();
    let manager = Manager::new(PersistentMap::create(dir.path().join("map")).unwrap());
    manager.store().persist().unwrap();
    let refused = manager.apply(b"n", Effect::Incr(1));
    manager.close().unwrap();
    assert!(matches!(refused, Err(Error::ReadOnly)));
}
