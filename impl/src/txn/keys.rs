//! A set of keys, given one by one or as ranges.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Included, Unbounded},
};

use cobbledb_spec::KeyRange;

use crate::store::{Key, Updates, cursor};

#[derive(Clone, Default, PartialEq)]
pub(super) struct KeySet {
    pub(super) keys: BTreeSet<Key>,
    /// By where they begin, which for an unbounded one is the empty key. No two touch.
    ranges: BTreeMap<Vec<u8>, KeyRange>,
}

impl KeySet {
    pub(super) fn add_range(&mut self, mut range: KeyRange) {
        if range.to.is_some() && range.to <= range.from {
            return;
        }
        let reaches = |other: &KeyRange, key: &Option<_>| other.to.is_none() || other.to >= *key;
        loop {
            let last = match &range.to {
                Some(to) => self.last_up_to(to),
                None => self.ranges.values().next_back(),
            };
            let Some(other) = last.filter(|other| reaches(other, &range.from)).cloned() else {
                break;
            };
            self.ranges.remove(other.from.as_deref().unwrap_or_default());
            range = cursor::hull(range, other);
        }
        self.ranges.insert(range.from.clone().unwrap_or_default(), range);
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = &KeyRange> {
        self.ranges.values()
    }

    /// How many keys and ranges it is made of.
    pub(super) fn parts(&self) -> usize {
        self.keys.len() + self.ranges.len()
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        self.keys.contains(key) || self.last_up_to(key).is_some_and(|range| range.contains(key))
    }

    /// Some key of the set that is among `updates`. It goes through the smaller side.
    pub(super) fn find_in<'a>(&self, updates: &'a Updates) -> Option<&'a Key> {
        if updates.len() <= self.parts() {
            return updates.keys().find(|key| self.contains(key));
        }
        let first_in = |range| updates.range::<[u8], _>(cursor::bounds(range)).next();
        let found = self.keys.iter().find_map(|key| updates.get_key_value(key));
        found.or_else(|| self.ranges().find_map(first_in)).map(|(key, _)| key)
    }

    /// The last range that begins at or before `key`.
    fn last_up_to(&self, key: &[u8]) -> Option<&KeyRange> {
        self.ranges.range::<[u8], _>((Unbounded, Included(key))).next_back().map(|(_, range)| range)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_merge_without_gaining_or_losing_a_key() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut bound = || (rng.u8(..6) > 0).then(|| vec![rng.u8(..12); rng.usize(..3).min(1)]);
            let ranges = Vec::from_iter((0..4).map(|_| KeyRange { from: bound(), to: bound() }));
            let mut set = KeySet::default();
            ranges.iter().for_each(|range| set.add_range(range.clone()));
            for key in (0..12).map(|byte| [byte]) {
                let due = ranges.iter().any(|range| range.contains(&key));
                assert_eq!(set.contains(&key), due, "{key:?} in {ranges:?}");
            }
        }
    }
}
