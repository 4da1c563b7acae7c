//! How large things may be, and what is on offer.

use cobbledb_spec::Isolation;

use crate::{Error, Result};

/// The longest key: 64 KiB.
pub const MAX_KEY_BYTES: usize = 64 << 10;

/// The longest value: 64 MiB.
pub const MAX_VALUE_BYTES: usize = 64 << 20;

/// The most that one transaction may update: 256 MiB, counting each key, its value and 64 bytes.
pub const MAX_TRANSACTION_BYTES: usize = 256 << 20;

pub(crate) fn check_key(key: &[u8]) -> Result<()> {
    if key.is_empty() {
        return Err(Error::InvalidInput("a key must not be empty".to_owned()));
    }
    check_size("key", key.len(), MAX_KEY_BYTES)
}

pub(crate) fn check_size(what: &'static str, size: usize, limit: usize) -> Result<()> {
    if size > limit { Err(Error::TooLarge { what, size, limit }) } else { Ok(()) }
}

/// The spec has a level more, to hold other stores to.
#[inline]
pub(crate) fn check_isolation(level: Isolation) -> Result<()> {
    let refusal = || Error::InvalidInput(format!("transactions cannot run at {}", level.name()));
    Isolation::ALL.contains(&level).then_some(()).ok_or_else(refusal)
}
