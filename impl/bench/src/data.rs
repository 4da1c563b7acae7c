//! Keys and values.

/// Sixteen decimal digits.
pub(crate) type Key = [u8; 16];

/// Each preloaded key begins a run of this many numbers. The last of them is never written, and
/// inserts take the others.
const RUN: u64 = 1000;

/// Gives each record its key. Records are numbered by popularity, and inserted ones come after the
/// preloaded ones. Their keys are scattered over the whole range, so hot keys share no block, and
/// unlike with a hash no two records collide.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Keys {
    count: u64,
    /// Near the golden section of `count`, and coprime to it.
    stride: u64,
}

impl Keys {
    pub(crate) fn new(count: u64) -> Self {
        let mut stride = (count as f64 * 0.618_033_988_749_895) as u64;
        while greatest_common_divisor(stride, count) != 1 {
            stride += 1;
        }
        Self { count, stride }
    }

    pub(crate) fn of(&self, record: u64) -> Key {
        if record < self.count {
            return digits(self.run(record));
        }
        digits(self.run(record % self.count) + 1 + (record / self.count - 1) % (RUN - 2))
    }

    /// A key that no record has, just after that of a preloaded one.
    pub(crate) fn absent(&self, record: u64) -> Key {
        digits(self.run(record) + RUN - 1)
    }

    fn run(&self, record: u64) -> u64 {
        (record + 1) * self.stride % self.count * RUN
    }
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

fn digits(mut number: u64) -> Key {
    let mut key = [0; 16];
    for pair in key.rchunks_exact_mut(2) {
        let low = (number % 100) as u8;
        pair.copy_from_slice(&[b'0' + low / 10, b'0' + low % 10]);
        number /= 100;
    }
    key
}

/// About a megabyte of values, each of which is random text twice over. So they compress to about
/// half, as those of RocksDB's `db_bench` do.
#[derive(Debug)]
pub(crate) struct Values {
    pool: Vec<u8>,
    size: usize,
}

impl Values {
    pub(crate) fn new(size: usize, rng: &mut fastrand::Rng) -> Self {
        let mut pool = Vec::new();
        for _ in 0..((1 << 20) / size) | 1 {
            let half: Vec<u8> = (0..size.div_ceil(2)).map(|_| rng.alphanumeric() as u8).collect();
            pool.extend(half.iter().cycle().take(size));
        }
        Self { pool, size }
    }

    /// The offset of some value.
    pub(crate) fn any(&self, rng: &mut fastrand::Rng) -> usize {
        rng.usize(..self.pool.len() / self.size) * self.size
    }

    /// The offset of the value after the one at `offset`.
    pub(crate) fn after(&self, offset: usize) -> usize {
        if offset + self.size == self.pool.len() { 0 } else { offset + self.size }
    }

    pub(crate) fn at(&self, offset: usize) -> &[u8] {
        &self.pool[offset..offset + self.size]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn preloaded_inserted_and_absent_keys_are_all_distinct() {
        for count in [1, 2, 6, 100, 1024] {
            let keys = Keys::new(count);
            let present = (0..5 * count).map(|record| keys.of(record));
            let all: BTreeSet<_> = present.chain((0..count).map(|r| keys.absent(r))).collect();
            assert_eq!(all.len() as u64, 6 * count);
        }
    }

    #[test]
    fn the_hottest_keys_lie_far_apart() {
        let keys = Keys::new(100_000);
        let number = |key: Key| str::from_utf8(&key).unwrap().parse::<u64>().unwrap() / RUN;
        let mut hot: Vec<_> = (0..100).map(|record| number(keys.of(record))).collect();
        hot.sort_unstable();
        assert!(hot.windows(2).all(|pair| pair[1] - pair[0] > 200), "{hot:?}");
    }

    #[test]
    fn values_compress_to_about_half() {
        let values = Values::new(100, &mut fastrand::Rng::with_seed(1));
        let block = &values.pool[..4000];
        let share = lz4_flex::block::compress(block).len() as f64 / block.len() as f64;
        assert!((0.5..0.6).contains(&share), "{share}");
    }
}
