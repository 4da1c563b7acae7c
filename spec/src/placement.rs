//! Histories that have wall-clock times in place of timestamps.
//!
//! Each snapshot was taken, and each commit took effect, at some moment between two times. A
//! *placement* puts these moments in an order that the times allow, and leaves out any of the commits
//! whose outcome is unknown. That order gives the timestamps. A history conforms if the trace of some
//! placement does.

use crate::{MergeRule, Outcome, Timestamp, Trace, Transaction};

/// From one time to another, both included.
pub type Span = [u128; 2];

/// A transaction whose timestamps are not known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timed {
    /// Its steps and level, and whether it aborted.
    pub txn: Transaction,
    /// When its snapshot was taken.
    pub began: Span,
    /// When its commit took effect, if it has updates and did not abort.
    pub ended: Option<Span>,
    /// Whether that commit may not have happened. Its client need not see it, even if it did.
    pub is_unknown: bool,
}

/// Whether `accepts` takes the trace of any placement of `history`. It tries them all.
pub fn any_placement(
    history: &[Timed],
    rule: MergeRule,
    accepts: &mut impl FnMut(&Trace) -> bool,
) -> bool {
    let mut trace = Trace::new(history.iter().map(|timed| timed.txn.clone()).collect(), rule);
    let begins = (0..history.len()).map(|txn| Moment { txn, commits: false });
    let commits = (0..history.len()).map(|txn| Moment { txn, commits: true });
    let left = Vec::from_iter(begins.chain(commits.filter(|it| history[it.txn].ended.is_some())));
    place(history, &mut trace, &left, Timestamp(1), accepts)
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Moment {
    txn: usize,
    commits: bool,
}

/// Tries each of the moments that are `left` as the next, at the timestamp `now`.
fn place(
    history: &[Timed],
    trace: &mut Trace,
    left: &[Moment],
    now: Timestamp,
    accepts: &mut impl FnMut(&Trace) -> bool,
) -> bool {
    let span =
        |it: &Moment| history[it.txn].ended.filter(|_| it.commits).unwrap_or(history[it.txn].began);
    let is_optional = |it: &Moment| it.commits && history[it.txn].is_unknown;
    if left.iter().all(is_optional) {
        left.iter().for_each(|it| trace.transactions[it.txn].outcome = Outcome::Aborted);
        if accepts(&as_judged(history, trace)) {
            return true;
        }
    }
    left.iter().any(|next @ &Moment { txn, commits }| {
        // Whatever had to come before it is left out, which only an unknown commit can be.
        let (passed, rest): (Vec<Moment>, Vec<Moment>) =
            left.iter().filter(|it| *it != next).partition(|it| span(it)[1] < span(next)[0]);
        if !passed.iter().all(is_optional) || rest.contains(&Moment { txn, commits: false }) {
            return false;
        }
        passed.iter().for_each(|it| trace.transactions[it.txn].outcome = Outcome::Aborted);
        match commits {
            true => trace.transactions[txn].outcome = Outcome::Committed(Some(now)),
            false => trace.transactions[txn].st = now,
        }
        place(history, trace, &rest, if commits { now.next() } else { now }, accepts)
    })
}

/// An unknown commit stands for its client twice: to see earlier commits, and then as nobody's.
fn as_judged(history: &[Timed], trace: &Trace) -> Trace {
    let judged = |(timed, txn): (&Timed, &Transaction)| {
        let mut txn = txn.clone();
        let mut start =
            Transaction::new(txn.id, txn.isolation, txn.st, Vec::new(), Outcome::Aborted);
        start.client = txn.client.take_if(|_| timed.is_unknown);
        start.client.map(|_| start).into_iter().chain([txn])
    };
    Trace::new(history.iter().zip(&trace.transactions).flat_map(judged).collect(), trace.rule)
}
