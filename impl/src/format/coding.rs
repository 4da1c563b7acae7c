//! Integers, byte strings and effects.

use cobbledb_spec::{Effect, Timestamp, Value};

/// A borrowed [`Effect`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum EffectRef<'a> {
    Delete,
    Bytes(&'a [u8]),
    Counter(i64),
    Incr(i64),
}

impl<'a> From<&'a Effect> for EffectRef<'a> {
    #[inline]
    fn from(effect: &'a Effect) -> Self {
        match effect {
            Effect::Assign(None) => Self::Delete,
            Effect::Assign(Some(Value::Bytes(bytes))) => Self::Bytes(bytes),
            Effect::Assign(Some(Value::Counter(count))) => Self::Counter(*count),
            Effect::Incr(amount) => Self::Incr(*amount),
        }
    }
}

impl EffectRef<'_> {
    #[inline]
    pub(crate) fn to_effect(self) -> Effect {
        match self {
            Self::Delete => Effect::DELETE,
            Self::Bytes(bytes) => Effect::assign(bytes),
            Self::Counter(count) => Effect::assign(count),
            Self::Incr(amount) => Effect::Incr(amount),
        }
    }

    /// How many bytes it assigns.
    #[inline]
    pub(crate) fn value_len(self) -> usize {
        if let Self::Bytes(bytes) = self { bytes.len() } else { 0 }
    }

    /// The two bits that tell the kinds apart on disk.
    #[inline]
    pub(crate) fn kind(self) -> u8 {
        match self {
            Self::Delete => 0,
            Self::Bytes(_) => 1,
            Self::Counter(_) => 2,
            Self::Incr(_) => 3,
        }
    }
}

/// Appends encoded values to a buffer.
pub(crate) trait Encode {
    fn varint(&mut self, value: u64);
    fn signed(&mut self, value: i64);
    fn bytes(&mut self, bytes: &[u8]);
    /// What follows an effect's kind.
    fn operand(&mut self, effect: EffectRef<'_>);
}

impl Encode for Vec<u8> {
    #[inline]
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    #[inline]
    fn signed(&mut self, value: i64) {
        self.varint(((value << 1) ^ (value >> 63)) as u64);
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.varint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }

    #[inline]
    fn operand(&mut self, effect: EffectRef<'_>) {
        match effect {
            EffectRef::Delete => {}
            EffectRef::Bytes(bytes) => self.bytes(bytes),
            EffectRef::Counter(n) | EffectRef::Incr(n) => self.signed(n),
        }
    }
}

/// Takes encoded values off the front of a slice.
#[derive(Clone, Copy)]
pub(crate) struct Decoder<'a>(pub(crate) &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.take(4)?.try_into().ok()?))
    }

    #[inline]
    pub(crate) fn u64(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.take(8)?.try_into().ok()?))
    }

    #[inline]
    pub(crate) fn varint(&mut self) -> Option<u64> {
        let (mut value, mut shift) = (0, 0);
        loop {
            let byte = self.byte()?;
            if shift == 63 && byte > 1 {
                return None;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
            shift += 7;
        }
    }

    #[inline]
    pub(crate) fn signed(&mut self) -> Option<i64> {
        self.varint().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    #[inline]
    pub(crate) fn length(&mut self) -> Option<usize> {
        self.varint()?.try_into().ok()
    }

    /// A timestamp that leaves room for every later one that could ever be issued.
    #[inline]
    pub(crate) fn timestamp(&mut self) -> Option<Timestamp> {
        self.varint().filter(|&timestamp| timestamp < 1 << 63).map(Timestamp)
    }

    #[inline]
    pub(crate) fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.length()?;
        self.take(length)
    }

    #[inline]
    pub(crate) fn operand(&mut self, kind: u8) -> Option<EffectRef<'a>> {
        match kind {
            0 => Some(EffectRef::Delete),
            1 => self.bytes().map(EffectRef::Bytes),
            2 => self.signed().map(EffectRef::Counter),
            3 => self.signed().map(EffectRef::Incr),
            _ => None,
        }
    }
}

/// The checksum of `bytes` at `offset` in the file `id`. The same bytes anywhere else fail it.
#[inline]
pub(crate) fn checksum(bytes: &[u8], id: u64, offset: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes) ^ place_hash(id, offset)
}

#[inline]
pub(super) fn place_hash(id: u64, offset: u64) -> u64 {
    let place = id.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ offset;
    xxhash_rust::xxh3::xxh3_64(&place.to_le_bytes())
}
