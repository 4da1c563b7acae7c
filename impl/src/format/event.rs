//! The records inside a journal's frames.

use cobbledb_spec::Timestamp;

use super::coding::{Decoder, EffectRef, Encode};

const BEGIN: u8 = 1;
const UPDATE: u8 = 2;
const COMMIT: u8 = 3;
const ABORT: u8 = 4;
const WHOLE: u8 = 5;

/// One call to a journal.
#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    Begin { txn: u64, st: Timestamp },
    Update { txn: u64, key: &'a [u8], effect: EffectRef<'a> },
    Commit { txn: u64, st: Timestamp, ct: Timestamp },
    Abort { txn: u64 },
}

/// What a frame holds, one after another.
pub(crate) enum Record<'a> {
    Event(Event<'a>),
    /// A transaction's begin, updates and commit in one.
    Whole {
        st: Timestamp,
        ct: Timestamp,
        updates: Vec<(&'a [u8], EffectRef<'a>)>,
    },
}

impl Event<'_> {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        let (tag, txn) = match self {
            Self::Begin { txn, .. } => (BEGIN, txn),
            Self::Update { txn, .. } => (UPDATE, txn),
            Self::Commit { txn, .. } => (COMMIT, txn),
            Self::Abort { txn } => (ABORT, txn),
        };
        out.push(tag);
        out.varint(txn);
        match self {
            Self::Begin { st, .. } => out.varint(st.0),
            Self::Update { key, effect, .. } => encode_update(out, key, effect),
            Self::Commit { st, ct, .. } => encode_timestamps(out, st, ct),
            Self::Abort { .. } => {}
        }
    }
}

pub(crate) fn encode_whole<'a>(
    out: &mut Vec<u8>,
    (st, ct): (Timestamp, Timestamp),
    updates: impl ExactSizeIterator<Item = (&'a [u8], EffectRef<'a>)>,
) {
    out.push(WHOLE);
    encode_timestamps(out, st, ct);
    out.varint(updates.len() as u64);
    updates.for_each(|(key, effect)| encode_update(out, key, effect));
}

/// Calls `visit` with each record of a frame's payload.
pub(crate) fn decode<'a>(payload: &'a [u8], mut visit: impl FnMut(Record<'a>)) -> Option<()> {
    let input = &mut Decoder(payload);
    while let Some(tag) = input.byte() {
        visit(if tag == WHOLE {
            let (st, ct) = decode_timestamps(input)?;
            let updates = (0..input.varint()?).map(|_| decode_update(input));
            let updates: Vec<_> = updates.collect::<Option<_>>()?;
            updates.is_sorted_by(|a, b| a.0 < b.0).then_some(Record::Whole { st, ct, updates })?
        } else {
            Record::Event(decode_event(tag, input)?)
        });
    }
    Some(())
}

fn decode_event<'a>(tag: u8, input: &mut Decoder<'a>) -> Option<Event<'a>> {
    let txn = input.varint()?;
    match tag {
        BEGIN => input.timestamp().map(|st| Event::Begin { txn, st }),
        UPDATE => decode_update(input).map(|(key, effect)| Event::Update { txn, key, effect }),
        COMMIT => decode_timestamps(input).map(|(st, ct)| Event::Commit { txn, st, ct }),
        ABORT => Some(Event::Abort { txn }),
        _ => None,
    }
}

fn encode_timestamps(out: &mut Vec<u8>, st: Timestamp, ct: Timestamp) {
    out.varint(ct.0);
    out.varint(ct.0 - st.0);
}

fn decode_timestamps(input: &mut Decoder<'_>) -> Option<(Timestamp, Timestamp)> {
    let ct = input.timestamp()?;
    Some((Timestamp(ct.0.checked_sub(input.varint()?)?), ct))
}

#[inline]
fn encode_update(out: &mut Vec<u8>, key: &[u8], effect: EffectRef<'_>) {
    out.bytes(key);
    out.push(effect.kind());
    out.operand(effect);
}

fn decode_update<'a>(input: &mut Decoder<'a>) -> Option<(&'a [u8], EffectRef<'a>)> {
    let key = input.bytes().filter(|key| !key.is_empty())?;
    let kind = input.byte()?;
    Some((key, input.operand(kind)?))
}
