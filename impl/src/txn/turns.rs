//! Lets a transaction that keeps losing have its turn.
//!
//! After its second conflict, a retried transaction *claims* what it guarded. Other retried
//! transactions then wait with a commit that would break the claim, unless their own claim is older.
//! Nobody waits for longer than a few of the claimant's attempts, so a claimant that blocks, or that
//! loses to commits which do not wait, holds up no one for long.

use std::{
    thread::{self, ThreadId},
    time::Duration,
};

use cobbledb_spec::KeyRange;

use super::{Coordinator, Manager, keys::KeySet};
use crate::{
    Error, Result,
    env::{Atomic, Condvar, Mutex, Runtime},
    store::{Store, Updates},
};

/// A claim lasts for this many times the last attempt, and this much more.
const ATTEMPTS: u32 = 3;
const GRACE: Duration = Duration::from_millis(20);
/// One that has lost this often with the oldest claim, and guards other keys than before, claims all.
const LOSSES_TO_CLAIM_ALL: u32 = 2;
/// If even that fails, the winners are not among those who wait. It then claims ever more rarely.
const LOSSES_TO_GIVE_WAY: u32 = 4;

pub(super) struct Turns<R: Runtime> {
    claims: Mutex<R, Claims>,
    /// How many claims there are, so that most commits need not take the lock.
    count: Atomic<R>,
    changed: Condvar<R>,
}

#[derive(Default)]
struct Claims {
    list: Vec<Claim>,
    tickets: u64,
}

struct Claim {
    /// A lower one is older.
    ticket: u64,
    keys: KeySet,
    until: Duration,
    /// A transaction that runs inside the claimant's body must not wait for it.
    thread: ThreadId,
}

impl<R: Runtime> Turns<R> {
    pub(super) fn new() -> Self {
        Self {
            claims: Mutex::new(Claims::default()),
            count: Atomic::new(0),
            changed: Condvar::new(),
        }
    }
}

/// The attempts at one transaction.
pub(crate) struct Attempts<'a, S: Store, R: Runtime> {
    manager: &'a Manager<S, R>,
    deadline: Option<Duration>,
    /// When this attempt began, unless it is the first.
    began: Option<Duration>,
    ticket: Option<u64>,
    /// Whether no older claim stood when this attempt began, and how many such attempts it has lost.
    is_oldest: bool,
    losses: u32,
    /// What it first claimed, and whether it has guarded anything else since.
    first_claim: Option<KeySet>,
    wanders: bool,
}

impl<S: Store, R: Runtime> Manager<S, R> {
    /// For a transaction that is run again while it conflicts, and for at most `time`.
    pub(crate) fn attempts(&self, time: Option<Duration>) -> Attempts<'_, S, R> {
        let deadline = time.map(|time| R::now().saturating_add(time));
        Attempts {
            manager: self,
            deadline,
            began: None,
            ticket: None,
            is_oldest: false,
            losses: 0,
            first_claim: None,
            wanders: false,
        }
    }
}

impl<S: Store, R: Runtime> Attempts<'_, S, R> {
    /// Commits one attempt, and answers whether that went through. If not, the next can begin.
    pub(crate) fn commit(&mut self, mut txn: Coordinator<S, R>) -> Result<bool> {
        let took = self.began.map(|began| R::now().saturating_sub(began));
        if self.turns().count.get() > 0 {
            self.give_way(txn.updates());
        }
        match txn.finish(false, |_| ()) {
            Err(Error::Conflict) if self.deadline.is_none_or(|deadline| R::now() < deadline) => {}
            committed => return committed.map(|_| true),
        }
        if let Some(took) = took {
            self.claim(txn.into_guarded(), took);
        }
        // The winner may still be pending, and would win again until it is visible.
        self.manager.shared().queue.settle();
        self.began = Some(R::now());
        Ok(false)
    }

    fn turns(&self) -> &Turns<R> {
        &self.manager.shared().turns
    }

    fn give_way(&self, updates: &Updates) {
        let (turns, thread) = (self.turns(), thread::current().id());
        let is_ahead = |claim: &&Claim| {
            self.ticket.is_none_or(|ticket| claim.ticket < ticket)
                && claim.thread != thread
                && claim.keys.find_in(updates).is_some()
        };
        let until = |claims: &Claims| claims.list.iter().filter(is_ahead).map(|c| c.until).max();
        let mut claims = turns.claims.lock();
        // Claims that are made or renewed meanwhile do not make the wait longer.
        let Some(limit) = until(&claims).into_iter().chain(self.deadline).min() else { return };
        while let Some(until) = until(&claims).map(|until| until.min(limit))
            && R::now() < until
        {
            claims = turns.changed.wait_until(claims, until);
        }
    }

    fn claim(&mut self, mut keys: KeySet, took: Duration) {
        self.losses += u32::from(self.is_oldest);
        self.wanders |= *self.first_claim.get_or_insert_with(|| keys.clone()) != keys;
        if self.losses >= LOSSES_TO_CLAIM_ALL && self.wanders {
            keys.add_range(KeyRange::default());
        }
        // Two in a row, since a commit that has already had its turn can spoil the first.
        let claims_now = self.losses < LOSSES_TO_GIVE_WAY || (self.losses / 2).is_power_of_two();
        let until = R::now() + ATTEMPTS * took + GRACE;
        self.replace_claim(claims_now.then_some((keys, until)));
    }

    fn replace_claim(&mut self, claim: Option<(KeySet, Duration)>) {
        let turns = &self.manager.shared().turns;
        let mut claims = turns.claims.lock();
        claims.tickets += 1;
        let (ticket, thread) = (*self.ticket.get_or_insert(claims.tickets), thread::current().id());
        claims.list.retain(|other| other.ticket != ticket);
        self.is_oldest = claims.list.iter().all(|other| other.ticket > ticket);
        claims.list.extend(claim.map(|(keys, until)| Claim { ticket, keys, until, thread }));
        turns.count.set(claims.list.len() as u64);
        turns.changed.notify_all();
    }
}

impl<S: Store, R: Runtime> Drop for Attempts<'_, S, R> {
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.replace_claim(None);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Map;

    #[test]
    fn only_a_transaction_whose_keys_change_claims_them_all() {
        for (keys, claims_all) in [(["a", "a", "a"], false), (["a", "b", "a"], true)] {
            let manager = Manager::new(Map::new());
            let mut attempts = manager.attempts(None);
            for key in keys {
                let mut guarded = KeySet::default();
                guarded.keys.insert(key.as_bytes().into());
                attempts.claim(guarded, Duration::ZERO);
            }
            assert_eq!(attempts.turns().claims.lock().list[0].keys.contains(b"other"), claims_all);
        }
    }
}
