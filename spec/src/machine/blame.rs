//! Which proposition a trace or a violation breaks.

use super::{Event, Request, State, Violation, WrongRead};
use crate::Proposition::{self, *};
use crate::propositions::*;
use crate::{Key, Op, Outcome, Timestamp, Trace, Transaction, Value};

/// Guessing how a read went wrong takes cubic time or more, so it is tried only up to this size.
const MAX_GUESSED_SIZE: usize = 100;
/// How many commits of a key a restart is suspected of having lost, at most.
const MAX_ROLLBACK: usize = 64;

#[doc(hidden)]
impl Trace {
    /// The first proposition that is false, of those that a trace must satisfy.
    pub fn broken(&self) -> Option<Proposition> {
        let all = [
            TransactionIsWellFormed,
            SnapshotPrecedesCommit,
            CommitTimestampsAreUnique,
            ClientSeesOwnCommits,
            ScansAreOrdered,
            LookupEqualsValuation,
            NoWriteConflict,
            Serializable,
        ];
        all.into_iter().find(|&proposition| self.breaks(proposition))
    }

    /// Whether `proposition` is about traces, and false of this one.
    pub fn breaks(&self, proposition: Proposition) -> bool {
        let mut txns = self.transactions.iter();
        !match proposition {
            TransactionIsWellFormed => txns.all(|txn| {
                txn.outcome != Outcome::Committed(None) || txn.updated_keys().is_empty()
            }),
            SnapshotPrecedesCommit => {
                txns.all(|txn| txn.ct().is_none_or(|ct| snapshot_precedes_commit(txn.st, ct)))
            }
            ScansAreOrdered => txns.flat_map(|txn| &txn.ops).all(|op| {
                let Op::Scan(range, entries) = op else { return true };
                scans_are_ordered(range, &Vec::from_iter(entries.iter().map(|(key, _)| &key[..])))
            }),
            CommitTimestampsAreUnique => commit_timestamps_are_unique(self),
            ClientSeesOwnCommits => client_sees_own_commits(self),
            LookupEqualsValuation => lookup_equals_valuation(self),
            OwnUpdatesAreRead => own_updates_are_read(self),
            CommitsAreAtomic => commits_are_atomic(self),
            AbortedEffectsAreInvisible => aborted_effects_are_invisible(self),
            NoWriteConflict => no_write_conflict(self),
            Serializable => serializable(self),
            _ => true,
        }
    }
}

impl State {
    /// If `event` is a violation, that, and the most specific proposition that it breaks. A failed
    /// call breaks none.
    pub fn blame(&self, event: &Event) -> Option<(Violation, Option<Proposition>)> {
        let violation = self.clone().step(event).err()?;
        let Event::Call(request, _) = event else { return None };
        let trace = self.clone().ledger_after(event);
        let txn = trace.transactions.iter().rfind(|txn| Some(txn.id) == request.txn());
        let if_broken = |proposition| trace.breaks(proposition).then_some(proposition);
        let proposition = match (&violation, request) {
            // A cursor that passes over a key only looks like a commit that is half there.
            (Violation::WrongRead(wrong), Request::Move(..)) if !wrong.is_own => {
                if_broken(LookupEqualsValuation)?
            }
            (Violation::WrongRead(wrong), _) => {
                if_broken(LookupEqualsValuation)?;
                blame_read(wrong, txn?, &trace, self)
            }
            (Violation::Disorder(_), _) => if_broken(ScansAreOrdered)?,
            (Violation::WriteConflict { .. }, _) => if_broken(NoWriteConflict)?,
            (Violation::Cycle(_), _) => if_broken(Serializable)?,
            (Violation::LoneRefusal, _) => NoRefusalWithoutOverlap,
            (Violation::NeedlessRefusal, _) => RefusalsAreExact,
            // The one that the commit rule is there to uphold.
            (Violation::MissedRefusal, _) if txn?.isolation.forbids_cycles() => Serializable,
            (Violation::MissedRefusal, _) => NoWriteConflict,
            (Violation::WrongRecovery { lost: Some(_), .. }, _) => AcknowledgedCommitsSurvive,
            (Violation::WrongRecovery { .. }, Request::Open(Some(held))) => {
                blame_recovery(held, &trace)
            }
            (Violation::WrongRecovery { .. } | Violation::CommitAfterUnknown, _) => {
                SurvivorsAreAPrefix
            }
            (Violation::Failed, _) => return Some((violation, None)),
        };
        Some((violation, Some(proposition)))
    }
}

fn blame_read(
    wrong: &WrongRead,
    reader: &Transaction,
    trace: &Trace,
    state: &State,
) -> Proposition {
    let recovered = state.recovered();
    // Whether the read would be right had the commit that the last open settled gone the other way.
    // Earlier reads have ruled that out, or this one would be no violation.
    let is_torn = || {
        let settled = trace.transactions.iter().find(|txn| Some(txn.id) == state.seen.settled)?;
        let effect = settled.effect(&wrong.key).filter(|_| state.newest() == recovered)?;
        let otherwise = match settled.ct() {
            Some(ct) => trace.value_at(&wrong.key, ct),
            None => effect.applied_to(wrong.due.clone()),
        };
        Some(otherwise == wrong.read)
    };
    let breaks = |proposition| trace.size() <= MAX_GUESSED_SIZE && trace.breaks(proposition);
    // Whether the read would be right had the last restart lost the key's newest commits.
    let is_rolled_back = || {
        let mut seen = Vec::from_iter(trace.versions(&wrong.key).iter().map(|version| version.ct));
        seen.retain(|&ct| ct < reader.st);
        seen.sort_unstable();
        let was_read = |&lost: &Timestamp| trace.value_at(&wrong.key, lost) == wrong.read;
        reader.effect(&wrong.key).is_none()
            && seen.last() < Some(&recovered)
            && seen.iter().rev().take(MAX_ROLLBACK).any(was_read)
    };
    match () {
        () if wrong.is_own => OwnUpdatesAreRead,
        () if is_torn() == Some(true) || breaks(CommitsAreAtomic) => CommitsAreAtomic,
        () if is_rolled_back() => AcknowledgedCommitsSurvive,
        () if breaks(AbortedEffectsAreInvisible) => AbortedEffectsAreInvisible,
        () if breaks(OwnUpdatesAreRead) => OwnUpdatesAreRead,
        () => LookupEqualsValuation,
    }
}

/// For contents that no prefix of the commits gives.
fn blame_recovery(held: &[(Key, Value)], trace: &Trace) -> Proposition {
    let was_held = |(key, value): &(Key, Value)| {
        let mut versions = trace.versions(key).into_iter();
        versions.any(|version| trace.value_at(key, version.ct.next()).as_ref() == Some(value))
    };
    let is_halved = |txn: &Transaction| {
        let Some(ct) = txn.ct() else { return false };
        let sides = Vec::from_iter(txn.updated_keys().into_iter().map(|key| {
            let value = held.iter().find(|entry| entry.0 == *key).map(|entry| &entry.1);
            [ct, ct.next()].map(|t| trace.value_at(key, t).as_ref() == value)
        }));
        sides.contains(&[true, false]) && sides.contains(&[false, true])
    };
    if !held.iter().all(was_held) {
        LookupEqualsValuation
    } else if trace.transactions.iter().any(is_halved) {
        CommitsAreAtomic
    } else {
        SurvivorsAreAPrefix
    }
}
