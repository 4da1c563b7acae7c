//! What the tool and the server both ask of keys and values.

use cobbledb::{Db, MAX_KEY_BYTES, MAX_VALUE_BYTES, Transaction, Value, store::KeyRange};

use crate::failure::{Code, Failure, Result, quoted};

const ENTRY_OVERHEAD: usize = 64;

pub(crate) type Entry = (Vec<u8>, Value);

/// Refuses what the database would, but before one is created or a transaction is spoilt.
pub(crate) fn check_key(key: &[u8]) -> Result<()> {
    if key.is_empty() {
        return Err(Failure::invalid("a key must not be empty"));
    }
    check_size("key", key.len(), MAX_KEY_BYTES)
}

/// As [`check_key`].
pub(crate) fn check_value(value: &Value) -> Result<()> {
    check_size("value", value.as_bytes().map_or(0, <[u8]>::len), MAX_VALUE_BYTES)
}

pub(crate) fn check_size(what: &str, size: usize, limit: usize) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    let message = format!("the {what} is over the limit of {limit} bytes");
    Err(Failure::new(Code::TooLarge, message))
}

/// About the memory that a key and its value take. Even the smallest count, so that a limit on the
/// sum bounds their number too.
pub(crate) fn size(key: &[u8], value: Option<&Value>) -> usize {
    ENTRY_OVERHEAD + key.len() + value.and_then(Value::as_bytes).map_or(0, <[u8]>::len)
}

pub(crate) fn parse_counter(text: &[u8]) -> Result<i64> {
    let number = str::from_utf8(text.trim_ascii()).ok().and_then(|text| text.parse().ok());
    number
        .ok_or_else(|| Failure::invalid(format!("{} is not a signed 64-bit integer", quoted(text))))
}

/// Adds to a counter. On bytes the database would do nothing, and whoever asked for just this one
/// update should hear of that.
pub(crate) fn increment(db: &Db, key: &[u8], amount: i64) -> Result<()> {
    if let Some(Value::Bytes(_)) = db.get(key)? {
        let message = format!("key {} holds bytes and not a counter", quoted(key));
        return Err(Failure::new(Code::WrongType, message));
    }
    Ok(db.incr(key, amount)?)
}

/// Which entries a scan gives. Every bound that is there applies.
#[derive(Debug, Default)]
pub(crate) struct Selection {
    pub(crate) prefix: Option<Vec<u8>>,
    pub(crate) from: Option<Vec<u8>>,
    pub(crate) to: Option<Vec<u8>>,
    /// Only the keys that come after this one in the scan's direction.
    pub(crate) after: Option<Vec<u8>>,
    pub(crate) reverse: bool,
}

impl Selection {
    pub(crate) fn entries(self, txn: &Transaction) -> impl Iterator<Item = Result<Entry>> {
        let Self { prefix, from, to, after, reverse } = self;
        let prefix = prefix.as_deref().map(KeyRange::prefix).unwrap_or_default();
        let (lower, upper) = match after {
            Some(key) if !reverse => (Some([&key[..], &[0]].concat()), None),
            key => (None, key),
        };
        let to = [to, upper, prefix.to].into_iter().flatten().min();
        let from = [from, lower, prefix.from].into_iter().flatten().max();
        let mut scan = txn.range(KeyRange { from, to });
        let entries =
            std::iter::from_fn(move || if reverse { scan.next_back() } else { scan.next() });
        entries.map(|entry| Ok(entry?))
    }
}
