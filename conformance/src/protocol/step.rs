//! Steps and replies: the one vocabulary of cases, scenario files and the wire protocol.

use std::fmt;

use cobbledb_spec::machine::Way;
use cobbledb_spec::{Isolation, Key, KeyRange, Value};

use super::{SubjectError, show};

/// One thing that the harness asks of a subject.
///
/// `txn` is always a transaction's number. A step that is a transaction of its own has one too, which
/// names it in reports, and is neither sent nor written to a file.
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
    /// Reads the keys that begin with `prefix`, descending if `reverse`.
    PrefixScan { txn: u64, prefix: Key, reverse: bool },
    /// Deletes every key in `range`, present or not.
    DeleteRange { txn: u64, range: KeyRange },
    /// Opens the cursor with the number `cursor` over `range`.
    Cursor { txn: u64, cursor: u64, range: KeyRange },
    /// Moves `cursor` that `way`, and reads the entry there.
    Move { txn: u64, cursor: u64, way: Way },
    /// Closes `cursor`.
    Close { txn: u64, cursor: u64 },
    /// Commits `updates`, in order, as a transaction of its own. `crash` is as for a commit.
    Batch { txn: u64, updates: Vec<Update>, crash: bool },
    /// Creates `space`, as a transaction of its own.
    CreateSpace { txn: u64, space: u64 },
    /// Drops `space`, as a transaction of its own.
    DropSpace { txn: u64, space: u64 },
    /// A get, a scan or an update, as a transaction of its own.
    Single(Box<Step>),
    /// A step with a key or a range, a flush or a compaction, in this space.
    InSpace(u64, Box<Step>),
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
    /// Whether it may update. Only a subject with `Feature::SingleWriter` or `Feature::ReadOnlyBegin`
    /// is told.
    pub write: bool,
}

impl Begin {
    /// A transaction at a new snapshot and the subject's level.
    pub fn new(txn: u64) -> Self {
        Self { txn, snapshot_of: None, isolation: None, write: false }
    }
}

/// A put or a delete in a batch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Update {
    /// The space of its key.
    pub space: u64,
    /// The key.
    pub key: Key,
    /// The value to put, or `None` to delete.
    pub value: Option<Value>,
}

impl Update {
    /// An update in space 0.
    pub fn new(key: impl Into<Key>, value: Option<Value>) -> Self {
        Self { space: 0, key: key.into(), value }
    }

    /// The same as a step of `txn`.
    pub(crate) fn step(&self, txn: u64) -> Step {
        let Self { space, key, value } = self.clone();
        let step = match value {
            Some(value) => Step::Put { txn, key, value },
            None => Step::Delete { txn, key },
        };
        step.in_space(space)
    }

    /// The update that `step` makes, if it is a put or a delete.
    pub(crate) fn of(step: &Step) -> Option<Self> {
        let (key, value) = match step.bare().clone() {
            Step::Put { key, value, .. } => (key, Some(value)),
            Step::Delete { key, .. } => (key, None),
            _ => return None,
        };
        Some(Self { space: step.space(), key, value })
    }
}

/// The step in a few words, with long keys and values cut short.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.txn().iter().try_for_each(|txn| write!(f, "T{txn} "))?;
        if self.is_single() {
            f.write_str("single ")?;
        }
        f.write_str(&self.words())
    }
}

impl Step {
    fn words(&self) -> String {
        /// How many updates of a batch are shown.
        const SHOWN: usize = 6;
        let direction = |reverse: &bool| if *reverse { " in reverse" } else { "" };
        let fields = match self.bare() {
            Self::Begin(Begin { isolation, snapshot_of, .. }) => {
                let old = snapshot_of.map(|of| format!(" at the snapshot of T{of}"));
                isolation.map(|level| format!(" {level}")).into_iter().chain(old).collect()
            }
            Self::Get { key, .. } | Self::Delete { key, .. } => format!(" {}", show::bytes(key)),
            Self::Put { key, value, .. } => {
                format!(" {} = {}", show::bytes(key), show::value(Some(value)))
            }
            Self::Incr { key, by, .. } => format!(" {} by {by}", show::bytes(key)),
            Self::Scan { range, reverse, .. } => {
                format!(" {}{}", show::range(range), direction(reverse))
            }
            Self::PrefixScan { prefix, reverse, .. } => {
                format!(" prefix {}{}", show::bytes(prefix), direction(reverse))
            }
            Self::DeleteRange { range, .. } => format!(" {}", show::range(range)),
            Self::Cursor { cursor, range, .. } => format!(" C{cursor} over {}", show::range(range)),
            Self::Move { cursor, way: Way::Seek(key), .. } => {
                format!(" C{cursor} seek {}", show::bytes(key))
            }
            Self::Move { cursor, way, .. } => format!(" C{cursor} {}", way.name()),
            Self::Close { cursor, .. } => format!(" C{cursor}"),
            Self::Batch { updates, .. } => {
                let shown = updates.iter().take(SHOWN).map(|update| update.step(0).words());
                let more = updates.len().checked_sub(SHOWN).filter(|&more| more > 0);
                let all = Vec::from_iter(shown.chain(more.map(|more| format!("and {more} more"))));
                format!(" [{}]", all.join(", "))
            }
            Self::CreateSpace { space, .. } | Self::DropSpace { space, .. } => format!(" {space}"),
            _ => String::new(),
        };
        let space = match self.space() {
            0 => String::new(),
            space => format!(" in space {space}"),
        };
        let crash = if self.crashes() { ", and crash before the reply" } else { "" };
        format!("{}{fields}{space}{crash}", self.op())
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
    /// What a `move` came to.
    Entry(Option<(Key, Value)>),
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done => f.write_str("ok"),
            Self::Value(value) => f.write_str(&show::value(value.as_ref())),
            Self::Entries(entries) => f.write_str(&show::entries(entries)),
            Self::Entry(None) => f.write_str("no entry"),
            Self::Entry(Some(entry)) => f.write_str(&show::entry(entry)),
            Self::Error(error) => f.write_str(&show::text(&error.to_string())),
        }
    }
}
