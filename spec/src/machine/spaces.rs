//! Key spaces, as ranges of one space.
//!
//! In a run that has spaces, the key `a` of space 2 is the key `2:a` of the trace. The key `2`, which
//! lies in no space, holds a value while that space exists. Creating and dropping are then commits
//! like any other.

use super::Request;
use crate::{Effect, Key, KeyRange, Op};

/// The trace's name for `key` of `space`.
pub fn key(space: u64, key: &[u8]) -> Key {
    [format!("{space}:").as_bytes(), key].concat()
}

/// The trace's name for `range` of `space`.
pub fn range(space: u64, range: &KeyRange) -> KeyRange {
    let end = || KeyRange::prefix(&key(space, b"")).to;
    let from = key(space, range.from.as_deref().unwrap_or_default());
    KeyRange { from: Some(from), to: range.to.as_ref().map(|to| key(space, to)).or_else(end) }
}

/// A key of the trace, without its space.
pub fn plain(key: &[u8]) -> &[u8] {
    key.iter().position(|&byte| byte == b':').map_or(key, |colon| &key[colon + 1..])
}

pub(super) fn marker(space: u64) -> Key {
    space.to_string().into()
}

/// The step of `txn` that creates `space`.
pub fn create(txn: u64, space: u64) -> Vec<Request> {
    vec![Request::Op(txn, Op::Update(marker(space), Effect::assign("exists")))]
}

/// The steps of `txn` that drop `space`, in which the run names these `keys`.
pub fn drop(txn: u64, space: u64, keys: Vec<Key>) -> Vec<Request> {
    vec![
        Request::Op(txn, Op::Update(marker(space), Effect::DELETE)),
        Request::DeleteRange(txn, range(space, &KeyRange::default()), keys),
    ]
}
