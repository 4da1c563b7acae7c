//! What the tool and the server both ask of keys and values.

use cobbledb::{
    Db, Isolation, MAX_KEY_BYTES, MAX_VALUE_BYTES, Transaction, Value, store::KeyRange,
};

use crate::failure::{Code, Failure, Result, quoted};

const ENTRY_OVERHEAD: usize = 64;

/// How much of a range one commit deletes: about 400,000 short keys.
const DELETE_BATCH_BYTES: usize = 32 << 20;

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
    let decoded = cobbledb_jsonl::decode(text);
    let number = str::from_utf8(decoded.trim_ascii()).ok().and_then(|text| text.parse().ok());
    number
        .ok_or_else(|| Failure::invalid(format!("{} is not a signed 64-bit integer", quoted(text))))
}

/// The counter that `key` holds. On bytes an increment would do nothing, and whoever asks for just
/// that one update should hear of it.
pub(crate) fn counter(key: &[u8], held: Option<&Value>) -> Result<i64> {
    held.map_or(Some(0), Value::as_counter).ok_or_else(|| {
        Failure::new(Code::WrongType, format!("key {} holds bytes and not a counter", quoted(key)))
    })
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
    /// The keys to delete. An empty bound is most likely a variable that was never set, and it would
    /// select everything.
    pub(crate) fn for_deletion(bounds: [Option<Vec<u8>>; 3]) -> Result<Self> {
        if bounds.iter().all(Option::is_none) || bounds.iter().flatten().any(Vec::is_empty) {
            let message = "to delete a range, give `prefix`, `from` or `to`, and leave none empty";
            return Err(Failure::invalid(message));
        }
        let [prefix, from, to] = bounds;
        Ok(Self { prefix, from, to, ..Self::default() })
    }

    /// Deletes the keys that are there now, and counts them. A range may be larger than any
    /// transaction, so it goes in batches, from the lowest key up.
    pub(crate) fn delete(self, db: &Db) -> Result<u64> {
        let mut deleted = 0;
        match self.delete_in_batches(db, DELETE_BATCH_BYTES, &mut deleted) {
            Ok(()) => Ok(deleted),
            Err(failure) if deleted == 0 => Err(failure),
            Err(failure) => Err(failure
                .and(format_args!("the first {deleted} keys are deleted"))
                .with("deleted", deleted)),
        }
    }

    fn delete_in_batches(self, db: &Db, batch_bytes: usize, deleted: &mut u64) -> Result<()> {
        let listing = db.begin_with(Isolation::Causal)?;
        let mut keys = self.entries(&listing).map(|entry| entry.map(|(key, _)| key)).peekable();
        while keys.peek().is_some() {
            let (mut txn, mut count, mut bytes) = (db.begin_with(Isolation::Causal)?, 0, 0);
            while bytes < batch_bytes
                && let Some(key) = keys.next().transpose()?
            {
                (count, bytes) = (count + 1, bytes + size(&key, None));
                txn.delete(key)?;
            }
            txn.commit()?;
            *deleted += count;
        }
        Ok(())
    }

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_larger_than_a_batch_is_deleted_whole() {
        let dir = tempfile::tempdir().unwrap();
        let db = Db::open(dir.path()).unwrap();
        for key in ["j", "k", "k1", "k2", "k3", "k4", "l"] {
            db.put(key, 1).unwrap();
        }
        let range = Selection::for_deletion([Some(b"k".to_vec()), None, None]).unwrap();
        let mut deleted = 0;
        range.delete_in_batches(&db, 2 * ENTRY_OVERHEAD, &mut deleted).unwrap();
        assert_eq!((deleted, db.stats().commits), (5, 7 + 3));
        assert_eq!(db.snapshot().unwrap().range(..).count(), 2);
    }
}
