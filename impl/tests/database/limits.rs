use cobbledb::{Db, MAX_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES};

use crate::{assert_says, copy_of, open};

#[test]
fn the_longest_key_and_value_survive_recovery() {
    let (db, dir) = open();
    let (key, value) = (vec![0xff; MAX_KEY_BYTES], vec![7; MAX_VALUE_BYTES]);
    db.put(&key, value.clone()).unwrap();
    let crashed = copy_of(dir.path());
    assert!(Db::open(crashed.path()).unwrap().get_bytes(&key).unwrap() == Some(value));
}

#[test]
fn past_a_limit_comes_an_error_and_the_transaction_is_as_it_was() {
    let (db, _dir) = open();
    let mut txn = db.begin().unwrap();
    txn.put("a", "kept").unwrap();
    assert_says(txn.put("", ""), "must not be empty");
    assert_says(txn.get(""), "must not be empty");
    assert_says(
        txn.delete(vec![0; MAX_KEY_BYTES + 1]),
        "key of 65537 bytes is over the limit of 65536",
    );
    assert_says(txn.put("a", vec![0; MAX_VALUE_BYTES + 1]), "value of 67108865 bytes");
    txn.commit().unwrap();
    assert_eq!(db.get("a").unwrap(), Some("kept".into()));
}

#[test]
fn a_transaction_is_limited_by_what_it_holds_and_not_by_what_it_has_overwritten() {
    let (db, _dir) = open();
    let mut txn = db.begin().unwrap();
    let quarter = MAX_TRANSACTION_BYTES / 4 - 64 - 1;
    for key in ["a", "b", "c", "d", "d"] {
        txn.put(key, vec![0; quarter]).unwrap();
    }
    txn.incr("d", 1).unwrap();
    assert_says(txn.delete("e"), "transaction of 268435521 bytes is over the limit of 268435456");
    assert_says(txn.put("d", vec![0; quarter + 1]), "transaction of 268435457 bytes");
    txn.delete("d").unwrap();
    txn.delete("e").unwrap();
}
