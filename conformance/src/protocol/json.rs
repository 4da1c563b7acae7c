//! Steps and replies as JSON objects.

use std::num::NonZero;
use std::path::PathBuf;

use cobbledb_jsonl::{Json, form};
use cobbledb_spec::{Isolation, Key, KeyRange, Value};
use serde::de::IgnoredAny;
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::unknown::{Unknown, Watched};
use super::{Begin, Campaign, DiskKind, Feature, Reply, Step, SubjectError, Update, Way};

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
    #[serde(with = "form", default)]
    prefix: Option<Key>,
    reverse: Option<bool>,
    cursor: Option<u64>,
    way: Option<String>,
    space: Option<u64>,
    updates: Option<Vec<Watched<Request>>>,
    crash: Option<bool>,
    pub(crate) dir: Option<PathBuf>,
    pub(crate) path: Option<PathBuf>,
    pub(crate) clients: Option<NonZero<u8>>,
    pub(crate) seed: Option<u64>,
    pub(crate) small: Option<bool>,
    pub(crate) attempts: Option<u32>,
    pub(crate) faults: Option<Campaign>,
    pub(crate) disk: Option<DiskKind>,
    pub(crate) with: Option<Vec<Feature>>,
    #[serde(default, deserialize_with = "present")]
    pub(crate) expect: Option<serde_json::Value>,
}

impl Request {
    /// The unknown fields of its updates.
    pub(crate) fn unknown_inside(&self) -> impl Iterator<Item = Unknown> {
        self.updates.iter().flatten().flat_map(|update| update.1.clone())
    }

    /// The step that these fields make, or what is wrong with them. One that stands alone is left with
    /// the number 0.
    pub(crate) fn into_step(self) -> Result<Step, String> {
        let Self { op, snapshot_of, isolation, from, to, .. } = self;
        let missing = |field| format!("`{op}` needs \"{field}\"");
        let key = || match self.key {
            Some(key) if key.is_empty() => Err("a key is never empty".to_owned()),
            key => key.ok_or_else(|| missing("key")),
        };
        let [write, reverse, crash] =
            [self.write, self.reverse, self.crash].map(Option::unwrap_or_default);
        let cursor = || self.cursor.ok_or_else(|| missing("cursor"));
        let space = || self.space.ok_or_else(|| missing("space"));
        let (txn, range) = (self.txn.unwrap_or_default(), KeyRange { from, to });
        let step = match op.as_str() {
            "begin" => Step::Begin(Begin { txn, snapshot_of, isolation, write }),
            "get" => Step::Get { txn, key: key()? },
            "put" => {
                Step::Put { txn, key: key()?, value: self.value.ok_or_else(|| missing("value"))? }
            }
            "delete" => Step::Delete { txn, key: key()? },
            "incr" => Step::Incr { txn, key: key()?, by: self.by.ok_or_else(|| missing("by"))? },
            "scan" => match self.prefix {
                None => Step::Scan { txn, range, reverse },
                Some(prefix) if range == KeyRange::default() => {
                    Step::PrefixScan { txn, prefix, reverse }
                }
                Some(_) => return Err("a scan by \"prefix\" has no \"from\" or \"to\"".into()),
            },
            "delete_range" => Step::DeleteRange { txn, range },
            "cursor" => Step::Cursor { txn, cursor: cursor()?, range },
            "move" => {
                let way = match self.way.ok_or_else(|| missing("way"))?.as_str() {
                    "seek" => Way::Seek(key()?),
                    name => way(name)?,
                };
                Step::Move { txn, cursor: cursor()?, way }
            }
            "close" => Step::Close { txn, cursor: cursor()? },
            "batch" => {
                let updates = self.updates.ok_or_else(|| missing("updates"))?.into_iter();
                let updates = updates.map(|Watched(fields, _)| fields.into_update());
                Step::Batch { txn, updates: updates.collect::<Result<_, _>>()?, crash }
            }
            "create_space" => Step::CreateSpace { txn, space: space()? },
            "drop_space" => Step::DropSpace { txn, space: space()? },
            "commit" => Step::Commit { txn, crash },
            "abort" => Step::Abort { txn },
            "flush" => Step::Flush,
            "compact" => Step::Compact,
            "sync" => Step::Sync,
            "reopen" => Step::Reopen,
            "crash" => Step::Crash,
            _ => return Err(format!("unknown op {op:?}")),
        };
        let step = step.in_space(self.space.unwrap_or_default());
        match self.txn {
            Some(_) if step.stands_alone() => Err(format!("`{op}` is outside any transaction")),
            None if step.can_be_single() => Ok(step.single()),
            None if step.txn().is_some() && !step.stands_alone() => Err(missing("txn")),
            _ => Ok(step),
        }
    }

    fn into_update(self) -> Result<Update, String> {
        let step = Some(self.into_step()?).filter(Step::is_single);
        let cause = "each update of a batch is a `put` or a `delete`, with no \"txn\"";
        step.as_ref().and_then(Update::of).ok_or_else(|| cause.to_owned())
    }
}

fn way(name: &str) -> Result<Way, String> {
    let ways = [Way::Front, Way::Back, Way::First, Way::Last, Way::Next, Way::Prev];
    let known = ways.clone().map(|way| way.name()).join(", ");
    let way = ways.into_iter().find(|way| way.name() == name);
    way.ok_or_else(|| format!("unknown way {name:?}: the ways are {known} and seek"))
}

/// What a move gives, as it is read.
pub(super) type Entry = Option<(Json<Key>, Json<Value>)>;

pub(super) fn entry_reply(entry: Entry) -> Reply {
    Reply::Entry(entry.map(|(Json(key), Json(value))| (key, value)))
}

pub(super) fn entry_json(entry: &Option<(Key, Value)>) -> impl Serialize {
    entry.as_ref().map(|(key, value)| (Json(key), Json(value)))
}

/// Tells a field that is `null` from one that is missing.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

/// Writes the fields of `step` into an object, which may get more.
pub(crate) fn write_step<M: SerializeMap>(object: &mut M, step: &Step) -> Result<(), M::Error> {
    object.serialize_entry("op", step.op())?;
    let txn = step.txn().filter(|_| !step.stands_alone());
    txn.iter().try_for_each(|txn| object.serialize_entry("txn", txn))?;
    if let Step::Cursor { cursor, .. } | Step::Move { cursor, .. } | Step::Close { cursor, .. } =
        step.bare()
    {
        object.serialize_entry("cursor", cursor)?;
    }
    if step.space() != 0 {
        object.serialize_entry("space", &step.space())?;
    }
    let flag =
        |object: &mut M, name, on| if on { object.serialize_entry(name, &on) } else { Ok(()) };
    match step.bare() {
        Step::Begin(Begin { snapshot_of, isolation, write, .. }) => {
            snapshot_of.iter().try_for_each(|of| object.serialize_entry("snapshot_of", of))?;
            isolation.iter().try_for_each(|level| object.serialize_entry("isolation", level))?;
            flag(object, "write", *write)?;
        }
        Step::Get { key, .. } | Step::Delete { key, .. } => {
            object.serialize_entry("key", &Json(key))?;
        }
        Step::Put { key, value, .. } => {
            object.serialize_entry("key", &Json(key))?;
            object.serialize_entry("value", &Json(value))?;
        }
        Step::Incr { key, by, .. } => {
            object.serialize_entry("key", &Json(key))?;
            object.serialize_entry("by", by)?;
        }
        Step::Scan { range, .. } | Step::DeleteRange { range, .. } | Step::Cursor { range, .. } => {
            range.from.iter().try_for_each(|from| object.serialize_entry("from", &Json(from)))?;
            range.to.iter().try_for_each(|to| object.serialize_entry("to", &Json(to)))?;
        }
        Step::PrefixScan { prefix, .. } => object.serialize_entry("prefix", &Json(prefix))?,
        Step::Move { way, .. } => {
            object.serialize_entry("way", way.name())?;
            step.keys().try_for_each(|key| object.serialize_entry("key", &Json(key)))?;
        }
        Step::Batch { updates, .. } => {
            let updates = Vec::from_iter(updates.iter().map(|update| update.step(0).single()));
            object.serialize_entry("updates", &updates)?;
        }
        Step::CreateSpace { space, .. } | Step::DropSpace { space, .. } => {
            object.serialize_entry("space", space)?;
        }
        _ => {}
    }
    flag(object, "reverse", step.is_reverse())?;
    flag(object, "crash", step.crashes())
}

/// A step as it is sent, and whether every `begin` must have `write`.
pub(crate) struct Wire<'a>(pub(crate) &'a Step, pub(crate) bool);

impl Serialize for Wire<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut object = to.serialize_map(None)?;
        write_step(&mut object, self.0)?;
        if matches!(self.0, Step::Begin(begin) if !begin.write) && self.1 {
            object.serialize_entry("write", &false)?;
        }
        object.end()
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
            Self::Entry(entry) => object.serialize_entry("entry", &entry_json(entry))?,
            Self::Error(error) => {
                let (code, message) = match error {
                    SubjectError::Conflict => ("conflict", "the transaction is refused"),
                    SubjectError::SnapshotTooOld => ("snapshot_too_old", "it is no longer kept"),
                    SubjectError::Invalid => ("invalid", "the bounds hold no key"),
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
    #[serde(bound = "V: Deserialize<'de>, E: Deserialize<'de>, M: Deserialize<'de>")]
    struct Fields<V, E, M> {
        error: Option<serde_json::Value>,
        message: Option<serde_json::Value>,
        #[serde(default = "none", deserialize_with = "present")]
        value: Option<V>,
        entries: Option<E>,
        #[serde(default = "none", deserialize_with = "present")]
        entry: Option<M>,
    }
    fn none<T>() -> Option<T> {
        None
    }
    type Loose = Fields<IgnoredAny, IgnoredAny, IgnoredAny>;
    type Typed = Fields<Json<Option<Value>>, Json<Vec<(Key, Value)>>, Entry>;

    if !line.trim_ascii_start().starts_with(b"{") {
        return Err("it is not a JSON object".to_owned());
    }
    let parsed = serde_json::from_slice::<Watched<Typed>>(line);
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
            if error.is_none() && step.is_some_and(Step::is_read) {
                let message = format!("it read what no key can hold: {impossible}");
                return Ok(Reply::Error(SubjectError::Failed(message)));
            }
            Fields { error, message, value: None, entries: None, entry: None }
        }
    };
    let words = |json: serde_json::Value| json.as_str().map_or(json.to_string(), str::to_owned);
    let message = fields.message.map(words);
    match (fields.error.map(words), step.map(Step::bare)) {
        (Some(code), _) => Ok(Reply::Error(match (code.as_str(), message) {
            ("conflict", _) => SubjectError::Conflict,
            ("snapshot_too_old", _) => SubjectError::SnapshotTooOld,
            ("invalid", _) if step.is_some_and(Step::is_inverted) => SubjectError::Invalid,
            ("failed", Some(message)) => SubjectError::Failed(message),
            (_, Some(message)) => SubjectError::Failed(format!("{code}: {message}")),
            (_, None) => SubjectError::Failed(code),
        })),
        (None, Some(Step::Get { .. })) => {
            fields.value.map(|value| Reply::Value(value.0)).ok_or("it has no \"value\"".into())
        }
        (None, Some(Step::Move { .. })) => {
            fields.entry.map(entry_reply).ok_or("it has no \"entry\"".into())
        }
        (None, Some(Step::Scan { .. } | Step::PrefixScan { .. })) => {
            fields.entries.map(|all| Reply::Entries(all.0)).ok_or("it has no \"entries\"".into())
        }
        (None, _) => Ok(Reply::Done),
    }
}
