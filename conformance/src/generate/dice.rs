//! The generator's source of choices: a seed, or a fuzzer's bytes.

use std::ops::RangeInclusive;

use fastrand::Rng;

pub(super) struct Dice<'a> {
    /// Bytes that make the choices while they last, so that changing one changes one choice.
    tape: Option<&'a [u8]>,
    /// Makes the choices otherwise, and all filler.
    pub(super) rng: Rng,
}

impl<'a> Dice<'a> {
    pub(super) fn new(seed: u64, tape: Option<&'a [u8]>) -> Self {
        Self { tape, rng: Rng::with_seed(seed) }
    }

    /// Whether there was a tape, and it has run out.
    pub(super) fn is_spent(&self) -> bool {
        self.tape.is_some_and(<[u8]>::is_empty)
    }

    /// A number from 0 to `count - 1`.
    pub(super) fn below(&mut self, count: usize) -> usize {
        let width = (usize::BITS - (count - 1).leading_zeros()).div_ceil(8) as usize;
        match self.tape.as_mut().and_then(|tape| tape.split_off(..width.min(tape.len()))) {
            Some(bytes @ [_, ..]) => bytes.iter().fold(0, |n, &b| n << 8 | usize::from(b)) % count,
            _ => self.rng.u64(..count as u64) as usize,
        }
    }

    pub(super) fn within(&mut self, range: RangeInclusive<usize>) -> usize {
        range.start() + self.below(range.end().saturating_sub(*range.start()) + 1)
    }

    /// A number of at least 1, with every order of magnitude as likely.
    pub(super) fn scale(&mut self, range: RangeInclusive<usize>) -> usize {
        let (low, high) = (*range.start().max(&1), *range.end().max(range.start()).max(&1));
        let bits = self.within(low.ilog2() as usize..=high.ilog2() as usize);
        self.within(low.max(1 << bits)..=high.min((2 << bits) - 1))
    }

    /// A size at or next to a power of two, or short of one by as much as a record's header may take.
    pub(super) fn near_power_of_two(&mut self, exponents: RangeInclusive<usize>) -> usize {
        let power = 1_usize << self.within(exponents);
        let short_by = if self.chance(70) { self.below(3) } else { self.below(48) };
        (power + 1).saturating_sub(short_by)
    }

    pub(super) fn chance(&mut self, percent: usize) -> bool {
        percent >= 100 || (percent > 0 && self.below(100) < percent)
    }

    pub(super) fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())].clone()
    }

    /// One of `options`, by weight, or the first if none has any.
    pub(super) fn weighted<T: Copy>(&mut self, options: &[(T, usize)]) -> T {
        let total = options.iter().map(|(_, weight)| weight).sum::<usize>();
        at_weight(options, self.below(total.max(1)))
    }

    /// The same options, with some left out and the weights of the others shaken.
    pub(super) fn swarm<T: Copy>(&mut self, options: &[(T, usize)]) -> Vec<(T, usize)> {
        options
            .iter()
            .map(|&(option, weight)| (option, weight * self.pick(&[1, 0, 1, 3])))
            .collect()
    }

    pub(super) fn shuffle<T>(&mut self, items: &mut [T]) {
        (1..items.len()).for_each(|last| items.swap(last, self.below(last + 1)));
    }
}

/// The option that covers `point` when the weights are laid end to end.
pub(super) fn at_weight<T: Copy>(options: &[(T, usize)], mut point: usize) -> T {
    for &(option, weight) in options {
        match point.checked_sub(weight) {
            Some(rest) => point = rest,
            None => return option,
        }
    }
    options[0].0
}
