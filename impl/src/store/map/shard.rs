//! A hash table from keys to versions.
//!
//! Most of the time a key has one version that anyone can see, and that is packed beside the key in
//! its record: no allocation, and one cache miss. Newer versions go into a [`Chain`]. Once no
//! snapshot can tell them apart, which is usually a few commits later, they are folded back into the
//! record and the chain is used again.

use std::collections::{BTreeSet, VecDeque};

use cobbledb_spec::{MergeRule, Timestamp, Version, Window, valuation};
use hashbrown::HashTable;

use super::{
    chain::Chain,
    record::{Arena, Place, Record},
};
use crate::{
    format::versions::VersionRef,
    mirror::{self, mirror},
    store::{Snapshots, Walk, effect},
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

    /// Merges a version in, and gives the length of the key's last value, unless the key is new.
    pub(super) fn insert(
        &mut self,
        key: &[u8],
        hash: u32,
        version: VersionRef<'_>,
        kept: &Snapshots,
    ) -> Option<usize> {
        let before = cfg!(debug_assertions).then(|| self.sample(key, hash)).flatten();
        let last_length = self.merge(key, hash, version, kept);
        // The spec gets the new version first, and its result must read the same.
        mirror!(
            merge_is_commutative,
            before.zip(self.sample(key, hash)).is_none_or(|(before, after)| {
                let merged =
                    cobbledb_spec::merge(&[effect::sample_version(version)].into(), &before);
                let is_repeat = before.iter().any(|other| other.ct == version.ct);
                let read = |versions| {
                    valuation(&Vec::from_iter(versions), Timestamp::MAX, MergeRule::ObservedReset)
                };
                is_repeat || read(merged) == read(after)
            })
        );
        last_length
    }

    /// For mirrors: the key's versions, if it has some, and they are few and small.
    fn sample(&self, key: &[u8], hash: u32) -> Option<BTreeSet<Version>> {
        let mut walk =
            Walk::collecting_up_to(Window::ALL, mirror::MAX_VERSIONS * size_of::<Version>());
        self.lookup(key, hash, &mut walk);
        let is_whole = walk.last_met().is_some() && !walk.is_cut_short();
        is_whole.then(|| {
            walk.into_versions().iter().map(|v| effect::sample_version(v.into())).collect()
        })
    }

    /// For mirrors: whether the key has a version at `ct`.
    pub(super) fn holds(&self, key: &[u8], hash: u32, ct: Timestamp) -> bool {
        let mut walk = Walk::newest_in(Window::new(ct, ct.next()));
        self.lookup(key, hash, &mut walk);
        walk.last_met().is_some()
    }

    #[inline]
    fn merge(
        &mut self,
        key: &[u8],
        hash: u32,
        version: VersionRef<'_>,
        kept: &Snapshots,
    ) -> Option<usize> {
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
            return None;
        };
        let packed = record.version();
        let last = record.chain.map(|chain| self.chains[chain as usize].newest()).or(packed);
        let last_length = last.map_or(0, |last| last.effect.value_len());
        // The record's version must stay the oldest, also when a commit arrives late.
        let displaced = packed.filter(|packed| packed.ct >= version.ct);
        let (displaced, mut chain) = (displaced.map(VersionRef::to_version), record.chain);
        if let Some(displaced) = &displaced {
            self.arena.set_version(place, None);
            chain = Some(self.chain(place, chain, displaced.into(), kept));
        }
        self.chain(place, chain, version, kept);
        Some(last_length)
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
        if chain.newest().ct >= kept.oldest() {
            return self.unsettled.push_back((chain.newest().ct, place));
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
