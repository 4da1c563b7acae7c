//! The check of the counters: what each client committed, against what the store holds.
//!
//! Every increment adds 1, and every assignment writes its client's number shifted above any sum.
//! So a final value says whose assignment won, and how many increments came on top of it.

use anyhow::{Result, bail, ensure};

use crate::plan::{Action, Plan};

const SUM_BITS: u32 = 32;

/// One client's committed updates, by record.
#[derive(Debug, Default)]
pub(crate) struct Ledger(Vec<Entry>);

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    increments: u32,
    /// What `increments` was at the client's last assignment.
    assigned_at: Option<u32>,
}

/// What the client of this index assigns. The load assigns 0.
pub(crate) fn assignment(client: usize) -> i64 {
    (client as i64 + 1) << SUM_BITS
}

impl Ledger {
    pub(crate) fn new(records: u64) -> Self {
        Self(vec![Entry::default(); records as usize])
    }

    pub(crate) fn note(&mut self, committed: &Plan) {
        for operation in &committed.operations {
            let entry = &mut self.0[operation.record as usize];
            match operation.action {
                Action::Increment => entry.increments += 1,
                Action::PutCounter(_) => entry.assigned_at = Some(entry.increments),
                _ => {}
            }
        }
    }
}

/// Checks each record's final counter. The value due is exact, unless one client assigned the record
/// and others incremented it: their increments may have come before or after.
pub(crate) fn check(ledgers: &[Ledger], counters: &[i64]) -> Result<()> {
    for (record, &counter) in counters.iter().enumerate() {
        let entries = || ledgers.iter().map(|ledger| ledger.0[record]);
        let total: i64 = entries().map(|entry| i64::from(entry.increments)).sum();
        let due = if entries().all(|entry| entry.assigned_at.is_none()) {
            total..=total
        } else {
            let winner = entries().enumerate().find_map(|(client, entry)| {
                let won = counter >> SUM_BITS == assignment(client) >> SUM_BITS;
                entry.assigned_at.filter(|_| won).map(|at| (client, entry.increments, at))
            });
            let Some((client, increments, overwritten)) = winner else {
                bail!("the counters do not add up: record {record} lost its last assignment");
            };
            let base = assignment(client) - i64::from(overwritten);
            base + i64::from(increments)..=base + total
        };
        ensure!(
            due.contains(&counter),
            "the counters do not add up: record {record} holds {counter}, outside {due:?}"
        );
    }
    Ok(())
}
