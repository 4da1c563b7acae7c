//! Judging recorded histories: finished transactions, with the timestamps that a database gave them.
//!
//! The fast judge takes O(n log n) time, so a history may hold millions of transactions. The spec
//! confirms each violation, and judges the start of a history that has none.
//!
//! ```
//! use cobbledb_conformance::history;
//! use cobbledb_spec::{Effect, Isolation, MergeRule, Op, Outcome, Proposition, Transaction};
//!
//! let writer = |id, st: u64, ct: u64| {
//!     let ops = vec![Op::Update(b"x".to_vec(), Effect::Incr(1))];
//!     Transaction::new(id, Isolation::Snapshot, st.into(), ops, Outcome::Committed(Some(ct.into())))
//! };
//! let rule = MergeRule::ObservedReset;
//! assert!(history::verify(&[writer(1, 1, 1), writer(2, 2, 2)], rule).is_ok());
//!
//! let violation = history::verify(&[writer(1, 1, 1), writer(2, 1, 2)], rule).unwrap_err();
//! assert_eq!(violation.proposition(), Proposition::NoWriteConflict);
//! assert_eq!(violation.transactions(), [2, 1]);
//! ```
//!
//! | file | job |
//! |---|---|
//! | `record.rs`, `file.rs` | read and write a line, and a file of them |
//! | `sweep.rs` | checks the timestamps, and then takes the history through the judge's index |
//! | `violation.rs`, `wrong_read.rs` | cut a failure down for the spec, and put it into words |

mod file;
mod record;
mod sweep;
mod violation;
mod wrong_read;

use cobbledb_spec::{Isolation, MergeRule, Outcome, Proposition, Trace, Transaction};
use serde::Serialize;

#[doc(hidden)]
pub use self::record::parse;
pub use self::record::write;
use self::violation::Finding;
pub use self::violation::Violation;
use crate::oracle::cycle;
use crate::oracle::order::Order;
use crate::oracle::table::{Batch, Step, Table};
use crate::protocol::Error;
use crate::protocol::unknown::Warnings;

/// Of a history that passes, the spec judges the earliest transactions on the first keys, up to these
/// numbers of transactions, keys and steps.
const AUDITED: (usize, u32, usize) = (64, 256, 1000);
/// How many transactions are gathered before their keys are looked up.
const BATCH: usize = 1024;

/// Judges finished transactions, each at its own level. Those of one client come in that client's
/// order; otherwise any order will do.
pub fn verify<'a>(
    transactions: impl IntoIterator<Item = &'a Transaction>,
    rule: MergeRule,
) -> Result<Summary, Violation> {
    let mut history = History::new();
    transactions.into_iter().for_each(|txn| history.push(txn));
    history.verify(rule)
}

/// A history that is being gathered, in far less memory than its [`Transaction`]s would take.
#[derive(Debug, Default)]
pub struct History {
    table: Table,
    pending: Batch,
    warnings: Vec<String>,
}

impl History {
    /// An empty history.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a transaction, after its client's earlier ones.
    pub fn push(&mut self, txn: &Transaction) {
        self.pending.push(txn, None);
        if self.pending.txns.len() == BATCH {
            self.table.append(std::mem::take(&mut self.pending));
        }
    }

    /// Warns on standard error of each unknown field in its file, since a misspelt one may change the
    /// verdict. If `strict`, they are an error instead.
    pub fn check_fields(&self, strict: bool) -> Result<(), Error> {
        let mut warnings = Warnings::default();
        warnings.is_strict = strict;
        warnings.give(self.warnings.iter().cloned())
    }

    /// Judges the history, and stops at the first violation.
    ///
    /// # Panics
    ///
    /// If the fast judge and the spec disagree, which is a fault in this crate.
    pub fn verify(self, rule: MergeRule) -> Result<Summary, Violation> {
        self.try_verify(rule).unwrap_or_else(|error| panic!("{error}"))
    }

    /// The same, with a disagreement as an error.
    #[doc(hidden)]
    pub fn try_verify(self, rule: MergeRule) -> Result<Result<Summary, Violation>, Error> {
        let Self { mut table, pending, .. } = self;
        table.append(pending);
        let (summary, order) = (Summary::of(&table), Order::of(&table));
        let mut commits = table.txns.iter().filter(|txn| txn.outcome != Outcome::Aborted);
        let forbids_cycles = commits.all(|txn| txn.isolation.forbids_cycles());
        if let Err(finding) = sweep::check(&table, &order, rule, summary.scans > 0) {
            return finding.confirm().map(Err);
        } else if forbids_cycles && let edges @ [_, ..] = &cycle::any(&table, &order)[..] {
            return Finding::of_cycle(&table, edges).map(Err);
        }
        match start(&table, &order, rule).broken() {
            // The start may be all serializable, and the rest not.
            Some(Proposition::Serializable) if !forbids_cycles => Ok(Ok(summary)),
            None => Ok(Ok(summary)),
            broken => Err(Error::disagreement(None::<()>, broken)),
        }
    }
}

/// The transactions with the earliest snapshots, which see none but each other.
fn start(table: &Table, order: &Order, rule: MergeRule) -> Trace {
    let (txns, keys, steps) = AUDITED;
    let (mut start, mut size) = (Vec::new(), 0);
    for &index in order.snapshots.iter().take(txns) {
        let txn = table.txn(index);
        let txn = txn.with(table.ops(table.steps(txn), |key| key < keys));
        size += txn.size();
        start.extend((size <= steps).then_some((index, txn)));
    }
    start.sort_unstable_by_key(|(index, _)| *index);
    Trace::new(start.into_iter().map(|(_, txn)| txn).collect(), rule)
}

/// What a conforming history held.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The transactions that committed.
    pub committed: u64,
    /// The transactions that aborted. Their reads are checked too.
    pub aborted: u64,
    /// The gets, and the entries of scans.
    pub reads: u64,
    /// The scans.
    pub scans: u64,
    /// The puts, deletes and increments.
    pub updates: u64,
    /// The commits at a level below `serializable`. The absence of cycles is promised, and so checked,
    /// only where there are none.
    pub below_serializable: u64,
}

impl Summary {
    fn of(table: &Table) -> Self {
        let mut summary = Self::default();
        for txn in &table.txns {
            if txn.outcome == Outcome::Aborted {
                summary.aborted += 1;
            } else {
                summary.committed += 1;
                summary.below_serializable += u64::from(txn.isolation != Isolation::Serializable);
            }
            for step in table.steps(txn) {
                match step {
                    Step::Read(..) => summary.reads += 1,
                    Step::Scan { .. } => summary.scans += 1,
                    Step::Update(..) => summary.updates += 1,
                    Step::Advance(_) | Step::Skip(..) => {}
                }
            }
        }
        summary
    }
}
