//! A broken proposition, in words.

use std::{error, fmt};

use cobbledb_jsonl::Escaped;
use cobbledb_spec::{Dependency, MergeRule, Outcome, Proposition, Trace};
use serde::Serialize;

use crate::oracle::graph::Edge;
use crate::oracle::keys::KeyId;
use crate::oracle::table::{Table, Txn};
use crate::protocol::Error;

/// How many transactions of a cycle are described.
const DESCRIBED: usize = 40;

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

    /// What is wrong, and a line on each transaction.
    pub(crate) fn story(&self) -> String {
        self.details
            .iter()
            .fold(self.message.clone(), |story, detail| format!("{story}\n  {detail}"))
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
        let end = match txn.outcome {
            Outcome::Committed(Some(ct)) => format!("ct {ct}"),
            Outcome::Committed(None) => "no ct".into(),
            Outcome::Aborted => "aborted".into(),
        };
        self.involve_as(txn, &format!("st {}, {end}", txn.st), role);
    }

    /// The same, with these `facts` in place of its timestamps.
    pub(super) fn involve_as(&mut self, txn: &Txn, facts: &str, role: &str) {
        if !self.transactions.contains(&txn.id) {
            self.transactions.push(txn.id);
        }
        let line = txn.line.map(|line| format!("line {line}, ")).unwrap_or_default();
        self.note(format!("txn {} ({line}{facts}) {role}", txn.id).trim_end().into());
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

/// A violation that the fast judge has found, with the part of the history that shows it.
pub(super) struct Finding {
    pub(super) violation: Violation,
    pub(super) evidence: Trace,
}

impl Finding {
    /// One that `txns`, the one at fault first, show with their steps on the keys that are `wanted`.
    pub(super) fn new<const N: usize>(
        table: &Table,
        proposition: Proposition,
        message: String,
        txns: [&Txn; N],
        wanted: impl Fn(KeyId) -> bool,
    ) -> Box<Self> {
        let evidence = cut(table, txns.into_iter().rev(), wanted);
        Box::new(Self { violation: Violation::new(proposition, message, txns), evidence })
    }

    pub(super) fn confirm(self) -> Result<Violation, Error> {
        let Self { violation, evidence } = self;
        if evidence.breaks(violation.proposition) {
            return Ok(violation);
        }
        Err(Error::disagreement(Some(violation), None::<()>))
    }

    /// The spec confirms each link, and a cycle that is short enough as a whole too.
    pub(super) fn of_cycle(table: &Table, edges: &[Edge]) -> Result<Violation, Error> {
        let count = edges.len();
        let message =
            format!("each of {count} transactions must precede the next, and the last the first");
        let mut violation = Violation::new(Proposition::Serializable, message, []);
        for (place, edge) in edges.iter().enumerate() {
            let [from, to] = [edge.from, edge.to].map(|index| table.txn(index));
            let link = cut(table, [from, to].into_iter(), |key| key == edge.key);
            let Some((why, key)) = link.dependency(&link.transactions[0], &link.transactions[1])
            else {
                return Err(Error::disagreement(
                    Some(("a dependency", from.id, to.id)),
                    None::<()>,
                ));
            };
            let (key, next) = (show(key), to.id);
            let role = match why {
                _ if place >= DESCRIBED => continue,
                Dependency::Fed => format!("updated {key} before txn {next} read it"),
                Dependency::Missed => format!("read {key} without seeing the update of txn {next}"),
                Dependency::Overwritten => format!("updated {key} before txn {next} did"),
            };
            violation.involve(from, &role);
        }
        if count > DESCRIBED {
            violation.note(format!("and {} more", count - DESCRIBED));
            return Ok(violation);
        }
        let txns = edges.iter().map(|edge| table.txn(edge.from));
        let evidence = cut(table, txns, |key| edges.iter().any(|edge| edge.key == key));
        Self { violation, evidence }.confirm()
    }
}

/// For evidence that does not depend on the merge rule.
fn cut<'a>(
    table: &Table,
    txns: impl Iterator<Item = &'a Txn>,
    wanted: impl Fn(KeyId) -> bool,
) -> Trace {
    let txns = txns.map(|txn| txn.with(table.ops(table.steps(txn), &wanted)));
    Trace::new(txns.collect(), MergeRule::default())
}

pub(super) fn show(bytes: &[u8]) -> String {
    Escaped::new(bytes).quoted().limit(120).to_string()
}
