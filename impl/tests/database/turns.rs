//! A `transact` that keeps losing gets its turn, and holds nobody up for long.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use cobbledb::{Db, Error, Isolation, Result, Transaction};

use crate::{open_with, small};

fn add(txn: &mut Transaction, key: &str) -> Result<()> {
    let count = txn.get_counter(key)?.unwrap_or(0);
    txn.put(key, count + 1)
}

/// How many attempts a slow transaction takes, against two threads of quick ones on all its `keys`.
fn attempts_against_quick_ones(db: &Db, keys: &[&str]) -> usize {
    let (is_done, mut attempts) = (AtomicBool::new(false), 0);
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for key in keys.iter().cycle().take_while(|_| !is_done.load(Relaxed)) {
                    db.transact(|txn| add(txn, key)).unwrap();
                }
            });
        }
        let slow = db.transact(|txn| {
            attempts += 1;
            thread::sleep(Duration::from_millis(30));
            if attempts < 100 { add(txn, keys[attempts % keys.len()]) } else { Ok(()) }
        });
        is_done.store(true, Relaxed);
        slow.unwrap();
    });
    attempts
}

#[test]
fn a_slow_transaction_wins_against_quick_ones() {
    let (db, _dir) = open_with(small().memtable_bytes(1 << 20));
    assert!(attempts_against_quick_ones(&db, &["a"]) < 40);
    assert!(attempts_against_quick_ones(&db, &["a", "b", "c"]) < 40, "with other keys each time");
}

#[test]
fn a_claimant_that_waits_for_another_transaction_does_not_deadlock() {
    let (db, _dir) = open_with(small());
    let mut attempts = 0;
    let outer = db.transact(|txn| {
        attempts += 1;
        let rival = || db.transact(|txn| add(txn, "a"));
        match attempts {
            ..=3 => rival()?,
            4 => thread::scope(|scope| scope.spawn(rival).join().unwrap())?,
            _ => {}
        }
        add(txn, "a")
    });
    outer.unwrap();
    assert_eq!((attempts, db.get_counter("a").unwrap()), (5, Some(5)));
}

#[test]
fn past_its_deadline_a_transaction_gets_one_attempt() {
    let (db, _dir) = open_with(small());
    for (has_rival, due) in [(true, None), (false, Some(1))] {
        let mut attempts = 0;
        let outcome = db.transact_until(Instant::now(), Isolation::Snapshot, |txn| {
            attempts += 1;
            has_rival.then(|| db.put("a", 0)).transpose()?;
            txn.put("a", 1).and_then(|()| txn.put("b", 1))
        });
        assert_eq!(matches!(outcome, Err(Error::Conflict)), has_rival);
        assert_eq!((attempts, db.get_counter("b").unwrap()), (1, due));
    }
}
