//! The engine's own ⊙. The spec has another, so that neither can hide a mistake in the other.

use cobbledb_spec::{Effect, Value, propositions};

use crate::mirror::mirror;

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

/// The effect with its bytes cut short, since mirrors copy effects freely.
pub(crate) fn sample(effect: &Effect) -> Effect {
    match effect {
        Effect::Assign(value) => Effect::Assign(value.as_ref().map(sample_value)),
        Effect::Incr(amount) => Effect::Incr(*amount),
    }
}

pub(crate) fn sample_value(value: &Value) -> Value {
    match value {
        Value::Bytes(bytes) => bytes[..bytes.len().min(16)].into(),
        Value::Counter(count) => Value::Counter(*count),
    }
}
