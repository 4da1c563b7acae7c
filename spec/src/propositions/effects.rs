//! The laws of ⊙ and merge. Each takes the operator to judge, so that a store can submit its own.

use crate::Effect;

/// `(a ⊙ b) ⊙ c = a ⊙ (b ⊙ c)`.
pub fn apply_is_associative(
    apply: impl Fn(Option<Effect>, Option<Effect>) -> Option<Effect>,
    effects: [Option<Effect>; 3],
) -> bool {
    associates(apply, effects)
}

/// `⊥ ⊙ a = a = a ⊙ ⊥`.
pub fn bottom_is_identity(
    apply: impl Fn(Option<Effect>, Option<Effect>) -> Option<Effect>,
    a: Option<Effect>,
) -> bool {
    apply(None, a.clone()) == a && apply(a.clone(), None) == a
}

/// `a ⊙ b = b` if `b` is an assignment.
pub fn assignment_masks(
    apply: impl Fn(Option<Effect>, Option<Effect>) -> Option<Effect>,
    a: Option<Effect>,
    b: Effect,
) -> bool {
    !b.is_assignment() || apply(a, Some(b.clone())) == Some(b)
}

/// `merge(a, b) = merge(b, a)`.
pub fn merge_is_commutative<T: PartialEq>(merge: impl Fn(&T, &T) -> T, a: &T, b: &T) -> bool {
    merge(a, b) == merge(b, a)
}

/// `merge(merge(a, b), c) = merge(a, merge(b, c))`.
pub fn merge_is_associative<T: Clone + PartialEq>(
    merge: impl Fn(&T, &T) -> T,
    sets: [T; 3],
) -> bool {
    associates(|a, b| merge(&a, &b), sets)
}

/// `merge(a, a) = a`, for a set from which overwritten versions are already gone.
pub fn merge_is_idempotent<T: PartialEq>(merge: impl Fn(&T, &T) -> T, a: &T) -> bool {
    merge(a, a) == *a
}

fn associates<T: Clone + PartialEq>(join: impl Fn(T, T) -> T, [a, b, c]: [T; 3]) -> bool {
    join(join(a.clone(), b.clone()), c.clone()) == join(a, join(b, c))
}
