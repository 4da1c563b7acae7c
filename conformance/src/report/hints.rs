//! Advice on failures that are easily misread.

use std::collections::BTreeSet;

use cobbledb_spec::machine::{Refusals, Terms};
use cobbledb_spec::{Op, Trace, Transaction};

use crate::protocol::{Cause, Reply, Step, SubjectError};
use crate::run::Sent;

/// What to do about a step that got no reply while another transaction was running.
pub(super) fn lock_wait(cause: &Cause, events: &[Sent<'_>]) -> Option<String> {
    let (last, earlier) = events.split_last().filter(|_| matches!(cause, Cause::Hang(_)))?;
    let mut running = BTreeSet::new();
    for Sent { step, reply, .. } in earlier.iter().chain([last]) {
        match (step.op(), step.txn(), reply) {
            _ if step.restarts() => running.clear(),
            (_, _, Some(Reply::Error(SubjectError::Invalid))) => {}
            ("commit" | "abort", Some(txn), _) | (_, Some(txn), Some(Reply::Error(_))) => {
                running.remove(&txn);
            }
            ("begin", Some(txn), _) => _ = running.insert(txn),
            _ => {}
        }
    }
    let holder = running.into_iter().find(|&txn| Some(txn) != last.step.txn())?;
    let remedy = match last.step.bare() {
        Step::Flush | Step::Compact => "do nothing there while it would have to wait",
        _ => "make lock waits fail at once and answer `conflict`, or claim `single_writer`",
    };
    Some(format!(
        "It seems to wait for a lock, since T{holder} is still running. No other step comes \
         meanwhile, so {remedy}."
    ))
}

/// Says that an update of the key at fault changed nothing, where that alone might seem to excuse it.
pub(super) fn unchanged(cause: &Cause, terms: Terms, trace: &Trace) -> Option<String> {
    /// The spec's valuation is slow, and a longer trace is not read closely.
    const MAX_SIZE: usize = 200;
    let key = cause
        .key()
        .filter(|_| terms.refusals == Refusals::OnOverlap && trace.size() <= MAX_SIZE)?;
    let has_rival = |txn: &Transaction| {
        let unseen = trace
            .transactions
            .iter()
            .filter(|other| other.id != txn.id && other.ct() >= Some(txn.st));
        { unseen }.any(|other| other.effect(key).is_some())
    };
    let changes_nothing = |txn: &&Transaction| {
        let old = trace.value_at(key, txn.st);
        let is_skipped = txn.ops.iter().any(|op| matches!(op, Op::Skip(its, _) if its == key));
        let is_idle =
            || txn.effect(key).is_some_and(|effect| effect.applied_to(old.clone()) == old);
        (is_skipped || (txn.ct().is_some() && is_idle())) && has_rival(txn)
    };
    let txn = trace.transactions.iter().rfind(changes_nothing)?.id;
    Some(format!(
        "T{txn}'s update of that key changed nothing, so it may count as an update or as a read. \
         The run as a whole fits neither."
    ))
}
