//! The value of one key, and the laws of merge.

use std::collections::BTreeSet;

use cobbledb_spec::MergeRule::{CommitOrder, ObservedReset};
use cobbledb_spec::propositions::{
    merge_is_associative, merge_is_commutative, merge_is_idempotent,
};
use cobbledb_spec::{Effect, Timestamp, Value, Version, merge, valuation};
use proptest::collection::vec;
use proptest::prelude::*;

use super::build::{add, manual, seeded, sequences, set};
use super::effects::effect;

fn count(versions: &[Version]) -> Option<i64> {
    valuation(versions, Timestamp::MAX, ObservedReset)?.as_counter()
}

#[test]
fn concurrent_increments_both_count() {
    assert_eq!(count(&[set(1, 1, 100), add(2, 2, 1), add(2, 3, 3)]), Some(104));
}

#[test]
fn a_shared_ancestor_counts_once() {
    assert_eq!(count(&[set(1, 1, 0), add(2, 3, 1), add(4, 5, 10), add(2, 6, 100)]), Some(111));
}

#[test]
fn a_reset_keeps_an_increment_that_it_did_not_see() {
    assert_eq!(count(&[set(1, 1, 50), add(2, 2, 10), set(2, 3, 0)]), Some(10));
}

#[test]
fn an_increment_survives_a_concurrent_delete() {
    assert_eq!(
        count(&[set(1, 1, 50), Version::new(2, 2, Effect::DELETE), add(2, 3, 10)]),
        Some(10)
    );
}

#[test]
fn a_losing_assignment_still_overwrites_what_it_saw() {
    assert_eq!(count(&[add(1, 1, 7), set(2, 2, 1), set(1, 3, 2)]), Some(2));
}

#[test]
fn commit_order_drops_an_increment_that_a_reset_did_not_see() {
    let versions = [set(1, 1, 50), add(2, 2, 10), set(2, 3, 0), add(2, 4, 1)];
    assert_eq!(valuation(&versions, Timestamp::MAX, CommitOrder), Some(1.into()));
}

#[test]
fn the_examples_in_the_manual_have_the_values_given() {
    let version = |text: &str| {
        let (span, effect) = text.strip_prefix('[')?.split_once("] ")?;
        let (st, ct) = span.split_once(',')?;
        let effect = match effect.split_at(1) {
            ("=", count) => Effect::assign(count.parse::<i64>().ok()?),
            ("+", by) => Effect::Incr(by.parse().ok()?),
            _ => Effect::DELETE,
        };
        Some(Version::new(st.parse::<u64>().ok()?, ct.parse::<u64>().ok()?, effect))
    };
    let manual = manual();
    let rows = Vec::from_iter(manual.lines().filter(|line| line.starts_with("| `[")));
    assert_eq!(rows.len(), 5);
    for row in rows {
        let versions = Vec::from_iter(row.split('`').filter_map(version));
        let [observed, ordered] = [ObservedReset, CommitOrder]
            .map(|rule| valuation(&versions, Timestamp::MAX, rule).unwrap().as_counter().unwrap());
        assert!(row.contains(&format!("| {observed} | {ordered} |")), "{row}");
    }
}

#[test]
fn a_snapshot_sees_only_the_commits_strictly_below_it() {
    let at = |t| valuation(&[set(1, 5, 9)], Timestamp(t), ObservedReset);
    assert_eq!((at(5), at(6)), (None, Some(9.into())));
}

#[test]
fn the_contributors_are_the_winner_and_then_the_surviving_increments() {
    let versions = [add(2, 5, 4), set(2, 4, 3), set(2, 3, 2), add(2, 2, 1), add(1, 1, 9)];
    assert_eq!(
        ObservedReset.contributors(&versions, Timestamp::MAX),
        [set(2, 4, 3), add(2, 2, 1), add(2, 5, 4)]
    );
}

#[test]
fn merge_keeps_concurrent_versions_and_drops_overwritten_ones() {
    let (a, b) = ([add(1, 1, 7), add(2, 2, 1)], [add(1, 1, 7), set(2, 3, 0)]);
    assert_eq!(merge(&a.into(), &b.into()), [add(2, 2, 1), set(2, 3, 0)].into());
}

#[test]
fn merge_keeps_a_version_that_both_sides_have() {
    let (a, b) = ([add(1, 1, 7), add(2, 2, 1)], [add(1, 1, 7)]);
    assert_eq!(merge(&a.clone().into(), &b.into()), a.into());
}

/// Every history of one key with this many versions. Each version leaves its own digit in a sum.
fn histories(versions: u64) -> Vec<Vec<Version>> {
    sequences(versions, |ct| {
        let digit = 10_i64.pow(ct as u32);
        let effects =
            |st| [set(st, ct, 2 * digit), add(st, ct, digit), Version::new(st, ct, Effect::DELETE)];
        (1..=ct).flat_map(effects).collect()
    })
}

/// The valuation without a graph: newest first, until the assignments met have seen all the rest.
fn walk(ascending: &[Version], t: Timestamp) -> Option<Value> {
    let (mut horizon, mut base, mut increments) = (Timestamp::MIN, None, Vec::new());
    for version in ascending.iter().rev().filter(|version| version.ct < t) {
        match &version.effect {
            _ if version.ct < horizon => break,
            Effect::Incr(_) => increments.push(&version.effect),
            Effect::Assign(value) => {
                base.get_or_insert(value.clone());
                horizon = horizon.max(version.st);
            }
        }
    }
    increments.iter().fold(base.flatten(), |value, increment| increment.applied_to(value))
}

fn assert_valued_rightly(ascending: &[Version], t: Timestamp) {
    let visible = || ascending.iter().filter(|version| version.ct < t);
    let in_order = visible().fold(None, |value, version| version.effect.applied_to(value));
    assert_eq!(valuation(ascending, t, CommitOrder), in_order, "{ascending:?}");
    assert_eq!(valuation(ascending, t, ObservedReset), walk(ascending, t), "{ascending:?}");
    if ascending.windows(2).all(|pair| pair[0].ct < pair[1].st) {
        assert_eq!(walk(ascending, t), in_order, "without concurrency the rules agree");
    }
}

#[test]
fn the_valuation_equals_a_walk_exhaustively_up_to_six_versions() {
    // A lower snapshot sees a shorter history, and those are here too.
    for length in 0..=6 {
        histories(length).iter().for_each(|history| assert_valued_rightly(history, Timestamp::MAX));
    }
}

/// The versions whose bits are set in `mask`, less those that are overwritten.
fn reduced(history: &[Version], mask: usize) -> BTreeSet<Version> {
    let chosen = history.iter().enumerate().filter(|(bit, _)| mask >> bit & 1 == 1);
    merge(&chosen.map(|(_, version)| version.clone()).collect(), &BTreeSet::new())
}

fn assert_merge_laws([a, b, c]: [&BTreeSet<Version>; 3]) {
    assert!(merge_is_commutative(merge, a, b));
    assert!(merge_is_idempotent(merge, a));
    assert!(merge_is_associative(merge, [a.clone(), b.clone(), c.clone()]));
    assert_eq!(count(&Vec::from_iter(merge(a, b))), count(&Vec::from_iter(a | b)));
}

#[test]
fn the_laws_of_merge_hold_exhaustively_on_three_versions() {
    for history in histories(3) {
        let sets: BTreeSet<_> = (0..8).map(|mask| reduced(&history, mask)).collect();
        for three in sequences(3, |_| sets.iter().collect()) {
            assert_merge_laws([three[0], three[1], three[2]]);
        }
    }
}

fn history() -> impl Strategy<Value = Vec<Version>> {
    vec((0..8_u64, effect()), 0..16).prop_map(|versions| {
        let version =
            |((lag, effect), ct): (_, u64)| Version::new(ct.saturating_sub(lag), ct, effect);
        versions.into_iter().zip((0..).step_by(2)).map(version).collect()
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_valuation_equals_a_walk_on_any_history(history in history(), t in 0..34_u64) {
        assert_valued_rightly(&history, Timestamp(t));
    }

    #[test]
    fn the_order_of_the_versions_does_not_matter(
        (history, shuffled) in history().prop_flat_map(|h| (Just(h.clone()), Just(h).prop_shuffle())),
    ) {
        for rule in [ObservedReset, CommitOrder] {
            let value = |versions| valuation(versions, Timestamp::MAX, rule);
            assert_eq!(value(&shuffled), value(&history));
        }
    }

    #[test]
    fn the_laws_of_merge_hold_on_any_history(history in history(), masks: [usize; 3]) {
        assert_merge_laws(masks.map(|mask| reduced(&history, mask)).each_ref());
    }
}
