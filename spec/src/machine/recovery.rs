//! What may survive a crash: any prefix of the commit order that holds all that was promised.
//!
//! ```text
//!   commits   │ survive a power loss │ survive a kill │ acknowledged │ unknown │
//!             1                   durable          written        newest      next
//! ```
//!
//! A commit whose outcome is unknown takes its place in the order like any other. It is only never
//! promised, and no snapshot holds it before the next open.

use super::doubt::Hidden;
use super::{Crash, Durability, Ledger, Request, State, Terms, Violation, WrongRead};
use crate::propositions::acknowledged_commits_survive;
use crate::{Key, Timestamp, Value};

/// The commit order, and how many commits at its start are safe from what.
#[derive(Clone, Debug, Default)]
pub(super) struct Commits {
    /// The transactions that committed updates, or may have.
    order: Vec<u64>,
    acknowledged: usize,
    written: usize,
    durable: usize,
    /// Those that were durable when the last was written. Its record vouches for them, so damage to
    /// theirs cannot pass for the end of the log.
    vouched: usize,
    /// Those that the last open found.
    recovered: usize,
    /// Those that failed, and that count as acknowledged although reads may miss them.
    pub(super) hidden: Vec<Hidden>,
}

/// The snapshot that holds `count` commits, which is also the timestamp of the next.
fn above(count: usize) -> Timestamp {
    Timestamp(count as u64 + 1)
}

impl Commits {
    /// Gives `txn` its timestamp. Were it to follow an unknown commit, it could survive without that.
    pub(super) fn acknowledge(&mut self, txn: u64, terms: &Terms) -> Result<Timestamp, Violation> {
        if self.acknowledged < self.order.len() {
            return Err(Violation::CommitAfterUnknown);
        }
        self.order.push(txn);
        (self.acknowledged, self.vouched) = (self.order.len(), self.durable);
        match terms.durability {
            Durability::Synced => self.sync(),
            Durability::Buffered => self.written = self.acknowledged,
            Durability::AtClose => {}
        }
        Ok(above(self.order.len() - 1))
    }

    /// Takes note of what a `request` that succeeded has made durable.
    pub(super) fn promise(&mut self, request: &Request, terms: &Terms) {
        let syncs = match request {
            Request::Close | Request::Open(_) if terms.lazy_restarts => {
                self.written = self.acknowledged;
                false
            }
            Request::Close => true,
            _ if terms.durability == Durability::AtClose => false,
            // What a store has shown after a crash, it may not take back.
            Request::Sync | Request::Open(_) => true,
            Request::Flush => terms.flush_syncs,
            Request::Compact => terms.compaction_syncs,
            _ => false,
        };
        if syncs {
            self.sync();
        }
    }

    /// Has later commits follow the last, whose outcome is unknown. It is not promised until one does.
    pub(super) fn let_others_follow(&mut self, hidden: Hidden) {
        self.acknowledged = self.order.len();
        self.hidden.push(hidden);
    }

    /// Takes note that a read has shown the commit at `ct`.
    pub(super) fn show(&mut self, ct: Timestamp) {
        self.written = self.written.max(ct.0 as usize);
    }

    fn sync(&mut self) {
        (self.written, self.durable) = (self.acknowledged, self.acknowledged);
    }

    /// How many commits must be there after `crash`, or after none.
    fn promised(&self, crash: Option<Crash>) -> usize {
        match crash {
            None | Some(Crash::Kill) => self.written,
            Some(Crash::PowerLoss) => self.durable,
            Some(Crash::DamagedLog) => self.vouched,
        }
    }

    fn recover(&mut self, count: usize) {
        self.order.truncate(count);
        self.hidden.clear();
        (self.acknowledged, self.recovered) = (count, count);
        for promise in [&mut self.written, &mut self.durable, &mut self.vouched] {
            *promise = count.min(*promise);
        }
    }
}

impl<L: Ledger> State<L> {
    /// A commit that would break its level cannot be one that took effect.
    pub(super) fn commit_unseen(&mut self, txn: u64) {
        let ct = above(self.commits.order.len());
        match self.ledger.commit(txn, Some(ct)) {
            Ok(()) => self.commits.order.push(txn),
            Err(_) => self.take_back(ct),
        }
    }

    /// One state for each prefix that may have survived, and that gives the contents `held` if those
    /// are known. Of prefixes that no new snapshot can tell apart, the shortest stands for all.
    pub(super) fn open(mut self, held: Option<&[(Key, Value)]>) -> Result<Vec<Self>, Violation> {
        let (all, promised) = (self.commits.order.len(), self.commits.promised(self.seen.crash));
        let contents = |count| self.ledger.contents(above(count));
        let mut counts = Vec::from_iter(self.prefixes(promised));
        if let Some(held) = held {
            let fit = counts.into_iter().find(|&count| contents(count) == held);
            counts = vec![fit.ok_or_else(|| self.wrong_recovery(held, promised))?];
        } else if promised < all {
            counts.dedup_by_key(|count| contents(*count));
        }
        self.restart();
        let states = std::iter::repeat_n(self, counts.len()).zip(counts);
        Ok(states.map(|(state, count)| state.recover(count)).collect())
    }

    /// The lengths of the prefixes that hold the first `promised` commits, ascending.
    fn prefixes(&self, promised: usize) -> impl Iterator<Item = usize> + use<L> {
        let order = Vec::from_iter((0..self.commits.order.len()).map(above));
        // A prefix that holds the last of them holds them all.
        let owed = promised.saturating_sub(1);
        (owed..=order.len()).filter(move |&count| {
            acknowledged_commits_survive(&order[owed..promised], &order[owed..count])
        })
    }

    fn recover(mut self, count: usize) -> Self {
        if count < self.commits.order.len() {
            self.take_back(above(count));
        }
        self.commits.recover(count);
        self.commits.promise(&Request::Open(None), &self.terms);
        self
    }

    fn wrong_recovery(&self, held: &[(Key, Value)], promised: usize) -> Violation {
        let contents = |count| self.ledger.contents(above(count));
        let survivors = (0..promised).rev().find(|&count| contents(count) == held);
        let lost = survivors.map(|count| self.commits.order[count]);
        let difference = WrongRead::between(held, &contents(self.commits.order.len()));
        Violation::WrongRecovery { lost, difference }
    }

    /// The snapshot that a transaction gets if it begins now.
    pub fn newest(&self) -> Timestamp {
        above(self.commits.acknowledged)
    }

    /// The snapshot that the last open found.
    pub fn recovered(&self) -> Timestamp {
        above(self.commits.recovered)
    }

    /// The transactions that committed updates, in order. The last few may be unknown.
    pub fn commit_order(&self) -> &[u64] {
        &self.commits.order
    }
}
