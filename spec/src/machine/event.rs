//! What the harness can observe.

use std::borrow::Cow;

use super::Way;
use crate::{Effect, Isolation, Key, KeyRange, Op, Value};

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
    /// To delete every key in a range, present or not. The keys given stand for all of them: they are
    /// those in it that the run names anywhere, as a key or as the lowest of a range. Any two steps that
    /// meet on some key meet on one of these.
    DeleteRange(u64, KeyRange, Vec<Key>),
    /// To open a cursor, with the second number, over a range.
    Cursor(u64, u64, KeyRange),
    /// To move that cursor, and the entry that it came to.
    Move(u64, u64, Way, Option<(Key, Value)>),
    /// To close it.
    CloseCursor(u64, u64),
    /// To begin a transaction, take these steps in it and commit it, all in one call.
    Single(u64, Vec<Request>),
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
    /// The bounds of a range were turned down. Its transaction goes on.
    Invalid,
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
            Self::Begin { txn, .. }
            | Self::Op(txn, _)
            | Self::DeleteRange(txn, ..)
            | Self::Cursor(txn, ..)
            | Self::Move(txn, ..)
            | Self::CloseCursor(txn, _)
            | Self::Single(txn, _)
            | Self::Commit(txn)
            | Self::Abort(txn) => Some(txn),
            Self::Flush | Self::Compact | Self::Sync | Self::Close | Self::Open(_) => None,
        }
    }

    /// The steps inside it if it is a `Single`, and otherwise itself.
    pub fn parts(&self) -> &[Self] {
        if let Self::Single(_, parts) = self { parts } else { std::slice::from_ref(self) }
    }

    /// The same, to be changed.
    pub fn parts_mut(&mut self) -> &mut [Self] {
        if let Self::Single(_, parts) = self { parts } else { std::slice::from_mut(self) }
    }

    /// The reads and updates that it comes to, unless that takes a cursor or is for its parts to say.
    pub fn ops(&self) -> impl Iterator<Item = Cow<'_, Op>> {
        let (op, deleted) = match self {
            Self::Op(_, op) => (Some(op), &[][..]),
            Self::DeleteRange(_, _, keys) => (None, &keys[..]),
            _ => (None, &[][..]),
        };
        let deletes = deleted.iter().map(|key| Cow::Owned(Op::Update(key.clone(), Effect::DELETE)));
        op.map(Cow::Borrowed).into_iter().chain(deletes)
    }

    /// Whether it is an update, or has one in it.
    pub fn updates(&self) -> bool {
        let updates = |it: &Self| matches!(it, Self::Op(_, Op::Update(..)) | Self::DeleteRange(..));
        self.parts().iter().any(updates)
    }
}

impl From<Request> for Event {
    /// The call that succeeded.
    fn from(request: Request) -> Self {
        Self::Call(request, Answer::Done)
    }
}
