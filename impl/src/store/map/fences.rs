//! Finds the page whose range holds a key.
//!
//! It is a tree of two levels over the pages' lower bounds. A search compares numbers that lie side by
//! side, and looks at a bound itself only where that begins as the key does.

use std::cmp::Ordering;

const MAX_LEAF: usize = 128;

#[derive(Clone, Copy)]
#[repr(Rust, packed(4))]
struct Fence {
    /// The first sixteen bytes of the page's lower bound, as a number that sorts as they do.
    head: u128,
    page: u32,
}

/// The first fence is that of page 0, whose bound is the empty key.
pub(super) struct Fences {
    /// The first fence of each leaf.
    firsts: Vec<Fence>,
    leaves: Vec<Vec<Fence>>,
}

#[inline]
fn head(key: &[u8]) -> u128 {
    u128::from_be_bytes(key.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..key.len()].copy_from_slice(key);
        padded
    }))
}

impl Fences {
    pub(super) fn new() -> Self {
        let first = Fence { head: 0, page: 0 };
        Self { firsts: vec![first], leaves: vec![vec![first]] }
    }

    /// The leaf of the last fence that is not above `key`, and its index there. `low` gives a page's bound.
    #[inline]
    fn locate<'a>(&self, key: &[u8], low: impl Fn(u32) -> &'a [u8]) -> (usize, usize) {
        let wanted = head(key);
        let last_in = |fences: &[Fence]| {
            let end = fences.partition_point(|fence| { fence.head } <= wanted);
            match { fences[end - 1].head }.cmp(&wanted) {
                Ordering::Less => end - 1,
                _ => {
                    fences[..end].partition_point(|f| { f.head } < wanted || low(f.page) <= key) - 1
                }
            }
        };
        let leaf = last_in(&self.firsts);
        (leaf, last_in(&self.leaves[leaf]))
    }

    #[inline]
    pub(super) fn page_for<'a>(&self, key: &[u8], low: impl Fn(u32) -> &'a [u8]) -> u32 {
        let (leaf, index) = self.locate(key, low);
        self.leaves[leaf][index].page
    }

    pub(super) fn add<'a>(&mut self, page: u32, low: impl Fn(u32) -> &'a [u8]) {
        let (leaf, index) = self.locate(low(page), &low);
        self.leaves[leaf].insert(index + 1, Fence { head: head(low(page)), page });
        if self.leaves[leaf].len() == MAX_LEAF {
            let upper = self.leaves[leaf].split_off(MAX_LEAF / 2);
            self.firsts.insert(leaf + 1, upper[0]);
            self.leaves.insert(leaf + 1, upper);
        }
    }
}
