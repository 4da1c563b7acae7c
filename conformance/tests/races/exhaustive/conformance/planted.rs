//! loom finds planted races, and cannot pass by stopping early.

use std::sync::Arc;

use cobbledb::{
    Isolation::Causal,
    internal::{Runtime, TimestampGenerator},
    store::Effect::Incr,
};

use crate::{
    common::{
        Reached, Verdict, generator,
        planted::{Algorithm1, AppliesLate, OneSlot},
        script::{Script, apply, get, transact},
    },
    exhaustive::search::{Bound, Loom, RelaxedLoom, assert_wrong_read, check, explore},
    exhaustive::{
        scenario::{PATH, Scenario, disk},
        stores::Kind,
    },
};

#[test]
fn algorithm_1_as_printed_is_caught() {
    let bound = Bound::preemptions(2);
    assert_wrong_read(explore(bound, || generator::race::<Loom, Algorithm1<Loom, false>>(3)));
    check(bound, || generator::race::<Loom, Algorithm1<Loom, true>>(3));
}

#[test]
fn a_commit_published_before_it_is_applied_is_caught_on_each_store_and_at_either_pace() {
    let read = || transact(Causal, [get("x")]);
    // loom cannot see the locks of these two.
    let is_seen = |kind: &Kind| !matches!(kind, Kind::PersistentMap | Kind::PersistentJournal);
    for (kind, is_paced) in
        Kind::ALL.into_iter().filter(is_seen).flat_map(|kind| [(kind, false), (kind, true)])
    {
        let applying_late = |clients: Vec<Script>| {
            let scenario = Scenario { is_paced, ..Scenario::new(clients) };
            move || {
                let disk = disk::<Loom>();
                let store = kind.create::<Loom>(&disk.location(PATH)).unwrap();
                scenario.on_store::<Loom>(Arc::new(AppliesLate::<Loom>::new(store)), kind, &disk)
            }
        };
        let racing = vec![vec![apply("x", Incr(1)), read()], vec![read()]];
        check(Bound::NONE, applying_late(vec![racing.concat()]));
        assert_wrong_read(explore(Bound::preemptions(2), applying_late(racing)));
    }
}

#[test]
fn a_too_weak_ordering_in_a_store_is_caught() {
    fn race<R: Runtime>() -> Verdict<Reached> {
        let clients = [vec![apply("x", Incr(1))], vec![transact(Causal, [get("x")])]];
        let scenario = Scenario { after: Script::new(), ..Scenario::new(clients) };
        scenario.on_store::<Loom>(Arc::new(OneSlot::<R>::default()), Kind::Map, &disk::<Loom>())
    }
    assert_wrong_read(explore(Bound::NONE, race::<RelaxedLoom>));
    check(Bound::NONE, race::<Loom>);
}

/// `peek` takes no lock, so whoever reads at that snapshot does rest on its ordering.
#[test]
fn a_too_weak_ordering_in_the_generator_is_caught() {
    let race = || generator::race::<Loom, TimestampGenerator<RelaxedLoom>>(2);
    assert_wrong_read(explore(Bound::NONE, race));
}

#[test]
fn a_search_that_hits_its_cap_fails() {
    let mut bound = Bound::NONE;
    bound.cap = 5;
    let verdict = explore(bound, || generator::race::<Loom, TimestampGenerator<Loom>>(2));
    assert_eq!(verdict.unwrap_err(), "the search hit its cap of 5 executions");
}
