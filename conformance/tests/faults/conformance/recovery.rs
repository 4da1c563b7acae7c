//! The smallest cases of what the campaigns have found, and of what they cannot reach.

use cobbledb::store::{PersistentJournal, PersistentMap, Store, WalMemtable};
use cobbledb::{Db, Durability, Error, Options};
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
