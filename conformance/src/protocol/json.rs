//! Steps and replies as JSON objects.

use std::path::PathBuf;

use cobbledb_jsonl::{Json, form};
use cobbledb_spec::{Isolation, Key, KeyRange, Value};
use serde::de::IgnoredAny;
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::unknown::{Unknown, Watched};
use super::{Begin, Campaign, Reply, Step, SubjectError};

/// Every field that a request or a line of a scenario can have.
#[derive(Deserialize)]
pub(crate) struct Request {
    pub(crate) op: String,
    txn: Option<u64>,
    snapshot_of: Option<u64>,
    pub(crate) isolation: Option<Isolation>,
    write: Option<bool>,
    #[serde(with = "form", default)]
    key: Option<Key>,
    #[serde(with = "form", default)]
    value: Option<Value>,
    #[serde(with = "form", default)]
    by: Option<i64>,
    #[serde(with = "form", default)]
    from: Option<Key>,
    #[serde(with = "form", default)]
    to: Option<Key>,
    reverse: Option<bool>,
    crash: Option<bool>,
    pub(crate) dir: Option<PathBuf>,
    pub(crate) seed: Option<u64>,
    pub(crate) small: Option<bool>,
    pub(crate) attempts: Option<u32>,
    pub(crate) faults: Option<Campaign>,
    #[serde(default, deserialize_with = "present")]
    pub(crate) expect: Option<serde_json::Value>,
}

impl Request {
    /// The step that these fields make, or what is wrong with them.
    pub(crate) fn into_step(self) -> Result<Step, String> {
        let Self { op, snapshot_of, isolation, from, to, .. } = self;
        let missing = |field| format!("`{op}` needs \"{field}\"");
        let txn = self.txn.ok_or_else(|| missing("txn"));
        let key = || match self.key {
            Some(key) if key.is_empty() => Err("a key is never empty".to_owned()),
            key => key.ok_or_else(|| missing("key")),
        };
        let [write, reverse, crash] =
            [self.write, self.reverse, self.crash].map(Option::unwrap_or_default);
        Ok(match op.as_str() {
            "begin" => Step::Begin(Begin { txn: txn?, snapshot_of, isolation, write }),
            "get" => Step::Get { txn: txn?, key: key()? },
            "put" => {
                let value = self.value.ok_or_else(|| missing("value"));
                Step::Put { txn: txn?, key: key()?, value: value? }
            }
            "delete" => Step::Delete { txn: txn?, key: key()? },
            "incr" => {
                Step::Incr { txn: txn?, key: key()?, by: self.by.ok_or_else(|| missing("by"))? }
            }
            "scan" => Step::Scan { txn: txn?, range: KeyRange { from, to }, reverse },
            "commit" => Step::Commit { txn: txn?, crash },
            "abort" => Step::Abort { txn: txn? },
            "flush" => Step::Flush,
            "compact" => Step::Compact,
            "sync" => Step::Sync,
            "reopen" => Step::Reopen,
            "crash" => Step::Crash,
            _ => return Err(format!("unknown op {op:?}")),
        })
    }
}

/// Tells a field that is `null` from one that is missing.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

/// Writes the fields of `step` into an object, which may get more.
pub(crate) fn write_step<M: SerializeMap>(object: &mut M, step: &Step) -> Result<(), M::Error> {
    object.serialize_entry("op", step.op())?;
    step.txn().iter().try_for_each(|txn| object.serialize_entry("txn", txn))?;
    let flag =
        |object: &mut M, name, on| if on { object.serialize_entry(name, &on) } else { Ok(()) };
    match step {
        Step::Begin(Begin { snapshot_of, isolation, write, .. }) => {
            snapshot_of.iter().try_for_each(|of| object.serialize_entry("snapshot_of", of))?;
            isolation.iter().try_for_each(|level| object.serialize_entry("isolation", level))?;
            flag(object, "write", *write)
        }
        Step::Get { key, .. } | Step::Delete { key, .. } => {
            object.serialize_entry("key", &Json(key))
        }
        Step::Put { key, value, .. } => {
            object.serialize_entry("key", &Json(key))?;
            object.serialize_entry("value", &Json(value))
        }
        Step::Incr { key, by, .. } => {
            object.serialize_entry("key", &Json(key))?;
            object.serialize_entry("by", by)
        }
        Step::Scan { range, reverse, .. } => {
            range.from.iter().try_for_each(|from| object.serialize_entry("from", &Json(from)))?;
            range.to.iter().try_for_each(|to| object.serialize_entry("to", &Json(to)))?;
            flag(object, "reverse", *reverse)
        }
        Step::Commit { crash, .. } => flag(object, "crash", *crash),
        Step::Abort { .. } | Step::Flush | Step::Compact | Step::Reopen | Step::Crash => Ok(()),
        Step::Sync => Ok(()),
    }
}

impl Serialize for Step {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut object = to.serialize_map(None)?;
        write_step(&mut object, self)?;
        object.end()
    }
}

impl<'de> Deserialize<'de> for Step {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Request::deserialize(from)?.into_step().map_err(serde::de::Error::custom)
    }
}

impl Serialize for Reply {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut object = to.serialize_map(None)?;
        match self {
            Self::Done => {}
            Self::Value(value) => object.serialize_entry("value", &Json(value))?,
            Self::Entries(entries) => object.serialize_entry("entries", &Json(entries))?,
            Self::Error(error) => {
                let (code, message) = match error {
                    SubjectError::Conflict => ("conflict", "the transaction is refused"),
                    SubjectError::SnapshotTooOld => ("snapshot_too_old", "it is no longer kept"),
                    SubjectError::Failed(message) => ("failed", message.as_str()),
                };
                object.serialize_entry("error", code)?;
                object.serialize_entry("message", message)?;
            }
        }
        object.end()
    }
}

/// Reads the `line` that answers a `step`, or an `open`. An error says why it is no reply at all.
pub(crate) fn read_reply(
    line: &[u8],
    step: Option<&Step>,
    unknown: &mut Vec<Unknown>,
) -> Result<Reply, String> {
    #[derive(Deserialize)]
    #[serde(bound = "V: Deserialize<'de>, E: Deserialize<'de>")]
    struct Fields<V, E> {
        error: Option<serde_json::Value>,
        message: Option<serde_json::Value>,
        #[serde(default = "none", deserialize_with = "present")]
        value: Option<V>,
        entries: Option<E>,
    }
    fn none<T>() -> Option<T> {
        None
    }
    type Loose = Fields<IgnoredAny, IgnoredAny>;

    if !line.trim_ascii_start().starts_with(b"{") {
        return Err("it is not a JSON object".to_owned());
    }
    let parsed = serde_json::from_slice::<Watched<Fields<Json<Option<Value>>, Json<Vec<_>>>>>(line);
    let fields = match parsed {
        Ok(Watched(fields, words)) => {
            *unknown = words;
            fields
        }
        // A reply of the right shape that holds what no key can, such as a counter beyond 64 bits
        // or a deleted entry, is the store's mistake and not the adapter's.
        Err(impossible) => {
            let Loose { error, message, .. } =
                serde_json::from_slice(line).map_err(|error| error.to_string())?;
            if error.is_none() && matches!(step, Some(Step::Get { .. } | Step::Scan { .. })) {
                let message = format!("it read what no key can hold: {impossible}");
                return Ok(Reply::Error(SubjectError::Failed(message)));
            }
            Fields { error, message, value: None, entries: None }
        }
    };
    let words = |json: serde_json::Value| json.as_str().map_or(json.to_string(), str::to_owned);
    let message = fields.message.map(words);
    match (fields.error.map(words), step) {
        (Some(code), _) => Ok(Reply::Error(match (code.as_str(), message) {
            ("conflict", _) => SubjectError::Conflict,
            ("snapshot_too_old", _) => SubjectError::SnapshotTooOld,
            ("failed", Some(message)) => SubjectError::Failed(message),
            (_, Some(message)) => SubjectError::Failed(format!("{code}: {message}")),
            (_, None) => SubjectError::Failed(code),
        })),
        (None, Some(Step::Get { .. })) => {
            fields.value.map(|value| Reply::Value(value.0)).ok_or("it has no \"value\"".into())
        }
        (None, Some(Step::Scan { .. })) => {
            fields.entries.map(|all| Reply::Entries(all.0)).ok_or("it has no \"entries\"".into())
        }
        (None, _) => Ok(Reply::Done),
    }
}
