//! The versions of one key, newest first. They stand in its entry of a block, or if they are many or
//! large in *pieces*: sections of their own, to which the entry points.

use std::ops::Range;

use cobbledb_spec::{Timestamp, Version, Window};

use super::coding::{Decoder, EffectRef, Encode};

const KIND: u8 = 0b0011;
/// `ct - st` follows the `ct`. Otherwise it is zero.
const LAGS: u8 = 0b0100;
/// The operand is bytes that run to the end of the entry, so they need no length.
const TO_END: u8 = 0b1000;
/// In place of versions: the number of the first piece follows, and how many there are.
const PIECES: u8 = 0b1_0000;

/// What a block holds for a key.
pub(crate) enum Entry<'a> {
    Versions(&'a [u8]),
    Pieces(Range<usize>),
}

impl<'a> Entry<'a> {
    #[inline]
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let [PIECES, rest @ ..] = bytes else { return Some(Self::Versions(bytes)) };
        let mut input = Decoder(rest);
        let (first, count) = (input.length()?, input.length().filter(|&count| count > 0)?);
        Some(Self::Pieces(first..first.checked_add(count)?))
    }
}

pub(super) fn encode_pieces(pieces: Range<usize>, out: &mut Vec<u8>) {
    out.push(PIECES);
    out.varint(pieces.start as u64);
    out.varint(pieces.len() as u64);
}

/// What is known of some adjacent versions without reading them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// The least window that holds them.
    pub(crate) window: Window,
    /// Their sum, if all are increments.
    pub(crate) sum: Option<i64>,
}

impl Extent {
    #[inline]
    pub(super) fn widen(extent: Option<Self>, version: VersionRef<'_>) -> Self {
        let sum = match (extent.map_or(Some(0), |extent| extent.sum), version.effect) {
            (Some(sum), EffectRef::Incr(amount)) => Some(sum.wrapping_add(amount)),
            _ => None,
        };
        Self { window: widen(extent.map(|extent| extent.window), version.ct), sum }
    }

    /// Of encoded versions, unless they are malformed.
    pub(super) fn of(versions: &[u8]) -> Option<Self> {
        let mut extent = None;
        decode(versions, |version| {
            extent = Some(Self::widen(extent, version));
            true
        })?;
        extent
    }
}

/// A borrowed version.
#[derive(Clone, Copy, Debug)]
pub struct VersionRef<'a> {
    pub(crate) st: Timestamp,
    pub(crate) ct: Timestamp,
    pub(crate) effect: EffectRef<'a>,
}

impl<'a> From<&'a Version> for VersionRef<'a> {
    #[inline]
    fn from(version: &'a Version) -> Self {
        Self { st: version.st, ct: version.ct, effect: (&version.effect).into() }
    }
}

impl VersionRef<'_> {
    #[inline]
    pub(crate) fn to_version(self) -> Version {
        Version { st: self.st, ct: self.ct, effect: self.effect.to_effect() }
    }

    pub(crate) fn encode(self, is_last: bool, out: &mut Vec<u8>) {
        // No valuation depends on what an increment saw.
        let lag = if let EffectRef::Incr(_) = self.effect { 0 } else { self.ct.0 - self.st.0 };
        let tail = match self.effect {
            EffectRef::Bytes(bytes) if is_last => Some(bytes),
            _ => None,
        };
        let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
        out.push(self.effect.kind() | flag(LAGS, lag > 0) | flag(TO_END, tail.is_some()));
        out.varint(self.ct.0);
        if lag > 0 {
            out.varint(lag);
        }
        match tail {
            Some(bytes) => out.extend_from_slice(bytes),
            None => out.operand(self.effect),
        }
    }
}

/// Calls `visit` with each version until it answers `false`.
#[inline]
pub(crate) fn decode<'a>(
    entry: &'a [u8],
    mut visit: impl FnMut(VersionRef<'a>) -> bool,
) -> Option<()> {
    let mut input = Decoder(entry);
    let mut newer = Timestamp::MAX;
    loop {
        let version = decode_one(&mut input).filter(|version| version.ct < newer)?;
        if !visit(version) || input.is_empty() {
            return Some(());
        }
        newer = version.ct;
    }
}

#[inline]
pub(crate) fn decode_one<'a>(input: &mut Decoder<'a>) -> Option<VersionRef<'a>> {
    let (tag, ct) = (input.byte()?, input.timestamp()?);
    let lag = if tag & LAGS == 0 { 0 } else { input.varint()? };
    let effect = match tag & !LAGS {
        kind if kind <= KIND => input.operand(kind)?,
        tag if tag == TO_END | 1 => EffectRef::Bytes(std::mem::take(&mut input.0)),
        _ => return None,
    };
    Some(VersionRef { st: Timestamp(ct.0.checked_sub(lag)?), ct, effect })
}

/// The least window that holds `window`, if there is one, and `ct`.
#[inline]
pub(crate) fn widen(window: Option<Window>, ct: Timestamp) -> Window {
    let Window { low, high } = window.unwrap_or(Window { low: ct, high: ct });
    Window { low: low.min(ct), high: high.max(ct.next()) }
}
