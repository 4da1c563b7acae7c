//! The transaction descriptor: all that is known of one running transaction.

use std::collections::btree_map::Entry;

use cobbledb_spec::{Effect, Isolation, Timestamp};

use crate::{
    Result,
    format::coding::EffectRef,
    limits::{MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES, check_key, check_size},
    store::{Durability, Key, TxnId, Updates, effect},
};

/// What an update counts toward the transaction's limit, beside its key and value.
const UPDATE_OVERHEAD: usize = 64;

pub(super) struct Descriptor {
    pub(super) id: TxnId,
    pub(super) st: Timestamp,
    pub(super) isolation: Isolation,
    /// The paper's effect buffer.
    pub(super) updates: Updates,
    /// The size of `updates`, as the limit counts it.
    pub(super) bytes: usize,
    /// What its commit must have survived, if that is not up to the store.
    pub(super) durability: Option<Durability>,
}

impl Descriptor {
    pub(super) fn new(id: TxnId, st: Timestamp, isolation: Isolation) -> Self {
        Self { id, st, isolation, updates: Updates::new(), bytes: 0, durability: None }
    }

    /// Buffers `update` if it is within the limits and `announce` accepts it. Otherwise nothing
    /// changes.
    pub(super) fn update(
        &mut self,
        key: &[u8],
        update: Effect,
        announce: impl FnOnce(&Effect) -> Result<()>,
    ) -> Result<()> {
        check_key(key)?;
        let length = EffectRef::from(&update).value_len();
        check_size("value", length, MAX_VALUE_BYTES)?;

        let entry = self.updates.entry(Key::from_slice(key));
        let bytes = match &entry {
            Entry::Vacant(_) => self.bytes + UPDATE_OVERHEAD + key.len() + length,
            Entry::Occupied(_) if !update.is_assignment() => self.bytes,
            Entry::Occupied(earlier) => {
                self.bytes - EffectRef::from(earlier.get()).value_len() + length
            }
        };
        check_size("transaction", bytes, MAX_TRANSACTION_BYTES)?;
        announce(&update)?;

        self.bytes = bytes;
        match entry {
            Entry::Vacant(entry) => _ = entry.insert(effect::apply(None, update)),
            Entry::Occupied(mut entry) => {
                let earlier = entry.insert(Effect::DELETE);
                entry.insert(effect::apply(Some(earlier), update));
            }
        }
        Ok(())
    }
}
