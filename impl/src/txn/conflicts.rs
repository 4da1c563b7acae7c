//! The commit rule: has anyone updated what this transaction guards, since its snapshot?
//!
//! There is no table of past writes to grow or to lose at a flush. The latest few commits are at
//! hand in the queue, and for all earlier ones the store is asked, since it keeps each key's newest
//! version for as long as a snapshot from before it is kept.

use cobbledb_spec::{Isolation, Timestamp, Window};

use super::{descriptor::Descriptor, keys::KeySet};
use crate::{
    Result,
    store::{Commit, Direction, Key, Store, Walk},
};

/// The keys and ranges whose update by another refuses a commit.
#[derive(Clone, Copy)]
pub(super) struct Guarded<'a> {
    pub(super) txn: &'a Descriptor,
    pub(super) reads: &'a KeySet,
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
        self.txn.updates.contains_key(key) || self.reads.contains(key)
    }

    fn keys(&self) -> impl Iterator<Item = &Key> {
        self.txn.updates.keys().chain(&self.reads.keys)
    }

    /// How many look-ups [`conflict_with`](Self::conflict_with) takes, roughly.
    pub(super) fn cost_of(self, other: &Commit) -> usize {
        other.updates.len().min(self.txn.updates.len() + self.reads.parts()).max(1)
    }

    pub(super) fn conflict_with(self, other: &Commit) -> Option<Conflict> {
        let (ours, theirs) = (&self.txn.updates, &*other.updates);
        let (fewer, more) =
            if theirs.len() <= ours.len() { (theirs, ours) } else { (ours, theirs) };
        let key = fewer.keys().find(|&key| more.contains_key(key));
        let key = key.or_else(|| self.reads.find_in(theirs));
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
        for range in self.reads.ranges() {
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
