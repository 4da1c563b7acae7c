//! The programs that a transaction can run.

use cobbledb_spec::Effect;

use crate::versions::{KEYS, X, Y, statement};

/// Between them these can lose an update, skew a write, tear a commit and leak an abort.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Program {
    AddToBoth,
    ReadYSetX,
    ReadXSetY,
    ReadBoth,
    AddReadAbort,
}

#[derive(Clone, Copy)]
pub(super) enum Statement {
    Read(usize),
    Add(usize),
    Set(usize),
}

impl Statement {
    /// The key and its update, if this is one. The amounts are such that a value tells which
    /// transactions made it.
    pub(super) fn update(self, txn: usize) -> Option<(usize, Effect)> {
        match self {
            Self::Read(_) => None,
            Self::Add(key) => Some((key, Effect::Incr(1 << txn))),
            Self::Set(key) => Some((key, Effect::assign(10 * (txn as i64 + 1)))),
        }
    }

    pub(super) fn key(self) -> usize {
        let (Self::Read(key) | Self::Add(key) | Self::Set(key)) = self;
        key
    }
}

impl Program {
    pub(super) const ALL: [Self; 5] =
        [Self::AddToBoth, Self::ReadYSetX, Self::ReadXSetY, Self::ReadBoth, Self::AddReadAbort];

    pub(super) fn statements(self) -> [Statement; 2] {
        use Statement::{Add, Read, Set};
        match self {
            Self::AddToBoth => [Add(X), Add(Y)],
            Self::ReadYSetX => [Read(Y), Set(X)],
            Self::ReadXSetY => [Read(X), Set(Y)],
            Self::ReadBoth => [Read(X), Read(Y)],
            Self::AddReadAbort => [Add(X), Read(X)],
        }
    }

    pub(super) fn aborts(self) -> bool {
        self == Self::AddReadAbort
    }

    pub(super) fn reads(self) -> impl Iterator<Item = usize> {
        let reads = self.statements().into_iter().filter(|s| matches!(s, Statement::Read(_)));
        reads.map(Statement::key)
    }

    /// Its updates when the transaction with index `txn` runs it.
    pub(super) fn updates(self, txn: usize) -> impl Iterator<Item = (usize, Effect)> {
        self.statements().into_iter().filter_map(move |statement| statement.update(txn))
    }

    pub(super) fn describe(self, txn: usize) -> String {
        let words = self.statements().map(|s| match s.update(txn) {
            Some((key, effect)) => statement(key, &effect),
            None => format!("read {}", KEYS[s.key()]),
        });
        words.join("; ") + if self.aborts() { "; abort" } else { "" }
    }
}
