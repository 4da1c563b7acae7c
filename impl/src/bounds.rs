//! The ways to name a range of keys.

use std::ops::{self, Bound, RangeBounds};

use cobbledb_spec::KeyRange;

use crate::store::cursor;

/// A range of keys: `..`, `"a".."b"`, `b"a"..=b"b"`, `key..`, a pair of [`Bound`]s, and so on.
pub trait Bounds {
    /// The same keys, as `from ≤ key < to`.
    fn into_key_range(self) -> KeyRange;
}

impl Bounds for KeyRange {
    fn into_key_range(self) -> KeyRange {
        self
    }
}

impl Bounds for ops::RangeFull {
    fn into_key_range(self) -> KeyRange {
        KeyRange::default()
    }
}

macro_rules! std_bounds {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> Bounds for $range {
            fn into_key_range(self) -> KeyRange {
                half_open::<K>(self.start_bound(), self.end_bound())
            }
        }
    )*};
}
std_bounds!(
    ops::Range<K>,
    ops::RangeInclusive<K>,
    ops::RangeFrom<K>,
    ops::RangeTo<K>,
    ops::RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

fn half_open<K: AsRef<[u8]>>(start: Bound<&K>, end: Bound<&K>) -> KeyRange {
    let itself = |key: &K| Some(key.as_ref().to_vec());
    let successor = |key: &K| Some(cursor::successor(key.as_ref()));
    KeyRange {
        from: match start {
            Bound::Included(key) => itself(key),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => None,
        },
        to: match end {
            Bound::Included(key) => successor(key),
            Bound::Excluded(key) => itself(key),
            Bound::Unbounded => None,
        },
    }
}
