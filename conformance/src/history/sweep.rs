//! Timestamps, and then reads and write conflicts, in one pass through time.
//!
//! Transactions are taken in the order of their snapshots, and before each, the commits that it sees
//! are applied. Every read is then a read of the present, however old its snapshot was when it ran.

use std::hint::black_box;

use cobbledb_spec::propositions::snapshot_precedes_commit;
use cobbledb_spec::{MergeRule, Outcome, Proposition, Timestamp};
use foldhash::HashMap;

use super::violation::{Finding, show};
use super::wrong_read;
use crate::oracle::change::{Held, Updates};
use crate::oracle::index::{Index, Rank};
use crate::oracle::keys::{KeyId, narrow};
use crate::oracle::order::Order;
use crate::oracle::table::{Bounds, Step, Table, Txn, TxnIndex, with_entries};

/// How many transactions are brought into the cache together.
const WARMED: usize = 64;
/// A scan that passes over this many absent keys spares later scans the same.
const MAX_ABSENT: usize = 32;

type Checked = Result<(), Box<Finding>>;

pub(super) fn check(table: &Table, order: &Order, rule: MergeRule, has_scans: bool) -> Checked {
    check_timestamps(table, order)?;
    let index = Index::new(rule, true, has_scans);
    let mut sweep = Sweep { table, order, rule, index, applied: 0 };
    for group in order.snapshots.chunks(WARMED) {
        sweep.warm(group);
        for &index in group {
            sweep.advance_to(order.seen[index as usize])?;
            sweep.check_reads(table.txn(index))?;
        }
    }
    sweep.advance_to(narrow(order.commits.len()))
}

pub(super) fn check_timestamps(table: &Table, order: &Order) -> Checked {
    table.txns.iter().try_for_each(|txn| check_commit(table, txn))?;
    check_uniqueness(table, order)?;
    check_clients(table)
}

fn check_commit(table: &Table, txn: &Txn) -> Checked {
    let updates = || table.steps(txn).iter().any(|step| matches!(step, Step::Update(..)));
    let (proposition, what) = match txn.outcome {
        Outcome::Committed(None) if updates() => (
            Proposition::TransactionIsWellFormed,
            format!("txn {} committed updates with no commit timestamp", txn.id),
        ),
        Outcome::Committed(Some(ct)) if !snapshot_precedes_commit(txn.st, ct) => (
            Proposition::SnapshotPrecedesCommit,
            format!("txn {} committed at {ct}, below its snapshot at {}", txn.id, txn.st),
        ),
        _ => return Ok(()),
    };
    Err(Finding::new(table, proposition, what, [txn], |_| true))
}

fn check_uniqueness(table: &Table, order: &Order) -> Checked {
    let mut pairs = order.commits.array_windows().map(|pair| pair.map(|index| table.txn(index)));
    let Some([a, b]) = pairs.find(|[a, b]| a.ct() == b.ct()) else { return Ok(()) };
    let ct = a.ct().unwrap_or_default();
    let what = format!("txn {} and txn {} both committed at {ct}", a.id, b.id);
    Err(Finding::new(table, Proposition::CommitTimestampsAreUnique, what, [a, b], |_| false))
}

fn check_clients(table: &Table) -> Checked {
    // A client's last commit is its highest, or the check would have failed sooner.
    let mut last_commits: HashMap<u64, (Timestamp, &Txn)> = HashMap::default();
    for txn in &table.txns {
        let Some(client) = txn.client else { continue };
        if let Some(&(ct, earlier)) = last_commits.get(&client)
            && ct >= txn.st
        {
            let what = format!(
                "client {client} committed txn {} at {ct}, and then ran txn {} on a snapshot at {}, \
                 which holds only commits below {}",
                earlier.id, txn.id, txn.st, txn.st
            );
            let broken = Proposition::ClientSeesOwnCommits;
            return Err(Finding::new(table, broken, what, [txn, earlier], |_| false));
        }
        last_commits.extend(txn.ct().map(|ct| (client, (ct, txn))));
    }
    Ok(())
}

struct Sweep<'a> {
    table: &'a Table,
    order: &'a Order,
    rule: MergeRule,
    index: Index,
    applied: Rank,
}

impl Sweep<'_> {
    fn value(&self, key: KeyId) -> Held {
        self.index.at(key, Rank::MAX).value
    }

    /// Loads what these transactions will need. Checking one takes a chain of cache misses, from it to
    /// its steps, their keys and their values. Taken a link at a time for many, the misses overlap.
    fn warm(&self, group: &[TxnIndex]) {
        let Self { table, order, .. } = self;
        let txn = |&index: &TxnIndex| (order.seen[index as usize], table.steps(table.txn(index)));
        let txns = black_box(Vec::from_iter(group.iter().map(txn)));
        let steps = Vec::from_iter(txns.iter().flat_map(|(_, steps)| steps.iter().copied()));
        let mut values = Vec::with_capacity(2 * steps.len());
        for step in steps {
            match step {
                Step::Read(key, read) => values.extend([read, self.value(key)]),
                Step::Update(key, _) => _ = black_box(self.value(key)),
                _ => {}
            }
        }
        for bytes in values.into_iter().filter_map(|value| table.bytes(value)) {
            black_box((bytes.first().copied(), bytes.last().copied()));
        }
    }

    fn advance_to(&mut self, last: Rank) -> Checked {
        let Self { table, order, .. } = *self;
        for ct in self.applied + 1..=last {
            let (txn, seen) = (table.txn(order.commit(ct)), order.seen[order.commit(ct) as usize]);
            let updates = Updates::of(table.steps(txn));
            if let Some((key, first)) =
                self.index.commit(&table.keys, txn.isolation, [seen + 1, ct], &updates)
            {
                let (first, name) = (table.txn(order.commit(first)), show(table.keys.name(key)));
                let what = format!(
                    "txn {} committed an update of {name} without seeing that of txn {}",
                    txn.id, first.id
                );
                let broken = Proposition::NoWriteConflict;
                return Err(Finding::new(table, broken, what, [txn, first], |its| its == key));
            }
        }
        self.applied = last;
        Ok(())
    }

    fn check_reads(&mut self, txn: &Txn) -> Checked {
        let (table, steps) = (self.table, self.table.steps(txn));
        let (mut own, mut taken) = (Updates::default(), 0);
        for (step, entries) in with_entries(steps) {
            taken += 1 + entries.len();
            let wrong = match step {
                Step::Update(key, change) => {
                    self.index.list(&table.keys, key);
                    own.add(key, change);
                    None
                }
                Step::Read(key, read) if table.same(read, own.over(key, self.value(key))) => None,
                Step::Read(key, _) => Some(key),
                Step::Scan { bounds, .. } => self.check_scan(&own, bounds, entries),
                Step::Advance(_) | Step::Skip(..) => None,
            };
            if let Some(key) = wrong {
                return Err(wrong_read::explain(table, self.rule, txn, &steps[..taken], key));
            }
        }
        Ok(())
    }

    /// The first key at which a scan is wrong.
    fn check_scan(&mut self, own: &Updates, bounds: Bounds, entries: &[Step]) -> Option<KeyId> {
        let (table, mut absent) = (self.table, Vec::new());
        let mut given = entries.iter().filter_map(|entry| match *entry {
            Step::Read(key, read) => Some((key, read)),
            _ => None,
        });
        for key in self.index.range(&table.keys, bounds) {
            match own.over(key, self.value(key)) {
                Held::Nothing => absent.extend((!own.0.contains_key(&key)).then_some(key)),
                due => match given.next() {
                    Some((its, read)) if its == key && table.same(read, due) => {}
                    Some((its, _)) if table.keys.name(its) < table.keys.name(key) => {
                        return Some(its);
                    }
                    _ => return Some(key),
                },
            }
        }
        if absent.len() >= MAX_ABSENT {
            absent.into_iter().for_each(|key| self.index.unlist(&table.keys, key));
        }
        given.next().map(|(key, _)| key)
    }
}
