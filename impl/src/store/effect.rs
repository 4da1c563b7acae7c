//! The engine's own ⊙. The spec has another, so that neither can hide a mistake in the other.

use cobbledb_spec::{Effect, Value, Version, propositions};

use super::ValueRef;
use crate::{
    format::{coding::EffectRef, versions::VersionRef},
    mirror::mirror,
};

/// `earlier ⊙ later`.
pub(crate) fn apply(earlier: Option<Effect>, later: Effect) -> Effect {
    let (a, b) = (|| earlier.as_ref().map(sample), || Some(sample(&later)));
    mirror!(bottom_is_identity, propositions::bottom_is_identity(operator, b()));
    mirror!(assignment_masks, propositions::assignment_masks(operator, a(), sample(&later)));
    mirror!(apply_is_associative, propositions::apply_is_associative(operator, [a(), b(), b()]));
    then(earlier, later)
}

fn then(earlier: Option<Effect>, later: Effect) -> Effect {
    match (earlier, later) {
        (Some(mut earlier), Effect::Incr(amount)) => {
            add(&mut earlier, amount);
            earlier
        }
        (_, later) => later,
    }
}

/// Makes `effect` into `effect ⊙ incr(amount)`.
pub(crate) fn add(effect: &mut Effect, amount: i64) {
    match effect {
        Effect::Incr(sum) => *sum = sum.wrapping_add(amount),
        Effect::Assign(value) => add_to_value(value, amount),
    }
}

pub(crate) fn add_to_value(value: &mut Option<Value>, amount: i64) {
    if let Value::Counter(count) = value.get_or_insert(Value::Counter(0)) {
        *count = count.wrapping_add(amount);
    }
}

/// [`then`] in the form that the spec's laws judge.
fn operator(earlier: Option<Effect>, later: Option<Effect>) -> Option<Effect> {
    match later {
        Some(later) => Some(then(earlier, later)),
        None => earlier,
    }
}

/// Mirrors copy effects freely, so they get only this much of any bytes.
const SAMPLE_BYTES: usize = 16;

fn sample(effect: &Effect) -> Effect {
    sample_ref(effect.into())
}

fn sample_ref(effect: EffectRef<'_>) -> Effect {
    match effect {
        EffectRef::Bytes(bytes) => Effect::assign(&bytes[..bytes.len().min(SAMPLE_BYTES)]),
        effect => effect.to_effect(),
    }
}

/// No valuation depends on what an increment saw, so no store need remember that.
pub(crate) fn sample_version(VersionRef { st, ct, effect }: VersionRef<'_>) -> Version {
    let st = if let EffectRef::Incr(_) = effect { ct } else { st };
    Version { st, ct, effect: sample_ref(effect) }
}

pub(crate) fn sample_value(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Bytes(bytes) => bytes[..bytes.len().min(SAMPLE_BYTES)].into(),
        ValueRef::Counter(count) => Value::Counter(count),
    }
}
