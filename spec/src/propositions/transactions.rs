//! Propositions about traces, reads, isolation and timestamps.

use std::collections::BTreeSet;
use std::ptr;

use serde::{Deserialize, Serialize};

use crate::effect::after;
use crate::{Dag, Key, KeyRange, Op, Outcome, Timestamp, Trace, Transaction, Value, Window};

/// A call that a transaction makes to its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Call {
    /// The paper's `doBegin`.
    Begin,
    /// The paper's `doUpdate`.
    Update,
    /// The paper's `doCommit` or `doAbort`.
    End,
}

/// The calls of one finished transaction are a begin, any updates, and one end.
pub fn transaction_is_well_formed(calls: &[Call]) -> bool {
    matches!(calls, [Call::Begin, rest @ .., Call::End] if rest.iter().all(|&c| c == Call::Update))
}

/// No two transactions have the same `ct`.
pub fn commit_timestamps_are_unique(trace: &Trace) -> bool {
    let mut seen = BTreeSet::new();
    trace.transactions.iter().filter_map(Transaction::ct).all(|ct| seen.insert(ct))
}

/// `st ≤ ct`.
pub fn snapshot_precedes_commit(st: Timestamp, ct: Timestamp) -> bool {
    st <= ct
}

/// A commit at `ct` is not below any of the snapshots that `started` before it landed.
pub fn no_inversion(ct: Timestamp, started: impl IntoIterator<Item = Timestamp>) -> bool {
    started.into_iter().all(|st| st <= ct)
}

/// No transaction sees itself, and each sees whatever those that it sees saw.
pub fn visibility_is_a_strict_partial_order(visibility: &Dag) -> bool {
    let edges: BTreeSet<(usize, usize)> = visibility.edges().collect();
    let from = |b: usize| edges.range((b, 0)..=(b, usize::MAX));
    edges.iter().all(|&(a, b)| a != b && from(b).all(|&(_, c)| edges.contains(&(a, c))))
}

/// Every read, of aborted transactions too, returns the value due.
///
/// The next three propositions follow from this one. They name the common ways to break it.
pub fn lookup_equals_valuation(trace: &Trace) -> bool {
    reads(trace).iter().all(|read| read.matches(trace))
}

/// Every read of a key that its transaction has updated returns the value due.
pub fn own_updates_are_read(trace: &Trace) -> bool {
    let is_own = |read: &&Read| read.txn.effect_before(read.step, &read.key).is_some();
    reads(trace).iter().filter(is_own).all(|read| read.matches(trace))
}

/// No transaction reads one key as if a commit were visible and another as if it were not.
pub fn commits_are_atomic(trace: &Trace) -> bool {
    let reads = reads(trace);
    let is_torn = |writer: &Transaction, reader: &Transaction| {
        let verdicts: Vec<(bool, bool)> = (reads.iter().filter(|read| ptr::eq(read.txn, reader)))
            .map(|read| (read.matches(trace), read.matches_opposite_view(trace, writer)))
            .collect();
        writer.ct().is_some()
            && verdicts.contains(&(true, false))
            && verdicts.contains(&(false, true))
    };
    !pairs(trace).any(|(a, b)| is_torn(a, b) || is_torn(b, a))
}

/// No wrong read would be right had another transaction committed and not aborted.
pub fn aborted_effects_are_invisible(trace: &Trace) -> bool {
    let leaked = |read: &Read| {
        let mut aborted = trace.transactions.iter().filter(|txn| txn.outcome == Outcome::Aborted);
        aborted.any(|txn| !ptr::eq(txn, read.txn) && read.matches_opposite_view(trace, txn))
    };
    reads(trace).iter().all(|read| read.matches(trace) || !leaked(read))
}

/// Each transaction of a client sees that client's earlier commits.
pub fn client_sees_own_commits(trace: &Trace) -> bool {
    pairs(trace).all(|(earlier, later)| {
        earlier.client.is_none()
            || earlier.client != later.client
            || earlier.ct().is_none()
            || earlier.is_visible_at(later.st)
    })
}

/// The keys of an ascending scan lie in its range and increase.
pub fn scans_are_ordered(range: &KeyRange, keys: &[&[u8]]) -> bool {
    keys.iter().all(|key| range.contains(key)) && keys.is_sorted_by(|a, b| a < b)
}

/// No commit at `snapshot` updates a key that an earlier, concurrent commit updated.
pub fn no_write_conflict(trace: &Trace) -> bool {
    trace.transactions.iter().all(|txn| trace.write_conflict(txn).is_none())
}

/// If every commit is at `serializable`, the dependency graph has no cycle.
pub fn serializable(trace: &Trace) -> bool {
    !trace.forbids_cycles() || trace.dependencies().cycle().is_none()
}

/// A `refused` transaction overlapped one of the `others`. Each is given as the stretch, on any one
/// clock, from its snapshot to its end.
pub fn no_refusal_without_overlap(
    refused: Window,
    others: impl IntoIterator<Item = Window>,
) -> bool {
    others.into_iter().any(|other| !refused.intersection(other).is_empty())
}

/// The commit rule refuses `refused`, given the transactions that ended `before` it.
pub fn refusals_are_exact(before: &Trace, refused: &Transaction) -> bool {
    before.refuses(refused)
}

/// The newest `snapshot` sees no commit that is leased and has not ended.
pub fn snapshot_is_below_pending_commits(
    snapshot: Timestamp,
    pending: impl IntoIterator<Item = Timestamp>,
) -> bool {
    pending.into_iter().all(|ct| snapshot <= ct)
}

/// The newest `snapshot` sees no commit that is not yet durable.
pub fn durable_before_visible(
    snapshot: Timestamp,
    not_durable: impl IntoIterator<Item = Timestamp>,
) -> bool {
    snapshot_is_below_pending_commits(snapshot, not_durable)
}

/// Once all clients have finished, every timestamp that was `leased` has `ended`.
pub fn every_lease_ends(leased: &BTreeSet<Timestamp>, ended: &BTreeSet<Timestamp>) -> bool {
    leased.is_subset(ended)
}

/// One key of a `get` or a scan, and what was read there.
struct Read<'a> {
    txn: &'a Transaction,
    step: usize,
    key: Key,
    value: Option<Value>,
}

impl Read<'_> {
    fn matches(&self, trace: &Trace) -> bool {
        self.value == trace.value_due(self.txn, self.step, &self.key)
    }

    /// Whether it would be right if its snapshot lacked `writer`, which it holds; or else if the
    /// snapshot held `writer` too, after all the rest.
    fn matches_opposite_view(&self, trace: &Trace, writer: &Transaction) -> bool {
        let (key, st) = (&self.key, self.txn.snapshot_at(self.step));
        let snapshot = if writer.is_visible_at(st) {
            let rest = trace.transactions.iter().filter(|&txn| !ptr::eq(txn, writer));
            Trace::new(rest.cloned().collect(), trace.rule).value_at(key, st)
        } else {
            after(trace.value_at(key, st), writer.effect(key))
        };
        self.value == after(snapshot, self.txn.effect_before(self.step, key))
    }
}

fn reads(trace: &Trace) -> Vec<Read<'_>> {
    let mut reads = Vec::new();
    for txn in &trace.transactions {
        for (step, op) in txn.ops.iter().enumerate() {
            let mut read =
                |key: &Key, value| reads.push(Read { txn, step, key: key.clone(), value });
            match op {
                Op::Get(key, value) => read(key, value.clone()),
                Op::Scan(range, entries) => {
                    entries.iter().for_each(|(key, value)| read(key, Some(value.clone())));
                    let is_absent = |key: &&Key| entries.iter().all(|(given, _)| given != *key);
                    let keys = trace.keys().into_iter().filter(|key| range.contains(key));
                    keys.filter(is_absent).for_each(|key| read(key, None));
                }
                Op::Update(..) | Op::Advance(_) | Op::Skip(..) => {}
            }
        }
    }
    reads
}

/// Every two transactions, in the trace's order.
fn pairs(trace: &Trace) -> impl Iterator<Item = (&Transaction, &Transaction)> {
    let all = &trace.transactions;
    all.iter().enumerate().flat_map(|(index, a)| all[index + 1..].iter().map(move |b| (a, b)))
}
