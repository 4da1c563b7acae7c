//! The timestamp generator: the paper's Algorithm 1, and the engine's repair of it.
//!
//! ```text
//!   Open ──lease──▶ Leased ──write──▶ Written ──end──▶ Ended ──return──▶ Returned
//!     └─take─▶ Taken ─list─┘  └──fail───┘                   (waits until it is visible)
//! ```
//!
//! A failed commit may be half applied, so no snapshot ever passes it. Its lease ends all the same,
//! and each commit above it returns an error. Leases here end in any order, which covers every way
//! in which the engine groups them.

mod draw;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;

use cobbledb_spec::{
    Isolation, MergeRule, Outcome, Proposition, Timestamp, Trace, Transaction, propositions,
};
use stateright::Property;

use crate::picture::Picture;
use crate::protocol::{Checked, Protocol, always};

const CLIENTS: [&str; 3] = ["Alice", "Bob", "Carol"];
/// One for each client, and one more that begins after a commit.
const TRANSACTIONS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timestamps {
    Repaired,
    /// `next` takes a timestamp and lists it in two steps. The minimum of no timestamps is read in
    /// the most cautious way, as in `EmptyMinKept`, so that the race owes nothing to that fault.
    Race,
    /// With nothing running, `maxAllowedST` becomes ∞.
    EmptyMinInfinite,
    /// With nothing running, `maxAllowedST` stays as it is.
    EmptyMinKept,
    /// Only commits that succeed leave `running`.
    FailedLease,
    /// A commit returns without waiting to be visible.
    EarlyReturn,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct State {
    /// The paper's `minAllowedCT`.
    next: Timestamp,
    /// The paper's `maxAllowedST`: the snapshot of a transaction that begins now.
    visible: Timestamp,
    running: BTreeSet<Timestamp>,
    transactions: Vec<Txn>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Txn {
    client: usize,
    st: Timestamp,
    ct: Option<Timestamp>,
    phase: Phase,
    failed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Phase {
    Open,
    Taken,
    Leased,
    /// The store has answered, with success or with failure.
    Written,
    Ended,
    Returned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Action {
    client: usize,
    step: Step,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Begin(Timestamp),
    Lease(Timestamp),
    Take(Timestamp),
    List(Timestamp),
    Write(Timestamp),
    Fail(Timestamp),
    End(Timestamp),
    Return,
    ReturnError,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = CLIENTS[self.client];
        match self.step {
            Step::Begin(Timestamp::MAX) => write!(f, "{name} begins again, at snapshot ∞."),
            Step::Begin(st) => write!(f, "{name} begins again, at snapshot {st}."),
            Step::Lease(ct) => write!(f, "{name} takes timestamp {ct} and lists it as running."),
            Step::Take(ct) => write!(f, "{name} takes timestamp {ct}."),
            Step::List(ct) => write!(f, "{name} lists {ct} as running."),
            Step::Write(ct) => write!(f, "{name} writes commit {ct} to the store."),
            Step::Fail(ct) => write!(f, "{name} fails to write commit {ct}."),
            Step::End(ct) => write!(f, "{name} tells the generator that {ct} is finished."),
            Step::Return => write!(f, "{name}'s call to commit returns."),
            Step::ReturnError => write!(f, "{name}'s call to commit returns an error."),
        }
    }
}

impl Txn {
    fn new(client: usize, st: Timestamp) -> Self {
        Self { client, st, ct: None, phase: Phase::Open, failed: false }
    }
}

impl Default for State {
    fn default() -> Self {
        let zero = Timestamp::MIN;
        let transactions = (0..CLIENTS.len()).map(|client| Txn::new(client, zero)).collect();
        Self { next: zero, visible: zero, running: BTreeSet::new(), transactions }
    }
}

impl State {
    /// The index of the client's latest transaction.
    fn latest(&self, client: usize) -> usize {
        self.transactions.iter().rposition(|txn| txn.client == client).expect("each has begun")
    }

    fn timestamps(&self, of: impl Fn(&Txn) -> bool) -> impl Iterator<Item = Timestamp> {
        self.transactions.iter().filter(move |txn| of(txn)).filter_map(|txn| txn.ct)
    }

    fn unwritten(&self) -> impl Iterator<Item = Timestamp> {
        self.timestamps(|txn| txn.phase < Phase::Written)
    }

    /// The lowest commit whose failure the generator has been told of.
    fn failure(&self) -> Option<Timestamp> {
        self.timestamps(|txn| txn.failed && txn.phase >= Phase::Ended).min()
    }

    fn trace(&self) -> Trace {
        let transactions = (0..).zip(&self.transactions).map(|(id, txn)| {
            let outcome = if txn.failed { Outcome::Aborted } else { Outcome::Committed(txn.ct) };
            let mut transaction = Transaction::new(id, Isolation::Causal, txn.st, vec![], outcome);
            transaction.client = Some(txn.client as u64);
            transaction
        });
        Trace::new(transactions.collect(), MergeRule::ObservedReset)
    }
}

impl Timestamps {
    /// The paper's `endCommitNotify`.
    fn end(self, state: &mut State, ct: Timestamp) {
        let finished: Vec<_> = match self {
            Self::Repaired | Self::EarlyReturn => vec![ct],
            _ => state.timestamps(|txn| txn.phase >= Phase::Written && !txn.failed).collect(),
        };
        let listed = state.running.len();
        state.running.retain(|ts| *ts > ct || !finished.contains(ts));
        if state.running.len() < listed {
            let lowest = state.running.first().copied().into_iter().chain(state.failure()).min();
            state.visible = lowest.unwrap_or(match self {
                Self::Race | Self::EmptyMinKept => state.visible,
                Self::EmptyMinInfinite => Timestamp::MAX,
                _ => state.next,
            });
        }
    }
}

impl Protocol for Timestamps {
    type State = State;
    type Action = Action;

    const STORY: &'static str = "Three clients are about to commit. Each takes the next timestamp \
        from a generator, which lists it as running until the commit is written. A new transaction \
        gets a snapshot, the dashed line, and reads every commit to the left of it. So the line \
        must never pass an unwritten commit, and the generator moves it only up to the lowest \
        running timestamp.";

    fn actions(self, state: &State) -> Vec<Action> {
        let may_fail = matches!(self, Self::Repaired | Self::FailedLease);
        let stopped_at = state.failure().filter(|_| self == Self::Repaired);
        let mut actions = Vec::new();
        for client in 0..CLIENTS.len() {
            let txn = state.transactions[state.latest(client)];
            let ct = txn.ct.unwrap_or(state.next);
            let mut allow = |step| actions.push(Action { client, step });
            match txn.phase {
                Phase::Open if stopped_at.is_some() => {}
                Phase::Open if self == Self::Race => allow(Step::Take(ct)),
                Phase::Open => allow(Step::Lease(ct)),
                Phase::Taken => allow(Step::List(ct)),
                Phase::Leased => {
                    allow(Step::Write(ct));
                    if may_fail {
                        allow(Step::Fail(ct));
                    }
                }
                Phase::Written => allow(Step::End(ct)),
                Phase::Ended if txn.failed || stopped_at.is_some_and(|failed| failed < ct) => {
                    allow(Step::ReturnError);
                }
                Phase::Ended if self != Self::Repaired || ct < state.visible => allow(Step::Return),
                Phase::Returned if state.transactions.len() < TRANSACTIONS => {
                    allow(Step::Begin(state.visible));
                }
                Phase::Ended | Phase::Returned => {}
            }
        }
        actions
    }

    fn perform(self, state: &mut State, &Action { client, step }: &Action) {
        let index = state.latest(client);
        let txn = &mut state.transactions[index];
        match step {
            Step::Begin(st) => state.transactions.push(Txn::new(client, st)),
            Step::Lease(ct) => {
                self.perform(state, &Action { client, step: Step::Take(ct) });
                self.perform(state, &Action { client, step: Step::List(ct) });
            }
            Step::Take(ct) => (txn.phase, txn.ct, state.next) = (Phase::Taken, Some(ct), ct.next()),
            Step::List(ct) => {
                txn.phase = Phase::Leased;
                state.running.insert(ct);
            }
            Step::Write(_) => txn.phase = Phase::Written,
            Step::Fail(_) => (txn.phase, txn.failed) = (Phase::Written, true),
            Step::End(ct) => {
                txn.phase = Phase::Ended;
                self.end(state, ct);
            }
            Step::Return => txn.phase = Phase::Returned,
            Step::ReturnError => (txn.phase, txn.failed) = (Phase::Returned, true),
        }
    }

    fn properties() -> Vec<Property<Checked<Self>>> {
        vec![
            always::<Self>(Proposition::CommitTimestampsAreUnique, |_, s| {
                propositions::commit_timestamps_are_unique(&s.trace())
            }),
            always::<Self>(Proposition::SnapshotPrecedesCommit, |_, s| {
                let precedes = |st, ct| propositions::snapshot_precedes_commit(st, ct);
                s.transactions.iter().all(|txn| txn.ct.is_none_or(|ct| precedes(txn.st, ct)))
            }),
            always::<Self>(Proposition::NoInversion, |_, s| {
                let started = || s.transactions.iter().map(|txn| txn.st);
                s.unwritten().all(|ct| propositions::no_inversion(ct, started()))
            }),
            always::<Self>(Proposition::ClientSeesOwnCommits, |_, s| {
                propositions::client_sees_own_commits(&s.trace())
            }),
            always::<Self>(Proposition::SnapshotIsBelowPendingCommits, |_, s| {
                let pending = s.unwritten().chain(s.running.iter().copied());
                propositions::snapshot_is_below_pending_commits(s.visible, pending)
            }),
            always::<Self>(Proposition::DurableBeforeVisible, |_, s| {
                let lost = s.timestamps(|txn| txn.failed);
                propositions::durable_before_visible(s.visible, s.unwritten().chain(lost))
            }),
            always::<Self>(Proposition::EveryLeaseEnds, |m, s| {
                // A lease is due once its call has returned, or once nothing more can happen.
                let is_final = m.protocol.actions(s).is_empty();
                let due = s.timestamps(|txn| is_final || txn.phase == Phase::Returned);
                let returned = s.timestamps(|txn| txn.phase == Phase::Returned);
                let ended = returned.filter(|ct| !s.running.contains(ct));
                propositions::every_lease_ends(&due.collect(), &ended.collect())
            }),
            Property::sometimes("three commits run at once", |_, s: &State| s.running.len() == 3),
            Property::sometimes("a finished commit waits for an earlier one", |_, s: &State| {
                let is_waiting = |txn: &Txn| txn.phase == Phase::Ended && !txn.failed;
                s.timestamps(is_waiting).any(|ct| ct >= s.visible)
            }),
            Property::sometimes("snapshots stop at a failed commit", |_, s: &State| {
                s.visible > Timestamp::MIN && s.failure() == Some(s.visible)
            }),
            Property::sometimes("every commit becomes visible", |_, s: &State| {
                s.visible.0 == TRANSACTIONS as u64 && s.transactions.iter().all(|txn| !txn.failed)
            }),
        ]
    }

    fn diagnose(self, state: &State) -> Option<String> {
        draw::diagnose(state)
    }

    fn draw(self, state: &State) -> Picture {
        draw::picture(self, state)
    }
}
