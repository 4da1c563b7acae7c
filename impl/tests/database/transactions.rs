use cobbledb::{Db, Error, Isolation, Options, Snapshot, Timestamp, Transaction, Value};

use crate::{assert_says, open, open_with};

fn conflicts(txn: Transaction) -> bool {
    match txn.commit() {
        Ok(_) => false,
        Err(Error::Conflict) => true,
        Err(error) => panic!("{error}"),
    }
}

#[test]
fn handles_can_be_sent_and_shared() {
    fn is_send_and_sync<T: Send + Sync + 'static>() {}
    is_send_and_sync::<(Db, Transaction, Snapshot, Error)>();
}

#[test]
fn updates_are_seen_by_their_own_transaction_and_by_others_only_after_commit() {
    let (db, _dir) = open();
    db.put("n", 5).unwrap();
    let mut txn = db.begin().unwrap();
    txn.put("a", "1").unwrap();
    txn.incr("n", 2).unwrap();
    txn.incr("n", 3).unwrap();
    assert_eq!(txn.get_bytes("a").unwrap().unwrap(), b"1");
    assert_eq!(txn.get_counter("n").unwrap(), Some(10));
    assert_eq!(db.get("a").unwrap(), None);

    let ct = txn.commit().unwrap().unwrap();
    assert_eq!(db.snapshot().unwrap().timestamp(), ct.next());
    assert_eq!(db.get_counter("n").unwrap(), Some(10));
    assert_eq!(db.begin().unwrap().commit().unwrap(), None);
}

#[test]
fn aborted_and_dropped_transactions_leave_nothing() {
    let (db, _dir) = open();
    let (mut aborted, mut dropped) = (db.begin().unwrap(), db.begin().unwrap());
    aborted.put("a", 1).unwrap();
    dropped.put("a", 2).unwrap();
    aborted.abort();
    drop(dropped);
    assert_eq!(db.get_bytes("a").unwrap(), None);
}

#[test]
fn an_increment_leaves_bytes_alone_and_reading_the_wrong_type_names_the_key() {
    let (db, _dir) = open();
    db.put("text", "x").unwrap();
    db.incr("text", 1).unwrap();
    db.incr("n", i64::MAX).unwrap();
    db.incr("n", 1).unwrap();
    assert_eq!(db.get("text").unwrap(), Some("x".into()));
    assert_eq!(db.get("n").unwrap(), Some(Value::Counter(i64::MIN)));
    assert_says(db.get_counter("text"), "key \"text\" does not hold a counter");
    assert_says(db.get_bytes("n"), "key \"n\" does not hold bytes");
}

/// Which levels refuse a transaction that did `mine`, when `key` was updated since its snapshot.
/// The update is looked for among the latest commits, in a memtable, and in a checkpoint.
fn refusing_levels(mine: fn(&mut Transaction), key: &str) -> Vec<Isolation> {
    let verdicts = [(0, 0, false), (0, 9, false), (20, 0, false), (20, 0, true)].map(
        |(later, width, flush)| {
            let (db, _dir) = open();
            let levels = Isolation::ALL.iter().copied().filter(|&level| {
                let mut txn = db.begin_with(level).unwrap();
                mine(&mut txn);
                txn.put("mine", 1).unwrap();
                db.transact(|other| {
                    (0..width).try_for_each(|n| other.put(format!("wide{n}"), 1))?;
                    other.delete(key)
                })
                .unwrap();
                (0..later).for_each(|_| db.incr("unrelated", 1).unwrap());
                if flush {
                    db.compact().unwrap();
                }
                conflicts(txn)
            });
            levels.collect::<Vec<_>>()
        },
    );
    assert!(verdicts.iter().all(|verdict| *verdict == verdicts[0]), "{verdicts:?}");
    verdicts[0].clone()
}

#[test]
fn each_level_refuses_exactly_what_its_rule_says() {
    use Isolation::{Serializable, Snapshot};
    let scan: fn(&mut Transaction) = |txn| assert_eq!(txn.range("b".."d").count(), 0);
    assert_eq!(refusing_levels(|txn| txn.incr("k", 1).unwrap(), "k"), [Snapshot, Serializable]);
    assert_eq!(refusing_levels(|txn| drop(txn.get("k")), "k"), [Serializable]);
    assert_eq!(refusing_levels(|txn| drop(txn.get("k")), "l"), []);
    assert_eq!(refusing_levels(scan, "b"), [Serializable]);
    assert_eq!(refusing_levels(scan, "d"), []);
}

#[test]
fn the_default_level_is_an_option() {
    let (db, _dir) = open_with(Options::new().isolation(Isolation::Causal));
    let mut reset = db.begin().unwrap();
    db.incr("n", 10).unwrap();
    reset.put("n", 0).unwrap();
    assert!(!conflicts(reset));
    assert_eq!(db.get_counter("n").unwrap(), Some(10), "the reset did not see the increment");
}

#[test]
fn transact_starts_over_after_a_conflict_and_aborts_on_an_error() {
    let (db, _dir) = open();
    let mut runs = 0;
    let read = db.transact(|txn| {
        runs += 1;
        if runs < 3 {
            db.incr("n", 1)?;
        }
        txn.incr("n", 100)?;
        txn.get_counter("n")
    });
    assert_eq!((read.unwrap(), runs), (Some(102), 3));
    assert_eq!((db.stats().commits, db.stats().conflicts), (3, 2));

    let failed = db.transact_with(Isolation::Causal, |txn| {
        txn.put("n", 0)?;
        Err::<(), Box<dyn std::error::Error>>("no funds".into())
    });
    assert_eq!(failed.unwrap_err().to_string(), "no funds");
    assert_eq!(db.get_counter("n").unwrap(), Some(102));
}

#[test]
fn a_snapshot_can_be_begun_while_it_is_retained_or_in_use() {
    let (db, _dir) = open_with(Options::new().retention(2));
    let held = db.snapshot().unwrap();
    let after = |n| Timestamp(held.timestamp().0 + n);
    (1..=5).for_each(|n| db.put("n", n).unwrap());
    db.compact().unwrap();

    let read = |n| db.snapshot_at(after(n)).and_then(|snapshot| snapshot.get_counter("n"));
    assert_eq!([0, 3, 4, 5].map(|n| read(n).unwrap()), [None, Some(3), Some(4), Some(5)]);
    assert!(matches!(read(2), Err(Error::SnapshotTooOld { oldest, .. }) if oldest == after(3)));
    assert!(matches!(read(6), Err(Error::SnapshotInFuture { newest, .. }) if newest == after(5)));

    let mut old = db.begin_at(after(4), Isolation::Snapshot).unwrap();
    old.put("n", 0).unwrap();
    assert!(conflicts(old));
    let ended = held.timestamp();
    drop(held);
    assert_says(db.snapshot_at(ended), "no longer kept");
}

#[test]
fn a_snapshot_from_before_the_last_open_is_too_old() {
    let (mut db, dir) = open();
    for commits in [0, 0, 1, 0] {
        (0..commits).for_each(|_| db.put("a", 1).unwrap());
        let last = db.snapshot().unwrap().timestamp();
        db.close().unwrap();
        db = Db::open_with(dir.path(), Options::new().retention(100)).unwrap();
        assert_says(db.snapshot_at(last), "no longer kept");
    }
}

#[test]
fn hundreds_of_snapshots_each_keep_their_view() {
    let (db, _dir) = open();
    let snapshots = Vec::from_iter((1..300).map(|n| {
        db.put("n", n).unwrap();
        (n, db.snapshot().unwrap())
    }));
    assert!(snapshots.iter().all(|(n, snapshot)| snapshot.get_counter("n").unwrap() == Some(*n)));
}

#[test]
fn closing_fails_every_other_handle_and_frees_the_directory() {
    let (db, dir) = open();
    let (other, mut txn) = (db.clone(), db.begin().unwrap());
    txn.put("a", 1).unwrap();
    db.close().unwrap();

    assert_says(txn.get("b"), "closed");
    assert_says(txn.range(..).next().unwrap(), "closed");
    assert_says(txn.commit(), "closed");
    for result in [other.put("a", 1), other.flush(), other.compact(), other.sync(), other.verify()]
    {
        assert_says(result, "closed");
    }
    assert_eq!(Db::open(dir.path()).unwrap().get("a").unwrap(), None);
    other.close().unwrap();
}

#[test]
fn read_committed_is_not_on_offer() {
    let (db, dir) = crate::open();
    crate::assert_says(db.begin_with(Isolation::ReadCommitted), "cannot run at read_committed");
    let options = cobbledb::Options::new().isolation(Isolation::ReadCommitted);
    crate::assert_says(cobbledb::Db::open_with(dir.path().join("new"), options), "read_committed");
    assert!(!dir.path().join("new").exists());
}
