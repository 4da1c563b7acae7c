//! Judging recorded histories: finished transactions, with the timestamps that a database gave them.
//!
//! The verdict is the spec's, reached in O(n log n) time, so a history may hold millions of
//! transactions.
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
//! | `table.rs`, `keys.rs` | hold a history compactly |
//! | `order.rs` | checks timestamps and clients, and numbers the commits |
//! | `sweep.rs`, `state.rs` | check reads and write conflicts, in one pass through time |
//! | `graph.rs`, `cycle.rs` | look for a cycle of dependencies |
//! | `violation.rs`, `wrong_read.rs` | put a failure into words |

mod cycle;
mod file;
mod graph;
mod keys;
mod order;
mod record;
mod state;
mod sweep;
mod table;
mod violation;
mod wrong_read;

use cobbledb_spec::{Isolation, MergeRule, Outcome, Transaction};
use serde::Serialize;

use self::order::Order;
pub use self::record::write;
use self::table::{Batch, Step, Table};
pub use self::violation::Violation;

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
}

impl History {
    /// An empty history.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a transaction, after its client's earlier ones.
    pub fn push(&mut self, txn: &Transaction) {
        self.pending.push(txn, None);
        if self.pending.len() == BATCH {
            self.table.append(std::mem::take(&mut self.pending));
        }
    }

    /// Judges the history, and stops at the first violation.
    pub fn verify(self, rule: MergeRule) -> Result<Summary, Violation> {
        let Self { mut table, pending } = self;
        table.append(pending);
        let summary = Summary::of(&table);
        if summary.scans > 0 {
            table.sort_keys();
        }
        let order = Order::of(&table)?;
        sweep::check(&table, &order, rule)?;
        if summary.below_serializable == 0 {
            cycle::check(&table, &order)?;
        }
        Ok(summary)
    }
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
        for txn in table.txns() {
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
                }
            }
        }
        summary
    }
}
