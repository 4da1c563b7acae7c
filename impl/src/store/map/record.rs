//! A key with its oldest version, as it lies in a page.
//!
//! ```text
//!   ct: u64 │ chain: u32 │ key length: u32 │ length: u16 │ kind │ lags │ key │ st, if it lags │ operand
//! ```
//!
//! Every field has a fixed width, so that a scan can read one with no loop and no branch.

use cobbledb_spec::Timestamp;

use crate::format::{coding::EffectRef, versions::VersionRef};

const HEADER: usize = 20;
const NO_CHAIN: u32 = u32::MAX;
const NO_VERSION: u8 = u8::MAX;
/// A longer value is never packed into a record.
pub(super) const MAX_PACKED_VALUE: usize = 512;

/// A key, perhaps its oldest version, and perhaps the number of a chain with the others.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    header: &'a [u8; HEADER],
    pub(super) key: &'a [u8],
    body: &'a [u8],
}

#[inline]
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("a page holds whole records")
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`.
    #[inline]
    pub(super) fn at(bytes: &'a [u8]) -> Self {
        let (header, rest) = bytes.split_first_chunk().expect("a page holds whole records");
        let (key, rest) = rest.split_at(u32::from_le_bytes(field(header, 12)) as usize);
        Self { header, key, body: &rest[..u16::from_le_bytes(field(header, 16)).into()] }
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        HEADER + self.key.len() + self.body.len()
    }

    #[inline]
    pub(super) fn chain(self) -> Option<u32> {
        Some(u32::from_le_bytes(field(self.header, 8))).filter(|&chain| chain != NO_CHAIN)
    }

    #[inline(always)]
    pub(super) fn version(self) -> Option<VersionRef<'a>> {
        let ct = Timestamp(u64::from_le_bytes(field(self.header, 0)));
        let (st, operand) = match self.header[19] {
            0 => (ct, self.body),
            _ => (Timestamp(u64::from_le_bytes(field(self.body, 0))), &self.body[8..]),
        };
        let effect = match self.header[18] {
            1 => EffectRef::Bytes(operand),
            0 => EffectRef::Delete,
            2 => EffectRef::Counter(i64::from_le_bytes(field(operand, 0))),
            3 => EffectRef::Incr(i64::from_le_bytes(field(operand, 0))),
            _ => return None,
        };
        Some(VersionRef { st, ct, effect })
    }
}

/// No valuation depends on what an increment saw.
#[inline]
fn lags(version: VersionRef<'_>) -> bool {
    version.st < version.ct && !matches!(version.effect, EffectRef::Incr(_))
}

#[inline]
pub(super) fn size_of(key_length: usize, version: Option<VersionRef<'_>>) -> usize {
    let body = |version: VersionRef<'_>| match version.effect {
        EffectRef::Counter(_) | EffectRef::Incr(_) => 8,
        effect => effect.value_len(),
    };
    HEADER + key_length + version.map_or(0, |v| body(v) + 8 * usize::from(lags(v)))
}

/// Begins a record at the start of `bytes`. The caller sets its version and its chain.
#[inline]
pub(super) fn set_key(bytes: &mut [u8], key: &[u8]) {
    bytes[12..16].copy_from_slice(&(key.len() as u32).to_le_bytes());
    bytes[HEADER..][..key.len()].copy_from_slice(key);
}

#[inline]
pub(super) fn set_chain(bytes: &mut [u8], chain: Option<u32>) {
    bytes[8..12].copy_from_slice(&chain.unwrap_or(NO_CHAIN).to_le_bytes());
}

/// There must be room for it.
#[inline]
pub(super) fn set_version(bytes: &mut [u8], version: Option<VersionRef<'_>>) {
    let start = HEADER + u32::from_le_bytes(field(bytes, 12)) as usize;
    let length = size_of(0, version) - HEADER;
    bytes[16..18].copy_from_slice(&(length as u16).to_le_bytes());
    bytes[18] = version.map_or(NO_VERSION, |version| version.effect.kind());
    bytes[19] = version.is_some_and(lags).into();
    let Some(version) = version else { return };
    bytes[..8].copy_from_slice(&version.ct.0.to_le_bytes());
    let (st, operand) = bytes[start..][..length].split_at_mut(8 * usize::from(lags(version)));
    if lags(version) {
        st.copy_from_slice(&version.st.0.to_le_bytes());
    }
    match version.effect {
        EffectRef::Delete => {}
        EffectRef::Bytes(value) => operand.copy_from_slice(value),
        EffectRef::Counter(n) | EffectRef::Incr(n) => operand.copy_from_slice(&n.to_le_bytes()),
    }
}
