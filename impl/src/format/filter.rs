//! A blocked Bloom filter: all probes for one key fall in one cache line.

const LINE_BYTES: usize = 64;
const BITS_PER_KEY: usize = 10;
const PROBES: usize = 6;

/// One line, aligned so that it really is one.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line([u8; LINE_BYTES]);

pub(super) struct Filter(Vec<Line>);

#[inline]
pub(super) fn hash(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}

impl Filter {
    pub(super) fn new(hashes: &[u64]) -> Self {
        let count = (hashes.len() * BITS_PER_KEY).div_ceil(LINE_BYTES * 8).max(1);
        let mut lines = vec![Line([0; LINE_BYTES]); count];
        for &hash in hashes {
            let line = &mut lines[line_of(hash, count)].0;
            probes(hash).for_each(|(byte, bit)| line[byte] |= bit);
        }
        Self(lines)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        self.0.iter().flat_map(|line| line.0).collect()
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (lines, rest) = bytes.as_chunks();
        (rest.is_empty() && !lines.is_empty())
            .then(|| Self(lines.iter().copied().map(Line).collect()))
    }

    #[inline]
    pub(super) fn may_hold(&self, key: &[u8]) -> bool {
        let hash = hash(key);
        let line = &self.0[line_of(hash, self.0.len())].0;
        probes(hash).all(|(byte, bit)| line[byte] & bit != 0)
    }

    pub(super) fn memory(&self) -> usize {
        self.0.len() * LINE_BYTES
    }
}

#[inline]
fn line_of(hash: u64, lines: usize) -> usize {
    (((hash >> 32) * lines as u64) >> 32) as usize
}

/// Each probe's byte within the line, and its bit.
#[inline]
fn probes(hash: u64) -> impl Iterator<Item = (usize, u8)> {
    let mixed = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (0..PROBES).map(move |probe| {
        let bit = (mixed >> (55 - 9 * probe)) as usize % (LINE_BYTES * 8);
        (bit / 8, 1 << (bit % 8))
    })
}
