//! The spec's propositions, mirrored as assertions where the engine must uphold them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cobbledb_spec::Proposition;

/// A `debug_assert!` that carries the name of a proposition, and notes that it was reached.
macro_rules! mirror {
    ($name:ident, $holds:expr) => {
        debug_assert!(
            $crate::mirror::reach(const { $crate::mirror::index(stringify!($name)) }) && $holds,
            concat!("proposition ", stringify!($name), " is broken")
        )
    };
}
pub(crate) use mirror;

/// The most versions that a mirror hands to the spec, which is slow by design.
pub(crate) const MAX_VERSIONS: usize = 6;

static REACHED: [AtomicBool; Proposition::ALL.len()] =
    [const { AtomicBool::new(false) }; Proposition::ALL.len()];

/// The place of `name` among the propositions. A name that the spec lacks fails to compile.
pub(crate) const fn index(name: &str) -> usize {
    let mut index = 0;
    while !Proposition::ALL[index].name().eq_ignore_ascii_case(name) {
        index += 1;
    }
    index
}

pub(crate) fn reach(index: usize) -> bool {
    if !REACHED[index].load(Relaxed) {
        REACHED[index].store(true, Relaxed);
    }
    true
}

/// Whether this process has evaluated a mirror of `proposition`. Never in a release build.
pub fn mirror_was_reached(proposition: Proposition) -> bool {
    REACHED[index(proposition.name())].load(Relaxed)
}
