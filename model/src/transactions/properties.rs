//! The model's history as a trace of the spec, and what must be true of it.

use cobbledb_spec::{
    Effect, Isolation, MergeRule, Op, Outcome, Proposition, Timestamp, Trace, Transaction, Value,
    Window, propositions,
};
use stateright::Property;

use super::{Phase, State, TRANSACTIONS, Transactions, Txn};
use crate::protocol::{Checked, always};
use crate::versions::{KEYS, X, lookup};

pub(super) fn all() -> Vec<Property<Checked<Transactions>>> {
    let always = always::<Transactions>;
    vec![
        always(Proposition::VisibilityIsAStrictPartialOrder, |_, s| {
            at_end(s, |trace| propositions::visibility_is_a_strict_partial_order(&trace.dag()))
        }),
        always(Proposition::LookupEqualsValuation, |_, s| {
            at_end(s, propositions::lookup_equals_valuation)
        }),
        always(Proposition::OwnUpdatesAreRead, |_, s| {
            at_end(s, propositions::own_updates_are_read)
        }),
        always(Proposition::CommitsAreAtomic, |_, s| at_end(s, propositions::commits_are_atomic)),
        always(Proposition::AbortedEffectsAreInvisible, |_, s| {
            at_end(s, propositions::aborted_effects_are_invisible)
        }),
        always(Proposition::NoWriteConflict, |_, s| at_end(s, propositions::no_write_conflict)),
        always(Proposition::Serializable, |_, s| at_end(s, propositions::serializable)),
        always(Proposition::NoRefusalWithoutOverlap, |_, s| {
            refusals(s).all(|(index, at)| {
                let stretch = |txn: &Txn| Some(Window::new(txn.st, txn.ct?.next()));
                let others = s.transactions.iter().filter_map(stretch);
                let refused = Window::new(s.transactions[index].st, at);
                propositions::no_refusal_without_overlap(refused, others)
            })
        }),
        always(Proposition::RefusalsAreExact, |_, s| {
            at_end(s, |trace| {
                refusals(s).all(|(index, at)| {
                    let mut before = trace.clone();
                    before.transactions.retain(|txn| txn.is_visible_at(at));
                    propositions::refusals_are_exact(&before, &trace.transactions[index])
                })
            })
        }),
        Property::sometimes("a commit is refused", |_, s| refusals(s).next().is_some()),
        Property::sometimes("two commits at snapshot show write skew", |_, s: &State| {
            s.level == Some(Isolation::Snapshot)
                && !at_end(s, |trace| trace.dependencies().cycle().is_none())
        }),
        Property::sometimes(
            "an assignment keeps an increment that it did not see",
            |_, s: &State| {
                let x = &s.store[X];
                matches!(&x[..], [.., last] if last.effect == Effect::assign(20))
                    && lookup(x.iter().rev(), Timestamp::MAX) == Some(Value::Counter(21))
            },
        ),
        Property::sometimes("three commits are written as one group", |_, s: &State| {
            s.queue.taken.0 - s.queue.newest.0 == 3
        }),
        Property::sometimes(
            "the queue keeps a published commit for a validation",
            |_, s: &State| s.queue.first < s.queue.newest,
        ),
    ]
}

/// Judges the trace once every transaction has finished. Each path gets there, and what is wrong
/// with a part of a trace is wrong with the whole.
fn at_end(state: &State, holds: impl Fn(&Trace) -> bool) -> bool {
    let Some(level) = state.level else { return true };
    if state.transactions.len() < TRANSACTIONS || state.transactions.iter().any(Txn::is_running) {
        return true;
    }
    let transactions = state.transactions.iter().enumerate().map(|(index, txn)| {
        let mut values = txn.values.iter().cloned();
        let ops = txn.program.statements().map(|statement| {
            let key = KEYS[statement.key()].into();
            match statement.update(index) {
                Some((_, effect)) => Op::Update(key, effect),
                None => Op::Get(key, values.next().expect("it ran every read")),
            }
        });
        let outcome = match txn.phase {
            Phase::Committed => Outcome::Committed(txn.ct),
            _ => Outcome::Aborted,
        };
        Transaction::new(index as u64 + 1, level, txn.st, ops.into(), outcome)
    });
    holds(&Trace::new(transactions.collect(), MergeRule::ObservedReset))
}

/// The index of each refused transaction, and the next timestamp at the time.
fn refusals(state: &State) -> impl Iterator<Item = (usize, Timestamp)> {
    state.transactions.iter().enumerate().filter_map(|(index, txn)| match txn.phase {
        Phase::Refused(at) => Some((index, at)),
        _ => None,
    })
}
