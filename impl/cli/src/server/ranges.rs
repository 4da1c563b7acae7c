//! Reading a part of a value (RFC 9110 §14).

use std::ops::Range;

use axum::http::StatusCode;

use super::reply::Reply;
use crate::failure::{Code, Failure};

/// What a `Range` header asks for.
pub(super) enum ByteRange {
    /// From the first byte to the last, both included.
    Between(usize, usize),
    Last(usize),
    /// Several ranges, another unit, or nonsense.
    Unsupported,
}

impl ByteRange {
    pub(super) fn parse(header: &[u8]) -> Self {
        let parse = || {
            let (unit, range) = str::from_utf8(header).ok()?.split_once('=')?;
            unit.eq_ignore_ascii_case("bytes").then_some(())?;
            Some(match range.trim_matches([' ', '\t', ',']).split_once('-')? {
                ("", count) => Self::Last(position(count)?),
                (first, "") => Self::Between(position(first)?, usize::MAX),
                (first, last) => Self::Between(position(first)?, position(last)?),
            })
        };
        parse().unwrap_or(Self::Unsupported)
    }

    /// This part of a reply, or the refusal.
    pub(super) fn of(&self, mut whole: Reply) -> Reply {
        let length = whole.body.len();
        let Some(range) = self.within(length) else {
            let message = format!("ask for one range within the {length} bytes, as in bytes=0-99");
            let refusal = Reply::from(Failure::new(Code::RangeNotSatisfiable, message));
            return refusal.header("content-range", &format!("bytes */{length}"));
        };
        let sent = format!("bytes {}-{}/{length}", range.start, range.end - 1);
        whole.body = whole.body.slice(range);
        whole.status(StatusCode::PARTIAL_CONTENT).header("content-range", &sent)
    }

    fn within(&self, length: usize) -> Option<Range<usize>> {
        let range = match *self {
            Self::Between(first, last) => first..last.saturating_add(1).min(length),
            Self::Last(count) => length.saturating_sub(count)..length,
            Self::Unsupported => return None,
        };
        (!range.is_empty()).then_some(range)
    }
}

/// A number of any length is valid, and one that is too long lies past every end.
fn position(digits: &str) -> Option<usize> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(usize::MAX))
}
