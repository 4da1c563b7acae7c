//! The oracle, made incremental: it judges each reply as it comes.
//!
//! `cobbledb-spec` is the authority, and the tests hold this judge to it. The spec looks at a whole
//! trace at once, which is too slow to do after every step.
//!
//! Steps run one at a time, so the judge makes its own timestamps: the nth commit with updates has
//! `ct = n`, and a new snapshot is just above the last of them.

mod cycles;
mod history;
mod reads;
#[cfg(test)]
mod tests;
mod txn;

use std::collections::{BTreeMap, HashMap};

use cobbledb_spec::{Effect, Isolation, Key, MergeRule, Value};

use self::cycles::Dependencies;
use self::history::{History, Version};
use self::txn::Txn;
use crate::failure::Cause;
use crate::tally::{Situation, Tally};
use crate::{Begin, Feature, Hello, Reply, Step, SubjectError};

/// What a subject is held to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    /// The level of a transaction that names none.
    pub(crate) held: Isolation,
    /// The level at which the subject runs such a transaction, which decides what it may refuse.
    pub(crate) claimed: Isolation,
    pub(crate) rule: MergeRule,
    pub(crate) exact_conflicts: bool,
    pub(crate) wrapping: bool,
}

impl Terms {
    /// Holds a subject to its promises, at the level `held` or else the one that it claims.
    pub(crate) fn new(hello: &Hello, held: Option<Isolation>) -> Self {
        Self {
            held: held.unwrap_or(hello.isolation),
            claimed: hello.isolation,
            rule: hello.merge,
            exact_conflicts: hello.has(Feature::ExactConflicts),
            wrapping: hello.has(Feature::Wrapping),
        }
    }
}

/// The judge of one case.
#[derive(Clone, Debug)]
pub(crate) struct Judge {
    terms: Terms,
    history: History,
    next_ct: u64,
    /// The value of `next_ct` at the last restart.
    recovered_below: u64,
    running: BTreeMap<u64, Txn>,
    /// The snapshot of every transaction that has begun.
    snapshots: HashMap<u64, u64>,
    /// `None` once a weaker transaction has committed.
    dependencies: Option<Dependencies>,
    pub(crate) tally: Tally,
}

impl Judge {
    pub(crate) fn new(terms: Terms) -> Self {
        Self {
            terms,
            history: History::default(),
            next_ct: 1,
            recovered_below: 0,
            running: BTreeMap::new(),
            snapshots: HashMap::new(),
            dependencies: Some(Dependencies::default()),
            tally: Tally::default(),
        }
    }

    /// Whether `step` can be sent now. The steps of a refused transaction cannot.
    pub(crate) fn admits(&self, step: &Step) -> bool {
        match step {
            Step::Begin(Begin { txn, snapshot_of, .. }) => {
                !self.snapshots.contains_key(txn)
                    && snapshot_of.is_none_or(|of| self.snapshots.contains_key(&of))
            }
            _ => step.txn().is_none_or(|txn| self.running.contains_key(&txn)),
        }
    }

    /// Judges the reply to a step that it admits. After a crash in a commit, judge the commit if it
    /// turns out to have survived, and then a `Step::Crash`.
    pub(crate) fn judge(&mut self, step: &Step, reply: &Reply) -> Result<(), Cause> {
        self.tally.steps += 1;
        match (step, reply, step.txn()) {
            (Step::Begin(Begin { snapshot_of: Some(of), .. }), Reply::Error(error), _)
                if *error == SubjectError::SnapshotTooOld && !self.running.contains_key(of) =>
            {
                self.tally.note(Situation::OldSnapshotRefused, true);
                Ok(())
            }
            (_, Reply::Error(SubjectError::Conflict), Some(txn)) => self.refuse(txn, step),
            (_, Reply::Error(error), _) => Err(Cause::Error(error.to_string())),
            (Step::Get { txn, key }, Reply::Value(value), _) => {
                self.record(step);
                self.check_get(*txn, key, value.as_ref())
            }
            (Step::Scan { txn, range, reverse }, Reply::Entries(entries), _) => {
                self.record(step);
                self.check_scan(*txn, range, *reverse, entries)
            }
            (Step::Commit { txn, .. }, ..) => self.commit(*txn),
            _ => {
                self.record(step);
                Ok(())
            }
        }
    }

    /// Takes note of any step but a commit.
    fn record(&mut self, step: &Step) {
        let txn = step.txn().and_then(|txn| self.running.get_mut(&txn));
        match (step, txn) {
            (Step::Begin(begin), _) => {
                let txn = self.new_txn(begin);
                self.tally.note(Situation::OldSnapshot, txn.st < self.next_ct);
                self.running.values_mut().for_each(|other| other.overlapped_txn = true);
                self.snapshots.insert(txn.id, txn.st);
                self.running.insert(txn.id, txn);
            }
            (Step::Get { key, .. }, Some(txn)) => txn.note_get(key),
            (Step::Scan { range, .. }, Some(txn)) => txn.note_scan(range),
            (Step::Put { key, value, .. }, Some(txn)) => {
                self.tally.note(Situation::LargeValue, step.updated_bytes() >= 64 << 10);
                txn.update(key, Effect::assign(value.clone()));
            }
            (Step::Delete { key, .. }, Some(txn)) => txn.update(key, Effect::DELETE),
            (Step::Incr { key, by, .. }, Some(txn)) => txn.update(key, Effect::Incr(*by)),
            (Step::Abort { txn }, _) => drop(self.running.remove(txn)),
            (Step::Flush | Step::Compact, _) => {
                self.running.values_mut().for_each(|txn| txn.overlapped_maintenance = true);
            }
            (Step::Reopen | Step::Crash, _) => {
                self.tally.note(Situation::Reopen, *step == Step::Reopen);
                self.tally.note(Situation::Crash, *step == Step::Crash);
                self.running.clear();
                self.recovered_below = self.next_ct;
            }
            _ => {}
        }
    }

    fn new_txn(&self, begin: &Begin) -> Txn {
        let st = begin.snapshot_of.map_or(self.next_ct, |of| self.snapshots[&of]);
        let level = |default| begin.isolation.unwrap_or(default);
        let mut txn = Txn::new(begin.txn, st, level(self.terms.held), level(self.terms.claimed));
        // An old snapshot stretches a transaction back over the one that it took it from.
        txn.overlapped_txn = !self.running.is_empty() || begin.snapshot_of.is_some();
        txn
    }

    fn refuse(&mut self, id: u64, step: &Step) -> Result<(), Cause> {
        let txn = if let Step::Begin(begin) = step {
            self.new_txn(begin)
        } else {
            // The refused step may be the very one that conflicts.
            if !matches!(step, Step::Abort { .. }) {
                self.record(step);
            }
            self.running.remove(&id).expect("the step was admitted")
        };
        let is_early = !matches!(step, Step::Commit { .. });
        self.tally.conflicts += 1;
        self.tally.note(Situation::EarlyConflict, is_early);
        // Before its commit, a transaction that has only read may still go on to update.
        let may_update = is_early || !txn.updates.is_empty();
        if !txn.overlapped_txn && !txn.overlapped_maintenance {
            Err(Cause::LoneRefusal)
        } else if self.terms.exact_conflicts && !(may_update && self.conflicts(&txn)) {
            Err(Cause::NeedlessRefusal)
        } else {
            Ok(())
        }
    }

    /// Whether CobbleDB's commit rule would refuse `txn`, if it has updates.
    fn conflicts(&self, txn: &Txn) -> bool {
        let has_rival = || txn.rivals(&self.history).next().is_some();
        match txn.claimed {
            _ if txn.st == self.next_ct => false,
            Isolation::Causal => false,
            Isolation::Snapshot => has_rival(),
            _ => has_rival() || txn.has_stale_read(&self.history),
        }
    }

    fn commit(&mut self, id: u64) -> Result<(), Cause> {
        let mut txn = self.running.remove(&id).expect("the step was admitted");
        if txn.held != Isolation::Serializable {
            self.dependencies = None;
        }
        let is_stale = self.dependencies.is_some()
            && txn.st < self.next_ct
            && txn.has_stale_read(&self.history);
        if !txn.updates.is_empty() {
            self.note_commit(&txn);
            if txn.held == Isolation::Snapshot
                && let Some((key, rival)) = txn.rivals(&self.history).next()
            {
                return Err(Cause::WriteConflict { other: rival.txn, key: key.clone() });
            }
            let ct = self.next_ct;
            for (key, own) in &txn.updates {
                self.history.push(key.clone(), txn.version(own, ct, self.terms.rule));
            }
            (txn.ct, self.next_ct) = (Some(ct), ct + 1);
        }
        let cycle =
            self.dependencies.as_mut().and_then(|all| all.add(txn, is_stale, &self.history));
        cycle.map_or(Ok(()), |txns| Err(Cause::Cycle(txns)))
    }

    fn note_commit(&mut self, txn: &Txn) {
        let (mut has_rival, mut has_unlike_rival) = (false, false);
        for (key, rival) in txn.rivals(&self.history) {
            has_rival = true;
            has_unlike_rival |=
                rival.effect.is_assignment() != txn.updates[key].effect.is_assignment();
        }
        self.tally.commits += 1;
        self.tally.note(Situation::LenientCommit, self.conflicts(txn));
        self.tally.note(Situation::OverlappingCommit, txn.overlapped_txn);
        self.tally.note(Situation::CommitAcrossMaintenance, txn.overlapped_maintenance);
        self.tally.note(Situation::WideCommit, txn.updates.len() >= 1000);
        self.tally.note(Situation::ConcurrentUpdates, has_rival);
        self.tally.note(Situation::IncrementRacingAssignment, has_unlike_rival);
    }

    /// Each key that the running transaction `id` updates, with what a new snapshot would read there
    /// `[without, with]` its commit.
    pub(crate) fn stakes(&self, id: u64) -> Vec<(Key, [Option<Value>; 2])> {
        let txn = &self.running[&id];
        let stake = |(key, own): (&Key, &txn::Update)| {
            let value = |all: &[Version]| history::value(all).map(std::borrow::Cow::into_owned);
            let before = self.history.versions(key);
            let new = txn.version(own, self.next_ct, self.terms.rule);
            (key.clone(), [value(before), value(&[before, &[new]].concat())])
        };
        txn.updates.iter().map(stake).collect()
    }
}
