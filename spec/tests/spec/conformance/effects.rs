//! The table of ⊙, and its laws.

use cobbledb_spec::propositions::{apply_is_associative, assignment_masks, bottom_is_identity};
use cobbledb_spec::{Effect, Value, apply};
use proptest::option;
use proptest::prelude::*;

use super::build::{seeded, sequences};

#[test]
fn apply_follows_its_table() {
    let table = [
        (Effect::Incr(1), Effect::assign("b"), Effect::assign("b")),
        (Effect::assign("a"), Effect::DELETE, Effect::DELETE),
        (Effect::Incr(2), Effect::Incr(3), Effect::Incr(5)),
        (Effect::assign(2), Effect::Incr(3), Effect::assign(5)),
        (Effect::DELETE, Effect::Incr(3), Effect::assign(3)),
        (Effect::DELETE, Effect::Incr(0), Effect::assign(0)),
        (Effect::assign("a"), Effect::Incr(3), Effect::assign("a")),
    ];
    for (a, b, both) in table {
        assert_eq!(apply(Some(a), Some(b)), Some(both));
    }
}

#[test]
fn sums_wrap() {
    let one = || Some(Effect::Incr(1));
    assert_eq!(apply(Some(Effect::Incr(i64::MAX)), one()), Some(Effect::Incr(i64::MIN)));
    assert_eq!(apply(Some(Effect::assign(i64::MAX)), one()), Some(Effect::assign(i64::MIN)));
}

fn assert_laws(a: &Option<Effect>, b: &Option<Effect>, c: &Option<Effect>, old: Option<Value>) {
    assert!(apply_is_associative(apply, [a.clone(), b.clone(), c.clone()]));
    assert!(bottom_is_identity(apply, a.clone()));
    assert!(b.clone().is_none_or(|b| assignment_masks(apply, a.clone(), b)));

    // ⊙ is the composition of effects as functions.
    let run = |value, effect: &Option<Effect>| effect.iter().fold(value, |v, e| e.applied_to(v));
    assert_eq!(run(old.clone(), &apply(a.clone(), b.clone())), run(run(old, a), b));
}

#[test]
fn the_laws_hold_exhaustively_on_edge_cases() {
    let numbers = [0, 1, -1, i64::MAX, i64::MIN];
    let values =
        [&numbers.map(|n| Some(n.into()))[..], &[None, Some("".into()), Some("a".into())]].concat();
    let effects = values.iter().cloned().map(Effect::Assign).chain(numbers.map(Effect::Incr));
    let effects: Vec<_> = effects.map(Some).chain([None]).collect();
    for three in sequences(3, |_| effects.clone()) {
        values.iter().for_each(|old| assert_laws(&three[0], &three[1], &three[2], old.clone()));
    }
}

fn value() -> impl Strategy<Value = Option<Value>> {
    option::of(prop_oneof![
        any::<i64>().prop_map(Value::from),
        any::<[u8; 2]>().prop_map(|b| (&b).into())
    ])
}

pub(crate) fn effect() -> impl Strategy<Value = Effect> {
    prop_oneof![value().prop_map(Effect::Assign), any::<i64>().prop_map(Effect::Incr)]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_laws_hold_on_any_effects(
        a in option::of(effect()),
        b in option::of(effect()),
        c in option::of(effect()),
        old in value(),
    ) {
        assert_laws(&a, &b, &c, old);
    }
}
