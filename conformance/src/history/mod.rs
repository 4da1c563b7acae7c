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
//! | `placing/` | finds timestamps and outcomes, where a file has only times or unknown commits |
//! | `sweep.rs` | checks the timestamps, and then takes the history through the judge's index |
//! | `violation.rs`, `wrong_read.rs` | cut a failure down for the spec, and put it into words |

mod file;
mod placing;
mod record;
mod sweep;
mod violation;
mod wrong_read;

use cobbledb_spec::{MergeRule, Outcome, Proposition, Trace, Transaction};
use foldhash::HashSet;
use serde::Serialize;

use self::record::Times;
#[doc(hidden)]
pub use self::record::parse;
pub use self::record::write;
pub(crate) use self::record::write_timed;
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
    /// Those of each transaction, unless all have timestamps and known outcomes.
    times: Vec<Times>,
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
    /// Where [`try_verify`](Self::try_verify) gives an error.
    pub fn verify(self, rule: MergeRule) -> Result<Summary, Violation> {
        self.try_verify(rule).unwrap_or_else(|error| panic!("{error}"))
    }

    /// The same, with an error if there is no verdict. A file with times or unknown outcomes may be
    /// [`Error::Undecided`]. Otherwise the fast judge and the spec disagree, which is a fault in this crate.
    pub fn try_verify(self, rule: MergeRule) -> Result<Result<Summary, Violation>, Error> {
        let Self { mut table, mut times, pending, .. } = self;
        let is_timed = times.first().is_some_and(|times| times.began.is_some());
        if is_timed && !pending.txns.is_empty() {
            return Err(Error::Usage(
                "a history with times takes no transaction with timestamps".into(),
            ));
        }
        table.append(pending);
        let summary = Summary::of(&table, &times);
        if times.is_empty() {
            return judge(&table, rule, summary);
        }
        times.resize(table.txns.len(), Times::default());
        let found = if is_timed { None } else { check_known_timestamps(&mut table, &times)? };
        if let Some(violation) = found.map_or_else(
            || placing::place(&mut table, &times, rule, summary.below_serializable == 0),
            |it| Ok(Some(it)),
        )? {
            return Ok(Err(violation));
        }
        let verdict = judge(&table, rule, summary)?;
        verdict.map(Ok).map_err(|violation| Error::disagreement(None::<()>, Some(violation)))
    }
}

/// Checks the timestamps of the commits that surely happened. An unknown one that has the `ct` of one
/// of those cannot have.
fn check_known_timestamps(table: &mut Table, times: &[Times]) -> Result<Option<Violation>, Error> {
    let unknown = Vec::from_iter((0..times.len()).filter(|&index| times[index].is_unknown));
    let hide = |&index: &usize| std::mem::replace(&mut table.txns[index].outcome, Outcome::Aborted);
    let outcomes = Vec::from_iter(unknown.iter().map(hide));
    if let Err(finding) = sweep::check_timestamps(table, &Order::of(table)) {
        return finding.confirm().map(Some);
    }
    let taken = HashSet::<_>::from_iter(table.txns.iter().filter_map(|txn| txn.ct()));
    for (index, outcome) in unknown.into_iter().zip(outcomes) {
        if matches!(outcome, Outcome::Committed(Some(ct)) if !taken.contains(&ct)) {
            table.txns[index].outcome = outcome;
        }
    }
    Ok(None)
}

/// Judges transactions that all have timestamps and outcomes.
fn judge(
    table: &Table,
    rule: MergeRule,
    summary: Summary,
) -> Result<Result<Summary, Violation>, Error> {
    let (order, forbids_cycles) = (Order::of(table), summary.below_serializable == 0);
    if let Err(finding) = sweep::check(table, &order, rule, summary.scans > 0) {
        return finding.confirm().map(Err);
    } else if forbids_cycles && let edges @ [_, ..] = &cycle::any(table, &order)[..] {
        return Finding::of_cycle(table, edges).map(Err);
    }
    match start(table, &order, rule).broken() {
        // The start may be all serializable, and the rest not.
        Some(Proposition::Serializable) if !forbids_cycles => Ok(Ok(summary)),
        None => Ok(Ok(summary)),
        broken => Err(Error::disagreement(None::<()>, broken)),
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
    /// The transactions whose outcome is unknown. They are among neither of those.
    #[serde(skip_serializing_if = "is_zero")]
    pub unknown: u64,
    /// The gets, and the entries of scans.
    pub reads: u64,
    /// The scans.
    pub scans: u64,
    /// The puts, deletes and increments.
    pub updates: u64,
    /// The commits, unknown ones too, at a level below `serializable`. The absence of cycles is promised, and so checked,
    /// only where there are none.
    pub below_serializable: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Summary {
    fn of(table: &Table, times: &[Times]) -> Self {
        let mut summary = Self::default();
        for (index, txn) in table.txns.iter().enumerate() {
            let is_aborted = txn.outcome == Outcome::Aborted;
            *match times.get(index).is_some_and(|times| times.is_unknown) {
                true => &mut summary.unknown,
                false if is_aborted => &mut summary.aborted,
                false => &mut summary.committed,
            } += 1;
            summary.below_serializable += u64::from(!is_aborted && !txn.isolation.forbids_cycles());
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
