//! The transactions on a timeline, above the versions that they have put into the store.

use cobbledb_spec::{Version, Window};

use super::{Phase, State, TRANSACTIONS};
use crate::picture::{Picture, Shape, Tone};
use crate::versions::{FIRST, KEYS, describe, lookup, statement};

pub(super) fn picture(state: &State) -> Picture {
    let mut picture = Picture::new(Window::new(FIRST, FIRST.0 + TRANSACTIONS as u64));
    for (index, txn) in state.transactions.iter().enumerate() {
        let (tone, phase) = match txn.phase {
            Phase::Open => (Tone::Open, "running"),
            Phase::Holding { .. } => (Tone::Pending, "validating"),
            Phase::Queued => (Tone::Pending, "in the queue"),
            Phase::Committed => (Tone::Settled, "committed"),
            Phase::Refused(_) => (Tone::Gone, "refused"),
            Phase::Aborted => (Tone::Gone, "aborted"),
        };
        let mut note = format!("{}\n{phase}", txn.program.describe(index));
        for (key, value) in txn.program.reads().zip(&txn.values) {
            note += &format!(", {} was {}", KEYS[key], describe(value.as_ref()));
        }
        let shape = Shape::Transaction { st: txn.st, ct: txn.ct };
        picture.row(format!("T{}", index + 1), shape, tone, note);
    }
    let visible = state.queue.newest;
    for (key, versions) in state.store.iter().enumerate() {
        let value = describe(lookup(versions.iter().rev(), visible).as_ref());
        let label = |version: &Version| (version.ct, statement(key, &version.effect));
        let versions = versions.iter().map(label).collect();
        let shape = Shape::Ministore { window: Window::ALL, versions };
        let note = format!("a new transaction reads {value}");
        picture.row(format!("versions of {}", KEYS[key]), shape, Tone::Gone, note);
    }
    picture.snapshot(visible, Tone::Open, format!("a new transaction gets snapshot {visible}"));
    if let Some(level) = state.level {
        picture.footnote(format!("Isolation level: {level}."));
    }
    picture
}
