//! Databases that earlier releases wrote. These must open for ever: add to them, never change them.

use std::{
    fs,
    path::{Path, PathBuf},
};

use cobbledb::{
    Db, Durability, Isolation, Options, Timestamp, Value,
    store::{Effect, PersistentJournal, PersistentMap, Store, WalMemtable},
    txn::Manager,
};

use crate::{contents, copy_of, noise, open_with, small};

fn fixture(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/formats", name].iter().collect()
}

/// What every fixture of a database holds.
fn expected() -> Vec<(Vec<u8>, Value)> {
    let numbered = (0..100)
        .filter(|n| n % 10 != 3)
        .map(|n| (format!("key/{n:03}").into_bytes(), text(n).into()));
    let mut entries = Vec::from_iter(numbered);
    entries.extend([
        (b"counter".to_vec(), Value::Counter(-15)),
        (b"empty".to_vec(), "".into()),
        (b"reset".to_vec(), Value::Counter(110)),
        (vec![0, 0xff], Vec::from_iter(0..=255).into()),
    ]);
    entries.sort();
    entries
}

fn text(n: u32) -> String {
    format!("value {n} ").repeat(8)
}

#[test]
fn databases_of_every_format_open_whole() {
    for name in ["1/closed", "1/killed", "2/closed", "2/killed"] {
        let dir = copy_of(&fixture(name));
        let db = Db::open(dir.path()).unwrap();
        db.verify().unwrap();
        assert_eq!(contents(&db), expected(), "{name}");
        assert!(expected().into_iter().all(|(key, value)| db.get(key).unwrap() == Some(value)));
        db.incr("counter", 16).unwrap();
        db.compact().unwrap();
        assert_eq!(db.get_counter("counter").unwrap(), Some(1));
    }
}

#[test]
fn small_stores_of_every_format_open_whole() {
    ["1/stores", "2/stores"].map(fixture).iter().for_each(|dir| check_small_stores(dir));
}

fn check_small_stores(dir: &Path) {
    let dir = copy_of(dir);
    let stores: [Box<dyn Store>; 3] = [
        Box::new(PersistentMap::recover(dir.path().join("map")).unwrap()),
        Box::new(PersistentJournal::recover(dir.path().join("journal"), Durability::Sync).unwrap()),
        Box::new(WalMemtable::recover(dir.path().join("pair"), Durability::Sync).unwrap()),
    ];
    for store in stores {
        assert_eq!(store.read(b"n", Timestamp::MAX).unwrap(), Some(Value::Counter(3)));
        assert_eq!(store.read(b"aborted", Timestamp::MAX).unwrap(), None);
    }
}

#[test]
fn the_pieces_of_format_2_are_read() {
    let dir = copy_of(&fixture("2/pieces"));
    let db = Db::open(dir.path()).unwrap();
    db.verify().unwrap();
    assert_eq!(contents(&db), in_pieces());
}

/// A value that is larger than a block, and a counter with many versions.
fn in_pieces() -> [(Vec<u8>, Value); 2] {
    [("large".into(), text(0).repeat(100).into()), ("many".into(), Value::Counter(5050))]
}

/// Writes the fixtures of the current format, which use every kind of record and version.
#[test]
#[ignore = "run once for each new format, and move tests/formats/new to its number"]
fn write_fixtures() {
    let keep = |from: &Path, name: &str| {
        fs::create_dir_all(fixture(name)).unwrap();
        crate::files(from)
            .iter()
            .for_each(|(file, bytes)| fs::write(fixture(name).join(file), bytes).unwrap());
    };
    let (db, dir) = open_with(small().durability(Durability::Sync));
    (0..100).for_each(|n| db.put(format!("key/{n:03}"), noise(n, 20)).unwrap());
    db.put("reset", 50).unwrap();
    db.compact().unwrap();
    let mut reset = db.begin_with(Isolation::Causal).unwrap();
    (0..100).for_each(|n| db.put(format!("key/{n:03}"), text(n)).unwrap());
    db.incr("reset", 10).unwrap();
    db.incr("counter", -20).unwrap();
    db.flush().unwrap();
    (3..100).step_by(10).for_each(|n| db.delete(format!("key/{n:03}")).unwrap());
    reset.put("reset", 100).unwrap();
    reset.incr("counter", 5).unwrap();
    reset.put("empty", "").unwrap();
    reset.put([0, 0xff], Vec::from_iter(0..=255)).unwrap();
    reset.commit().unwrap();
    assert_eq!(contents(&db), expected());
    keep(dir.path(), "new/killed");
    db.close().unwrap();
    keep(dir.path(), "new/closed");

    let (db, dir) = open_with(Options::new().retention(1000));
    let [(large, value), (many, _)] = in_pieces();
    db.put(large, value).unwrap();
    (1..=100).for_each(|amount| db.incr(&many, amount).unwrap());
    db.close().unwrap();
    keep(dir.path(), "new/pieces");

    let dir = crate::scratch();
    let stores: [Box<dyn Store>; 3] = [
        Box::new(PersistentMap::create(dir.path().join("map")).unwrap()),
        Box::new(PersistentJournal::create(dir.path().join("journal"), Durability::Sync).unwrap()),
        Box::new(WalMemtable::create(dir.path().join("pair"), Durability::Sync).unwrap()),
    ];
    for manager in stores.map(Manager::new) {
        manager.apply(b"n", Effect::assign(1)).unwrap();
        manager.begin(Isolation::Causal).unwrap().update(b"aborted", Effect::Incr(1)).unwrap();
        manager.apply(b"n", Effect::Incr(2)).unwrap();
        manager.close().unwrap();
    }
    keep(dir.path(), "new/stores");
}
