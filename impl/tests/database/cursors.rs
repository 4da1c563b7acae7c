//! Reading without copying: cursors, shared values, and scans that own their snapshot.

use std::{collections::BTreeMap, ops::Bound, thread};

use cobbledb::{Db, Durability, Options, Scan, Value, ValueRef};

use crate::{assert_says, entries, noise, open, open_with, small};

type Model = BTreeMap<Vec<u8>, Value>;

fn owned(entry: Option<(&[u8], ValueRef<'_>)>) -> Option<(Vec<u8>, Value)> {
    entry.map(|(key, value)| (key.to_vec(), value.into()))
}

/// Keys that share long prefixes or end in zeros, and now and then one that is larger than a page.
fn any_key(rng: &mut fastrand::Rng, count: u32) -> Vec<u8> {
    let n = rng.u32(..count);
    let prefix = [&b"k"[..], b"\0", &[b'p'; 14], &[b'p'; 40], b"\xff\xff"][n as usize % 5];
    let zeros = if n.is_multiple_of(499) { 9000 } else { n as usize / 5 % 3 };
    [prefix, (n / 15).to_string().as_bytes(), &vec![0; zeros]].concat()
}

fn update(
    txn: &mut cobbledb::Transaction,
    model: &mut Model,
    key: Vec<u8>,
    rng: &mut fastrand::Rng,
) {
    let value = match rng.u8(..10) {
        0 | 1 => None,
        2 => Some(Value::Counter(rng.i64(..))),
        3 => {
            txn.incr(&key, 1).unwrap();
            if let Value::Counter(count) = model.entry(key).or_insert(0.into()) {
                *count = count.wrapping_add(1);
            }
            return;
        }
        kind => Some(noise(rng.u64(..), rng.usize(..if kind == 4 { 1500 } else { 60 })).into()),
    };
    match value {
        Some(value) => txn.put(&key, value.clone()).map(|()| drop(model.insert(key, value))),
        None => txn.delete(&key).map(|()| drop(model.remove(&key))),
    }
    .unwrap();
}

#[test]
fn a_cursor_moves_as_in_a_sorted_map_while_pages_split_and_memtables_are_flushed() {
    let in_memory = Options::new().durability(Durability::Buffered);
    let settings =
        [(small(), 300), (in_memory.clone().memtable_bytes(1 << 17), 1000), (in_memory, 6000)];
    for (seed, (options, keys)) in (0..).zip(settings) {
        let ((db, _dir), mut rng) = (open_with(options), fastrand::Rng::with_seed(seed));
        let mut committed = Model::new();
        for _ in 0..40 {
            let (mut txn, mut model) = (db.begin().unwrap(), committed.clone());
            (0..rng.usize(..3) * 20)
                .for_each(|_| update(&mut txn, &mut model, any_key(&mut rng, keys), &mut rng));
            let mut bound = |bounded: fn(_) -> _| {
                if rng.bool() { bounded(any_key(&mut rng, keys)) } else { Bound::Unbounded }
            };
            let range = (bound(Bound::Included), bound(Bound::Excluded));
            model.retain(|key, _| std::ops::RangeBounds::contains(&range, key));
            let due = Vec::from_iter(model);
            let (mut cursor, end) = (txn.cursor(range), due.len() as isize);
            let (mut at, forward) = (None::<isize>, rng.f32());
            for _ in 0..200 {
                let key = any_key(&mut rng, keys);
                let (moved, to) = match rng.u8(..50) {
                    0 => (cursor.first(), 0),
                    1 => (cursor.last(), end - 1),
                    2 => (cursor.seek(&key), due.partition_point(|(k, _)| *k < key) as isize),
                    3 => (
                        cursor.seek_back(&key),
                        due.partition_point(|(k, _)| *k <= key) as isize - 1,
                    ),
                    _ if rng.f32() < forward => (cursor.next(), at.map_or(0, |at| at + 1)),
                    _ => (cursor.prev(), at.unwrap_or(end) - 1),
                };
                assert_eq!(owned(moved.unwrap()).as_ref(), due.get(to as usize), "seed {seed}");
                at = Some(to.clamp(-1, end));

                let mut other = db.begin().unwrap();
                update(&mut other, &mut committed, key, &mut rng);
                other.commit().unwrap();
                assert_eq!(owned(cursor.entry()).as_ref(), due.get(to as usize), "seed {seed}");
            }
        }
        assert!(committed.iter().all(|(key, value)| db.get(key).unwrap().as_ref() == Some(value)));
        assert!(db.range(..).unwrap().rev().map(Result::unwrap).eq(committed.into_iter().rev()));
    }
}

#[test]
fn keys_that_come_in_order_fill_their_pages() {
    let memory = |order: fn(u32) -> u32| {
        let (db, _dir) = open_with(Options::new().durability(Durability::Buffered));
        (0..5000).for_each(|n| db.put(order(n).to_be_bytes(), &[0; 100]).unwrap());
        assert_eq!(db.range(..).unwrap().count(), 5000);
        db.stats().memtable_bytes / 5000
    };
    let (up, down, scattered) = (memory(|n| n), memory(|n| !n), memory(|n| n * 997 % 5000));
    assert!(up < 175 && down < 175 && scattered < 220, "{up} {down} {scattered}");
}

#[test]
fn large_values_are_not_copied_and_outlast_their_place() {
    let (db, _dir) = open();
    for length in [600, 100_000] {
        db.put("large", noise(1, length)).unwrap();
        for _in_memory_and_on_disk in 0..2 {
            let (snapshot, held) =
                (db.snapshot().unwrap(), db.get_shared("large").unwrap().unwrap());
            assert_eq!(snapshot.get_shared("large").unwrap().unwrap().as_ptr(), held.as_ptr());
            let mut cursor = snapshot.cursor(..);
            let (_, lent) = cursor.first().unwrap().unwrap();
            assert_eq!(lent.as_bytes().unwrap().as_ptr(), held.as_ptr());
            db.compact().unwrap();
            assert_eq!(*held, noise(1, length));
        }
    }
    db.put("n", 1).unwrap();
    assert_says(db.get_shared("n"), "bytes");
}

#[test]
fn cursors_lend_small_values_in_place() {
    let (db, _dir) = open();
    db.put("small", "value").unwrap();
    for _in_memory_and_on_disk in 0..2 {
        let snapshot = db.snapshot().unwrap();
        let [mut a, mut b] = [snapshot.cursor(..), snapshot.prefix_cursor("s")];
        let [a, b] =
            [a.first(), b.last()].map(|entry| entry.unwrap().unwrap().1.as_bytes().unwrap());
        assert!(a == b"value" && a.as_ptr() == b.as_ptr());
        db.flush().unwrap();
    }
}

#[test]
fn an_owned_scan_keeps_its_snapshot_on_another_thread() {
    fn users(db: &Db) -> Scan<'static> {
        db.prefix("user/").unwrap()
    }

    let (db, _dir) = open_with(small());
    (0..300).for_each(|n| db.put(format!("user/{n:03}"), n).unwrap());
    let (scan, mut cursor) = (users(&db), db.snapshot().unwrap().into_cursor(..));
    (0..300).for_each(|n| db.delete(format!("user/{n:03}")).unwrap());
    db.compact().unwrap();
    drop(db);
    assert_eq!(thread::spawn(move || entries(scan).len()).join().unwrap(), 300);
    let last = thread::spawn(move || owned(cursor.last().unwrap())).join().unwrap();
    assert_eq!(last, Some(("user/299".into(), 299.into())));
}

#[test]
fn a_cursor_that_has_failed_does_not_start_over_by_itself() {
    let (db, _dir) = open_with(small());
    (0..500).for_each(|n| db.put(format!("{n:03}"), n).unwrap());
    let mut cursor = db.snapshot().unwrap().into_cursor(..);
    cursor.next().unwrap();
    db.close().unwrap();
    while cursor.next().is_ok_and(|entry| entry.is_some()) {}
    assert_says(cursor.next(), "closed");
    assert_says(cursor.prev(), "closed");
    assert!(cursor.entry().is_none());
}
