//! The transactions that are open between requests.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::session::Session;
use crate::failure::{Code, Failure, Result};

/// Each transaction has a lock of its own, which a request holds while it runs. Nobody waits for one
/// of those while holding the map's.
pub(super) struct Registry {
    open: Mutex<HashMap<String, Arc<Mutex<Slot>>>>,
    limit: usize,
    timeout: Duration,
    expired: AtomicU64,
}

struct Slot {
    /// `None` once it has ended, for requests that were already waiting for it.
    txn: Option<Session>,
    last_used: Instant,
}

impl Registry {
    pub(super) fn new(limit: usize, timeout: Duration) -> Self {
        Self { open: Mutex::default(), limit, timeout, expired: AtomicU64::new(0) }
    }

    /// An id that cannot be guessed.
    pub(super) fn new_id() -> Result<String> {
        let mut random = [0; 16];
        getrandom::fill(&mut random).map_err(|error| Failure::cannot("make an id", error))?;
        Ok(hex::encode(random))
    }

    pub(super) fn insert(&self, id: String, txn: Session) -> Result<()> {
        let mut open = self.open.lock();
        if open.len() >= self.limit {
            let limit = self.limit;
            let message =
                format!("the limit of {limit} open transactions is reached: end one first");
            return Err(Failure::new(Code::TooManyTransactions, message));
        }
        let slot = Slot { txn: Some(txn), last_used: Instant::now() };
        open.insert(id, Arc::new(Mutex::new(slot)));
        Ok(())
    }

    /// Does `work` in a transaction, and aborts that if it fails.
    pub(super) fn with<T>(
        &self,
        id: &str,
        work: impl FnOnce(&mut Session) -> Result<T>,
    ) -> Result<T> {
        let slot = self.open.lock().get(id).cloned().ok_or_else(|| self.not_found())?;
        let mut slot = slot.lock();
        // It is out of its slot meanwhile, so that not even a panic leaves half the work to commit.
        let mut txn = slot.txn.take().ok_or_else(|| self.not_found())?;
        let result = work(&mut txn).inspect_err(|_| _ = self.open.lock().remove(id))?;
        *slot = Slot { txn: Some(txn), last_used: Instant::now() };
        Ok(result)
    }

    /// Takes a transaction out, to end it.
    pub(super) fn remove(&self, id: &str) -> Result<Session> {
        let slot = self.open.lock().remove(id);
        slot.and_then(|slot| slot.lock().txn.take()).ok_or_else(|| self.not_found())
    }

    /// Aborts the transactions that have been idle for too long.
    pub(super) fn expire(&self) {
        // A request that is using a slot, or waiting for it, holds a reference.
        let is_abandoned = |_: &String, slot: &mut Arc<Mutex<Slot>>| {
            Arc::get_mut(slot)
                .is_some_and(|slot| slot.get_mut().last_used.elapsed() >= self.timeout)
        };
        let abandoned = Vec::from_iter(self.open.lock().extract_if(is_abandoned));
        let count = abandoned.len() as u64;
        drop(abandoned);
        self.expired.fetch_add(count, Relaxed);
    }

    pub(super) fn open_count(&self) -> u64 {
        self.open.lock().len() as u64
    }

    pub(super) fn expired_count(&self) -> u64 {
        self.expired.load(Relaxed)
    }

    fn not_found(&self) -> Failure {
        let message = format!(
            "no open transaction has this id: it has ended, or has expired after {:?} without a \
             request",
            self.timeout
        );
        Failure::new(Code::TransactionNotFound, message)
    }
}
