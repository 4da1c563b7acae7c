//! One line of a history file: a finished transaction.

use std::io;

use cobbledb_jsonl::{Error, Json, Line, form};
use cobbledb_spec::{Effect, Isolation, Key, KeyRange, Op, Outcome, Timestamp, Transaction, Value};
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::protocol::unknown::{Unknown, Watched};

/// What a line says beside or in place of timestamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Times {
    pub(super) began: Option<[u64; 2]>,
    pub(super) ended: Option<(u64, Option<u64>)>,
    pub(super) is_unknown: bool,
}

/// The transaction on `line`, which is at `isolation` unless it names a level. It is `None` if its
/// timestamps or its outcome are not known.
pub fn parse(line: Line, isolation: Isolation) -> Result<Option<Transaction>, Error> {
    let Watched((txn, times), _) = watch(line, isolation)?;
    Ok((times == Times::default()).then_some(txn))
}

/// The same in any event, with its times and the fields that mean nothing.
pub(super) fn watch(
    line: Line,
    isolation: Isolation,
) -> Result<Watched<(Transaction, Times)>, Error> {
    let read =
        line.parse::<Watched<Record<Parsed>>>().and_then(|Watched(mut record, mut unknown)| {
            record.ops.iter_mut().flatten().for_each(|op| unknown.append(&mut op.1));
            Ok(Watched(
                record.into_transaction(isolation).map_err(|cause| line.error(cause))?,
                unknown,
            ))
        });
    read.map_err(|error| if is_jepsens(line.text()) { line.error(JEPSEN) } else { error })
}

const JEPSEN: &str = "expected one transaction a line. This may be a history of Jepsen or Elle, which `adya check -m list-append -c \
                      LEVEL FILE` judges (or `-m rw-register`), once `cargo install adya` has installed it";

/// Whether `line` starts a list of operations, or is one, in JSON or in EDN.
fn is_jepsens(line: &str) -> bool {
    let has =
        |field| line.contains(&format!("\"{field}\"")) || line.contains(&format!(":{field} "));
    line.trim() == "[" || (has("type") && (has("process") || has("f")) && !has("ops"))
}

/// Writes `txn` as one line of a history file.
pub fn write(out: impl io::Write, txn: &Transaction) -> io::Result<()> {
    write_line(out, txn, Times::default())
}

/// The same, with times in place of its timestamps.
pub(crate) fn write_timed(
    out: impl io::Write,
    txn: &Transaction,
    began: [u64; 2],
    ended: Option<[u64; 2]>,
) -> io::Result<()> {
    let ended = ended.map(|[from, to]| (from, Some(to)));
    write_line(out, txn, Times { began: Some(began), ended, is_unknown: false })
}

fn write_line(
    mut out: impl io::Write,
    txn: &Transaction,
    Times { began, ended, .. }: Times,
) -> io::Result<()> {
    let record = Record {
        txn: txn.id,
        client: txn.client,
        isolation: Some(txn.isolation),
        outcome: (txn.outcome == Outcome::Aborted).then_some(End::Aborted),
        st: began.is_none().then_some(txn.st.0),
        began,
        ended,
        ct: txn.ct().map(|ct| ct.0),
        ops: Some(txn.ops.iter().filter_map(Written::of).collect()),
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
    #[serde(skip_serializing_if = "Option::is_none")]
    st: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ct: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    began: Option<[u64; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ended: Option<(u64, Option<u64>)>,
    ops: Option<Vec<O>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum End {
    Committed,
    Aborted,
    Unknown,
}

impl Record<Parsed> {
    fn into_transaction(self, default: Isolation) -> Result<(Transaction, Times), &'static str> {
        if self.st.is_none() && self.began.is_none() {
            return Err("missing field `st`, or else `began`");
        }
        let ops = Vec::from_iter(self.ops.ok_or("missing field `ops`")?.into_iter().map(|op| op.0));
        let Self { st, ct, began, ended, .. } = self;
        let times = Times { began, ended, is_unknown: matches!(self.outcome, Some(End::Unknown)) };
        let is_aborted = matches!(self.outcome, Some(End::Aborted));
        let commits = !is_aborted && ops.iter().any(|op| matches!(op, Op::Update(..)));
        let is_backward = began.is_some_and(|[from, to]| from > to)
            || ended.is_some_and(|(from, to)| to.is_some_and(|to| from > to));
        match (st, began) {
            _ if st.or(ct).is_some() && (began.is_some() || ended.is_some()) => {
                return Err("give either `st` and `ct`, or `began` and `ended`");
            }
            (Some(_), _) if commits && ct.is_none() => {
                return Err("missing field `ct`, which a committed transaction with updates needs");
            }
            (None, _) if commits && ended.is_none() => {
                return Err("missing field `ended`, which a commit with updates needs");
            }
            _ if is_backward => return Err("of two times, the earlier comes first"),
            _ => {}
        }
        let outcome =
            if is_aborted { Outcome::Aborted } else { Outcome::Committed(ct.map(Timestamp)) };
        let isolation = self.isolation.unwrap_or(default);
        if isolation == Isolation::ReadCommitted {
            return Err(
                "a history cannot be at `read_committed`, where each read has a snapshot of its own",
            );
        }
        let mut txn =
            Transaction::new(self.txn, isolation, Timestamp(st.unwrap_or_default()), ops, outcome);
        txn.client = self.client;
        Ok((txn, times))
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
