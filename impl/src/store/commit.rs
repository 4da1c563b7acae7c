//! What a transaction hands to a store.

use std::{collections::BTreeMap, sync::Arc};

use cobbledb_spec::{Effect, Timestamp, propositions};
use smallvec::SmallVec;

use super::{Durability, effect};
use crate::mirror::mirror;

/// A key in memory. Most need no allocation.
pub(crate) type Key = SmallVec<[u8; 24]>;

/// One effect for each key that a transaction updates.
pub(crate) type Updates = BTreeMap<Key, Effect>;

/// Tells a running transaction from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxnId(pub u64);

/// A transaction at the moment that it commits. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Commit {
    txn: TxnId,
    st: Timestamp,
    ct: Timestamp,
    pub(crate) updates: Arc<Updates>,
    /// What it must have survived, if that is not up to the store.
    pub(crate) durability: Option<Durability>,
}

impl Commit {
    /// The commit of `txn` at `ct`, which must not be below its snapshot `st`. Several updates of
    /// one key are applied into one.
    pub fn new<K: AsRef<[u8]>>(
        txn: TxnId,
        st: Timestamp,
        ct: Timestamp,
        updates: impl IntoIterator<Item = (K, Effect)>,
    ) -> Self {
        let mut applied = Updates::new();
        for (key, update) in updates {
            let earlier = applied.remove(key.as_ref());
            applied.insert(key.as_ref().into(), effect::apply(earlier, update));
        }
        Self::of(txn, st, ct, Arc::new(applied))
    }

    pub(crate) fn of(txn: TxnId, st: Timestamp, ct: Timestamp, updates: Arc<Updates>) -> Self {
        mirror!(snapshot_precedes_commit, propositions::snapshot_precedes_commit(st, ct));
        Self { txn, st, ct, updates, durability: None }
    }

    /// Whether it is to be synced, in a store whose durability is `usual`.
    #[inline]
    pub(crate) fn syncs(&self, usual: Durability) -> bool {
        self.durability.unwrap_or(usual) == Durability::Sync
    }

    /// The transaction.
    pub fn txn(&self) -> TxnId {
        self.txn
    }

    /// The snapshot timestamp of its versions. Where no update of its keys is concurrent with it,
    /// this may have been raised to `ct`, which changes no valuation and ends lookups sooner.
    pub fn st(&self) -> Timestamp {
        self.st
    }

    /// Its commit timestamp.
    pub fn ct(&self) -> Timestamp {
        self.ct
    }

    /// Its one effect on each key that it updates, in key order.
    pub fn updates(&self) -> impl ExactSizeIterator<Item = (&[u8], &Effect)> {
        self.updates.iter().map(|(key, effect)| (&key[..], effect))
    }
}
