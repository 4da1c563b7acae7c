//! What the tests of every model share.

pub(crate) mod stores;

use std::collections::BTreeSet;

use cobbledb_spec::Proposition;

use crate::Model;
use crate::protocol::{Checked, Protocol, is_invariant};
use crate::report::Verdict;

/// Checks a model of the engine. The pinned size shows that it has not silently shrunk.
#[track_caller]
pub(crate) fn assert_holds(name: &str, states: usize, depth: usize) {
    let report = Model::named(name).expect("a known name").check();
    assert!(report.passed(), "{report}");
    assert_eq!((report.states, report.depth), (states, depth), "the size of {name}");

    let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/models.md");
    let row = format!("| `{name}` | {},{:03} | {depth} |", states / 1000, states % 1000);
    assert!(std::fs::read_to_string(page).unwrap().contains(&row), "docs/models.md lacks {row}");
}

/// Checks a variant with a fault. `expected` has its steps and then its diagnosis, one a line.
#[track_caller]
pub(crate) fn assert_counterexample(name: &str, expected: &[&str]) {
    let report = Model::named(name).expect("a known name").check();
    let [(_, Verdict::Broken(found))] = &report.verdicts[..] else { panic!("{report}") };
    assert!(report.passed());
    assert_eq!(Vec::from_iter(found.steps.iter().chain(&found.diagnosis)), expected, "{report}");
}

/// A bug planted in a model: given the state before an action, it spoils the state after.
pub(crate) type Bug<P> =
    fn(&<P as Protocol>::State, &<P as Protocol>::Action, &mut <P as Protocol>::State);

/// Shows that no invariant is vacuous: each is listed with a bug, and that bug breaks it.
#[track_caller]
pub(crate) fn assert_bugs_are_caught<P: Protocol>(protocol: P, bugs: &[(&[Proposition], Bug<P>)]) {
    let checked = Checked::new(protocol, None);
    let invariants: Vec<_> = P::properties().into_iter().filter(is_invariant).collect();
    let mut unbroken: BTreeSet<_> = invariants.iter().map(|invariant| invariant.name).collect();
    for &(propositions, bug) in bugs {
        for name in propositions.iter().map(|proposition| proposition.name()) {
            let holds = invariants.iter().find(|p| p.name == name).expect("an invariant").condition;
            let mut steps = (0..20_000).flat_map(|seed| walk(protocol, seed, bug));
            assert!(steps.any(|(_, state)| !holds(&checked, &state)), "{name} missed its bug");
            unbroken.remove(name);
        }
    }
    assert!(unbroken.is_empty(), "no bug is planted for {unbroken:?}");
}

/// A random path from the initial state to a final one: each action, and the state after it.
pub(crate) fn path<P: Protocol>(
    protocol: P,
    seed: u64,
) -> impl Iterator<Item = (P::Action, P::State)> {
    walk(protocol, seed, |_, _, _| {})
}

fn walk<P: Protocol>(
    protocol: P,
    seed: u64,
    bug: Bug<P>,
) -> impl Iterator<Item = (P::Action, P::State)> {
    /// No model is this deep, but a bug can make a cycle.
    const LONGEST: usize = 100;
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut state = P::State::default();
    let step = move || {
        let action = rng.choice(protocol.actions(&state))?;
        let before = state.clone();
        protocol.perform(&mut state, &action);
        bug(&before, &action, &mut state);
        Some((action, state.clone()))
    };
    std::iter::from_fn(step).take(LONGEST)
}
