//! A number for each distinct key.

use std::hash::BuildHasher;

use hashbrown::HashTable;

/// A key's number.
pub(crate) type KeyId = u32;

#[derive(Clone, Debug, Default)]
pub(crate) struct Keys {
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
    pub(crate) fn len(&self) -> usize {
        self.names.ends.len()
    }

    pub(crate) fn name(&self, id: KeyId) -> &[u8] {
        self.names.get(id)
    }

    /// The number of `key`, if it has one.
    pub(crate) fn find(&self, key: &[u8]) -> Option<KeyId> {
        self.find_hashed(key, self.hasher.hash_one(key), head(key))
    }

    /// The number of `key`. A new key gets the next free one.
    pub(crate) fn intern(&mut self, key: &[u8]) -> KeyId {
        self.intern_hashed(key, self.hasher.hash_one(key), head(key))
    }

    /// With the hashing out of the way, the processor overlaps the cache misses of the lookups.
    pub(crate) fn intern_all(&mut self, keys: &Names) -> Vec<KeyId> {
        let all = (0..narrow(keys.ends.len())).map(|id| keys.get(id));
        let hashed = Vec::from_iter(all.map(|key| (key, self.hasher.hash_one(key), head(key))));
        hashed.into_iter().map(|(key, hash, head)| self.intern_hashed(key, hash, head)).collect()
    }

    fn find_hashed(&self, key: &[u8], hash: u64, head: [u8; HEAD]) -> Option<KeyId> {
        let is_key = |slot: &Slot| {
            slot.head == head
                && slot.length as usize == key.len()
                && (key.len() <= HEAD || self.name(slot.id) == key)
        };
        self.index.find(hash, is_key).map(|slot| slot.id)
    }

    fn intern_hashed(&mut self, key: &[u8], hash: u64, head: [u8; HEAD]) -> KeyId {
        self.find_hashed(key, hash, head).unwrap_or_else(|| {
            let Self { names, index, hasher } = self;
            let id = names.push(key);
            index.insert_unique(hash, Slot { head, length: narrow(key.len()), id }, |slot| {
                let short = slot.head.get(..slot.length as usize);
                hasher.hash_one(short.unwrap_or_else(|| names.get(slot.id)))
            });
            id
        })
    }

    /// Every key, in bytewise order.
    pub(crate) fn sorted(&self) -> Vec<KeyId> {
        let mut slots = Vec::from_iter(self.index.iter().copied());
        slots.sort_unstable_by(|a, b| {
            let heads = u128::from_be_bytes(a.head).cmp(&u128::from_be_bytes(b.head));
            heads.then_with(|| self.name(a.id).cmp(self.name(b.id)))
        });
        slots.into_iter().map(|slot| slot.id).collect()
    }
}

/// A list of keys, end to end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Names {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Names {
    fn get(&self, id: KeyId) -> &[u8] {
        let start = id.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        &self.bytes[start..self.ends[id as usize]]
    }

    pub(crate) fn push(&mut self, key: &[u8]) -> KeyId {
        self.bytes.extend_from_slice(key);
        self.ends.push(self.bytes.len());
        narrow(self.ends.len()) - 1
    }
}

/// Indices take 32 bits, which a history outgrows only once it fills some 100 GB of memory.
pub(crate) fn narrow(index: usize) -> u32 {
    index.try_into().expect("a history holds fewer than 2^32 steps")
}
