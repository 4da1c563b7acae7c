//! Choosing what to show of a run that is too long to show whole.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use cobbledb_chart::Tone;
use cobbledb_spec::Transaction;
use cobbledb_spec::machine::Violation;

use super::Failure;
use crate::protocol::{Reply, Step, SubjectError, named_enum};
use crate::run::Sent;

/// A run's transactions and steps, ranked by how much they have to do with its failure.
pub(super) struct Focus<'a> {
    pub(super) failure: &'a Failure,
    /// The transactions that the cause names, and the one whose step failed.
    suspects: HashSet<u64>,
    /// The transactions that update the key at fault.
    writers: HashSet<u64>,
    lives: HashMap<u64, Life>,
}

/// When a transaction began and ended, as places in the run, and how it ended.
#[derive(Clone, Copy)]
pub(super) struct Life {
    pub(super) first: usize,
    pub(super) last: usize,
    pub(super) fate: Fate,
}

named_enum! {
    pub(super) enum Fate {
        Committed "committed"
        Refused "refused"
        Aborted "aborted"
        /// A reopen or a crash ended it.
        Dropped "dropped"
        Running "running"
    }
}

impl<'a> Focus<'a> {
    pub(super) fn new(failure: &'a Failure) -> Self {
        let mut suspects = HashSet::from_iter(failure.step().and_then(Step::txn));
        match failure.cause.violation() {
            Some(Violation::WriteConflict { other, .. }) => _ = suspects.insert(*other),
            Some(Violation::Cycle(txns)) => suspects.extend(txns),
            _ => {}
        }
        let steps = failure.events.iter().map(|event| &*event.step);
        let key = failure.cause.key();
        let writes = steps.filter(|step| {
            step.updated_keys().any(|(space, its)| Some(&failure.meaning.key(space, its)) == key)
        });
        let writers = writes.filter_map(Step::txn).collect();
        Self { failure, suspects, writers, lives: lives(&failure.events) }
    }

    /// Whether the step at `place` is the one that failed.
    pub(super) fn has_failed(&self, place: usize) -> bool {
        self.failure.step().is_some() && place + 1 == self.failure.events.len()
    }

    /// Whether `step` names the key at fault.
    pub(super) fn is_on_key(&self, step: &Step) -> bool {
        let read = step.keys().filter(|_| step.op() == "get").map(|key| (step.space(), key));
        let Failure { meaning, cause, .. } = self.failure;
        read.chain(step.updated_keys())
            .any(|(space, key)| Some(&meaning.key(space, key)) == cause.key())
    }

    pub(super) fn life(&self, txn: u64) -> Life {
        self.lives[&txn]
    }

    pub(super) fn tone(&self, txn: u64) -> Tone {
        match self.life(txn).fate {
            _ if self.suspects.contains(&txn) => Tone::Wrong,
            Fate::Committed => Tone::Settled,
            Fate::Running => Tone::Open,
            _ => Tone::Gone,
        }
    }

    fn rank(&self, txn: u64) -> u8 {
        match (self.suspects.contains(&txn), self.writers.contains(&txn)) {
            (true, _) => 0,
            (false, true) => 1,
            (false, false) => 2,
        }
    }

    /// At most `limit` transactions, in the order in which they began.
    pub(super) fn transactions(&self, limit: usize) -> Vec<&'a Transaction> {
        let all = &self.failure.trace.transactions;
        best(all.len(), limit, |place| Some(self.rank(all[place].id)))
            .map(|place| &all[place])
            .collect()
    }

    /// The places of at most `limit` steps, in order, of the transactions that are `wanted` or of none.
    pub(super) fn steps(&self, limit: usize, wanted: impl Fn(u64) -> bool) -> Vec<usize> {
        let events = &self.failure.events;
        let rank = |place: usize| {
            let step = &*events[place].step;
            let Some(txn) = step.txn() else {
                return Some(if self.has_failed(place) { 0 } else { 3 });
            };
            let life = self.life(txn);
            let is_telling = [life.first, life.last].contains(&place) || self.is_on_key(step);
            match (is_telling, self.rank(txn)) {
                _ if self.has_failed(place) => Some(0),
                _ if !wanted(txn) => None,
                (true, rank @ (0 | 1)) => Some(1 + rank),
                (false, 0) => Some(4),
                (true, _) => Some(5),
                (false, _) => Some(6),
            }
        };
        best(events.len(), limit, rank).collect()
    }
}

/// The `limit` places below `count` with the lowest ranks, in order. Among equals, later ones win.
fn best(
    count: usize,
    limit: usize,
    rank: impl Fn(usize) -> Option<u8>,
) -> impl Iterator<Item = usize> {
    let mut ranked =
        Vec::from_iter((0..count).filter_map(|place| Some((rank(place)?, Reverse(place)))));
    ranked.sort_unstable();
    ranked.truncate(limit);
    ranked.sort_unstable_by_key(|&(_, Reverse(place))| place);
    ranked.into_iter().map(|(_, Reverse(place))| place)
}

fn lives(events: &[Sent<'_>]) -> HashMap<u64, Life> {
    let end = events.len().saturating_sub(1);
    let (mut lives, mut running) = (HashMap::new(), Vec::new());
    for (place, Sent { step, reply, .. }) in events.iter().enumerate() {
        if let Some(txn) = step.txn() {
            let life = lives.entry(txn).or_insert_with(|| {
                running.push(txn);
                Life { first: place, last: end, fate: Fate::Running }
            });
            let fate = match (&**step, reply) {
                (Step::Commit { .. }, Some(Reply::Done)) => Some(Fate::Committed),
                (_, Some(Reply::Error(SubjectError::Conflict))) => Some(Fate::Refused),
                (_, Some(Reply::Error(_))) if step.stands_alone() => Some(Fate::Aborted),
                (_, Some(_)) if step.stands_alone() => Some(Fate::Committed),
                (Step::Abort { .. }, Some(Reply::Done)) => Some(Fate::Aborted),
                _ => None,
            };
            if let Some(fate) = fate {
                (life.last, life.fate) = (place, fate);
            }
        }
        if step.restarts() {
            for txn in running.drain(..) {
                if let Some(life) = lives.get_mut(&txn).filter(|life| life.fate == Fate::Running) {
                    (life.last, life.fate) = (place, Fate::Dropped);
                }
            }
        }
    }
    lives
}
