//! The generator's state, in a picture and in words.

use cobbledb_spec::{Timestamp, Window};

use super::{CLIENTS, Phase, State, TRANSACTIONS, Timestamps, Txn};
use crate::picture::{Picture, Shape, Tone, list};
use crate::protocol::Protocol;

pub(super) fn picture(protocol: Timestamps, state: &State) -> Picture {
    let mut picture = Picture::new(Window::new(0, TRANSACTIONS as u64));
    let actions = protocol.actions(state);
    for txn in &state.transactions {
        let can_move = actions.iter().any(|action| action.client == txn.client);
        let (tone, note) = match (txn.phase, txn.failed) {
            (Phase::Open, _) => (Tone::Open, "has no commit timestamp yet"),
            (Phase::Taken, _) => {
                (Tone::Pending, "not written, and not listed:\nthe generator overlooks it")
            }
            (Phase::Leased, _) => (Tone::Pending, "not written, listed as running"),
            (_, true) => (Tone::Gone, "failed"),
            (Phase::Written, _) => (Tone::Settled, "written"),
            (Phase::Ended, _) if !can_move => (Tone::Settled, "finished, waits to be visible"),
            (Phase::Ended, _) => (Tone::Settled, "finished"),
            (Phase::Returned, _) => (Tone::Settled, "finished and returned"),
        };
        let tone = if fault(state, txn).is_some() { Tone::Wrong } else { tone };
        picture.row(CLIENTS[txn.client], Shape::Transaction { st: txn.st, ct: txn.ct }, tone, note);
    }
    let at = match state.visible {
        Timestamp::MAX => "∞".to_owned(),
        at => at.to_string(),
    };
    picture.snapshot(state.visible, Tone::Open, format!("a new transaction gets snapshot {at}"));
    picture.footnote(format!("Listed as running: {}.", list(&state.running)));
    picture
        .footnote("A bar runs from a transaction's snapshot to its commit. A full dot is written.");
    picture
}

pub(super) fn diagnose(state: &State) -> Option<String> {
    state.transactions.iter().find_map(|txn| fault(state, txn))
}

/// What has gone wrong with this transaction's commit, if anything.
fn fault(state: &State, txn: &Txn) -> Option<String> {
    let (name, ct, visible) = (CLIENTS[txn.client], txn.ct?, state.visible);
    let latest = &state.transactions[state.latest(txn.client)];
    if txn.phase < Phase::Written && visible == Timestamp::MAX {
        Some(format!(
            "Nothing was running, so the snapshot became ∞. It claims to hold {name}'s commit {ct}, \
             which is not written, and every commit still to come."
        ))
    } else if txn.phase < Phase::Written && ct < visible {
        Some(format!(
            "Snapshot {visible} claims to hold every commit below {visible}, but {name}'s commit \
             {ct} is not written: it was not listed when the generator looked. A reader would see \
             its snapshot change when that commit lands."
        ))
    } else if txn.phase == Phase::Returned && state.running.contains(&ct) {
        Some(format!(
            "Nobody will take {ct} off the list. Later commits will succeed, and never be visible."
        ))
    } else if latest != txn && !txn.failed && latest.st <= ct {
        Some(format!("{name} was told that commit {ct} succeeded, and now reads without it."))
    } else {
        None
    }
}
