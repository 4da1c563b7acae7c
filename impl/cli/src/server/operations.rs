//! The `ops` of a request: their JSON form, and running them in a transaction.

use std::fmt;

use cobbledb::{Transaction, Value};
use cobbledb_jsonl::{Json, form};
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{self, SeqAccess, Visitor},
};

use super::request::Object;
use crate::{
    data::{self, Entry, Selection, check_size},
    failure::{Failure, Result},
};

const MAX_OPERATIONS: usize = 100_000;
const MAX_REPLY_BYTES: usize = 128 << 20;
const DEFAULT_PAGE_ENTRIES: usize = 1_000;
const MAX_PAGE_ENTRIES: usize = 10_000;
const PAGE_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Operations(Vec<Operation>);

enum Operation {
    Get(Vec<u8>),
    Put(Vec<u8>, Value),
    Delete(Vec<u8>),
    Incr(Vec<u8>, i64),
    Scan(PageRequest),
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Outcome {
    Updated {},
    Read { value: Json<Option<Value>> },
    Scanned(Page),
}

impl Operations {
    /// Runs them in order. After a failure some have run, so the transaction must not go on.
    pub(super) fn run(self, txn: &mut Transaction) -> Result<Vec<Outcome>> {
        let mut bytes = 0;
        let mut run = |operation: Operation| {
            let outcome = operation.run(txn)?;
            bytes += outcome.size();
            check_size("reply", bytes, MAX_REPLY_BYTES).map(|()| outcome)
        };
        let numbered = self.0.into_iter().enumerate();
        numbered.map(|(index, op)| run(op).map_err(|failure| failure.with("op", index))).collect()
    }
}

impl Operation {
    fn run(self, txn: &mut Transaction) -> Result<Outcome> {
        match self {
            Self::Get(key) => return Ok(Outcome::Read { value: Json(txn.get(key)?) }),
            Self::Scan(wanted) => return wanted.read(txn).map(Outcome::Scanned),
            Self::Put(key, value) => txn.put(key, value)?,
            Self::Delete(key) => txn.delete(key)?,
            Self::Incr(key, amount) => txn.incr(key, amount)?,
        }
        Ok(Outcome::Updated {})
    }
}

impl Outcome {
    fn size(&self) -> usize {
        match self {
            Self::Updated {} => 0,
            Self::Read { value } => data::size(&[], value.0.as_ref()),
            Self::Scanned(page) => page.bytes,
        }
    }
}

pub(super) struct PageRequest {
    selection: Selection,
    limit: usize,
}

#[derive(Default, Serialize)]
pub(super) struct Page {
    #[serde(with = "form")]
    entries: Vec<Entry>,
    more: bool,
    #[serde(skip)]
    bytes: usize,
}

impl PageRequest {
    pub(super) fn new(selection: Selection, limit: Option<usize>) -> Result<Self> {
        match limit.unwrap_or(DEFAULT_PAGE_ENTRIES) {
            limit @ 1..=MAX_PAGE_ENTRIES => Ok(Self { selection, limit }),
            limit => Err(Failure::invalid(format!(
                "a scan's limit must be 1 to {MAX_PAGE_ENTRIES}, not {limit}; use `after` for \
                 further pages"
            ))),
        }
    }

    pub(super) fn read(self, txn: &Transaction) -> Result<Page> {
        let mut page = Page::default();
        for entry in self.selection.entries(txn) {
            let (key, value) = entry?;
            page.more = page.entries.len() == self.limit || page.bytes >= PAGE_BYTES;
            if page.more {
                break;
            }
            page.bytes += data::size(&key, Some(&value));
            page.entries.push((key, value));
        }
        Ok(page)
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Get,
    Put,
    Delete,
    Incr,
    Scan,
}

/// The fields of every kind of operation. A tagged enum would have serde buffer each object as a
/// tree, at many times the size of the body.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    op: Kind,
    key: Option<Json<Vec<u8>>>,
    value: Option<Json<Value>>,
    by: Option<Json<i64>>,
    prefix: Option<Json<Vec<u8>>>,
    from: Option<Json<Vec<u8>>>,
    to: Option<Json<Vec<u8>>>,
    after: Option<Json<Vec<u8>>>,
    reverse: Option<bool>,
    limit: Option<usize>,
}

impl Fields {
    fn into_operation(self) -> Result<Operation> {
        let Self { op, key, value, by, prefix, from, to, after, reverse, limit } = self;
        let [key, prefix, from, to, after] = [key, prefix, from, to, after].map(|k| k.map(|k| k.0));
        let has_scan_field = [&prefix, &from, &to, &after].iter().any(|bound| bound.is_some())
            || reverse.is_some()
            || limit.is_some();
        match (op, key, value, by, has_scan_field) {
            (Kind::Get, Some(key), None, None, false) => Ok(Operation::Get(key)),
            (Kind::Put, Some(key), Some(value), None, false) => Ok(Operation::Put(key, value.0)),
            (Kind::Delete, Some(key), None, None, false) => Ok(Operation::Delete(key)),
            (Kind::Incr, Some(key), None, Some(by), false) => Ok(Operation::Incr(key, by.0)),
            (Kind::Scan, None, None, None, _) => {
                let reverse = reverse.unwrap_or(false);
                let selection = Selection { prefix, from, to, after, reverse };
                PageRequest::new(selection, limit).map(Operation::Scan)
            }
            _ => Err(Failure::invalid(match op {
                Kind::Get => "get takes just a `key`",
                Kind::Put => "put takes just a `key` and a `value` that is not null",
                Kind::Delete => "delete takes just a `key`",
                Kind::Incr => "incr takes just a `key` and `by`",
                Kind::Scan => {
                    "scan takes only `prefix`, `from`, `to`, `after`, `reverse` and `limit`"
                }
            })),
        }
    }
}

impl<'de> Deserialize<'de> for Operations {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Operations {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of operations")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut array: A) -> Result<Self, A::Error> {
        while let Some(Object(fields)) = array.next_element::<Object<Fields>>()? {
            let index = self.0.len();
            let refuse = |cause| de::Error::custom(format_args!("ops[{index}]: {cause}"));
            if index == MAX_OPERATIONS {
                return Err(refuse(format!("the limit is {MAX_OPERATIONS} operations a request")));
            }
            self.0.push(fields.into_operation().map_err(|failure| refuse(failure.message))?);
        }
        Ok(self)
    }
}
