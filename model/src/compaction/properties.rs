//! What must be true of the levels.

use cobbledb_spec::{
    Effect, Isolation, MergeRule, Op, Outcome, Proposition, Trace, Transaction, Version,
    propositions,
};
use stateright::Property;

use super::levels::{Level, Levels, Ministore, newest_first};
use super::{Compaction, State};
use crate::protocol::{Checked, Protocol, always};
use crate::versions::{KEYS, X};

pub(super) fn all() -> Vec<Property<Checked<Compaction>>> {
    let always = always::<Compaction>;
    vec![
        always(Proposition::LookupEqualsValuation, |m, s| m.protocol.diagnose(s).is_none()),
        always(Proposition::NoWriteConflict, |_, s| conflicts_are_remembered(s)),
        always(Proposition::VersionsGetOlderGoingDown, |_, s| {
            (0..KEYS.len()).all(|key| {
                let top_down = newest_first(&s.levels.0, key).map(|version| version.ct);
                propositions::versions_get_older_going_down(top_down)
            })
        }),
        always(Proposition::KeyRangesAreDisjoint, |_, s| {
            [Level::L1, Level::L2].into_iter().all(|level| {
                let ranges: Vec<_> = s.levels.at(level).map(Ministore::keys).collect();
                propositions::key_ranges_are_disjoint(&ranges)
            })
        }),
        always(Proposition::FoldingKeepsValuation, |_, s| {
            s.edits.iter().flatten().all(|edit| {
                let mut switched = s.levels.clone();
                switched.replace(&edit.removed, &edit.added);
                (0..KEYS.len()).all(|key| {
                    let (before, after) = (versions(&s.levels, key), versions(&switched, key));
                    let kept = s.clients.kept().snapshots();
                    before == after || propositions::folding_keeps_valuation(&before, &after, kept)
                })
            })
        }),
        Property::sometimes("a flush and a compaction overlap", |_, s: &State| {
            s.edits.iter().all(Option::is_some)
        }),
        Property::sometimes("a lookup crosses three levels of checkpoints", |_, s: &State| {
            s.levels.0.iter().map(|m| m.level).eq([Level::L0, Level::L1, Level::L2])
        }),
        Property::sometimes("three increments become one", |_, s: &State| {
            newest_first(&s.levels.0, X).any(|version| version.effect == Effect::Incr(1 + 2 + 4))
        }),
        Property::sometimes("a deleted key leaves nothing behind", |_, s: &State| {
            s.clients.committed.len() > 1 && s.levels.0.is_empty()
        }),
        Property::sometimes("a level has two checkpoints side by side", |_, s: &State| {
            s.levels.at(Level::L2).count() == 2
        }),
    ]
}

fn versions(levels: &Levels, key: usize) -> Vec<Version> {
    newest_first(&levels.0, key).cloned().collect()
}

/// The engine validates a commit by asking the store for versions since its snapshot. So wherever
/// the store has none, the slow transaction must be free to update that key at `snapshot`.
fn conflicts_are_remembered(state: &State) -> bool {
    let kept = state.clients.kept();
    let Some(st) = kept.pinned else { return true };
    let commit = |isolation, key: usize, Version { st, ct, effect }| {
        let ops = vec![Op::Update(KEYS[key].into(), effect)];
        Transaction::new(ct.0, isolation, st, ops, Outcome::Committed(Some(ct)))
    };
    let passes = |&key: &usize| newest_first(&state.levels.0, key).all(|version| version.ct < st);
    (0..KEYS.len()).filter(passes).all(|key| {
        let earlier = state.clients.versions(key).into_iter();
        let slow = commit(Isolation::Snapshot, key, Version::new(st, kept.newest, Effect::DELETE));
        let all = earlier.map(|version| commit(Isolation::Causal, key, version)).chain([slow]);
        propositions::no_write_conflict(&Trace::new(all.collect(), MergeRule::ObservedReset))
    })
}
