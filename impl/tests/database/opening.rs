use std::{fs, path::Path};

use cobbledb::{Db, Durability, Error, Options, internal::Shape};

use crate::{assert_says, contents, copy_of, edit, files, named, open, open_with, scratch, small};

/// Opening fails with these words, and changes nothing.
#[track_caller]
fn assert_refused(dir: &Path, words: &str) {
    let before = files(dir);
    assert_says(Db::open(dir), words);
    assert!(files(dir) == before);
}

#[test]
fn missing_directories_are_created_unless_that_is_turned_off() {
    let dir = scratch();
    let path = dir.path().join("a/b/c");
    for options in [Options::new().create(false), Options::new().read_only(true)] {
        assert_says(Db::open_with(&path, options.clone()), "there is no database at");
        assert_says(Db::open_with(dir.path(), options), "there is no database at");
    }
    assert!(files(dir.path()).is_empty());
    Db::open(&path).unwrap().put("a", 1).unwrap();
    assert_eq!(
        Db::open_with(&path, Options::new().create(false)).unwrap().get_counter("a").unwrap(),
        Some(1)
    );
}

#[test]
fn a_second_open_is_refused_until_the_last_handle_is_gone() {
    let (db, dir) = open();
    let snapshot = db.snapshot().unwrap();
    drop(db);
    assert_refused(dir.path(), "already open");
    drop(snapshot);
    Db::open(dir.path()).unwrap();
}

#[test]
fn a_folder_that_holds_other_files_is_left_alone() {
    for (name, words) in [
        ("notes.txt", "notes.txt is in the way"),
        ("1.wal", "1.wal is in the way"),
        ("MANIFEST", "MANIFEST is corrupt at offset 0: the magic number is wrong"),
        ("00000001.wal", "MANIFEST is corrupt at offset 0: the file is missing"),
    ] {
        let dir = scratch();
        fs::write(dir.path().join(name), "somebody else's file, long enough for a header").unwrap();
        assert_refused(dir.path(), words);
        assert_says(Db::open(dir.path().join(name)), name);
    }
}

#[test]
fn recovery_removes_its_own_leftovers_and_nothing_else() {
    let (db, dir) = open();
    db.close().unwrap();
    for name in ["notes.txt", "00000007.ckpt", "00000008.wal"] {
        fs::write(dir.path().join(name), [0; 32]).unwrap();
    }
    let db = Db::open(dir.path()).unwrap();
    db.put("a", 1).unwrap();
    assert_eq!(named(dir.path(), ""), ["00000009.wal", "MANIFEST", "notes.txt"]);
}

#[test]
fn a_newer_format_is_refused() {
    let (db, dir) = open();
    db.put("a", 1).unwrap();
    for name in named(dir.path(), "") {
        let copy = copy_of(dir.path());
        edit(&copy.path().join(&name), |bytes| bytes[8] = 3);
        assert_refused(copy.path(), &format!("{name} has format version 3"));
    }
}

#[test]
fn a_read_only_open_sees_the_logs_and_writes_nothing() {
    let (db, dir) = open_with(small());
    (0..100).for_each(|n| db.incr(format!("{}", n % 70), n).unwrap());
    let crashed = copy_of(dir.path());
    let before = files(crashed.path());

    let reader = Db::open_with(crashed.path(), Options::new().read_only(true)).unwrap();
    assert_eq!(contents(&reader), contents(&db));
    reader.verify().unwrap();
    assert_says(Db::open(crashed.path()), "already open");
    let copy = scratch();
    reader.backup(copy.path()).unwrap();
    assert_eq!(contents(&Db::open(copy.path()).unwrap()), contents(&db));
    Db::open_with(crashed.path(), Options::new().read_only(true)).unwrap().health().unwrap();
    for result in [reader.put("a", 1), reader.put("a", 1), reader.flush(), reader.compact()] {
        assert!(matches!(result, Err(Error::ReadOnly)), "{result:?}");
    }
    reader.close().unwrap();
    assert!(files(crashed.path()) == before);
}

/// A database with three live logs, of one commit each, as a killed process would leave it.
fn three_logs(durability: Durability) -> (tempfile::TempDir, Vec<String>) {
    let shape = Shape { live_pairs: 9, log_bytes: 1, ..small().shape() };
    let (db, dir) = open_with(small().with_shape(shape).durability(durability));
    ["a", "b", "c"].iter().for_each(|key| db.put(key, 1).unwrap());
    (copy_of(dir.path()), named(dir.path(), ".wal"))
}

/// Cuts a log in the middle of its seal.
fn tear(log: &Path) {
    edit(log, |bytes| bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).unwrap()));
}

#[test]
fn buffered_logs_after_a_torn_one_are_not_part_of_the_prefix() {
    for (torn, survivors) in [(0, 1), (1, 2), (2, 2)] {
        let (dir, logs) = three_logs(Durability::Buffered);
        tear(&dir.path().join(&logs[torn]));
        assert_eq!(contents(&Db::open(dir.path()).unwrap()).len(), survivors);
        assert_eq!(named(dir.path(), ".wal"), [""; 0]);
    }
}

#[test]
fn a_synced_log_that_is_cut_swapped_or_missing_is_named() {
    let (dir, logs) = three_logs(Durability::Sync);
    let path = |log: usize| dir.path().join(&logs[log]);
    tear(&path(1));
    assert_refused(dir.path(), &format!("{} is corrupt", logs[1]));
    fs::copy(path(1), path(0)).unwrap();
    assert_refused(dir.path(), "not the file that the MANIFEST describes");
    fs::remove_file(path(0)).unwrap();
    assert_refused(dir.path(), &format!("{} is corrupt at offset 0: the file is missing", logs[0]));
}

#[test]
fn a_manifest_that_is_older_than_a_log_is_not_believed() {
    let (db, dir) = open();
    let stale = fs::read(dir.path().join("MANIFEST")).unwrap();
    db.put("a", 1).unwrap();
    let crashed = copy_of(dir.path());
    fs::write(crashed.path().join("MANIFEST"), stale).unwrap();
    assert_refused(crashed.path(), "MANIFEST is corrupt");
}

#[test]
fn recovery_keeps_an_increment_that_a_later_logged_reset_did_not_see() {
    let (db, dir) = open();
    (0..10).for_each(|_| db.incr("n", 5).unwrap());
    let mut reset = db.begin_with(cobbledb::Isolation::Causal).unwrap();
    (0..10).for_each(|_| db.incr("n", 1).unwrap());
    reset.put("n", 0).unwrap();
    reset.commit().unwrap();
    assert_eq!(Db::open(copy_of(dir.path()).path()).unwrap().get_counter("n").unwrap(), Some(10));
}

#[test]
fn recovery_folds_a_long_log_as_it_replays_it() {
    let (db, dir) = open_with(Options::new().durability(Durability::Buffered));
    for n in 0..300 {
        let mut concurrent = db.begin_with(cobbledb::Isolation::Causal).unwrap();
        db.put("a", n).unwrap();
        concurrent.incr("b", 1).unwrap();
        concurrent.commit().unwrap();
    }
    let crashed = copy_of(dir.path());
    let recovered = Db::open_with(crashed.path(), Options::new().read_only(true)).unwrap();
    assert_eq!(contents(&recovered), contents(&db));
    assert!(recovered.stats().memtable_bytes < 1000);
}

#[test]
fn verify_finds_damage_behind_the_caches() {
    let (db, dir) = open();
    db.put("a", 1).unwrap();
    db.flush().unwrap();
    db.put("b", 1).unwrap();
    assert_eq!(contents(&db).len(), 2);
    for name in named(dir.path(), "") {
        let flip = || edit(&dir.path().join(&name), |bytes| bytes[40] ^= 1);
        flip();
        assert_says(db.verify(), &format!("{name} is corrupt at offset 32"));
        flip();
        db.verify().unwrap();
    }
}

#[test]
fn a_backup_is_a_database_and_goes_only_to_an_empty_place() {
    let (db, _dir) = open_with(small());
    (0..300).for_each(|n| db.incr(format!("{}", n % 200), n).unwrap());
    let (target, saved) = (scratch(), contents(&db));
    db.backup(target.path()).unwrap();
    db.put("later", 1).unwrap();
    assert_says(db.backup(target.path()), "is in the way");

    let copy = Db::open(target.path()).unwrap();
    copy.verify().unwrap();
    assert_eq!(contents(&copy), saved);
}

#[test]
fn a_damaged_checkpoint_fails_a_backup_and_a_compaction_but_no_commit() {
    let (db, dir) = open();
    for key in ["a", "b"] {
        db.put(key, 1).unwrap();
        db.flush().unwrap();
    }
    let damaged = named(dir.path(), ".ckpt").pop().unwrap();
    edit(&dir.path().join(&damaged), |bytes| bytes[40] ^= 1);

    let target = scratch();
    assert_says(db.backup(target.path()), &dir.path().join(&damaged).display().to_string());
    assert!(files(target.path()).is_empty());
    db.health().unwrap();

    assert_says(db.compact(), &damaged);
    assert_says(db.health(), "takes no more writes");
    assert_eq!(db.get_counter("a").unwrap(), Some(1));
    db.put("c", 1).unwrap();
    db.close().unwrap();
}

#[test]
fn a_spare_log_is_used_in_turn_survives_a_kill_and_is_gone_after_a_close() {
    let (db, dir) =
        open_with(Options::new().memtable_bytes(1 << 20).durability(Durability::Buffered));
    let logs = || {
        let names = std::fs::read_dir(dir.path()).unwrap().map(|file| file.unwrap().path());
        names.filter(|name| name.extension() == Some("wal".as_ref())).count()
    };
    for round in 0..2 {
        (0..600).for_each(|n| db.put(format!("{round}/{n}"), crate::noise(n, 1000)).unwrap());
        while logs() < 2 {
            std::thread::yield_now();
        }
        assert_eq!(db.stats().live.ministores.len(), 1);
        db.verify().unwrap();
        if round == 0 {
            let killed = crate::copy_of(dir.path());
            assert_eq!(contents(&Db::open(killed.path()).unwrap()), contents(&db));
            db.flush().unwrap();
            assert_eq!(logs(), 1);
        }
    }
    db.close().unwrap();
    assert_eq!((logs(), contents(&Db::open(dir.path()).unwrap()).len()), (0, 1200));
}

#[test]
fn a_stray_file_that_would_use_up_the_numbers_is_named_before_anything_is_written() {
    let (db, dir) = open();
    db.close().unwrap();
    let stray = dir.path().join(format!("{}.wal", (1_u64 << 62) - 1));
    std::fs::write(&stray, "").unwrap();
    assert_says(Db::open(dir.path()), "4611686018427387903.wal");
    std::fs::remove_file(stray).unwrap();
    Db::open(dir.path()).unwrap();
}
