use std::{collections::BTreeMap, ops::Bound};

use cobbledb::{Scan, Value};

use crate::{assert_says, entries, open, open_with, small};

fn keys(scan: Scan<'_>) -> String {
    entries(scan)
        .iter()
        .map(|(key, _)| key.escape_ascii().to_string())
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn every_kind_of_range_selects_its_keys() {
    let (db, _dir) = open();
    ["a", "b", "b\0", "c"].iter().for_each(|key| db.put(key, "").unwrap());
    let view = db.snapshot().unwrap();
    assert_eq!(keys(view.range(..)), "a b b\\x00 c");
    assert_eq!(keys(view.range("a".."b")), "a");
    assert_eq!(keys(view.range(b"a"..=b"b")), "a b");
    assert_eq!(keys(view.range("b"..)), "b b\\x00 c");
    assert_eq!(keys(view.range(.."b")), "a");
    assert_eq!(keys(view.range(..=vec![b'b'])), "a b");
    assert_eq!(keys(view.range((Bound::Excluded("b"), Bound::Unbounded))), "b\\x00 c");
    assert_eq!(keys(view.range("c".."a")), "");
}

#[test]
fn a_prefix_that_ends_in_ff_is_not_cut_short() {
    let (db, _dir) = open();
    let all: [&[u8]; 5] = [b"a", b"a\xff", b"a\xff\xff\x01", b"b", b"\xff\xff"];
    all.iter().for_each(|key| db.put(key, "").unwrap());
    let view = db.snapshot().unwrap();
    assert_eq!(keys(view.prefix(b"a\xff")), "a\\xff a\\xff\\xff\\x01");
    assert_eq!(keys(view.prefix(b"\xff")), "\\xff\\xff");
    assert_eq!(view.prefix("").count(), 5);
}

#[test]
fn scans_from_both_ends_meet_and_match_a_sorted_map_across_all_levels() {
    let (db, _dir) = open_with(small());
    let mut random = fastrand::Rng::with_seed(1);
    let key = |random: &mut fastrand::Rng| format!("key{}", random.u32(..3000)).into_bytes();
    let mut model = BTreeMap::<Vec<u8>, i64>::new();
    let mut most_levels = 0;
    for _ in 0..200 {
        let mut txn = db.begin().unwrap();
        for _ in 0..20 {
            let (key, n) = (key(&mut random), random.i64(-9..9));
            match random.u8(..4) {
                0 => txn.delete(&key).map(|()| _ = model.remove(&key)),
                1 => txn.incr(&key, n).map(|()| *model.entry(key).or_default() += n),
                _ => txn.put(&key, n).map(|()| _ = model.insert(key, n)),
            }
            .unwrap();
        }
        let (from, to) = (key(&mut random), key(&mut random));
        let in_range = model.iter().filter(|(key, _)| (&from..&to).contains(key));
        let mut due = in_range.map(|(key, &n)| (key.clone(), Value::Counter(n)));
        let mut scan = txn.range(&from..&to);
        let backward = random.f32();
        loop {
            let (read, due) = match random.f32() < backward {
                true => (scan.next_back(), due.next_back()),
                false => (scan.next(), due.next()),
            };
            assert_eq!(read.transpose().unwrap(), due);
            if due.is_none() {
                break;
            }
        }
        assert!(scan.next().is_none());
        assert_eq!(txn.get_counter(&from).unwrap(), model.get(&from).copied());
        drop(scan);
        txn.commit().unwrap();
        let levels = db.stats().levels.iter().filter(|level| level.bytes() > 0).count();
        most_levels = most_levels.max(levels);
    }
    assert!(most_levels >= 3, "{most_levels}");
}

#[test]
fn a_scan_outlives_the_compaction_of_its_files() {
    let (db, _dir) = open_with(small().max_open_files(1).cache_bytes(0));
    (0..500).for_each(|n| db.put(format!("{n:03}"), n).unwrap());
    let view = db.snapshot().unwrap();
    let mut scan = view.range(..);
    scan.next().unwrap().unwrap();
    (0..500).for_each(|n| db.delete(format!("{n:03}")).unwrap());
    db.compact().unwrap();
    assert!(scan.map(|entry| entry.unwrap().1).eq((1..500).map(Value::Counter)));
}

#[test]
fn a_scan_that_outlives_the_close_is_told_so() {
    let (db, _dir) = open_with(small());
    (0..500).for_each(|n| db.put(format!("{n:03}"), n).unwrap());
    let view = db.snapshot().unwrap();
    let mut scan = view.range(..);
    scan.next().unwrap().unwrap();
    db.close().unwrap();
    assert_says(scan.find(Result::is_err).unwrap(), "closed");
}
