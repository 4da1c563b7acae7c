//! A database touches only its own files, and only while it is open.

use std::{fs, os::unix::fs::PermissionsExt, thread};

use cobbledb::{Db, Options};

use crate::{assert_says, contents, files, noise, open, open_with, scratch, small};

#[test]
fn a_scan_that_outlives_its_database_deletes_nothing() {
    let ((db, dir), backup) = (open(), scratch());
    db.put("a", 1).unwrap();
    db.put("b", 1).unwrap();
    db.flush().unwrap();
    let saved = files(dir.path());
    let snapshot = db.snapshot().unwrap();
    let mut scan = snapshot.range(..);
    scan.next().unwrap().unwrap();
    db.put("a", 2).unwrap();
    db.compact().unwrap();
    db.clone().close().unwrap();

    fs::rename(dir.path(), backup.path()).unwrap();
    let left = files(backup.path());
    fs::create_dir(dir.path()).unwrap();
    saved.iter().for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());
    drop(scan);
    drop((snapshot, db));
    assert!(files(dir.path()) == saved && files(backup.path()) == left);
}

#[test]
fn a_database_follows_its_directory_and_leaves_the_one_in_its_place_alone() {
    let parent = scratch();
    let (old, new) = (parent.path().join("old"), parent.path().join("new"));
    let db = Db::open_with(&old, small()).unwrap();
    db.put("a", 1).unwrap();
    db.flush().unwrap();
    fs::rename(&old, &new).unwrap();
    Db::open(&old).unwrap().put("other", 1).unwrap();
    let other = files(&old);

    (0..1000).for_each(|n| db.put(format!("{n:04}"), noise(n, 20)).unwrap());
    assert_says(Db::open(&new), "already open");
    db.verify().unwrap();
    db.close().unwrap();
    assert_eq!(contents(&Db::open(&new).unwrap()).len(), 1001);
    assert!(files(&old) == other);
}

#[test]
fn a_commit_to_a_directory_that_was_removed_is_not_acknowledged() {
    let (db, dir) = open();
    db.put("a", 1).unwrap();
    fs::remove_dir_all(dir.path()).unwrap();
    Db::open(dir.path()).unwrap().put("other", 1).unwrap();
    let other = files(dir.path());
    assert_says(db.put("b", 1), "the file has been removed");
    assert_says(db.close(), "the file has been removed");
    assert!(files(dir.path()) == other);
}

#[test]
fn files_that_were_restored_under_an_open_database_are_left_alone() {
    let ((db, dir), (other, elsewhere)) = (open_with(small()), open());
    for db in [&db, &other] {
        db.put("a", 1).unwrap();
        db.flush().unwrap();
    }
    other.close().unwrap();
    let restored = files(elsewhere.path());
    restored.iter().for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());

    assert_says(db.put("b", 1), "it has been replaced");
    assert_says(db.compact(), "it has been replaced");
    assert_says(db.close(), "it has been replaced");
    assert!(files(dir.path()) == restored);
}

#[test]
fn a_link_in_place_of_a_temporary_file_is_not_written_through() {
    let (dir, elsewhere) = (scratch(), scratch());
    let theirs = elsewhere.path().join("theirs");
    fs::write(&theirs, "precious").unwrap();
    std::os::unix::fs::symlink(&theirs, dir.path().join("MANIFEST.tmp")).unwrap();
    Db::open(dir.path()).unwrap().put("a", 1).unwrap();
    assert_eq!(fs::read_to_string(theirs).unwrap(), "precious");
}

#[test]
#[cfg(target_os = "linux")]
fn a_directory_opens_although_its_parent_cannot_be_read() {
    let parent = scratch();
    let dir = parent.path().join("db");
    fs::create_dir(&dir).unwrap();
    let chmod = |path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    chmod(&*dir, 0o777);
    chmod(parent.path(), 0o111);
    let opened = thread::scope(|scope| {
        let as_nobody = scope.spawn(|| {
            // Only the superuser can do this, and only the superuser needs to.
            let _ = rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65_534));
            Db::open_with(&dir, Options::new())?.put("a", 1)
        });
        as_nobody.join().unwrap()
    });
    chmod(parent.path(), 0o700);
    opened.unwrap();
}
