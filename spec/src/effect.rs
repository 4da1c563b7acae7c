//! Effects, and how they combine in sequence.

use serde::{Deserialize, Serialize};

/// What a key holds. A key that holds nothing is `None`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Value {
    /// A string of bytes, which may be empty.
    Bytes(Vec<u8>),
    /// A number that increments add to.
    Counter(i64),
}

impl Value {
    /// The bytes, unless this is a counter.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Counter(_) => None,
        }
    }

    /// The number, if this is a counter.
    pub fn as_counter(&self) -> Option<i64> {
        match self {
            Self::Bytes(_) => None,
            Self::Counter(count) => Some(*count),
        }
    }
}

impl From<i64> for Value {
    fn from(count: i64) -> Self {
        Self::Counter(count)
    }
}

macro_rules! value_from_bytes {
    ($($source:ty),*) => {$(
        impl From<$source> for Value {
            fn from(bytes: $source) -> Self {
                Self::Bytes(bytes.into())
            }
        }
    )*};
}
value_from_bytes!(Vec<u8>, &[u8], String, &str);

impl<const N: usize> From<&[u8; N]> for Value {
    fn from(bytes: &[u8; N]) -> Self {
        Self::Bytes(bytes.into())
    }
}

/// An update of one key: a function from its old value to its new one. ⊥, no effect, is `None`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    /// Replaces the value. Assigning nothing deletes the key.
    Assign(Option<Value>),
    /// Adds to a counter without reading it.
    Incr(i64),
}

impl Effect {
    /// The assignment of nothing.
    pub const DELETE: Self = Self::Assign(None);

    /// The assignment of `value`.
    pub fn assign(value: impl Into<Value>) -> Self {
        Self::Assign(Some(value.into()))
    }

    /// Whether the result is the same whatever the old value.
    pub fn is_assignment(&self) -> bool {
        matches!(self, Self::Assign(_))
    }

    /// The value that this effect makes of `old`.
    ///
    /// Sums wrap, because saturation is not associative.
    pub fn applied_to(&self, old: Option<Value>) -> Option<Value> {
        match (old, self) {
            (_, Self::Assign(new)) => new.clone(),
            (None, Self::Incr(n)) => Some(Value::Counter(*n)),
            (Some(Value::Counter(m)), Self::Incr(n)) => Some(Value::Counter(m.wrapping_add(*n))),
            // A blind update never destroys data.
            (bytes @ Some(Value::Bytes(_)), Self::Incr(_)) => bytes,
        }
    }
}

/// The paper's `a ⊙ b`: the one effect that does `a`, then `b`.
pub fn apply(a: Option<Effect>, b: Option<Effect>) -> Option<Effect> {
    match (a, b) {
        (None, only) | (only, None) => only,
        (Some(Effect::Assign(value)), Some(b)) => Some(Effect::Assign(b.applied_to(value))),
        (Some(Effect::Incr(m)), Some(Effect::Incr(n))) => Some(Effect::Incr(m.wrapping_add(n))),
        (Some(Effect::Incr(_)), assignment) => assignment,
    }
}

/// The value that `effect`, which may be ⊥, makes of `old`.
pub(crate) fn after(old: Option<Value>, effect: Option<Effect>) -> Option<Value> {
    match effect {
        Some(effect) => effect.applied_to(old),
        None => old,
    }
}
