//! Commits that choose their own durability.

use cobbledb::{Db, Durability, Options};
use cobbledb_conformance::sim::{Disk, Fault};

/// Counts up until the power fails. Gives the last count that was synced, and what is found afterwards.
fn count(seed: u64, usual: Durability, claimed: Durability) -> (i64, i64) {
    let (disk, mut rng) = (Disk::new(seed), fastrand::Rng::with_seed(seed));
    let options = Options::new().durability(usual).memtable_bytes(2000);
    let options = options.background_threads(false);
    let (db, mut synced) = (Db::open_with(disk.location("/db"), options.clone()).unwrap(), 0);
    disk.schedule(disk.counts().calls + rng.u64(..150), Fault::PowerLoss);
    for n in 1.. {
        let syncs = rng.u8(..6) == 0;
        let committed = db.transact(|txn| {
            txn.set_durability(if syncs { claimed } else { Durability::Buffered });
            txn.incr("count", 1)?;
            txn.put(format!("key/{n}"), &[0; 100])
        });
        match committed {
            Ok(()) if syncs => synced = n,
            Ok(()) => {}
            Err(_) => break,
        }
    }
    let db = Db::open_with(disk.fork(seed).location("/db"), options).unwrap();
    let found = db.get_counter("count").unwrap().unwrap_or(0);
    assert_eq!(db.prefix("key/").unwrap().count() as i64, found);
    assert!((1..=found).all(|n| db.get(format!("key/{n}")).unwrap().is_some()), "seed {seed}");
    (synced, found)
}

#[test]
fn a_synced_commit_survives_with_all_before_it_and_a_buffered_one_need_not() {
    for usual in [Durability::Buffered, Durability::Sync] {
        let is_lost = |seed, claimed| matches!(count(seed, usual, claimed), (synced, found) if found < synced);
        assert_eq!((0..300).find(|&seed| is_lost(seed, Durability::Sync)), None, "{usual:?}");
        assert!((0..300).any(|seed| is_lost(seed, Durability::Buffered)), "{usual:?}");
    }
}
