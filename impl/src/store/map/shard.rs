//! A hash table from keys to versions.
//!
//! Most keys of a memtable are written once. So a key and its first version are packed into a
//! *record* in an arena, which costs no allocation and few bytes. Only a key that is written again
//! gets a [`Chain`], which its record then points to.

use cobbledb_spec::Version;
use hashbrown::HashTable;

use super::chain::Chain;
use crate::{
    format::{
        coding::{Decoder, Encode},
        versions::{self, VersionRef},
    },
    store::{Snapshots, Walk},
};

const CHUNK_BYTES: usize = 1 << 16;
/// A longer value goes straight to a chain, where folding can free it.
const MAX_PACKED_VALUE: usize = 512;
/// A key's share of the hash table, at its usual load, and of the order that a flush builds.
const INDEX_BYTES: usize = 2 * size_of::<(u32, Place)>() + 16;
const NO_CHAIN: u32 = u32::MAX;

#[derive(Default)]
pub(super) struct Shard {
    /// Part of each key's hash, and where its record is.
    index: HashTable<(u32, Place)>,
    /// Records in order of arrival. None is ever moved or removed.
    arena: Vec<Vec<u8>>,
    chains: Vec<Chain>,
}

/// Where a record begins.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub(super) chunk: u32,
    pub(super) offset: u16,
}

/// Four bytes that number the chain, then the key and the encoded version, each with its length.
pub(super) struct Record<'a> {
    chain: u32,
    pub(super) key: &'a [u8],
    version: &'a [u8],
    /// All of the record.
    pub(super) bytes: &'a [u8],
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`.
    #[inline]
    pub(super) fn at(bytes: &'a [u8]) -> Self {
        let parse = |mut input: Decoder<'a>| {
            let (chain, key, version) = (input.u32()?, input.bytes()?, input.bytes()?);
            Some(Self { chain, key, version, bytes: &bytes[..bytes.len() - input.0.len()] })
        };
        parse(Decoder(bytes)).expect("the arena holds whole records")
    }

    pub(super) fn is_packed(&self) -> bool {
        self.chain == NO_CHAIN
    }

    /// Calls `visit` with the version of a packed record.
    #[inline]
    pub(super) fn unpack(&self, visit: impl FnMut(VersionRef<'a>) -> bool) {
        versions::decode(self.version, visit).expect("a packed record holds a version");
    }
}

impl Shard {
    #[inline]
    pub(super) fn bytes_at(&self, place: Place) -> &[u8] {
        &self.arena[place.chunk as usize][place.offset.into()..]
    }

    #[inline]
    fn find(&self, key: &[u8], hash: u32) -> Option<(Place, Record<'_>)> {
        let candidates = self.index.iter_hash(spread(hash)).filter(|entry| entry.0 == hash);
        let mut records = candidates.map(|&(_, place)| (place, Record::at(self.bytes_at(place))));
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
        match self.chains.get(record.chain as usize) {
            Some(chain) => chain.feed(walk),
            None => record.unpack(|version| walk.feed_ref(version)),
        }
    }

    /// Merges a version in. Gives whether the key is new, and the change in memory used.
    pub(super) fn insert(
        &mut self,
        key: &[u8],
        hash: u32,
        version: VersionRef<'_>,
        kept: &Snapshots,
    ) -> (bool, isize) {
        let Some((place, record)) = self.find(key, hash) else {
            let fits = version.effect.value_len() <= MAX_PACKED_VALUE;
            let (place, length) = self.append(key, fits.then_some(version));
            self.index.insert_unique(spread(hash), (hash, place), |entry| spread(entry.0));
            let chained =
                if fits { 0 } else { self.start_chain(place, [version.to_version()], kept) };
            return (true, (INDEX_BYTES + length) as isize + chained);
        };
        if !record.is_packed() {
            let chain = record.chain as usize;
            return (false, self.chains[chain].insert(version.to_version(), kept));
        }
        let mut first = None;
        record.unpack(|packed| first.replace(packed.to_version()).is_some());
        (false, self.start_chain(place, first.into_iter().chain([version.to_version()]), kept))
    }

    fn append(&mut self, key: &[u8], version: Option<VersionRef<'_>>) -> (Place, usize) {
        // The lengths, the timestamps and a counter are varints.
        let at_most = 64 + key.len() + version.map_or(0, |version| version.effect.value_len());
        if self.arena.last().is_none_or(|chunk| chunk.len() + at_most > CHUNK_BYTES) {
            // The first chunk grows by itself, so that a small map is small.
            let capacity = if self.arena.is_empty() { 0 } else { CHUNK_BYTES.max(at_most) };
            self.arena.push(Vec::with_capacity(capacity));
        }
        let number = self.arena.len() - 1;
        let chunk = &mut self.arena[number];
        let start = chunk.len();
        chunk.extend(NO_CHAIN.to_le_bytes());
        chunk.bytes(key);
        // The version's length is not known yet, so it is written as a varint of two bytes.
        chunk.extend([0; 2]);
        let version_start = chunk.len();
        version.inspect(|version| version.encode(true, chunk));
        let length = chunk.len() - version_start;
        chunk[version_start - 2..version_start]
            .copy_from_slice(&[length as u8 | 0x80, (length >> 7) as u8]);
        (Place { chunk: number as u32, offset: start as u16 }, chunk.len() - start)
    }

    fn start_chain(
        &mut self,
        place: Place,
        versions: impl IntoIterator<Item = Version>,
        kept: &Snapshots,
    ) -> isize {
        let number = (self.chains.len() as u32).to_le_bytes();
        self.arena[place.chunk as usize][place.offset.into()..][..4].copy_from_slice(&number);
        let mut chain = Chain::default();
        let growth: isize = versions.into_iter().map(|version| chain.insert(version, kept)).sum();
        self.chains.push(chain);
        growth + size_of::<Chain>() as isize
    }

    /// Calls `visit` with each record that came after `seen` bytes of chunk `seen.0`, and gives the
    /// like for the arena's end.
    pub(super) fn records_after(
        &self,
        mut seen: (usize, usize),
        mut visit: impl FnMut(Place, &[u8]),
    ) -> (usize, usize) {
        for (number, chunk) in self.arena.iter().enumerate().skip(seen.0) {
            let mut offset = if number == seen.0 { seen.1 } else { 0 };
            while offset < chunk.len() {
                let record = Record::at(&chunk[offset..]);
                visit(Place { chunk: number as u32, offset: offset as u16 }, record.key);
                offset += record.bytes.len();
            }
            seen = (number, offset);
        }
        seen
    }
}

/// The table looks at both ends of a 64-bit hash.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
