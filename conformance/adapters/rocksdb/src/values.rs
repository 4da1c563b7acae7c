//! How values are stored, and the merge operator that adds to counters.

use cobbledb_conformance::{SubjectError, SubjectResult, Value};
use rocksdb::MergeOperands;

const BYTES: u8 = b'b';
const COUNTER: u8 = b'c';

/// A tag and the content. The empty value has no tag, so that the engine meets empty values too.
pub fn encode(value: &Value) -> Vec<u8> {
    match value {
        Value::Bytes(bytes) if bytes.is_empty() => Vec::new(),
        Value::Bytes(bytes) => [&[BYTES], &bytes[..]].concat(),
        Value::Counter(count) => [&[COUNTER], &count.to_le_bytes()[..]].concat(),
    }
}

pub fn decode(stored: &[u8]) -> SubjectResult<Value> {
    match stored {
        [] => Ok(Value::Bytes(Vec::new())),
        [BYTES, bytes @ ..] => Ok(bytes.into()),
        [COUNTER, count @ ..] => Ok(Value::Counter(i64::from_le_bytes(count.try_into()?))),
        [tag, ..] => Err(SubjectError::failed(format_args!("a value has the unknown tag {tag}"))),
    }
}

/// Adds increments to a counter, or to one another. Bytes stay as they are.
pub fn add(_key: &[u8], old: Option<&[u8]>, increments: &MergeOperands) -> Option<Vec<u8>> {
    let mut value = old.map_or(Ok(Value::Counter(0)), decode).ok()?;
    if let Value::Counter(count) = &mut value {
        for increment in increments {
            *count = count.wrapping_add(decode(increment).ok()?.as_counter()?);
        }
    }
    Some(encode(&value))
}
