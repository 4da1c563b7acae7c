//! What a database costs does not depend on how long it has been used.

use std::collections::{BTreeMap, VecDeque};

use cobbledb::{
    Db, Durability, Isolation, Options, Value,
    store::{Effect, KeyRange},
    txn::Manager,
};

use crate::{calls::Spy, contents, copy_of, files, noise, open_with, scratch};

fn options() -> Options {
    let options = Options::new().durability(Durability::Buffered).background_threads(false);
    options.memtable_bytes(1 << 20)
}

#[test]
fn a_thousand_snapshots_keep_a_thousand_versions() {
    let (db, _dir) = open_with(options());
    let put = |n| db.put("k", noise(n, 100)).unwrap();
    let held = Vec::from_iter((0..1000).map(|n| (put(n), db.snapshot().unwrap()).1));
    (1000..20_000).for_each(put);
    db.flush().unwrap();
    assert!(db.stats().checkpoint_bytes_written < 2 * 1000 * 100, "{:?}", db.stats());
    (0..)
        .zip(held)
        .for_each(|(n, held)| assert_eq!(held.get_bytes("k").unwrap(), Some(noise(n, 100))));
}

#[test]
fn a_read_of_a_hot_key_under_retention_loads_a_few_blocks() {
    let (db, _dir) = open_with(options().retention(20_000));
    db.put("counter", 5).unwrap();
    let mut then = Vec::new();
    for n in 0..5000 {
        db.put("value", noise(n, 200)).unwrap();
        db.incr("counter", 1).unwrap();
        then.push(db.snapshot().unwrap().timestamp());
    }
    db.compact().unwrap();
    for n in [4999, 2500, 63, 64, 0] {
        let (before, snapshot) = (db.stats().cache_bytes, db.snapshot_at(then[n]).unwrap());
        assert_eq!(snapshot.get_bytes("value").unwrap(), Some(noise(n as u64, 200)));
        assert_eq!(snapshot.get_counter("counter").unwrap(), Some(n as i64 + 6));
        assert!(db.stats().cache_bytes - before < 8 << 10);
    }
    db.verify().unwrap();
}

#[test]
fn recovery_forgets_each_reset_s_snapshot_once_it_has_replayed_that() {
    let (db, dir) = open_with(options());
    let mut last = db.begin_with(Isolation::Causal).unwrap();
    for _ in 0..3000 {
        db.incr("n", 1).unwrap();
        let mut reset = std::mem::replace(&mut last, db.begin_with(Isolation::Causal).unwrap());
        db.incr("n", 1).unwrap();
        reset.put("n", 0).unwrap();
        reset.commit().unwrap();
    }
    let killed = copy_of(dir.path());
    let recovered = Db::open_with(killed.path(), options().read_only(true)).unwrap();
    assert_eq!(contents(&recovered), contents(&db));
    assert!(recovered.stats().memtable_bytes < 2000);
}

#[test]
fn short_opens_leave_few_files() {
    for background_threads in [false, true] {
        let dir = scratch();
        for n in 0..300 {
            let options = Options::new().background_threads(background_threads);
            Db::open_with(dir.path(), options).unwrap().put(format!("{n:04}"), n).unwrap();
        }
        assert!(files(dir.path()).len() <= 30, "{}", files(dir.path()).len());
    }
}

#[test]
fn short_opens_do_not_rewrite_a_large_database() {
    let (db, dir) = open_with(options());
    (0..2000).for_each(|n| db.put(format!("{n:04}"), noise(n, 100)).unwrap());
    db.compact().unwrap();
    db.close().unwrap();
    let written = (0..60).map(|n| {
        let db = Db::open_with(dir.path(), options()).unwrap();
        db.put(format!("{:04}", n * 997 % 2000), 1).unwrap();
        db.flush().unwrap();
        db.stats().checkpoint_bytes_written
    });
    assert!(written.sum::<u64>() < 2000 * 100 / 2);
}

fn fill(db: &Db, seed: u64) {
    (0..2000)
        .for_each(|n| db.put(format!("{:04}", n * 997 % 2000), noise(seed + n, 1000)).unwrap());
}

fn delete_most(db: &Db) {
    (0..2000).filter(|n| n % 10 > 0).for_each(|n| db.delete(format!("{n:04}")).unwrap());
}

#[test]
fn space_comes_back_while_nothing_is_written() {
    type Story = fn(&Db);
    let stories: [(usize, Story); 5] = [
        (1 << 20, delete_most),
        (64 << 20, delete_most),
        (1 << 20, |db| (delete_most(db), db.flush().unwrap()).0),
        (1 << 20, |db| {
            let snapshot = db.snapshot().unwrap();
            delete_most(db);
            db.compact().unwrap();
            (0..3).for_each(|_| db.tick());
            assert_eq!(snapshot.range(..).count(), 2000);
        }),
        (1 << 20, |db| {
            let small = |n| db.put(format!("{n:04}"), 1).unwrap();
            (0..2000).filter(|n| n % 10 > 0).for_each(small);
        }),
    ];
    for (story, (memtable_bytes, tell)) in stories.into_iter().enumerate() {
        let (db, _dir) = open_with(options().memtable_bytes(memtable_bytes));
        fill(&db, 0);
        tell(&db);
        let due = contents(&db);
        (0..4).for_each(|_| db.tick());
        let stats = db.stats();
        assert!(stats.disk_bytes() < 2000 * 1000 / 4, "story {story}: {stats:?}");
        assert_eq!(contents(&db), due);

        (0..4).for_each(|_| db.tick());
        assert_eq!(db.stats().checkpoint_bytes_written, stats.checkpoint_bytes_written);
    }
}

#[test]
fn a_database_without_garbage_is_left_alone() {
    let (db, _dir) = open_with(options().memtable_bytes(3 << 19));
    fill(&db, 0);
    db.tick();
    let before = db.stats();
    (0..4).for_each(|_| db.tick());
    assert_eq!(db.stats().checkpoint_bytes_written, before.checkpoint_bytes_written);
}

#[test]
fn a_pop_steps_over_few_deleted_keys_at_any_age() {
    type Priority = fn(u64, &mut fastrand::Rng) -> u64;
    let kinds: [(Priority, bool); 3] =
        [(|n, _| n, false), (|n, _| !n, true), (|_, rng| rng.u64(..), false)];
    for (priority, is_reversed) in kinds {
        let (manager, mut rng) = (Manager::new(Spy::default()), fastrand::Rng::with_seed(1));
        let _old = manager.begin(Isolation::Causal).unwrap();
        let mut due = std::collections::BTreeSet::new();
        for n in 0..5000 {
            let key = priority(n, &mut rng).to_be_bytes();
            manager.apply(&key, Effect::assign(0)).unwrap();
            due.insert(key.to_vec());
            if n >= 100 {
                let mut txn = manager.begin(Isolation::Snapshot).unwrap();
                let mut scan = txn.scan(KeyRange::default());
                let first = if is_reversed { scan.next_back() } else { scan.next() };
                let (key, _) = first.unwrap().unwrap();
                drop(scan);
                assert_eq!(
                    Some(&key),
                    if is_reversed { due.pop_last() } else { due.pop_first() }.as_ref()
                );
                txn.update(&key, Effect::DELETE).unwrap();
                txn.commit().unwrap();
                assert!(manager.store().take_steps() < 200, "pop {n}");
            }
        }
    }
}

#[test]
fn scans_that_jump_read_what_their_snapshots_hold() {
    for seed in 0..20 {
        let (manager, mut rng) = (Manager::new(Spy::default()), fastrand::Rng::with_seed(seed));
        let key = |n: u16| n.to_be_bytes().to_vec();
        let (mut now, mut held) = (BTreeMap::<Vec<u8>, Value>::new(), VecDeque::new());
        let mut stepped = 0;
        for round in 0..300 {
            let mut txn = manager.begin(Isolation::Causal).unwrap();
            let (start, is_delete) = (rng.u16(..400), rng.u8(..3) == 0);
            let count = if is_delete { rng.u16(..400) } else { [1, 1, 1, 3, 300][rng.usize(..5)] };
            for key in (start..400).take(count.into()).map(key) {
                let value = (!is_delete).then_some(Value::Counter(round));
                txn.update(&key, Effect::Assign(value.clone())).unwrap();
                now.remove(&key);
                now.extend(value.map(|value| (key, value)));
            }
            if rng.bool() {
                assert!(txn.scan(KeyRange::default()).map(Result::unwrap).eq(now.clone()));
            }
            txn.commit().unwrap();
            held.push_front((manager.begin(Isolation::Causal).unwrap(), now.clone()));
            held.truncate(5);
            for _ in 0..3 {
                let (snapshot, due) = &held[rng.usize(..held.len())];
                let range =
                    KeyRange { from: Some(key(rng.u16(..100))), to: Some(key(rng.u16(300..))) };
                let due = due.clone().into_iter().filter(|(key, _)| range.contains(key));
                let scan = snapshot.scan(range.clone()).map(Result::unwrap);
                assert!(
                    if rng.bool() { scan.eq(due) } else { scan.rev().eq(due.rev()) },
                    "seed {seed}"
                );
            }
            stepped += manager.store().take_steps();
        }
        assert!(stepped < 300 * 3 * 400, "no scan has jumped: {stepped}");
    }
}
