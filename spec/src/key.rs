//! Keys and ranges of keys.

use serde::{Deserialize, Serialize};

/// A key: at least one byte. Keys sort bytewise.
pub type Key = Vec<u8>;

/// The keys `from ≤ key < to`. The default is every key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyRange {
    /// The first key inside, or `None` for no lower bound.
    pub from: Option<Key>,
    /// The first key past the end, or `None` for no upper bound.
    pub to: Option<Key>,
}

impl KeyRange {
    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: &[u8]) -> Self {
        let last_raisable = prefix.iter().rposition(|&byte| byte < 0xff);
        let to = last_raisable.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        Self { from: Some(prefix.to_vec()), to }
    }

    /// Whether its bounds are equal or the wrong way round, so that no key can lie in it.
    pub fn is_inverted(&self) -> bool {
        self.to.as_deref().is_some_and(|to| self.from.as_deref().unwrap_or_default() >= to)
    }

    /// Whether `key` lies in the range.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.from.as_deref().is_none_or(|from| from <= key)
            && self.to.as_deref().is_none_or(|to| key < to)
    }
}
