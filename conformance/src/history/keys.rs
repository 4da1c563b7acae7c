//! A number for each distinct key.

use std::hash::BuildHasher;

use hashbrown::HashTable;

/// A key's number. After [`Keys::sort`], numbers compare as their keys do.
pub(super) type KeyId = u32;

#[derive(Debug, Default)]
pub(super) struct Keys {
    names: Names,
    index: HashTable<Slot>,
    hasher: foldhash::fast::RandomState,
}

/// Holds enough of a key that finding a short one touches no other memory.
#[derive(Clone, Copy, Debug)]
struct Slot {
    head: [u8; HEAD],
    length: u32,
    id: KeyId,
}

const HEAD: usize = 16;

fn head(key: &[u8]) -> [u8; HEAD] {
    let mut head = [0; HEAD];
    let length = key.len().min(HEAD);
    head[..length].copy_from_slice(&key[..length]);
    head
}

impl Keys {
    pub(super) fn len(&self) -> usize {
        self.names.ends.len()
    }

    pub(super) fn name(&self, id: KeyId) -> &[u8] {
        self.names.get(id)
    }

    /// The number of each of `keys`. A new key gets the next free one.
    pub(super) fn intern(&mut self, keys: &Names) -> Vec<KeyId> {
        // With the hashing out of the way, the processor overlaps the cache misses of the lookups.
        let all = (0..narrow(keys.ends.len())).map(|id| keys.get(id));
        let hashed = Vec::from_iter(all.map(|key| (key, self.hasher.hash_one(key), head(key))));
        hashed.into_iter().map(|(key, hash, head)| self.intern_one(key, hash, head)).collect()
    }

    fn intern_one(&mut self, key: &[u8], hash: u64, head: [u8; HEAD]) -> KeyId {
        let Self { names, index, hasher } = self;
        let length = narrow(key.len());
        let is_key = |slot: &Slot| {
            slot.head == head
                && slot.length == length
                && (key.len() <= HEAD || names.get(slot.id) == key)
        };
        if let Some(slot) = index.find(hash, is_key) {
            return slot.id;
        }
        let id = names.push(key);
        index.insert_unique(hash, Slot { head, length, id }, |slot| {
            hasher.hash_one(
                slot.head.get(..slot.length as usize).unwrap_or_else(|| names.get(slot.id)),
            )
        });
        id
    }

    /// Renumbers the keys in their bytewise order, and gives the new number for each old one. No key
    /// may be interned afterwards.
    pub(super) fn sort(&mut self) -> Vec<KeyId> {
        let mut slots = Vec::from_iter(std::mem::take(&mut self.index));
        let old = std::mem::take(&mut self.names);
        slots.sort_unstable_by(|a, b| {
            let heads = u128::from_be_bytes(a.head).cmp(&u128::from_be_bytes(b.head));
            heads.then_with(|| old.get(a.id).cmp(old.get(b.id)))
        });
        let mut renumbered = vec![0; slots.len()];
        for slot in slots {
            renumbered[slot.id as usize] = self.names.push(old.get(slot.id));
        }
        renumbered
    }
}

/// A list of keys, end to end.
#[derive(Debug, Default)]
pub(super) struct Names {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Names {
    fn get(&self, id: KeyId) -> &[u8] {
        let start = id.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.bytes[start..self.ends[id as usize]]
    }

    pub(super) fn push(&mut self, key: &[u8]) -> KeyId {
        self.bytes.extend_from_slice(key);
        self.ends.push(self.bytes.len());
        narrow(self.ends.len()) - 1
    }
}

/// Indices take 32 bits, which a history outgrows only once it fills some 100 GB of memory.
pub(super) fn narrow(index: usize) -> u32 {
    index.try_into().expect("a history holds fewer than 2^32 steps")
}
