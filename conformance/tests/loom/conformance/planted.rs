//! loom finds planted races, and cannot pass by stopping early.

use std::sync::Arc;

use cobbledb::{
    Isolation::Causal,
    internal::TimestampGenerator,
    store::{Effect::Incr, Map},
};

use crate::{
    explore::{Bound, Loom, RelaxedLoom, check, explore},
    racing::{
        Reached,
        judge::Verdict,
        leases,
        planted::{Algorithm1, AppliesLate, OneSlot},
        script::{apply, get, transact},
    },
    scenario::Scenario,
};

#[track_caller]
fn assert_wrong_read(verdict: Verdict<Reached>) {
    let failure = verdict.expect_err("the race should be found");
    println!("{failure}");
    assert!(failure.starts_with("lookup_equals_valuation"), "{failure}");
}

#[test]
fn algorithm_1_as_printed_is_caught() {
    let bound = Bound::preemptions(2);
    assert_wrong_read(explore(bound, || leases::race::<Loom, Algorithm1<Loom, false>>(3)));
    check(bound, || leases::race::<Loom, Algorithm1<Loom, true>>(3));
}

#[test]
fn a_commit_published_before_it_is_applied_is_caught() {
    let read = || transact(Causal, [get("x")]);
    let applying_late = |scenario: Scenario| {
        move || scenario.on::<Loom>(AppliesLate::<Loom>::new(Arc::new(Map::<Loom>::default())))
    };
    let racing = Scenario::new([vec![apply("x", Incr(1)), read()], vec![read()]]);
    assert_wrong_read(explore(Bound::preemptions(2), applying_late(racing)));
    let alone = Scenario::new([vec![apply("x", Incr(1)), read(), read()]]);
    check(Bound::NONE, applying_late(alone));
}

#[test]
fn a_too_weak_ordering_in_a_store_is_caught() {
    let mut weak = Scenario::new([vec![apply("x", Incr(1))], vec![transact(Causal, [get("x")])]]);
    weak.after.clear();
    let sound = weak.clone();
    assert_wrong_read(explore(Bound::NONE, move || {
        weak.on::<Loom>(OneSlot::<RelaxedLoom>::default())
    }));
    check(Bound::NONE, move || sound.on::<Loom>(OneSlot::<Loom>::default()));
}

/// `peek` takes no lock, so whoever reads at that snapshot does rest on its ordering.
#[test]
fn a_too_weak_ordering_in_the_generator_is_caught() {
    let race = || leases::race::<Loom, TimestampGenerator<RelaxedLoom>>(2);
    assert_wrong_read(explore(Bound::NONE, race));
}

#[test]
fn a_search_that_hits_its_cap_fails() {
    let mut bound = Bound::NONE;
    bound.cap = 5;
    let verdict = explore(bound, || leases::race::<Loom, TimestampGenerator<Loom>>(2));
    assert_eq!(verdict.unwrap_err(), "the search hit its cap of 5 executions");
}
