//! How the models read and fold one key's versions.
//!
//! These follow the engine's algorithms and never ask the spec's valuation, which judges them.

use cobbledb_spec::{Effect, Timestamp, Value, Version, apply};

/// The keys, which the models name by index.
pub(crate) const KEYS: [&str; 2] = ["x", "y"];
pub(crate) const X: usize = 0;
pub(crate) const Y: usize = 1;

/// The first timestamp of a new database.
pub(crate) const FIRST: Timestamp = Timestamp(1);

/// What is left of a key's versions at a snapshot.
#[derive(Default)]
struct Survivors {
    /// The newest assignment, with its `st` raised to the horizon.
    winner: Option<Version>,
    /// Newest first.
    increments: Vec<Version>,
}

/// Walks down from the newest visible version until it passes the horizon: the highest snapshot of
/// an assignment met, below which everything was seen and overwritten.
fn walk<'a>(newest_first: impl Iterator<Item = &'a Version>, t: Timestamp) -> Survivors {
    let mut left = Survivors::default();
    for version in newest_first.filter(|version| version.ct < t) {
        match (&mut left.winner, &version.effect) {
            (Some(winner), _) if version.ct < winner.st => break,
            (_, Effect::Incr(_)) => left.increments.push(version.clone()),
            (Some(winner), Effect::Assign(_)) => winner.st = winner.st.max(version.st),
            (None, Effect::Assign(_)) => left.winner = Some(version.clone()),
        }
    }
    left
}

/// The value that a snapshot at `t` reads.
pub(crate) fn lookup<'a>(
    newest_first: impl Iterator<Item = &'a Version>,
    t: Timestamp,
) -> Option<Value> {
    let Survivors { winner, increments } = walk(newest_first, t);
    winner.iter().chain(&increments).fold(None, |value, version| version.effect.applied_to(value))
}

/// The snapshots that must still be answered: one that is pinned, and all from the newest up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Kept {
    /// Below `newest`.
    pub(crate) pinned: Option<Timestamp>,
    pub(crate) newest: Timestamp,
}

impl Kept {
    pub(crate) fn oldest(self) -> Timestamp {
        self.pinned.unwrap_or(self.newest)
    }

    /// The pinned snapshot and the newest.
    pub(crate) fn snapshots(self) -> impl Iterator<Item = Timestamp> {
        self.pinned.into_iter().chain([self.newest])
    }

    fn separates(self, older: &Version, newer: &Version) -> bool {
        self.newest <= newer.ct || self.pinned.is_some_and(|st| older.ct < st && st <= newer.ct)
    }
}

/// The snapshots of the assignments among `versions`.
pub(crate) fn horizons<'a>(versions: impl Iterator<Item = &'a Version>) -> Vec<Timestamp> {
    versions.filter(|version| version.effect.is_assignment()).map(|version| version.st).collect()
}

/// The fewer versions that no kept snapshot can tell from `versions`. Both are oldest first.
///
/// The kept snapshots cut the versions into stripes, and each stripe keeps its winning assignment
/// and the sum of its surviving increments. No sum may span one of the `horizons` of the newer
/// ministores, because that assignment overwrites one part of the sum and spares the other.
pub(crate) fn fold(versions: &[Version], kept: Kept, mut horizons: Vec<Timestamp>) -> Vec<Version> {
    let mut folded = Vec::new();
    for stripe in versions.chunk_by(|older, newer| !kept.separates(older, newer)).rev() {
        let Survivors { mut winner, increments } = walk(stripe.iter().rev(), Timestamp::MAX);
        let mut sums: Vec<Version> = Vec::new();
        for increment in increments {
            let ct = increment.ct;
            let is_settled = ct < kept.oldest() && horizons.iter().all(|&horizon| ct < horizon);
            let is_cut_off = |sum: &Version| horizons.iter().any(|&h| ct < h && h <= sum.ct);
            match (&mut winner, sums.last_mut()) {
                (Some(winner), _) if is_settled => winner.effect = then(winner, &increment),
                (_, Some(sum)) if !is_cut_off(sum) => sum.effect = then(sum, &increment),
                _ => sums.push(increment),
            }
        }
        horizons.extend(winner.as_ref().map(|winner| winner.st));
        folded.extend(winner.into_iter().chain(sums));
    }
    folded.sort();
    folded
}

/// The paper's `a ⊙ b`.
pub(crate) fn then(a: &Version, b: &Version) -> Effect {
    apply(Some(a.effect.clone()), Some(b.effect.clone())).expect("neither effect is ⊥")
}

/// An update as a program would write it, such as `x += 1`.
pub(crate) fn statement(key: usize, effect: &Effect) -> String {
    let key = KEYS[key];
    match effect {
        Effect::Incr(amount) => format!("{key} += {amount}"),
        Effect::Assign(None) => format!("delete {key}"),
        Effect::Assign(value) => format!("{key} = {}", describe(value.as_ref())),
    }
}

/// A value in words. The models use counters only.
pub(crate) fn describe(value: Option<&Value>) -> String {
    value.and_then(Value::as_counter).map_or("nothing".to_owned(), |count| count.to_string())
}
