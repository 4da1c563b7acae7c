//! The smallest cases of what the campaigns have found, and of what they cannot reach.

use cobbledb::store::{PersistentJournal, PersistentMap, Store, WalMemtable};
use cobbledb::{Db, Durability, Error, Isolation, Options};
use cobbledb_conformance::sim::{Disk, Fault};

fn open(disk: &Disk) -> cobbledb::Result<Db> {
    Db::open_with(disk.location("/a/b/db"), Options::new().background_threads(false))
}

#[test]
fn directories_that_a_killed_open_made_are_synced_by_the_next() {
    let rehearsal = Disk::new(0);
    drop(open(&rehearsal).unwrap());
    for call in 0..rehearsal.counts().calls {
        for seed in 0..8 {
            let disk = Disk::new(seed);
            disk.schedule(call, Fault::Kill);
            assert!(open(&disk).is_err());
            let db = open(&disk).unwrap();
            db.incr("n", 1).unwrap();
            disk.lose_power();
            assert_eq!(open(&disk).unwrap().get_counter("n").unwrap(), Some(1), "call {call}");
        }
    }
}

/// The put hides the reset in its memtable, and a flush that forgets the reset adds up the
/// increment that it overwrote and the one that it spared.
#[test]
fn a_fold_does_not_rely_on_an_unsynced_commit() {
    let options = Options::new().background_threads(false).memtable_bytes(4 << 10);
    let options = options.durability(Durability::Buffered);
    let open = |disk: &Disk| Db::open_with(disk.location("/db"), options.clone()).unwrap();
    for seed in 0..16 {
        let disk = Disk::new(seed);
        let db = open(&disk);
        db.incr("n", 7).unwrap();
        let mut reset = db.begin_with(Isolation::Causal).unwrap();
        db.incr("n", 10).unwrap();
        db.put("filler", vec![0; 4 << 10]).unwrap();
        reset.put("n", 0).unwrap();
        reset.commit().unwrap();
        db.sync().unwrap();
        db.put("n", 100).unwrap();
        while db.stats().flushes == 0 {
            db.put("filler", vec![0; 4 << 10]).unwrap();
        }
        disk.lose_power();
        let n = open(&disk).get_counter("n").unwrap();
        assert!(matches!(n, Some(10 | 100)), "{n:?} with seed {seed}");
    }
}

#[test]
fn a_store_whose_only_file_is_removed_says_which_file_it_lacks() {
    let disk = Disk::new(0);
    let at = || disk.location("/file");
    PersistentMap::create(at()).unwrap().close().unwrap();
    disk.tamper("/file", None).unwrap();
    for error in [
        PersistentMap::recover(at()).unwrap_err(),
        PersistentJournal::recover(at(), Durability::Sync).unwrap_err(),
        WalMemtable::recover(at(), Durability::Sync).unwrap_err(),
    ] {
        assert!(matches!(error, Error::NotFound { path, .. } if path.as_os_str() == "/file"));
    }
}

#[test]
fn a_crashed_database_on_a_full_disk_can_still_be_read() {
    let disk = Disk::new(0);
    let crashed = open(&disk).unwrap();
    crashed.put("key", "value").unwrap();
    disk.lose_power();
    disk.set_capacity(disk.used_bytes());
    assert!(matches!(open(&disk), Err(Error::Io { .. })));

    let db = Db::open_with(disk.location("/a/b/db"), Options::new().read_only(true)).unwrap();
    assert_eq!(db.get("key").unwrap(), Some("value".into()));
}

#[test]
fn a_file_that_a_crashed_database_has_lost_is_named() {
    let disk = Disk::new(0);
    let crashed = open(&disk).unwrap();
    crashed.put("key", "value").unwrap();
    disk.kill();
    for (lost, _) in disk.files() {
        let disk = disk.fork(0);
        disk.tamper(&lost, None).unwrap();
        assert!(matches!(open(&disk), Err(Error::Corrupt { path, .. }) if path == lost));
    }
}
