//! Values that are not copied on their way to a reader.

use cobbledb_spec::Value;

use super::SharedBytes;

/// A borrowed [`Value`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ValueRef<'a> {
    /// A string of bytes, which may be empty.
    Bytes(&'a [u8]),
    /// A number that increments add to.
    Counter(i64),
}

impl<'a> ValueRef<'a> {
    /// The bytes, unless this is a counter.
    pub fn as_bytes(self) -> Option<&'a [u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    /// The number, if this is a counter.
    pub fn as_counter(self) -> Option<i64> {
        if let Self::Counter(count) = self { Some(count) } else { None }
    }
}

impl<'a> From<&'a Value> for ValueRef<'a> {
    #[inline]
    fn from(value: &'a Value) -> Self {
        match value {
            Value::Bytes(bytes) => Self::Bytes(bytes),
            Value::Counter(count) => Self::Counter(*count),
        }
    }
}

impl From<ValueRef<'_>> for Value {
    #[inline]
    fn from(value: ValueRef<'_>) -> Self {
        match value {
            ValueRef::Bytes(bytes) => bytes.into(),
            ValueRef::Counter(count) => count.into(),
        }
    }
}

/// The value that a walk has found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Bytes(SharedBytes),
    Counter(i64),
}

impl Found {
    #[inline]
    pub(crate) fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::Bytes(bytes) => ValueRef::Bytes(bytes),
            Self::Counter(count) => ValueRef::Counter(*count),
        }
    }
}

impl From<Value> for Found {
    #[inline]
    fn from(value: Value) -> Self {
        match value {
            Value::Bytes(bytes) => Self::Bytes(bytes.into()),
            Value::Counter(count) => Self::Counter(count),
        }
    }
}

impl From<Found> for Value {
    #[inline]
    fn from(found: Found) -> Self {
        match found {
            Found::Bytes(bytes) => Self::Bytes(bytes.into()),
            Found::Counter(count) => Self::Counter(count),
        }
    }
}
