//! Reads and write conflicts, checked in one pass through time.
//!
//! Transactions are taken in the order of their snapshots, and before each, the commits that it sees
//! are applied. Every read is then a read of the present, however old its snapshot was when it ran.

use std::hint::black_box;
use std::ops::Range;

use cobbledb_spec::{Isolation, MergeRule, Proposition};

use super::Violation;
use super::keys::{KeyId, narrow};
use super::order::{Order, Rank};
use super::state::State;
use super::table::{Held, Step, Table, Txn, TxnIndex, Updates};
use super::wrong_read::WrongRead;

/// How many transactions are brought into the cache together.
const WARMED: usize = 64;

pub(super) fn check(table: &Table, order: &Order, rule: MergeRule) -> Result<(), Violation> {
    let state = State::new(table.keys().len());
    let mut sweep = Sweep { table, order, rule, state, applied: 0 };
    for group in order.snapshots.chunks(WARMED) {
        sweep.warm(group);
        for &index in group {
            sweep.advance_to(order.seen[index as usize])?;
            sweep.check_reads(table.txn(index))?;
        }
    }
    sweep.advance_to(narrow(order.commits.len()))
}

struct Sweep<'a> {
    table: &'a Table,
    order: &'a Order,
    rule: MergeRule,
    state: State,
    applied: Rank,
}

impl Sweep<'_> {
    /// Loads what these transactions will need. Checking one takes a chain of cache misses, from it to
    /// its steps, their keys and their values. Taken a link at a time for many, the misses overlap.
    fn warm(&self, group: &[TxnIndex]) {
        let Self { table, order, state, .. } = self;
        let txn = |&index: &TxnIndex| (order.seen[index as usize], table.steps(table.txn(index)));
        let txns = black_box(Vec::from_iter(group.iter().map(txn)));
        let steps = Vec::from_iter(txns.iter().flat_map(|(_, steps)| steps.iter().copied()));
        let mut values = Vec::with_capacity(2 * steps.len());
        for step in steps {
            match step {
                Step::Read(key, read) => values.extend([read, state.base(key)]),
                Step::Update(key, _) => _ = black_box(state.updated(key)),
                Step::Scan { .. } => {}
            }
        }
        for value in values {
            if let Held::Bytes { start, length } = value {
                let bytes = table.bytes(start, length);
                black_box((bytes.first().copied(), bytes.last().copied()));
            }
        }
    }

    fn advance_to(&mut self, last: Rank) -> Result<(), Violation> {
        for rank in self.applied + 1..=last {
            let index = self.order.commit(rank);
            let (txn, seen) = (self.table.txn(index), self.order.seen[index as usize]);
            let in_commit_order =
                self.rule == MergeRule::CommitOrder || txn.isolation == Isolation::Serializable;
            let horizon = if in_commit_order { rank } else { seen };
            for (key, change) in Updates::of(self.table.steps(txn)).0 {
                if txn.isolation == Isolation::Snapshot && self.state.updated(key) > seen {
                    return Err(self.write_conflict(txn, key));
                }
                self.state.apply(key, change, rank, horizon);
            }
        }
        self.applied = last;
        Ok(())
    }

    fn write_conflict(&self, txn: &Txn, key: KeyId) -> Violation {
        let first = self.table.txn(self.order.commit(self.state.updated(key)));
        let what = format!(
            "txn {} committed an update of {} without seeing that of txn {}",
            txn.id,
            self.table.show_key(key),
            first.id
        );
        Violation::new(Proposition::NoWriteConflict, what, [txn, first])
    }

    fn check_reads(&mut self, txn: &Txn) -> Result<(), Violation> {
        let mut own = Updates::default();
        let steps = self.table.steps(txn);
        for (index, step) in steps.iter().enumerate() {
            match *step {
                Step::Update(key, change) => own.add(key, change),
                Step::Read(key, value) => self.check_read(txn, &own, key, value)?,
                Step::Scan { from, to, entries } => {
                    let entries = &steps[index + 1..][..entries as usize];
                    self.check_scan(txn, &own, self.table.range(from, to), entries)?;
                }
            }
        }
        Ok(())
    }

    fn check_read(
        &self,
        txn: &Txn,
        own: &Updates,
        key: KeyId,
        read: Held,
    ) -> Result<(), Violation> {
        if self.table.same(read, own.over(key, self.state.value(key))) {
            return Ok(());
        }
        Err(self.wrong_read(txn, own, key, Some(read)))
    }

    /// Checks which keys a scan gave. Their values are checked as the reads that follow it.
    fn check_scan(
        &mut self,
        txn: &Txn,
        own: &Updates,
        range: Range<KeyId>,
        entries: &[Step],
    ) -> Result<(), Violation> {
        let given = entries.iter().filter_map(|entry| match entry {
            Step::Read(key, _) => Some(*key),
            _ => None,
        });
        let mut least = range.start;
        for key in given.clone() {
            if !(least..range.end).contains(&key) {
                let fault = if range.contains(&key) {
                    "out of order or twice"
                } else {
                    "from outside its range"
                };
                let what =
                    format!("a scan by txn {} gave {} {fault}", txn.id, self.table.show_key(key));
                return Err(Violation::new(Proposition::ScansAreOrdered, what, [txn]));
            }
            least = key + 1;
        }

        let holds = |value| !matches!(value, Held::Nothing);
        let written =
            own.0.range(range.clone()).filter(|(_, own)| holds(own.applied_to(Held::Nothing)));
        let untouched = self.state.present(range).filter(|key| !own.0.contains_key(key));
        let missing = first_missing(untouched, given.clone())
            .or_else(|| first_missing(written.map(|(key, _)| *key), given));
        missing.map_or(Ok(()), |key| Err(self.wrong_read(txn, own, key, None)))
    }

    fn wrong_read(&self, txn: &Txn, own: &Updates, key: KeyId, read: Option<Held>) -> Violation {
        let Self { table, order, state, .. } = self;
        WrongRead { table, order, state, txn, own, key, read }.into_violation()
    }
}

/// The first key that is `due` and not `given`. Both ascend.
fn first_missing(
    mut due: impl Iterator<Item = KeyId>,
    mut given: impl Iterator<Item = KeyId>,
) -> Option<KeyId> {
    due.find(|&key| given.find(|&entry| entry >= key) != Some(key))
}
