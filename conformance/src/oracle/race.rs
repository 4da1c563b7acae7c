//! The judge of clients that raced on one of CobbleDB's own stores, which gave their timestamps.

use std::fmt;

pub use cobbledb_spec::machine::race::{End, Entry};
use cobbledb_spec::machine::{Crash, Event, Refusals, Request, Terms, race};
use cobbledb_spec::{Key, Proposition, Timestamp, Value};

use super::Judge;
use crate::protocol::Cause;

/// What a race broke.
#[derive(Clone, Debug)]
pub struct Violation {
    /// The proposition that is false.
    pub proposition: Option<Proposition>,
    story: String,
}

/// Judges the timestamps, reads, commits and refusals of a race.
///
/// # Panics
///
/// If the fast judge and the spec disagree.
pub fn judge(entries: &[Entry]) -> Result<(), Violation> {
    judge_with(entries, Timestamp::MIN, Vec::new()).map(drop)
}

/// Judges a race, and the `contents` that the store opened with after a power loss, which must hold
/// the acknowledged commits below `owed`. Gives the first snapshot from `owed` up with these contents.
pub fn judge_recovery(
    entries: &[Entry],
    owed: Timestamp,
    contents: &[(Key, Value)],
) -> Result<Timestamp, Violation> {
    let ending =
        vec![Event::Crash(Crash::PowerLoss), Request::Open(Some(contents.to_vec())).into()];
    let judge = judge_with(entries, owed, ending)?;
    let last = judge.state().commit_order().last().and_then(|&txn| entries[txn as usize].txn.ct());
    Ok(last.map_or(owed, |ct| owed.max(ct.next())))
}

fn judge_with(
    entries: &[Entry],
    synced: Timestamp,
    ending: Vec<Event>,
) -> Result<Judge, Violation> {
    let violation = |proposition, what: String| {
        let listed =
            entries.iter().enumerate().take(50).map(|(n, entry)| format!("\n  T{n}: {entry:?}"));
        Violation { proposition, story: what + &String::from_iter(listed) }
    };
    if let Some((entry, broken)) = race::misplaced(entries) {
        return Err(violation(Some(broken), format!("no order of the steps explains {entry:?}")));
    }
    let terms = Terms { refusals: Refusals::OnEveryConflict, ..Terms::default() };
    let mut judge = Judge::new(terms);
    for event in race::events(entries, synced).into_iter().chain(ending) {
        if let Err(found) = judge.observe(event) {
            let broken = judge.confirm().unwrap_or_else(|error| panic!("{error}"));
            let (last, cause) = (judge.record().last(), Cause::Violation(found, broken));
            return Err(violation(broken, format!("{cause}, at {last:?}")));
        }
    }
    judge.audit(&[terms.held]).unwrap_or_else(|error| panic!("{error}"));
    Ok(judge)
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.proposition.iter().try_for_each(|broken| write!(f, "{broken}: "))?;
        f.write_str(&self.story)
    }
}
