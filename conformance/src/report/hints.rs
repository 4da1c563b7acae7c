//! Advice on failures that are more often an adapter's than an engine's.

use std::collections::BTreeSet;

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
