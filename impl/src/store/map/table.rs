//! Each key's versions.
//!
//! Most of the time a key has one version that anyone can see, and that is packed beside the key in
//! its record: no allocation, and one cache miss. Newer versions go into a [`Chain`]. Once no
//! snapshot can tell them apart, which is usually a few commits later, they are folded back into the
//! record and the chain is used again.

use std::collections::{BTreeSet, VecDeque};

use cobbledb_spec::{MergeRule, Timestamp, Version, Window, valuation};

use super::{
    chain::Chain,
    index::{self, Index},
    pages::{Pages, Place},
    record::{self, MAX_PACKED_VALUE},
};
use crate::{
    format::versions::VersionRef,
    mirror::{self, mirror},
    store::{Key, Snapshots, Walk, effect},
};

const CHAIN_BYTES: usize = size_of::<(Chain, Place)>() + size_of::<(Timestamp, u32)>();
/// More chains are folded back than are started, so that a backlog drains.
const SETTLED_PER_INSERT: usize = 2;

pub(super) struct Table {
    index: Index,
    pub(super) pages: Pages,
    /// Each with the place of its record.
    chains: Vec<(Chain, Place)>,
    unused_chains: Vec<u32>,
    /// The chains that are to be folded back, each with a `ct` in it, roughly oldest first.
    unsettled: VecDeque<(Timestamp, u32)>,
    /// Of all but the pages.
    memory: usize,
}

impl Table {
    pub(super) fn new(index: Index, pages: Pages) -> Self {
        let (chains, unused_chains, unsettled) = Default::default();
        Self { index, pages, chains, unused_chains, unsettled, memory: 0 }
    }

    pub(super) fn memory(&self) -> usize {
        self.memory + self.pages.memory
    }

    #[inline]
    pub(super) fn lookup(&self, key: &[u8], walk: &mut Walk) {
        if let Some((_, record)) = self.index.find(key, self.index.hash(key), &self.pages)
            && record.chain().is_none_or(|chain| self.chains[chain as usize].0.feed(walk))
        {
            record.version().map(|version| walk.feed_ref(version));
        }
    }

    /// Starts to load what inserting these keys will need, for all of them at once.
    #[inline]
    pub(super) fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]> + Clone) {
        for (hash, key) in self.index.prefetch_all(keys.clone()).into_iter().zip(keys) {
            match self.index.place(hash, |_| true) {
                Some(Place { page, offset }) => {
                    self.pages.page(page).prefetch_count();
                    self.pages.page(page).prefetch_record(offset);
                }
                None => self.pages.page(self.pages.page_for(key)).prefetch_room(),
            }
        }
    }

    /// Merges a version in, and gives the length of the key's last value, unless the key is new.
    #[inline]
    pub(super) fn insert(
        &mut self,
        key: &[u8],
        version: VersionRef<'_>,
        kept: &Snapshots,
    ) -> Option<usize> {
        let before = cfg!(debug_assertions).then(|| self.sample(key)).flatten();
        let last_length = self.merge(key, version, kept);
        // The spec gets the new version first, and its result must read the same.
        mirror!(
            merge_is_commutative,
            before.zip(self.sample(key)).is_none_or(|(before, after)| {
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
    fn sample(&self, key: &[u8]) -> Option<BTreeSet<Version>> {
        let mut walk =
            Walk::collecting_up_to(Window::ALL, mirror::MAX_VERSIONS * size_of::<Version>());
        self.lookup(key, &mut walk);
        let is_whole = walk.last_met().is_some() && !walk.is_cut_short();
        is_whole.then(|| {
            walk.into_versions().iter().map(|v| effect::sample_version(v.into())).collect()
        })
    }

    /// For mirrors: whether the key has a version at `ct`.
    pub(super) fn holds(&self, key: &[u8], ct: Timestamp) -> bool {
        let mut walk = Walk::newest_in(Window::new(ct, ct.next()));
        self.lookup(key, &mut walk);
        walk.last_met().is_some()
    }

    #[inline]
    fn merge(&mut self, key: &[u8], version: VersionRef<'_>, kept: &Snapshots) -> Option<usize> {
        for _ in 0..SETTLED_PER_INSERT {
            if let Some((_, chain)) = self.unsettled.pop_front_if(|(ct, _)| *ct < kept.oldest()) {
                self.settle(chain, kept);
            }
        }
        let hash = self.index.hash(key);
        let Some((place, record)) = self.index.find(key, hash, &self.pages) else {
            let packed = Some(version).filter(|v| v.effect.value_len() <= MAX_PACKED_VALUE);
            let place = self.put(key, packed, true);
            self.index.insert(hash, place);
            self.memory += index::BYTES_PER_KEY;
            if packed.is_none() {
                self.chain(place, None, version, kept);
            }
            return None;
        };
        let (packed, mut chain) = (record.version(), record.chain());
        let last = chain.map(|chain| self.chains[chain as usize].0.newest()).or(packed);
        let last_length = last.map_or(0, |last| last.effect.value_len());
        // The record's version must stay the oldest, also when a commit arrives late.
        let displaced = packed.filter(|packed| packed.ct >= version.ct).map(VersionRef::to_version);
        if let Some(displaced) = &displaced {
            record::set_version(self.pages.record_mut(place), None);
            chain = Some(self.chain(place, chain, displaced.into(), kept));
        }
        self.chain(place, chain, version, kept);
        Some(last_length)
    }

    /// Writes a new record for `key`, with no chain, and follows the records that this moves.
    fn put(&mut self, key: &[u8], version: Option<VersionRef<'_>>, is_new: bool) -> Place {
        self.pages.put(key, version, is_new, |pages, moves| {
            let hashes = self.index.prefetch_all(moves.iter().map(|&(_, to)| pages.record(to).key));
            for (&(from, to), hash) in moves.iter().zip(hashes) {
                self.index.update(hash, from, to);
                pages.record(to).chain().inspect(|&chain| self.chains[chain as usize].1 = to);
            }
        })
    }

    /// Adds `version` to the record's `chain`, or to a new one, and gives its number.
    #[inline]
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
                self.chains.push((Chain::default(), place));
                self.chains.len() as u32 - 1
            });
            self.chains[number as usize].1 = place;
            record::set_chain(self.pages.record_mut(place), Some(number));
            self.unsettled.push_back((version.ct, number));
            number
        });
        let growth = self.chains[number as usize].0.insert(version, kept);
        self.memory = self.memory.strict_add_signed(growth);
        number
    }

    /// Folds a chain back into its record, if one version is all that is needed and it is small.
    fn settle(&mut self, number: u32, kept: &Snapshots) {
        let (chain, place) = &mut self.chains[number as usize];
        let (record, place) = (self.pages.record(*place), *place);
        if chain.newest().ct >= kept.oldest() {
            return self.unsettled.push_back((chain.newest().ct, number));
        }
        if chain.has_large_value() {
            // The key keeps its chain for good, which folds itself as it fills.
            return self.memory = self.memory.strict_add_signed(chain.fold(kept));
        }
        self.memory -= chain.memory();
        let folded = chain.take_folded(record.version(), kept);
        let version = Some((&folded).into());
        if record::size_of(record.key.len(), version) <= record.size() {
            let bytes = self.pages.record_mut(place);
            record::set_version(bytes, version);
            record::set_chain(bytes, None);
        } else {
            let key = Key::from_slice(record.key);
            let place = self.put(&key, version, false);
            self.index.update(self.index.hash(&key), self.chains[number as usize].1, place);
        }
        self.unused_chains.push(number);
    }
}
