//! A broken proposition, in words.

use std::{error, fmt};

use cobbledb_jsonl::Escaped;
use cobbledb_spec::{Outcome, Proposition};
use serde::Serialize;

use super::keys::KeyId;
use super::table::{Change, Held, Table, Txn};

/// The proposition that a history breaks, and how. `Display` tells the whole story.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Violation {
    proposition: Proposition,
    transactions: Vec<u64>,
    message: String,
    details: Vec<String>,
}

impl Violation {
    /// The proposition that is false.
    pub fn proposition(&self) -> Proposition {
        self.proposition
    }

    /// The ids of the transactions that show it: the one at fault first, or a cycle in order.
    pub fn transactions(&self) -> &[u64] {
        &self.transactions
    }

    pub(super) fn new<'a>(
        proposition: Proposition,
        message: String,
        txns: impl IntoIterator<Item = &'a Txn>,
    ) -> Self {
        let mut new = Self { proposition, transactions: Vec::new(), message, details: Vec::new() };
        txns.into_iter().for_each(|txn| new.involve(txn, ""));
        new
    }

    /// Adds a line on `txn`, ending in the `role` that it plays.
    pub(super) fn involve(&mut self, txn: &Txn, role: &str) {
        if !self.transactions.contains(&txn.id) {
            self.transactions.push(txn.id);
        }
        let line = txn.line.map(|line| format!("line {line}, ")).unwrap_or_default();
        let end = match txn.outcome {
            Outcome::Committed(Some(ct)) => format!("ct {ct}"),
            Outcome::Committed(None) => "no ct".into(),
            Outcome::Aborted => "aborted".into(),
        };
        let detail = format!("txn {} ({line}st {}, {end}) {role}", txn.id, txn.st);
        self.note(detail.trim_end().into());
    }

    pub(super) fn note(&mut self, detail: String) {
        self.details.push(detail);
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} is broken: {}", self.proposition, self.message)?;
        self.details.iter().try_for_each(|detail| writeln!(f, "  {detail}"))?;
        write!(f, "The rule: {}", self.proposition.statement())
    }
}

/// The same as `Display`, so that `unwrap` in a test tells the story too.
impl fmt::Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl error::Error for Violation {}

impl Table {
    pub(super) fn show_key(&self, key: KeyId) -> String {
        show_bytes(self.keys().name(key))
    }

    pub(super) fn show_value(&self, value: Held) -> String {
        match value {
            Held::Nothing => "nothing".into(),
            Held::Counter(count) => count.to_string(),
            Held::Bytes { start, length } => show_bytes(self.bytes(start, length)),
        }
    }

    pub(super) fn show_change(&self, change: Change) -> String {
        match change {
            Change::Assign(Held::Nothing) => "deleted the key".into(),
            Change::Assign(value) => format!("put {}", self.show_value(value)),
            Change::Incr(by) => format!("added {by}"),
        }
    }
}

fn show_bytes(bytes: &[u8]) -> String {
    Escaped::new(bytes).quoted().limit(120).to_string()
}
