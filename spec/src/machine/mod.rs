//! All that the harness demands of a store, and all that it excuses, as a state machine.
//!
//! A run is a list of [`Event`]s. [`State::new`] is the first state, and [`State::step`] gives every
//! state that an event may lead to. The run conforms if some state is left at its end.
//!
//! ```text
//!                                               ┌─▶ T1 is lost ───────────▶ ✗
//!   T1 put x=1 ─▶ kill ─▶ T1 commit: ? ─▶ open ─┤                get x: 1
//!                                               └─▶ T1 is there ──────────▶ ✓
//! ```
//!
//! Each state holds one trace, whose timestamps the machine makes up: the nth commit with updates
//! has `ct = n`. It asks that trace what is due through [`Ledger`], and the harness's fast judge is
//! this same machine over an indexed ledger.
//!
//! | file | defines |
//! |---|---|
//! | `terms.rs` | what a store is held to |
//! | `event.rs` | what can be observed |
//! | `state.rs` | the meaning of each step, and when a refusal or an error is excused |
//! | `queries.rs` | what a state knows, and which requests can be made in it |
//! | `cursor.rs` | what a cursor's move reads |
//! | `spaces.rs` | key spaces, as ranges of one space |
//! | `unchanged.rs` | what a store may make of updates that change nothing |
//! | `recovery.rs` | what may survive a crash |
//! | `doubt.rs` | what may have become of a commit that failed |
//! | `ledger.rs` | what the machine asks of a trace |
//! | `race.rs` | the place of each step, where clients raced and the store gave timestamps |
//! | `violation.rs`, `blame.rs` | what can be wrong, and which proposition that breaks |
//!
//! This module grows with the protocol, so it is not part of the crate's stable interface.

mod blame;
mod cursor;
mod doubt;
mod event;
mod ledger;
mod queries;
pub mod race;
mod recovery;
pub mod spaces;
mod state;
mod terms;
mod unchanged;
mod violation;

pub use cursor::Way;
pub use event::{Answer, Crash, Event, Request};
pub use ledger::Ledger;
pub use state::State;
pub use terms::{Durability, Reads, Refusals, Terms};
pub use unchanged::MAX_STATES;
pub use violation::{Violation, WrongRead};

/// Every state that `event` may lead to from one of `states`. If there is none, the violation is
/// that of the first.
pub fn step<L: Ledger>(states: Vec<State<L>>, event: &Event) -> Result<Vec<State<L>>, Violation> {
    union(states.into_iter().map(|state| state.step(event)))
}

fn union<S>(
    outcomes: impl Iterator<Item = Result<Vec<S>, Violation>>,
) -> Result<Vec<S>, Violation> {
    let union = outcomes.reduce(|a, b| match (a, b) {
        (Ok(a), Ok(b)) => Ok(a.into_iter().chain(b).collect()),
        (Err(_), Ok(left)) => Ok(left),
        (first, Err(_)) => first,
    });
    union.expect("a run ends at its first violation")
}

/// The states that a run may end in, or the index of its first event that none allows.
pub fn run<'a, L: Ledger>(
    terms: Terms,
    events: impl IntoIterator<Item = &'a Event>,
) -> Result<Vec<State<L>>, (usize, Violation)> {
    events.into_iter().enumerate().try_fold(vec![State::new(terms)], |states, (index, event)| {
        step(states, event).map_err(|violation| (index, violation))
    })
}
