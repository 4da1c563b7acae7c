//! One line of a history file: a finished transaction.

use std::io;

use cobbledb_jsonl::{Error, Json, Line, form};
use cobbledb_spec::{Effect, Isolation, Key, KeyRange, Op, Outcome, Timestamp, Transaction, Value};
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::protocol::unknown::{Unknown, Watched};

/// The transaction on `line`, which is at `isolation` unless it names a level.
pub fn parse(line: Line, isolation: Isolation) -> Result<Transaction, Error> {
    watch(line, isolation).map(|watched| watched.0)
}

/// The same, with the fields that mean nothing.
pub(super) fn watch(line: Line, isolation: Isolation) -> Result<Watched<Transaction>, Error> {
    let Watched(mut record, mut unknown) = line.parse::<Watched<Record<Parsed>>>()?;
    record.ops.iter_mut().for_each(|op| unknown.append(&mut op.1));
    Ok(Watched(record.into_transaction(isolation).map_err(|cause| line.error(cause))?, unknown))
}

/// Writes `txn` as one line of a history file.
pub fn write(mut out: impl io::Write, txn: &Transaction) -> io::Result<()> {
    let record = Record {
        txn: txn.id,
        client: txn.client,
        isolation: Some(txn.isolation),
        outcome: (txn.outcome == Outcome::Aborted).then_some(End::Aborted),
        st: txn.st.0,
        ct: txn.ct().map(|ct| ct.0),
        ops: txn.ops.iter().filter_map(Written::of).collect(),
    };
    serde_json::to_writer(&mut out, &record)?;
    out.write_all(b"\n")
}

#[derive(Serialize, Deserialize)]
struct Record<O> {
    txn: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    client: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    isolation: Option<Isolation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<End>,
    st: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    ct: Option<u64>,
    ops: Vec<O>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum End {
    Committed,
    Aborted,
}

impl Record<Parsed> {
    fn into_transaction(self, default: Isolation) -> Result<Transaction, &'static str> {
        let ops: Vec<Op> = self.ops.into_iter().map(|op| op.0).collect();
        let outcome = match self.outcome {
            Some(End::Aborted) => Outcome::Aborted,
            _ if self.ct.is_none() && ops.iter().any(|op| matches!(op, Op::Update(..))) => {
                return Err("missing field `ct`, which a committed transaction with updates needs");
            }
            Some(End::Committed) | None => Outcome::Committed(self.ct.map(Timestamp)),
        };
        let isolation = self.isolation.unwrap_or(default);
        if isolation == Isolation::ReadCommitted {
            return Err(
                "a history cannot be at `read_committed`, where each read has a snapshot of its own",
            );
        }
        let mut txn = Transaction::new(self.txn, isolation, Timestamp(self.st), ops, outcome);
        txn.client = self.client;
        Ok(txn)
    }
}

#[derive(Serialize)]
#[serde(tag = "op", rename_all = "snake_case")]
enum Written<'a> {
    Get {
        key: Json<&'a Key>,
        value: Json<&'a Option<Value>>,
    },
    Put {
        key: Json<&'a Key>,
        value: Json<&'a Value>,
    },
    Delete {
        key: Json<&'a Key>,
    },
    Incr {
        key: Json<&'a Key>,
        by: i64,
    },
    Scan {
        from: Json<&'a Option<Key>>,
        to: Json<&'a Option<Key>>,
        entries: Json<&'a [(Key, Value)]>,
    },
}

impl<'a> Written<'a> {
    fn of(op: &'a Op) -> Option<Self> {
        Some(match op {
            Op::Get(key, value) => Self::Get { key: Json(key), value: Json(value) },
            Op::Update(key, Effect::Assign(Some(value))) => {
                Self::Put { key: Json(key), value: Json(value) }
            }
            Op::Update(key, Effect::Assign(None)) => Self::Delete { key: Json(key) },
            Op::Update(key, Effect::Incr(by)) => Self::Incr { key: Json(key), by: *by },
            Op::Scan(KeyRange { from, to }, entries) => {
                Self::Scan { from: Json(from), to: Json(to), entries: Json(entries) }
            }
            _ => return None,
        })
    }
}

/// An op of a file. It is read as one flat struct, because serde reads a tagged enum through a copy,
/// which is several times slower.
struct Parsed(Op, Vec<Unknown>);

#[derive(Deserialize)]
#[serde(expecting = "an op, such as {\"op\":\"get\",\"key\":\"x\",\"value\":5}")]
struct Fields {
    op: Kind,
    #[serde(default, with = "form")]
    key: Option<Key>,
    /// A `null` here is a value, and differs from leaving the field out.
    #[serde(default, deserialize_with = "given")]
    value: Option<Option<Value>>,
    #[serde(default, with = "form")]
    by: Option<i64>,
    #[serde(default, with = "form")]
    from: Option<Key>,
    #[serde(default, with = "form")]
    to: Option<Key>,
    reverse: Option<bool>,
    #[serde(default, with = "form")]
    entries: Option<Vec<(Key, Value)>>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(variant_identifier, rename_all = "snake_case")]
enum Kind {
    Get,
    Put,
    Delete,
    Incr,
    Scan,
}

fn given<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<Value>>, D::Error> {
    form::deserialize(from).map(Some)
}

impl<'de> Deserialize<'de> for Parsed {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let Watched(fields, unknown) = Watched::<Fields>::deserialize(from)?;
        Ok(Self(fields.into_op().map_err(de::Error::custom)?, unknown))
    }
}

impl Fields {
    fn into_op(self) -> Result<Op, &'static str> {
        let key = match self.key {
            Some(key) if key.is_empty() => Err("a key must not be empty"),
            key => key.ok_or("missing field `key`"),
        };
        Ok(match self.op {
            Kind::Get => {
                Op::Get(key?, self.value.ok_or("a get needs the `value` that it read, or null")?)
            }
            Kind::Put => {
                Op::Update(key?, Effect::Assign(self.value.ok_or("a put needs a `value`")?))
            }
            Kind::Delete => Op::Update(key?, Effect::DELETE),
            Kind::Incr => Op::Update(key?, Effect::Incr(self.by.ok_or("an incr needs `by`")?)),
            Kind::Scan => {
                let mut entries = self.entries.ok_or("a scan needs the `entries` that it read")?;
                if self.reverse == Some(true) {
                    entries.reverse();
                }
                Op::Scan(KeyRange { from: self.from, to: self.to }, entries)
            }
        })
    }
}
