//! Every committed version of every key, and the value that they make at a snapshot.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound;

use cobbledb_spec::{Effect, Key, KeyRange, Value};

/// One commit's effect on one key.
#[derive(Clone, Debug)]
pub(super) struct Version {
    pub(super) txn: u64,
    /// It counts as having seen the commits below this.
    pub(super) saw: u64,
    pub(super) ct: u64,
    pub(super) effect: Effect,
}

/// Each key's versions, oldest first.
#[derive(Clone, Debug, Default)]
pub(super) struct History(BTreeMap<Key, Vec<Version>>);

impl History {
    pub(super) fn push(&mut self, key: Key, version: Version) {
        self.0.entry(key).or_default().push(version);
    }

    pub(super) fn versions(&self, key: &[u8]) -> &[Version] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    pub(super) fn range<'a>(
        &'a self,
        range: &KeyRange,
    ) -> impl Iterator<Item = (&'a Key, &'a [Version])> + use<'a> {
        within(&self.0, range).map(|(key, versions)| (key, versions.as_slice()))
    }
}

/// The entries of `map` in `range`, which may be inverted.
pub(super) fn within<'a, V>(
    map: &'a BTreeMap<Key, V>,
    range: &KeyRange,
) -> impl Iterator<Item = (&'a Key, &'a V)> + use<'a, V> {
    let from = range.from.as_deref().unwrap_or_default();
    let to = range.to.as_deref().map_or(Bound::Unbounded, |to| Bound::Excluded(to.max(from)));
    map.range::<[u8], _>((Bound::Included(from), to))
}

/// The versions that a snapshot at `t` sees, and those that it does not.
pub(super) fn split(versions: &[Version], t: u64) -> (&[Version], &[Version]) {
    versions.split_at(versions.partition_point(|version| version.ct < t))
}

/// The valuation of these visible versions.
///
/// Visibility is transitive, so a version has a path to an assignment exactly when it is below that
/// assignment's snapshot. The newest assignment is below no other's, so it always wins.
pub(super) fn value(visible: &[Version]) -> Option<Cow<'_, Value>> {
    let (mut winner, mut sum, mut overwritten_below) = (None, None, 0);
    for version in visible.iter().rev() {
        match &version.effect {
            _ if version.ct < overwritten_below => break,
            Effect::Incr(by) => sum = Some(by.wrapping_add(sum.unwrap_or(0))),
            Effect::Assign(value) => {
                winner = winner.or(Some(value));
                overwritten_below = overwritten_below.max(version.saw);
            }
        }
    }
    let base = winner.and_then(Option::as_ref).map(Cow::Borrowed);
    match sum {
        Some(sum) => add(base, sum),
        None => base,
    }
}

/// `value` after an increment.
pub(super) fn add(value: Option<Cow<'_, Value>>, by: i64) -> Option<Cow<'_, Value>> {
    let count = value.as_deref().map_or(Some(0), Value::as_counter);
    count.map(|count| Cow::Owned(Value::Counter(count.wrapping_add(by)))).or(value)
}
