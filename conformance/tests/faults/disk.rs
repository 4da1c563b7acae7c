//! The simulated disk keeps the promises of `Fs`, and no more.

use std::{
    collections::BTreeSet,
    io::ErrorKind,
    path::Path,
    sync::{Arc, Mutex},
};

use cobbledb::env::File;
use cobbledb_conformance::sim::{Disk, Fault, Op};

fn path(name: &str) -> &Path {
    Path::new(name)
}

/// A disk with the durable file `/a`, and that file open for writing.
fn disk_with(contents: &[u8]) -> (Disk, Box<dyn File>) {
    seeded_disk_with(0, contents)
}

fn seeded_disk_with(seed: u64, contents: &[u8]) -> (Disk, Box<dyn File>) {
    let disk = Disk::new(seed);
    let file = disk.fs().create(path("/a")).unwrap();
    file.write_at(contents, 0).unwrap();
    file.sync().unwrap();
    disk.fs().sync_dir(path("/")).unwrap();
    (disk, file)
}

fn fail_next_call(disk: &Disk, fault: Fault) {
    disk.schedule(disk.counts().calls, fault);
}

/// The files as `name=contents`, in one line.
fn listing(disk: &Disk) -> String {
    let files = disk.files().into_iter();
    let shown = files.map(|(path, bytes)| format!("{}={}", path.display(), bytes.escape_ascii()));
    Vec::from_iter(shown).join(" ")
}

/// Every listing that many power losses leave.
fn outcomes(disk: &Disk) -> BTreeSet<String> {
    let outcome = |seed| {
        let fork = disk.fork(seed);
        fork.lose_power();
        listing(&fork)
    };
    (0..2000).map(outcome).collect()
}

fn set(listings: &[&str]) -> BTreeSet<String> {
    listings.iter().map(|&listing| listing.to_owned()).collect()
}

#[test]
fn what_is_synced_survives_every_power_loss() {
    assert_eq!(outcomes(&disk_with(b"abc").0), set(&["/a=abc"]));
}

#[test]
fn unsynced_overwrites_are_dropped_torn_and_reordered() {
    let (disk, file) = disk_with(b"....");
    file.write_at(b"AB", 0).unwrap();
    file.write_at(b"C", 3).unwrap();
    let every_subset = ["....", "A...", ".B..", "AB..", "...C", "A..C", ".B.C", "AB.C"];
    assert_eq!(outcomes(&disk), every_subset.iter().map(|bytes| format!("/a={bytes}")).collect());
}

#[test]
fn an_unsynced_append_may_leave_zeros_or_garbage_but_harms_nothing_before_it() {
    let (disk, file) = disk_with(b"abc");
    file.write_at(b"DE", 3).unwrap();
    let outcomes = outcomes(&disk);
    let tidy = set(&["/a=abc", "/a=abcD", "/a=abcDE", r"/a=abc\x00E", r"/a=abc\x00\x00"]);
    assert!(outcomes.is_superset(&tidy) && outcomes.len() > 20, "{outcomes:?}");
    assert!(outcomes.iter().all(|listing| listing.starts_with("/a=abc")));
}

#[test]
fn unsynced_directory_changes_survive_in_any_combination() {
    let (disk, _) = disk_with(b"old");
    let fs = disk.fs();
    let file = fs.create(path("/b")).unwrap();
    file.write_at(b"new", 0).unwrap();
    file.sync().unwrap();
    fs.remove(path("/a")).unwrap();
    assert_eq!(outcomes(&disk), set(&["", "/a=old", "/b=new", "/a=old /b=new"]));
}

#[test]
fn a_rename_is_atomic_but_does_not_sync_the_contents() {
    let (disk, _) = disk_with(b"old");
    let fs = disk.fs();
    fs.create(path("/b")).unwrap().write_at(b"N", 0).unwrap();
    fs.rename(path("/b"), path("/a")).unwrap();
    assert!(outcomes(&disk).iter().all(|listing| listing.starts_with("/a=")));
    fs.sync_dir(path("/")).unwrap();
    assert!(outcomes(&disk).is_superset(&set(&["/a=", "/a=N"])));
}

#[test]
fn a_directory_whose_own_name_is_not_synced_may_vanish_with_all_in_it() {
    let disk = Disk::new(0);
    let fs = disk.fs();
    fs.create_dir(path("/d")).unwrap();
    fs.create(path("/d/a")).unwrap();
    fs.sync_dir(path("/d")).unwrap();
    assert_eq!(outcomes(&disk), set(&["", "/d/a="]));
}

#[test]
fn creating_a_file_again_empties_it_no_more_durably_than_a_write() {
    let (disk, _) = disk_with(b"old");
    let file = disk.fs().create(path("/a")).unwrap();
    assert_eq!(outcomes(&disk), set(&["/a=", "/a=old"]));
    file.sync().unwrap();
    assert_eq!(outcomes(&disk), set(&["/a="]));
}

#[test]
fn a_kill_keeps_unsynced_writes_without_making_them_durable() {
    let (disk, file) = disk_with(b"a");
    file.write_at(b"B", 0).unwrap();
    disk.kill();
    assert_eq!(listing(&disk), "/a=B");
    assert_eq!(outcomes(&disk), set(&["/a=a", "/a=B"]));
}

#[test]
fn handles_and_locks_die_with_their_process() {
    for crash in [Disk::kill, Disk::lose_power] {
        let (disk, file) = disk_with(b"a");
        let old = disk.fs();
        let old_lock = old.lock(path("/")).unwrap();
        assert_eq!(disk.fs().lock(path("/")).unwrap_err().kind(), ErrorKind::WouldBlock);
        crash(&disk);
        assert!(file.write_at(b"B", 0).is_err() && old.remove(path("/a")).is_err());
        assert_eq!(listing(&disk), "/a=a");

        let lock = disk.fs().lock(path("/")).unwrap();
        drop((old_lock, file));
        assert!(disk.fs().lock(path("/")).is_err(), "a dead lock released a live one");
        drop(lock);
        assert!(disk.fs().lock(path("/")).is_ok());
    }
}

#[test]
fn a_failed_sync_may_lose_for_good_what_reads_still_show() {
    let after_retry = |seed| {
        let (disk, file) = seeded_disk_with(seed, b"a");
        file.write_at(b"B", 0).unwrap();
        fail_next_call(&disk, Fault::Fail);
        assert!(file.sync().is_err());
        file.sync().unwrap();
        assert_eq!(listing(&disk), "/a=B");
        disk.lose_power();
        listing(&disk)
    };
    assert_eq!(BTreeSet::from_iter((0..50).map(after_retry)), set(&["/a=a", "/a=B"]));
}

#[test]
fn a_failed_call_may_have_taken_effect() {
    let after = |call: fn(&Disk, &dyn File) -> std::io::Result<()>| {
        BTreeSet::from_iter((0..100).map(|seed| {
            let (disk, file) = seeded_disk_with(seed, b"a");
            fail_next_call(&disk, Fault::Fail);
            assert!(call(&disk, &*file).is_err());
            listing(&disk)
        }))
    };
    assert_eq!(after(|_, file| file.write_at(b"BC", 1)), set(&["/a=a", "/a=aB", "/a=aBC"]));
    assert_eq!(after(|disk, _| disk.fs().remove(path("/a"))), set(&["", "/a=a"]));
    assert_eq!(after(|disk, _| disk.fs().rename(path("/a"), path("/b"))), set(&["/a=a", "/b=a"]));
}

#[test]
fn a_broken_disk_fails_until_it_is_repaired() {
    let (disk, file) = disk_with(b"a");
    fail_next_call(&disk, Fault::Break);
    assert!(file.size().is_err() && file.size().is_err());
    disk.repair();
    assert_eq!(file.size().unwrap(), 1);
}

#[test]
fn a_full_disk_takes_what_fits_and_frees_a_removed_file_once_it_is_closed() {
    let (disk, file) = disk_with(b"abc");
    disk.set_capacity(4);
    assert_eq!(file.write_at(b"CDE", 2).unwrap_err().kind(), ErrorKind::StorageFull);
    assert_eq!(listing(&disk), "/a=abCD");

    let other = disk.fs().create(path("/b")).unwrap();
    disk.fs().remove(path("/a")).unwrap();
    assert!(other.write_at(b"x", 0).is_err());
    drop(file);
    other.write_at(b"wxyz", 0).unwrap();
}

#[test]
fn the_hook_comes_before_each_call_and_the_counts_add_up() {
    let (disk, file) = disk_with(b"abc");
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    disk.before_each_call(move |disk, call| {
        log.lock().unwrap().push((call.number, call.op, listing(disk)));
    });
    file.write_at(b"X", 0).unwrap();
    disk.fs().open(path("/a")).unwrap().read_at(&mut [0; 2], 1).unwrap();
    let due = [(4, Op::Write, "/a=abc"), (5, Op::Open, "/a=Xbc"), (6, Op::Read, "/a=Xbc")];
    assert_eq!(*seen.lock().unwrap(), due.map(|(number, op, files)| (number, op, files.into())));

    let counts = disk.counts();
    assert_eq!((counts.calls, counts.syncs, counts.bytes_read, counts.bytes_written), (7, 2, 2, 4));
    assert_eq!((counts.open_files, counts.peak_open_files), (1, 2));
}

#[test]
fn the_same_seed_loses_the_same_data() {
    let (disk, file) = disk_with(b"");
    file.write_at(&[7; 300], 0).unwrap();
    assert_eq!(outcomes(&disk), outcomes(&disk));
}
