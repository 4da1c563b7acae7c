//! For the mirrors: the calls that each running transaction has made to the store. It is noted where
//! a call is made, and judged where the transaction ends. A release build notes nothing.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use cobbledb_spec::propositions::Call;

use crate::store::TxnId;

// The lock is never held across another operation, so the model checkers need not see it.
#[derive(Default)]
pub(super) struct Calls(Mutex<BTreeMap<TxnId, Vec<Call>>>);

impl Calls {
    #[inline]
    pub(super) fn note(&self, txn: TxnId, call: Call) {
        if cfg!(debug_assertions) {
            let mut all = self.lock();
            let calls = all.entry(txn).or_default();
            // One update stands for a run of them.
            if call != Call::Update || calls.last() != Some(&call) {
                calls.push(call);
            }
        }
    }

    pub(super) fn has_ended(&self, txn: TxnId) -> bool {
        self.lock().get(&txn).is_some_and(|calls| calls.contains(&Call::End))
    }

    pub(super) fn take(&self, txn: TxnId) -> Vec<Call> {
        self.lock().remove(&txn).unwrap_or_default()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<TxnId, Vec<Call>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
