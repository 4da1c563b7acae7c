//! The zipfian distribution.

/// `1 / (1 - SKEW)`. It is whole, so a draw needs no call of `pow`.
const ALPHA: i32 = 100;
const SKEW: f64 = 0.99;

/// Draws ranks, of which rank `r` has a weight of `1 / (r + 1)^0.99`. The method is YCSB's, from
/// Gray and others (SIGMOD 1994): exact for the two hottest ranks, and close for the others.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Zipfian {
    ranks: u64,
    /// The chance of rank 0, and of either rank 0 or rank 1.
    hottest: [f64; 2],
    eta: f64,
}

impl Zipfian {
    pub(crate) fn new(ranks: u64) -> Self {
        let weight = |ranks: u64| (1..=ranks).map(|rank| (rank as f64).powf(-SKEW)).sum::<f64>();
        let total = weight(ranks);
        let hottest = [1.0 / total, weight(2) / total];
        let eta = (1.0 - (2.0 / ranks as f64).powf(1.0 - SKEW)) / (1.0 - hottest[1]);
        Self { ranks, hottest, eta }
    }

    pub(crate) fn draw(&self, rng: &mut fastrand::Rng) -> u64 {
        let uniform = rng.f64();
        if uniform < self.hottest[1] {
            return u64::from(uniform >= self.hottest[0]);
        }
        let share = (self.eta * (uniform - 1.0) + 1.0).powi(ALPHA);
        ((self.ranks as f64 * share) as u64).min(self.ranks - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_follow_zipfs_law() {
        let (zipfian, mut rng) = (Zipfian::new(100_000), fastrand::Rng::with_seed(1));
        let draws: Vec<u64> = (0..200_000).map(|_| zipfian.draw(&mut rng)).collect();
        let weight = |ranks: u64| (1..=ranks).map(|rank| (rank as f64).powf(-0.99)).sum::<f64>();
        for top in [1, 2, 10, 1000, 50_000, 100_000] {
            let seen = draws.iter().filter(|rank| **rank < top).count() as f64 / 200_000.0;
            let due = weight(top) / weight(100_000);
            assert!((seen / due - 1.0).abs() < 0.06, "the top {top} got {seen}, not {due}");
        }
    }

    #[test]
    fn a_few_ranks_are_all_drawn_and_no_other() {
        let mut rng = fastrand::Rng::with_seed(1);
        for ranks in 1..5 {
            let zipfian = Zipfian::new(ranks);
            let seen: std::collections::BTreeSet<_> =
                (0..1000).map(|_| zipfian.draw(&mut rng)).collect();
            assert!(seen.into_iter().eq(0..ranks));
        }
    }
}
