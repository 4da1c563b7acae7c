//! The commit rule: has anyone updated what this transaction guards, since its snapshot?
//!
//! There is no table of past writes to grow or to lose at a flush. The latest few commits are at
//! hand in the queue, and for all earlier ones the store is asked, since it keeps each key's newest
//! version for as long as a snapshot from before it is kept.

use cobbledb_spec::{Isolation, Timestamp, Window};

use super::descriptor::{Descriptor, Reads};
use crate::{
    Result,
    store::{Commit, Direction, Key, Store, Walk, cursor},
};

/// The keys and ranges whose update by another refuses a commit.
#[derive(Clone, Copy)]
pub(super) struct Guarded<'a> {
    pub(super) txn: &'a Descriptor,
    pub(super) reads: &'a Reads,
}

/// The update that refuses a commit.
pub(super) struct Conflict {
    pub(super) key: Key,
    pub(super) ct: Timestamp,
}

impl Guarded<'_> {
    pub(super) fn is_empty(self) -> bool {
        self.txn.isolation == Isolation::Causal
    }

    /// The rule itself, for one key.
    pub(super) fn contains(self, key: &[u8]) -> bool {
        self.txn.updates.contains_key(key)
            || self.reads.keys.contains(key)
            || self.reads.ranges.iter().any(|range| range.contains(key))
    }

    fn keys(&self) -> impl Iterator<Item = &Key> {
        self.txn.updates.keys().chain(&self.reads.keys)
    }

    pub(super) fn conflict_with(self, other: &Commit) -> Option<Conflict> {
        let theirs = &other.updates;
        // This runs under the commit lock, so it goes through the smaller side.
        let key = if theirs.len() <= self.txn.updates.len() + self.reads.keys.len() {
            theirs.keys().find(|key| self.contains(key))
        } else {
            let first_in = |range| theirs.range::<[u8], _>(cursor::bounds(range)).next();
            let scanned = || self.reads.ranges.iter().find_map(first_in).map(|(key, _)| key);
            self.keys().find(|&key| theirs.contains_key(key)).or_else(scanned)
        };
        key.map(|key| Conflict { key: key.clone(), ct: other.ct() })
    }

    /// Looks among the commits that have reached `store`.
    pub(super) fn conflict_in(self, store: &impl Store) -> Result<Option<Conflict>> {
        let unseen = Window::new(self.txn.st, Timestamp::MAX);
        for key in self.keys() {
            let mut walk = Walk::newest_in(unseen);
            store.lookup(key, &mut walk)?;
            if let Some(ct) = walk.last_met() {
                return Ok(Some(Conflict { key: key.clone(), ct }));
            }
        }
        for range in &self.reads.ranges {
            let mut keys = store.scan(range, Direction::Forward, unseen)?;
            while keys.advance()? {
                let mut walk = Walk::newest_in(unseen);
                keys.feed(&mut walk)?;
                if let Some(ct) = walk.last_met() {
                    return Ok(Some(Conflict { key: keys.key().into(), ct }));
                }
            }
        }
        Ok(None)
    }
}
