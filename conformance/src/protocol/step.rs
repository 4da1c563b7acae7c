//! Steps and replies: the one vocabulary of cases, scenario files and the wire protocol.

use std::fmt;

use cobbledb_spec::machine::{Answer, Event, Request};
use cobbledb_spec::{Effect, Isolation, Key, KeyRange, Op, Value};

use super::{Feature, SubjectError, show};

/// One thing that the harness asks of a subject. `txn` is always a transaction's number.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's sentence names its fields")]
pub enum Step {
    /// Starts a transaction.
    Begin(Begin),
    /// Reads `key`.
    Get { txn: u64, key: Key },
    /// Assigns `value` to `key`.
    Put { txn: u64, key: Key, value: Value },
    /// Assigns nothing to `key`.
    Delete { txn: u64, key: Key },
    /// Adds `by` to `key`, without reading it.
    Incr { txn: u64, key: Key, by: i64 },
    /// Reads `range`, descending if `reverse`.
    Scan { txn: u64, range: KeyRange, reverse: bool },
    /// Commits. With `crash`, the subject is killed before it answers, and then restarted.
    Commit { txn: u64, crash: bool },
    /// Aborts.
    Abort { txn: u64 },
    /// Asks the store to write out what it holds in memory.
    Flush,
    /// Asks the store to compact.
    Compact,
    /// Drops the running transactions, closes the store and opens it again.
    Reopen,
    /// Kills the subject and restarts it.
    Crash,
    /// Asks the store to make every commit so far safe from a power loss.
    Sync,
}

/// How a transaction starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Begin {
    /// Its number, which is unique within a case.
    pub txn: u64,
    /// The transaction whose snapshot it takes, or `None` for a new snapshot.
    pub snapshot_of: Option<u64>,
    /// Its own level, or `None` for the subject's.
    pub isolation: Option<Isolation>,
    /// Whether it will update. Only a subject with [`Feature::SingleWriter`] is told.
    pub write: bool,
}

impl Begin {
    /// A transaction at a new snapshot and the subject's level.
    pub fn new(txn: u64) -> Self {
        Self { txn, snapshot_of: None, isolation: None, write: false }
    }
}

impl Step {
    /// The transaction that the step belongs to, if any.
    pub fn txn(&self) -> Option<u64> {
        match *self {
            Self::Begin(Begin { txn, .. })
            | Self::Get { txn, .. }
            | Self::Put { txn, .. }
            | Self::Delete { txn, .. }
            | Self::Incr { txn, .. }
            | Self::Scan { txn, .. }
            | Self::Commit { txn, .. }
            | Self::Abort { txn } => Some(txn),
            Self::Flush | Self::Compact | Self::Sync | Self::Reopen | Self::Crash => None,
        }
    }

    /// The step's `op` in JSON.
    pub fn op(&self) -> &'static str {
        match self {
            Self::Begin(_) => "begin",
            Self::Get { .. } => "get",
            Self::Put { .. } => "put",
            Self::Delete { .. } => "delete",
            Self::Incr { .. } => "incr",
            Self::Scan { .. } => "scan",
            Self::Commit { .. } => "commit",
            Self::Abort { .. } => "abort",
            Self::Flush => "flush",
            Self::Compact => "compact",
            Self::Sync => "sync",
            Self::Reopen => "reopen",
            Self::Crash => "crash",
        }
    }

    /// What it means to the spec. A reopen or a crash ends in an open.
    pub(crate) fn request(&self) -> Request {
        match self.clone() {
            Self::Begin(Begin { txn, isolation, snapshot_of, .. }) => {
                Request::Begin { txn, isolation, snapshot_of }
            }
            Self::Get { txn, key } => Request::Op(txn, Op::Get(key, None)),
            Self::Scan { txn, range, .. } => Request::Op(txn, Op::Scan(range, Vec::new())),
            Self::Put { txn, key, value } => {
                Request::Op(txn, Op::Update(key, Effect::assign(value)))
            }
            Self::Delete { txn, key } => Request::Op(txn, Op::Update(key, Effect::DELETE)),
            Self::Incr { txn, key, by } => Request::Op(txn, Op::Update(key, Effect::Incr(by))),
            Self::Commit { txn, .. } => Request::Commit(txn),
            Self::Abort { txn } => Request::Abort(txn),
            Self::Flush => Request::Flush,
            Self::Compact => Request::Compact,
            Self::Sync => Request::Sync,
            Self::Reopen | Self::Crash => Request::Open(None),
        }
    }

    /// Its `request` and `reply` as one event. What was read moves there, and leaves `Reply::Done`.
    pub(crate) fn event(&self, mut request: Request, reply: &mut Reply) -> Event {
        let answer = match reply {
            Reply::Error(SubjectError::Conflict) => Answer::Conflict,
            Reply::Error(SubjectError::SnapshotTooOld) => Answer::SnapshotTooOld,
            Reply::Error(SubjectError::Failed(_)) => Answer::Failed,
            _ => Answer::Done,
        };
        if let (Request::Op(_, op), Answer::Done) = (&mut request, answer) {
            match (op, std::mem::replace(reply, Reply::Done)) {
                (Op::Get(_, read), Reply::Value(value)) => *read = value,
                (Op::Scan(_, read), Reply::Entries(entries)) => *read = self.ascending(entries),
                _ => {}
            }
        }
        Event::Call(request, answer)
    }

    /// The reply to this step, which is the read `op`.
    pub(crate) fn reply(&self, op: &Op) -> Reply {
        match op {
            Op::Get(_, value) => Reply::Value(value.clone()),
            Op::Scan(_, entries) => Reply::Entries(self.ascending(entries.clone())),
            _ => Reply::Done,
        }
    }

    /// Turns entries round if it is a reverse scan.
    fn ascending<T>(&self, mut entries: Vec<T>) -> Vec<T> {
        if matches!(self, Self::Scan { reverse: true, .. }) {
            entries.reverse();
        }
        entries
    }

    pub(crate) fn is_read(&self) -> bool {
        matches!(self, Self::Get { .. } | Self::Scan { .. })
    }

    /// The key that it updates, if it is an update.
    pub(crate) fn updated_key(&self) -> Option<&Key> {
        match self {
            Self::Put { key, .. } | Self::Delete { key, .. } | Self::Incr { key, .. } => Some(key),
            _ => None,
        }
    }

    /// What it adds to the size of its transaction.
    pub(crate) fn updated_bytes(&self) -> usize {
        match self {
            Self::Put { key, value: Value::Bytes(value), .. } => key.len() + value.len(),
            Self::Put { key, .. } | Self::Incr { key, .. } => key.len() + size_of::<i64>(),
            Self::Delete { key, .. } => key.len(),
            _ => 0,
        }
    }

    /// Whether it ends every running transaction.
    pub(crate) fn restarts(&self) -> bool {
        matches!(self, Self::Reopen | Self::Crash | Self::Commit { crash: true, .. })
    }

    /// Its key, or the bounds that it has.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        let keys = match self {
            Self::Get { key, .. } => [Some(key), None],
            Self::Scan { range, .. } => [range.from.as_ref(), range.to.as_ref()],
            _ => [self.updated_key(), None],
        };
        keys.into_iter().flatten()
    }

    /// The features without which a subject cannot be sent this step.
    pub(crate) fn needs(&self) -> impl Iterator<Item = Feature> {
        let is_binary = |bytes: &[u8]| str::from_utf8(bytes).is_err();
        let own = match self {
            Self::Begin(begin) => [
                begin.snapshot_of.map(|_| Feature::OldSnapshots),
                begin.isolation.map(|_| Feature::MixedIsolation),
            ],
            Self::Put { value: Value::Bytes(bytes), .. } => {
                [is_binary(bytes).then_some(Feature::Binary), None]
            }
            Self::Put { value: Value::Counter(_), .. } | Self::Incr { .. } => {
                [Some(Feature::Incr), None]
            }
            Self::Delete { .. } => [Some(Feature::Delete), None],
            Self::Scan { reverse: false, .. } => [Some(Feature::Scan), None],
            Self::Scan { reverse: true, .. } => [Some(Feature::ReverseScan), None],
            Self::Flush => [Some(Feature::Flush), None],
            Self::Compact => [Some(Feature::Compact), None],
            Self::Sync => [Some(Feature::Sync), None],
            Self::Reopen => [Some(Feature::Persistent), None],
            Self::Crash | Self::Commit { crash: true, .. } => [Some(Feature::SurvivesKill), None],
            Self::Get { .. } | Self::Commit { .. } | Self::Abort { .. } => [None, None],
        };
        let binary = self.keys().any(|key| is_binary(key)).then_some(Feature::Binary);
        own.into_iter().flatten().chain(binary)
    }
}

/// The step in a few words, with long keys and values cut short.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(txn) = self.txn() {
            write!(f, "T{txn} ")?;
        }
        f.write_str(self.op())?;
        match self {
            Self::Begin(begin) => {
                begin.isolation.iter().try_for_each(|level| write!(f, " {level}"))?;
                begin.snapshot_of.iter().try_for_each(|of| write!(f, " at the snapshot of T{of}"))
            }
            Self::Get { key, .. } | Self::Delete { key, .. } => write!(f, " {}", show::bytes(key)),
            Self::Put { key, value, .. } => {
                write!(f, " {} = {}", show::bytes(key), show::value(Some(value)))
            }
            Self::Incr { key, by, .. } => write!(f, " {} by {by}", show::bytes(key)),
            Self::Scan { range, reverse, .. } => {
                write!(f, " {}{}", show::range(range), if *reverse { " in reverse" } else { "" })
            }
            Self::Commit { crash: true, .. } => f.write_str(", and crash before the reply"),
            _ => Ok(()),
        }
    }
}

/// What a subject answers to a step.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// The step succeeded, and has nothing to return.
    Done,
    /// What a `get` read.
    Value(Option<Value>),
    /// What a `scan` read, in the order given.
    Entries(Vec<(Key, Value)>),
    /// The step was refused, or failed.
    Error(SubjectError),
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => f.write_str("ok"),
            Self::Value(value) => f.write_str(&show::value(value.as_ref())),
            Self::Entries(entries) => f.write_str(&show::entries(entries)),
            Self::Error(error) => f.write_str(&show::text(&error.to_string())),
        }
    }
}
