//! What the harness can observe.

use crate::{Isolation, Key, Op, Value};

/// One thing that happened in a run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The store was asked something, and answered.
    Call(Request, Answer),
    /// The disk fails in the call that follows.
    Fault,
    /// The process dies, before or in the call that follows.
    Crash(Crash),
}

/// What a store is asked. A read comes with what it gave, if it succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// To start a transaction.
    Begin {
        /// Its number.
        txn: u64,
        /// Its own level, if it names one.
        isolation: Option<Isolation>,
        /// The transaction whose snapshot it takes, if it does not take a new one.
        snapshot_of: Option<u64>,
    },
    /// To read or update in a transaction.
    Op(u64, Op),
    /// To commit one.
    Commit(u64),
    /// To abort one.
    Abort(u64),
    /// To write out what it holds in memory.
    Flush,
    /// To compact.
    Compact,
    /// To make its commits safe from a power loss.
    Sync,
    /// To close.
    Close,
    /// To open again, which ends every transaction. With it may come all that it then held.
    Open(Option<Vec<(Key, Value)>>),
}

/// How a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// It succeeded.
    Done,
    /// The transaction is refused, and has ended.
    Conflict,
    /// The snapshot that a `Begin` asked for is no longer kept.
    SnapshotTooOld,
    /// It failed, and had no effect but to end its transaction.
    Failed,
    /// A commit may have taken effect or not: the store said so, or died before it answered.
    Unknown,
}

/// How a process dies, the mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Crash {
    /// What it wrote stays.
    Kill,
    /// What it did not sync may be lost.
    PowerLoss,
    /// It is killed, and then a byte of a log changes.
    DamagedLog,
}

impl Request {
    /// The transaction that it belongs to, if any.
    pub fn txn(&self) -> Option<u64> {
        match *self {
            Self::Begin { txn, .. } | Self::Op(txn, _) | Self::Commit(txn) | Self::Abort(txn) => {
                Some(txn)
            }
            Self::Flush | Self::Compact | Self::Sync | Self::Close | Self::Open(_) => None,
        }
    }
}

impl From<Request> for Event {
    /// The call that succeeded.
    fn from(request: Request) -> Self {
        Self::Call(request, Answer::Done)
    }
}
