//! Which of a series of unsynced changes survive.

use fastrand::Rng;

/// Tossing a coin for each change would almost never leave all of them, or all but one, and those are
/// the states that pass for complete.
pub(super) struct Survival {
    pattern: Pattern,
    index: usize,
}

enum Pattern {
    Before(usize),
    From(usize),
    AllBut(usize),
    Each,
}

impl Survival {
    /// For about `count` changes, of which there is at least one.
    pub(super) fn choose(count: usize, rng: &mut Rng) -> Self {
        let pattern = match rng.u8(..8) {
            0 | 1 => Pattern::Before(0),
            2 => Pattern::From(0),
            3 => Pattern::Before(rng.usize(..=count)),
            4 => Pattern::From(rng.usize(..=count)),
            5 | 6 => Pattern::AllBut(rng.usize(..count)),
            _ => Pattern::Each,
        };
        Self { pattern, index: 0 }
    }

    pub(super) fn next(&mut self, rng: &mut Rng) -> bool {
        let index = self.index;
        self.index += 1;
        match self.pattern {
            Pattern::Before(end) => index < end,
            Pattern::From(start) => index >= start,
            Pattern::AllBut(lost) => index != lost,
            Pattern::Each => rng.bool(),
        }
    }
}
