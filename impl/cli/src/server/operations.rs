//! The `ops` of a request, and their JSON form.

use std::fmt;

use cobbledb::Value;
use cobbledb_jsonl::{Json, form::Strict};
use serde::{
    Deserialize, Deserializer,
    de::{self, SeqAccess, Visitor},
};

use super::{pages::PageRequest, request::Object};
use crate::{
    data::Selection,
    failure::{Failure, Result},
};

const MAX_OPERATIONS: usize = 100_000;

#[derive(Default)]
pub(super) struct Operations(pub(super) Vec<Operation>);

pub(super) enum Operation {
    Get(Vec<u8>),
    Put(Vec<u8>, Value),
    Delete(Vec<u8>),
    Incr(Vec<u8>, i64),
    Scan(PageRequest),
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
    key: Option<Strict<Vec<u8>>>,
    value: Option<Strict<Value>>,
    by: Option<Json<i64>>,
    prefix: Option<Strict<Vec<u8>>>,
    from: Option<Strict<Vec<u8>>>,
    to: Option<Strict<Vec<u8>>>,
    after: Option<Strict<Vec<u8>>>,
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
