//! Entity tags, and the conditions that a request puts on them (RFC 9110 §13).

use axum::http::{HeaderMap, Method, StatusCode};
use cobbledb::Value;
use xxhash_rust::xxh3::xxh3_128;

use super::{headers::single, ranges::ByteRange, reply::Reply};
use crate::failure::{Code, Failure, Result};

/// A value's `ETag`. It depends on nothing but the value, so it outlasts compactions and restarts.
pub(super) fn tag(value: &Value) -> String {
    match value {
        Value::Bytes(bytes) => format!("\"{:032x}\"", xxh3_128(bytes)),
        Value::Counter(count) => format!("\"n{count}\""),
    }
}

pub(super) struct Conditions {
    is_read: bool,
    if_match: Option<Tags>,
    if_none_match: Option<Tags>,
    range: Option<ByteRange>,
    if_range: Option<Vec<u8>>,
}

enum Tags {
    Any,
    /// Each with its quotes, and its `W/` if it is weak.
    Listed(Vec<Vec<u8>>),
}

impl Conditions {
    pub(super) fn parse(method: &Method, headers: &HeaderMap) -> Result<Self> {
        let conditions = Self {
            is_read: method.is_safe(),
            if_match: Tags::parse(headers, "if-match")?,
            if_none_match: Tags::parse(headers, "if-none-match")?,
            range: single(headers, "range")?.map(ByteRange::parse),
            if_range: single(headers, "if-range")?.map(Vec::from),
        };
        if !conditions.is_read && (conditions.range.is_some() || conditions.if_range.is_some()) {
            return Err(Failure::invalid("only GET takes a range: a value is written whole"));
        }
        // A tag overrides a date. A read may always take the value for modified, and send it.
        let is_overridden = conditions.is_read || conditions.if_none_match.is_some();
        if headers.contains_key("if-unmodified-since") && conditions.if_match.is_none()
            || headers.contains_key("if-modified-since") && !is_overridden
        {
            return Err(failed("nothing here has a date of change: use If-Match with an ETag"));
        }
        Ok(conditions)
    }

    pub(super) fn tests_tags(&self) -> bool {
        self.if_match.is_some() || self.if_none_match.is_some()
    }

    /// Whether a key that holds `held` may be updated.
    pub(super) fn check_update(&self, held: Option<&Value>) -> Result<()> {
        let tag = held.map(tag);
        self.check_match(tag.as_deref())?;
        if self.is_excluded(tag.as_deref()) {
            return Err(failed("the key holds a value that If-None-Match rules out"));
        }
        Ok(())
    }

    /// What to send of `whole`, the reply with a value that has this `tag`.
    pub(super) fn apply_to_read(&self, tag: &str, whole: Reply) -> Result<Reply> {
        self.check_match(Some(tag))?;
        let is_same_value = self.if_range.as_ref().is_none_or(|known| known == tag.as_bytes());
        let reply = match &self.range {
            _ if self.is_excluded(Some(tag)) => {
                // Its length, if it states one, must be that of the value (RFC 9110 §8.6).
                let length = whole.body.len().to_string();
                Reply::empty(StatusCode::NOT_MODIFIED).header("content-length", &length)
            }
            Some(range) if is_same_value => range.of(whole),
            _ => whole,
        };
        Ok(reply.header("etag", tag).header("accept-ranges", "bytes"))
    }

    /// For the routes other than a key's, which have no tags. That none matches is all that a read can
    /// ask of them.
    pub(super) fn check_untagged(&self) -> Result<()> {
        if self.range.is_some() {
            return Err(Failure::invalid("only a single key takes a Range; a scan takes `limit`"));
        }
        match (&self.if_match, &self.if_none_match) {
            (None, None) => Ok(()),
            (None | Some(Tags::Any), None | Some(Tags::Listed(_))) if self.is_read => Ok(()),
            _ => Err(failed("only a single key has an ETag that a condition can test")),
        }
    }

    fn check_match(&self, tag: Option<&str>) -> Result<()> {
        match (&self.if_match, tag) {
            (Some(_), None) => Err(failed("If-Match needs a value, and the key holds none")),
            (Some(tags), Some(tag)) if !tags.include(tag) => {
                Err(failed("the key holds another value than If-Match names"))
            }
            _ => Ok(()),
        }
    }

    /// `If-None-Match` compares weakly.
    fn is_excluded(&self, tag: Option<&str>) -> bool {
        let both = self.if_none_match.as_ref().zip(tag);
        both.is_some_and(|(tags, tag)| tags.include(tag) || tags.include(&format!("W/{tag}")))
    }
}

impl Tags {
    fn parse(headers: &HeaderMap, name: &str) -> Result<Option<Self>> {
        let lines = Vec::from_iter(headers.get_all(name).iter().map(|line| line.as_bytes()));
        match lines[..] {
            [] => Ok(None),
            [b"*"] => Ok(Some(Self::Any)),
            _ => split_tags(&lines.join(&b',')).map(|tags| Some(Self::Listed(tags))).ok_or_else(
                || {
                    Failure::invalid(format!(
                        "{name} must be * or a list of ETags, with their quotes"
                    ))
                },
            ),
        }
    }

    fn include(&self, tag: &str) -> bool {
        match self {
            Self::Any => true,
            Self::Listed(tags) => tags.iter().any(|listed| listed == tag.as_bytes()),
        }
    }
}

/// A comma within quotes belongs to its tag.
fn split_tags(list: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut is_quoted = false;
    let items = list.split(|&byte| {
        is_quoted ^= byte == b'"';
        byte == b',' && !is_quoted
    });
    let tags = Vec::from_iter(items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty()));
    let is_tag = |tag: &&[u8]| match tag.strip_prefix(b"W/").unwrap_or(tag) {
        [b'"', inside @ .., b'"'] => !inside.contains(&b'"'),
        _ => false,
    };
    (!tags.is_empty() && tags.iter().all(is_tag)).then(|| tags.into_iter().map(Vec::from).collect())
}

fn failed(why: &str) -> Failure {
    Failure::new(Code::PreconditionFailed, why)
}
