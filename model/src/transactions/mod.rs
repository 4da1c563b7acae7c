//! The transaction protocol over a map store, at each isolation level.
//!
//! ```text
//!   a transaction   begin ─▶ read … ─▶ (hold the queue ─▶ ask the store) ─▶ lease, or be refused
//!   the leader      take a group from the queue ─▶ apply it, an update at a time ─▶ publish
//! ```
//!
//! The engine's queue keeps a few published commits for validation. This one keeps none that it
//! need not, so that three transactions reach the path through the store.

mod action;
mod draw;
mod programs;
mod properties;
#[cfg(test)]
mod replay;
#[cfg(test)]
mod tests;

use cobbledb_spec::{Isolation, Timestamp, Value, Version};
use stateright::Property;

use self::action::{Action, Step};
use self::programs::Program;
use crate::picture::Picture;
use crate::protocol::{Checked, Protocol};
use crate::versions::{FIRST, KEYS, lookup};

const TRANSACTIONS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Transactions;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct State {
    level: Option<Isolation>,
    /// In the order in which they began.
    transactions: Vec<Txn>,
    queue: Queue,
    /// Each key's versions, oldest first.
    store: [Vec<Version>; KEYS.len()],
}

/// ```text
///   │ published, held for validation │ being written │ waiting │
///   first                            newest          taken     next
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Queue {
    first: Timestamp,
    newest: Timestamp,
    taken: Timestamp,
    next: Timestamp,
    /// How many updates of the group being written are in the store.
    applied: usize,
}

impl Default for Queue {
    fn default() -> Self {
        Self { first: FIRST, newest: FIRST, taken: FIRST, next: FIRST, applied: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Txn {
    program: Program,
    st: Timestamp,
    ct: Option<Timestamp>,
    /// What its reads gave so far.
    values: Vec<Option<Value>>,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Open,
    /// It has let go of the commit lock to ask the store, and needs the queue `from` here.
    Holding {
        from: Timestamp,
        has_asked: bool,
    },
    Queued,
    Committed,
    /// Refused when this was the next timestamp to be leased.
    Refused(Timestamp),
    Aborted,
}

impl Txn {
    fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Holding { .. } | Phase::Queued)
    }
}

impl State {
    fn read(&self, index: usize, key: usize) -> Option<Value> {
        let txn = &self.transactions[index];
        let snapshot = lookup(self.store[key].iter().rev(), txn.st);
        // No program reads a key before it updates it.
        match txn.program.updates(index).find(|(updated, _)| *updated == key) {
            Some((_, own)) => own.applied_to(snapshot),
            None => snapshot,
        }
    }

    /// Whether another's update of `key` refuses this transaction.
    fn guards(&self, index: usize, key: usize) -> bool {
        let program = self.transactions[index].program;
        let updates = program.updates(index).any(|(updated, _)| updated == key);
        match self.level {
            Some(Isolation::Snapshot) => updates,
            Some(Isolation::Serializable) => updates || program.reads().any(|read| read == key),
            _ => false,
        }
    }

    /// The updates of the commits `from ≤ ct < to` that are still in the queue, oldest first.
    fn queued(&self, from: Timestamp, to: Timestamp) -> impl Iterator<Item = (usize, Version)> {
        (from.max(self.queue.first).0..to.0).map(Timestamp).flat_map(move |ct| {
            let index = self.transactions.iter().position(|txn| txn.ct == Some(ct));
            let index = index.expect("every timestamp below the next is leased");
            let txn = &self.transactions[index];
            // Validation has shown that no update of its keys is concurrent with it.
            let st = if self.level == Some(Isolation::Causal) { txn.st } else { ct };
            txn.program.updates(index).map(move |(key, effect)| (key, Version::new(st, ct, effect)))
        })
    }

    /// The end of a validation, under the commit lock.
    fn lease_unless_stale(&self, index: usize, from: Timestamp) -> Step {
        let mut unchecked = self.queued(from, self.queue.next);
        let is_stale = unchecked.any(|(key, _)| self.guards(index, key));
        if is_stale { Step::Refuse } else { Step::Lease(self.queue.next) }
    }

    fn next_step(&self, index: usize) -> Option<Step> {
        let &Txn { program, st, ref values, phase, .. } = &self.transactions[index];
        let is_validated = self.level != Some(Isolation::Causal);
        Some(match phase {
            Phase::Open => match program.reads().nth(values.len()) {
                Some(key) => Step::Read(key, self.read(index, key)),
                None if program.aborts() => Step::Abort,
                None if program.updates(index).next().is_none() => Step::Commit,
                None if is_validated && st < self.queue.first => Step::Hold(self.queue.newest),
                None => self.lease_unless_stale(index, st),
            },
            Phase::Holding { has_asked: false, .. } => {
                let is_stale = |key: usize| self.store[key].last().is_some_and(|v| v.ct >= st);
                let conflicts = (0..KEYS.len()).any(|key| self.guards(index, key) && is_stale(key));
                if conflicts { Step::Refuse } else { Step::Ask }
            }
            Phase::Holding { from, has_asked: true } => self.lease_unless_stale(index, from),
            Phase::Queued | Phase::Committed | Phase::Refused(_) | Phase::Aborted => return None,
        })
    }

    fn run(&mut self, index: usize, step: &Step) {
        let txn = &mut self.transactions[index];
        match *step {
            Step::Read(_, ref value) => txn.values.push(value.clone()),
            Step::Hold(from) => txn.phase = Phase::Holding { from, has_asked: false },
            Step::Ask => {
                if let Phase::Holding { has_asked, .. } = &mut txn.phase {
                    *has_asked = true;
                }
            }
            Step::Lease(ct) => {
                (txn.phase, txn.ct, self.queue.next) = (Phase::Queued, Some(ct), ct.next());
            }
            Step::Refuse => txn.phase = Phase::Refused(self.queue.next),
            Step::Commit => txn.phase = Phase::Committed,
            Step::Abort => txn.phase = Phase::Aborted,
        }
    }

    fn publish(&mut self, newest: Timestamp) {
        (self.queue.first, self.queue.newest, self.queue.applied) = (newest, newest, 0);
        for txn in &mut self.transactions {
            match txn.phase {
                Phase::Queued if txn.ct < Some(newest) => txn.phase = Phase::Committed,
                Phase::Holding { from, .. } => self.queue.first = self.queue.first.min(from),
                _ => {}
            }
        }
    }
}

impl Protocol for Transactions {
    type State = State;
    type Action = Action;

    const STORY: &'static str = "Three transactions each run a short program on the counters x and \
        y. Each reads from its snapshot, which holds the commits to the left of where its bar \
        begins. An arrow says that one transaction sees another. Two with no arrow between them \
        are concurrent, and the isolation level decides whether both may commit. Commits wait in a \
        queue, from which a leader writes them to the store in groups.";

    fn actions(self, state: &State) -> Vec<Action> {
        if state.level.is_none() {
            return Isolation::ALL.iter().copied().map(Action::Choose).collect();
        }
        let begun = state.transactions.len();
        let steps =
            (0..begun).filter_map(|index| Some(Action::Run(index, state.next_step(index)?)));
        let mut actions: Vec<_> = steps.collect();

        let Queue { newest, taken, next, applied, .. } = state.queue;
        if newest == taken {
            // The engine cuts a group short when it grows too large.
            actions.extend((taken.0..next.0).map(|last| Action::Lead(Timestamp(last))));
        } else {
            actions.push(match state.queued(newest, taken).nth(applied) {
                Some((key, version)) => Action::Apply(key, version),
                None => Action::Publish(taken),
            });
        }
        if begun < TRANSACTIONS {
            actions.extend(Program::ALL.map(|program| Action::Begin(begun, program, newest)));
        }
        actions
    }

    fn perform(self, state: &mut State, action: &Action) {
        match *action {
            Action::Choose(level) => state.level = Some(level),
            Action::Begin(_, program, st) => {
                let txn = Txn { program, st, ct: None, values: Vec::new(), phase: Phase::Open };
                state.transactions.push(txn);
            }
            Action::Run(index, ref step) => state.run(index, step),
            Action::Lead(last) => state.queue.taken = last.next(),
            Action::Apply(key, ref version) => {
                state.store[key].push(version.clone());
                state.queue.applied += 1;
            }
            Action::Publish(newest) => state.publish(newest),
        }
    }

    fn properties() -> Vec<Property<Checked<Self>>> {
        properties::all()
    }

    fn diagnose(self, _: &State) -> Option<String> {
        None
    }

    fn draw(self, state: &State) -> Picture {
        draw::picture(state)
    }
}
