//! A hash table from keys to versions.
//!
//! Most of the time a key has one version that anyone can see, and that is packed beside the key in
//! its record: no allocation, and one cache miss. Newer versions go into a [`Chain`]. Once no
//! snapshot can tell them apart, which is usually a few commits later, they are folded back into the
//! record and the chain is used again.

use std::collections::VecDeque;

use cobbledb_spec::Timestamp;
use hashbrown::HashTable;

use super::{
    chain::Chain,
    record::{Arena, Place, Record},
};
use crate::{
    format::versions::VersionRef,
    store::{Snapshots, Walk},
};

/// A key's share of the hash table, at its usual load, and of the order that a flush builds.
const INDEX_BYTES: usize = 2 * size_of::<(u32, Place)>() + 16;
const CHAIN_BYTES: usize = size_of::<Chain>() + size_of::<(Timestamp, Place)>();
/// More chains are folded back than are started, so that a backlog drains.
const SETTLED_PER_INSERT: usize = 2;

#[derive(Default)]
pub(super) struct Shard {
    /// Part of each key's hash, and where its record is.
    index: HashTable<(u32, Place)>,
    pub(super) arena: Arena,
    chains: Vec<Chain>,
    unused_chains: Vec<u32>,
    /// Records that have a chain, each with a `ct` in it, roughly oldest first.
    unsettled: VecDeque<(Timestamp, Place)>,
    pub(super) memory: usize,
}

impl Shard {
    #[inline]
    fn find(&self, key: &[u8], hash: u32) -> Option<(Place, Record<'_>)> {
        let candidates = self.index.iter_hash(spread(hash)).filter(|entry| entry.0 == hash);
        let mut records = candidates.map(|&(_, place)| (place, self.arena.record(place)));
        records.find(|(_, record)| record.key == key)
    }

    #[inline]
    pub(super) fn lookup(&self, key: &[u8], hash: u32, walk: &mut Walk) {
        if let Some((_, record)) = self.find(key, hash) {
            self.feed(&record, walk);
        }
    }

    #[inline]
    pub(super) fn feed(&self, record: &Record<'_>, walk: &mut Walk) {
        if record.chain.is_none_or(|chain| self.chains[chain as usize].feed(walk)) {
            record.version().map(|version| walk.feed_ref(version));
        }
    }

    /// Merges a version in, and answers whether the key is new.
    pub(super) fn insert(
        &mut self,
        key: &[u8],
        hash: u32,
        version: VersionRef<'_>,
        kept: &Snapshots,
    ) -> bool {
        for _ in 0..SETTLED_PER_INSERT {
            if let Some((_, place)) = self.unsettled.pop_front_if(|(ct, _)| *ct < kept.oldest()) {
                self.settle(place, kept);
            }
        }
        let Some((place, record)) = self.find(key, hash) else {
            let (place, size) = self.arena.append(key, version);
            self.index.insert_unique(spread(hash), (hash, place), |entry| spread(entry.0));
            self.memory += INDEX_BYTES + size;
            if !self.arena.set_version(place, Some(version)) {
                self.chain(place, None, version, kept);
            }
            return true;
        };
        // The record's version must stay the oldest, also when a commit arrives late.
        let displaced = record.version().filter(|packed| packed.ct >= version.ct);
        let (displaced, mut chain) = (displaced.map(VersionRef::to_version), record.chain);
        if let Some(displaced) = &displaced {
            self.arena.set_version(place, None);
            chain = Some(self.chain(place, chain, displaced.into(), kept));
        }
        self.chain(place, chain, version, kept);
        false
    }

    /// Adds `version` to the record's `chain`, or to a new one, and gives its number.
    fn chain(
        &mut self,
        place: Place,
        chain: Option<u32>,
        version: VersionRef<'_>,
        kept: &Snapshots,
    ) -> u32 {
        let number = chain.unwrap_or_else(|| {
            let number = self.unused_chains.pop().unwrap_or_else(|| {
                self.memory += CHAIN_BYTES;
                self.chains.push(Chain::default());
                self.chains.len() as u32 - 1
            });
            self.arena.set_chain(place, Some(number));
            self.unsettled.push_back((version.ct, place));
            number
        });
        let growth = self.chains[number as usize].insert(version.to_version(), kept);
        self.memory = self.memory.strict_add_signed(growth);
        number
    }

    /// Folds a record's chain back into it, if one version is all that is needed and it fits.
    fn settle(&mut self, place: Place, kept: &Snapshots) {
        let record = self.arena.record(place);
        let number = record.chain.expect("an unsettled record has a chain");
        let chain = &mut self.chains[number as usize];
        if chain.newest() >= kept.oldest() {
            return self.unsettled.push_back((chain.newest(), place));
        }
        self.memory -= chain.memory();
        let version = chain.take_folded(record.version(), kept);
        if self.arena.set_version(place, Some((&version).into())) {
            self.arena.set_chain(place, None);
            self.unused_chains.push(number);
        } else {
            // The key keeps its chain for good, which folds itself as it fills.
            self.arena.set_version(place, None);
            self.memory = self.memory.strict_add_signed(chain.insert(version, kept));
        }
    }
}

/// The table looks at both ends of a 64-bit hash.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
