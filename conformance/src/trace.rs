//! A run as the spec's [`Trace`].

use std::collections::HashMap;

use cobbledb_spec::{Effect, Op, Outcome, Timestamp, Trace, Transaction};

use crate::judge::Terms;
use crate::run::Event;
use crate::{Reply, Step};

/// The transactions of `events`, in the order in which they began. One that did not commit, or has
/// not yet, counts as aborted. The nth commit with updates has `ct = n`.
pub(crate) fn trace(events: &[Event<'_>], terms: Terms) -> Trace {
    let mut transactions: Vec<Transaction> = Vec::new();
    let mut places: HashMap<u64, usize> = HashMap::new();
    let mut now = Timestamp(1);
    for Event { step, reply, .. } in events {
        let Some(reply @ (Reply::Done | Reply::Value(_) | Reply::Entries(_))) = reply else {
            continue;
        };
        if let Step::Begin(begin) = **step {
            let st = begin.snapshot_of.map_or(now, |of| transactions[places[&of]].st);
            let level = begin.isolation.unwrap_or(terms.held);
            places.insert(begin.txn, transactions.len());
            transactions.push(Transaction::new(begin.txn, level, st, Vec::new(), Outcome::Aborted));
        }
        let Some(txn) = step.txn().map(|id| &mut transactions[places[&id]]) else { continue };
        txn.ops.push(match (step.as_ref().clone(), reply.clone()) {
            (Step::Get { key, .. }, Reply::Value(value)) => Op::Get(key, value),
            (Step::Scan { range, reverse, .. }, Reply::Entries(mut entries)) => {
                if reverse {
                    entries.reverse();
                }
                Op::Scan(range, entries)
            }
            (Step::Put { key, value, .. }, _) => Op::Update(key, Effect::assign(value)),
            (Step::Delete { key, .. }, _) => Op::Update(key, Effect::DELETE),
            (Step::Incr { key, by, .. }, _) => Op::Update(key, Effect::Incr(by)),
            (Step::Commit { .. }, _) => {
                let has_updates = txn.ops.iter().any(|op| matches!(op, Op::Update(..)));
                txn.outcome = Outcome::Committed(has_updates.then_some(now));
                now = if has_updates { now.next() } else { now };
                continue;
            }
            _ => continue,
        });
    }
    Trace::new(transactions, terms.rule)
}
