//! Nothing grows without bound.

use cobbledb::{Db, Isolation, Options};

use crate::{contents, files, noise, open_with, scratch, small};

fn put_all(db: &Db, keys: u64, seed: u64) {
    (0..keys).for_each(|n| {
        db.put(format!("{:04}", n * 7919 % keys), noise(seed * keys + n, 100)).unwrap()
    });
}

fn disk_bytes(dir: &std::path::Path) -> usize {
    files(dir).values().map(Vec::len).sum()
}

#[test]
fn overwrites_do_not_pile_up_and_the_manifest_stays_small() {
    let (db, dir) = open_with(small());
    (0..8).for_each(|round| put_all(&db, 500, round));
    assert!(disk_bytes(dir.path()) < 2 * 500 * 120, "{}", disk_bytes(dir.path()));
    // It is rewritten at twice its size and the slack, and has as many zeros ahead.
    let manifest = &files(dir.path())["MANIFEST"];
    assert!(manifest.len() < 2 * (2 * 50 * files(dir.path()).len() + (1 << 10)));
    assert!(files(dir.path()).len() < 50, "{}", files(dir.path()).len());

    let stats = db.stats();
    assert!(stats.flushes > 50 && stats.compactions > 50 && stats.stalls > 0, "{stats:?}");
    assert!(stats.memtable_bytes < 17 << 10 && stats.live.ministores.len() <= 2);
    assert!(stats.checkpoint_bytes_written > stats.disk_bytes());
    assert!(stats.levels[6].bytes() * 2 > stats.levels.iter().map(|level| level.bytes()).sum());
}

#[test]
fn deletes_give_space_back_without_being_asked() {
    let (db, dir) = open_with(small());
    put_all(&db, 1000, 0);
    db.compact().unwrap();
    db.transact(|txn| (0..1000).try_for_each(|n| txn.delete(format!("{n:04}")))).unwrap();
    db.flush().unwrap();
    assert!(disk_bytes(dir.path()) < 12_000, "{}", disk_bytes(dir.path()));
    db.compact().unwrap();
    assert_eq!(db.stats().disk_bytes(), 0);
}

#[test]
fn what_was_kept_for_a_snapshot_goes_once_it_has_ended() {
    let (db, _dir) = open_with(small());
    put_all(&db, 200, 0);
    let (before, held) = (contents(&db), db.snapshot().unwrap());
    (1..4).for_each(|round| put_all(&db, 200, round));
    db.compact().unwrap();
    let with_snapshot = db.stats().disk_bytes();
    assert!((2 * 200 * 100..3 * 200 * 100).contains(&with_snapshot), "{with_snapshot}");
    assert_eq!(crate::entries(held.range(..)), before);

    drop(held);
    db.flush().unwrap();
    assert!(db.stats().disk_bytes() * 3 < with_snapshot * 2);
}

#[test]
fn a_hot_counter_stays_small_under_an_old_snapshot() {
    let (db, _dir) = open_with(small().memtable_bytes(1 << 20));
    db.incr("n", 1).unwrap();
    let mut reset = db.begin_with(Isolation::Causal).unwrap();
    (0..5000).for_each(|_| db.incr("n", 1).unwrap());
    assert!(db.stats().memtable_bytes < 2000);
    db.compact().unwrap();
    assert!(db.stats().disk_bytes() < 300);

    assert_eq!(reset.get_counter("n").unwrap(), Some(1));
    reset.put("n", 0).unwrap();
    reset.commit().unwrap();
    assert_eq!(db.get_counter("n").unwrap(), Some(5000));
}

#[test]
fn keys_that_arrive_in_order_are_written_about_once() {
    let (db, _dir) = open_with(small());
    (0..2000).for_each(|n| db.put(format!("{n:04}"), noise(n, 100)).unwrap());
    let stats = db.stats();
    assert!(stats.compactions > 0 && stats.checkpoint_bytes_written <= stats.disk_bytes());
}

#[test]
fn many_short_lives_do_not_fill_l0() {
    let dir = scratch();
    for n in 0..60 {
        let db = Db::open(dir.path()).unwrap();
        db.incr("n", 1).unwrap();
        assert_eq!(db.get_counter("n").unwrap(), Some(n + 1));
        assert!(db.stats().levels[0].ministores.len() <= Options::new().shape().l0_limit);
    }
}

#[test]
fn opening_reads_no_checkpoint_and_the_cache_keeps_to_its_size() {
    let (db, dir) = open_with(small());
    put_all(&db, 1000, 0);
    db.close().unwrap();
    let db = Db::open_with(dir.path(), small().cache_bytes(10_000)).unwrap();
    assert_eq!((db.stats().index_bytes, db.stats().cache_bytes), (0, 0));
    assert_eq!(contents(&db).len(), 1000);
    assert!(db.stats().index_bytes > 0 && (1..=10_000).contains(&db.stats().cache_bytes));
}

#[test]
fn compression_can_be_turned_off() {
    let size = |compression| {
        let (db, _dir) = open_with(Options::new().compression(compression));
        db.put("a", vec![0; 100_000]).unwrap();
        db.flush().unwrap();
        db.stats().disk_bytes()
    };
    assert!(size(true) < 1000 && size(false) > 100_000);
}

#[test]
fn scans_that_keep_seeking_in_l0_get_it_compacted() {
    let (db, _dir) = open_with(Options::new().background_threads(false));
    for key in ["a", "b"] {
        db.put(key, 1).unwrap();
        db.flush().unwrap();
    }
    let l0_after = |scans| {
        (0..scans).for_each(|_| assert_eq!(contents(&db).len(), 2));
        db.flush().unwrap();
        db.stats().levels[0].ministores.len()
    };
    assert_eq!([l0_after(499), l0_after(1)], [2, 0]);
}
