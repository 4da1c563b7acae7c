//! A hash table from keys to the places of their records.
//!
//! It probes linearly, so that a lookup needs one cache line, which can be [prefetched](super::prefetch).

use std::hash::{BuildHasher, Hasher};

use foldhash::fast::RandomState;
use smallvec::SmallVec;

use super::{
    pages::{Pages, Place},
    prefetch::prefetch,
    record::Record,
};

/// A key's share of it, at its usual load.
pub(super) const BYTES_PER_KEY: usize = 2 * size_of::<Entry>();
const FREE: Entry = Entry { tag: 0, place: Place { page: 0, offset: 0 } };

pub(super) struct Index {
    hasher: RandomState,
    /// A power of two of them, so that no commit waits for all entries to be moved.
    parts: Box<[Part]>,
}

#[derive(Clone)]
struct Part {
    /// At most three quarters are used.
    entries: Box<[Entry]>,
    used: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Entry {
    tag: u32,
    place: Place,
}

/// A key's hash: which part has it, and its tag there, which is not that of a free entry.
#[derive(Clone, Copy)]
pub(super) struct Hash {
    part: u32,
    tag: u32,
}

impl Part {
    #[inline]
    fn home(&self, tag: u32) -> usize {
        ((u64::from(tag) * self.entries.len() as u64) >> 32) as usize
    }

    /// The first entry from the home of `tag` on that is free, or that has the tag and `is_wanted`.
    #[inline]
    fn probe(&self, tag: u32, mut is_wanted: impl FnMut(Place) -> bool) -> usize {
        let mut index = self.home(tag);
        loop {
            let entry = self.entries[index];
            if entry.tag == FREE.tag || entry.tag == tag && is_wanted(entry.place) {
                return index;
            }
            index = (index + 1) & (self.entries.len() - 1);
        }
    }

    fn add(&mut self, entry: Entry) {
        if 4 * (self.used + 1) > 3 * self.entries.len() {
            let larger = Self { entries: vec![FREE; 2 * self.entries.len()].into(), used: 0 };
            let old = std::mem::replace(self, larger).entries;
            old.iter().filter(|old| old.tag != FREE.tag).for_each(|&old| self.add(old));
        }
        self.entries[self.probe(entry.tag, |_| false)] = entry;
        self.used += 1;
    }
}

impl Index {
    pub(super) fn new(parts: usize) -> Self {
        let empty = Part { entries: [FREE; 2].into(), used: 0 };
        Self { hasher: RandomState::default(), parts: vec![empty; parts].into() }
    }

    #[inline]
    pub(super) fn hash(&self, key: &[u8]) -> Hash {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        // Linear probing suffers more than most from keys whose hashes lie evenly spaced.
        let hash = self.hasher.hash_one(hasher.finish());
        Hash { part: hash as u32 & (self.parts.len() as u32 - 1), tag: (hash >> 32) as u32 | 1 }
    }

    /// Gives the hashes of `keys`, and starts to load their entries.
    #[inline]
    pub(super) fn prefetch_all<'a>(
        &self,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> SmallVec<[Hash; 64]> {
        let hashes = keys.map(|key| self.hash(key)).inspect(|hash| {
            let part = &self.parts[hash.part as usize];
            let near = &part.entries[part.home(hash.tag)..];
            prefetch(&near[..near.len().min(3)]);
        });
        hashes.collect()
    }

    /// The first place for `hash` that `is_wanted`.
    #[inline]
    pub(super) fn place(&self, hash: Hash, is_wanted: impl FnMut(Place) -> bool) -> Option<Place> {
        let part = &self.parts[hash.part as usize];
        let entry = part.entries[part.probe(hash.tag, is_wanted)];
        (entry.tag != FREE.tag).then_some(entry.place)
    }

    #[inline]
    pub(super) fn find<'a>(
        &self,
        key: &[u8],
        hash: Hash,
        pages: &'a Pages,
    ) -> Option<(Place, Record<'a>)> {
        let place = self.place(hash, |place| {
            pages.page(place.page).prefetch_record(place.offset);
            pages.record(place).key == key
        })?;
        Some((place, pages.record(place)))
    }

    /// Adds a key that it does not have.
    #[inline]
    pub(super) fn insert(&mut self, Hash { part, tag }: Hash, place: Place) {
        self.parts[part as usize].add(Entry { tag, place });
    }

    /// Notes that a record has moved.
    #[inline]
    pub(super) fn update(&mut self, Hash { part, tag }: Hash, from: Place, to: Place) {
        let part = &mut self.parts[part as usize];
        let entry = &mut part.entries[part.probe(tag, |place| place == from)];
        assert!(entry.tag == tag, "every record is in the index");
        entry.place = to;
    }
}
