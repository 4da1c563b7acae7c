//! The place of each step, where clients raced and the store gave timestamps.
//!
//! A racing step takes effect at some moment between its request and its reply, so a race conforms if
//! the machine accepts some such order of its steps. The store's timestamps say which order: a
//! transaction begins, and reads, at its `st`, and commits at its `ct`. A refusal has no timestamp,
//! and comes as late as it can.

use super::{Answer, Event, Request};
use crate::propositions::{commit_timestamps_are_unique, snapshot_precedes_commit};
use crate::{MergeRule, Outcome, Proposition, Timestamp, Trace, Transaction};

/// A transaction of a racing client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its steps and timestamps.
    pub txn: Transaction,
    /// How it ended.
    pub end: End,
    /// The least snapshot that it may get: above all commits that had returned when it asked to begin.
    pub due: Timestamp,
    /// When it asked to commit, on one clock for all clients.
    pub asked: u64,
    /// When it was answered.
    pub ended: u64,
}

/// How a racing transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// It committed.
    Committed,
    /// It aborted, or failed in a way that is excused.
    Aborted,
    /// It was refused for a conflict.
    Refused,
    /// It was not written, because the disk had failed. It may have had a lease all the same.
    Stopped,
    /// Its write failed. It has a `ct`, which no snapshot passes.
    Unknown,
}

/// The transaction, if any, whose timestamps no order of the steps explains, and what they break.
pub fn misplaced(entries: &[Entry]) -> Option<(&Entry, Proposition)> {
    let mut by_ct = Vec::from_iter(entries);
    by_ct.sort_by_key(|entry| entry.txn.ct());
    let twin = by_ct.windows(2).find(|pair| {
        let bare = |Entry { txn, .. }: &&Entry| {
            Transaction::new(txn.id, txn.isolation, txn.st, Vec::new(), txn.outcome)
        };
        let pair = Trace::new(pair.iter().map(bare).collect(), MergeRule::default());
        !commit_timestamps_are_unique(&pair)
    });
    let twin = twin.map(|pair| (pair[1], Proposition::CommitTimestampsAreUnique));
    twin.or_else(|| {
        entries.iter().find_map(|entry @ Entry { txn, due, .. }| {
            let broken = match txn.outcome {
                Outcome::Committed(None) if !txn.updated_keys().is_empty() => {
                    Proposition::TransactionIsWellFormed
                }
                Outcome::Committed(Some(ct)) if !snapshot_precedes_commit(txn.st, ct) => {
                    Proposition::SnapshotPrecedesCommit
                }
                _ if txn.st < *due => Proposition::ClientSeesOwnCommits,
                _ => return None,
            };
            Some((entry, broken))
        })
    })
}

/// The steps of entries that are not [`misplaced`], one at a time, with a sync of the commits below
/// `synced`. Each transaction is numbered by its index.
pub fn events(entries: &[Entry], synced: Timestamp) -> Vec<Event> {
    // The snapshot that holds all the commits that had asked by each time.
    let mut asked =
        Vec::from_iter(entries.iter().filter_map(|e| Some((e.asked, e.txn.ct()?.next()))));
    asked.sort_unstable();
    (1..asked.len()).for_each(|n| asked[n].1 = asked[n].1.max(asked[n - 1].1));
    let latest = |Entry { txn, ended, .. }: &Entry| {
        let before = &asked[..asked.partition_point(|(asked, _)| asked < ended)];
        before.last().map_or(txn.st, |(_, snapshot)| txn.st.max(*snapshot))
    };
    // The winner of a conflict need only have had its lease.
    let stopped = Vec::from_iter(entries.iter().filter(|entry| entry.end == End::Stopped));
    let lost_to_a_lease = |loser: &Entry| {
        stopped.iter().filter(|winner| winner.asked < loser.ended).any(|winner| {
            let mut winner = winner.txn.clone();
            winner.outcome = Outcome::Committed(Some(Timestamp::MAX));
            Trace::new(vec![winner], MergeRule::default()).refuses(&loser.txn)
        })
    };

    // At one timestamp, all that sees the commits below it comes before the commit at it.
    let mut placed = vec![((synced, false), Request::Sync.into())];
    for (entry, txn) in entries.iter().zip(0..) {
        let Transaction { isolation, st, ref ops, .. } = entry.txn;
        let begin = Request::Begin { txn, isolation: Some(isolation), snapshot_of: None };
        let steps = [begin].into_iter().chain(ops.iter().map(|op| Request::Op(txn, op.clone())));
        placed.extend(steps.map(|request| ((st, false), request.into())));
        let at = entry.txn.ct().map_or((st, false), |ct| (ct, true));
        let commit = |answer| Event::Call(Request::Commit(txn), answer);
        match entry.end {
            End::Committed => placed.push((at, commit(Answer::Done))),
            End::Unknown => placed.extend([(at, Event::Fault), (at, commit(Answer::Unknown))]),
            End::Refused if !lost_to_a_lease(entry) => {
                placed.push(((latest(entry), false), commit(Answer::Conflict)));
            }
            _ => placed.push((at, Request::Abort(txn).into())),
        }
    }
    placed.sort_by_key(|(at, _)| *at);
    placed.into_iter().map(|(_, event)| event).collect()
}
