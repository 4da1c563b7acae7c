//! The index as the spec's [`Ledger`], for a run whose steps come one at a time.

use cobbledb_spec::machine::{Ledger, Violation};
use cobbledb_spec::{Isolation, Key, KeyRange, MergeRule, Op, Outcome, Timestamp, Value};
use foldhash::HashMap;

use super::change::{Held, Updates};
use super::cycle;
use super::index::{Index, Rank};
use super::keys::{KeyId, narrow};
use super::order::Order;
use super::table::{Step, Table, Txn, TxnIndex};

#[derive(Clone, Debug, Default)]
pub(crate) struct Indexed {
    /// Every transaction, with its steps only if it may lie on a cycle, and never with what it read.
    pub(super) table: Table,
    pub(super) index: Index,
    pub(super) running: HashMap<u64, Running>,
    /// The `ct` of the last commit.
    last: Rank,
    /// Until a writer, or a reader of several snapshots, commits with a stale read, every dependency
    /// follows one order: writers at their commit timestamps and readers at their snapshots. Most stores
    /// never let one, and need no search.
    has_stale_writer: bool,
    allows_cycles: bool,
    /// The last snapshot of each transaction that has had more than one.
    advanced: HashMap<u64, Timestamp>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Running {
    place: TxnIndex,
    pub(super) st: Rank,
    /// The snapshot that it reads now.
    pub(super) view: Rank,
    pub(super) own: Updates,
    steps: Vec<Step>,
}

impl Running {
    pub(super) fn at(t: Timestamp) -> Self {
        Self { st: rank(t), view: rank(t), ..Self::default() }
    }
}

fn rank(t: Timestamp) -> Rank {
    narrow(t.0 as usize)
}

impl Indexed {
    fn get(&self, txn: &Running, key: KeyId) -> Held {
        txn.own.over(key, self.index.at(key, txn.view).value)
    }

    fn find(&self, txn: u64, key: &[u8]) -> Held {
        self.table.keys.find(key).map_or(Held::Nothing, |key| self.get(&self.running[&txn], key))
    }

    pub(super) fn keys(&self, range: &KeyRange) -> impl Iterator<Item = KeyId> {
        self.index.between(range.from.as_deref().unwrap_or_default(), range.to.as_deref())
    }

    fn scan(&self, txn: &Running, range: &KeyRange) -> impl Iterator<Item = (&[u8], Held)> {
        let entries = self.keys(range).map(|key| (self.table.keys.name(key), self.get(txn, key)));
        entries.filter(|(_, held)| *held != Held::Nothing)
    }

    fn entries(&self, txn: &Running, range: &KeyRange) -> Vec<(Key, Value)> {
        let entry = |(key, held): (&[u8], _)| Some((key.to_vec(), self.table.value(held)?));
        self.scan(txn, range).filter_map(entry).collect()
    }

    fn has_stale_read(&self, txn: &Running) -> bool {
        let is_stale = |key| self.index.is_stale(key, txn.st);
        txn.st <= self.last
            && txn.steps.iter().any(|step| match *step {
                Step::Read(key, _) => is_stale(key),
                Step::Scan { bounds, .. } => {
                    self.index.range(&self.table.keys, bounds).any(is_stale)
                }
                Step::Update(..) | Step::Advance(_) | Step::Skip(..) => false,
            })
    }
}

impl Ledger for Indexed {
    fn new(rule: MergeRule) -> Self {
        Self { index: Index::new(rule, false, true), ..Self::default() }
    }

    fn begin(&mut self, id: u64, isolation: Isolation, st: Timestamp) {
        let place = narrow(self.table.txns.len());
        let (line, client, outcome, steps) = (None, None, Outcome::Aborted, 0..0);
        self.table.txns.push(Txn { id, line, client, isolation, st, outcome, steps });
        self.running.insert(id, Running { place, ..Running::at(st) });
    }

    fn push(&mut self, id: u64, op: &Op) {
        let Self { table, index, running, advanced, .. } = self;
        let txn = running.get_mut(&id).expect("the transaction is running");
        txn.steps.push(match op {
            Op::Get(key, _) => Step::Read(table.keys.intern(key), Held::Nothing),
            Op::Scan(KeyRange { from, to }, _) => {
                let bounds = [from, to].map(|end| end.as_ref().map(|key| table.keys.intern(key)));
                Step::Scan { bounds, entries: 0 }
            }
            Op::Update(key, effect) => {
                let (key, change) = (table.keys.intern(key), table.change(effect));
                index.list(&table.keys, key);
                txn.own.add(key, change);
                Step::Update(key, change)
            }
            Op::Advance(t) => {
                advanced.insert(id, *t);
                txn.view = rank(*t);
                Step::Advance(txn.view - 1)
            }
            Op::Skip(key, left) => {
                let (key, left) =
                    (table.keys.intern(key), left.as_ref().map(|it| table.change(it)));
                txn.own.set(key, left);
                Step::Skip(key, left)
            }
            _ => unreachable!("the spec and the harness are released together"),
        });
    }

    fn due(&self, txn: u64, op: &Op) -> Op {
        match op {
            Op::Get(key, _) => Op::Get(key.clone(), self.table.value(self.find(txn, key))),
            Op::Scan(range, _) => Op::Scan(range.clone(), self.entries(&self.running[&txn], range)),
            _ => op.clone(),
        }
    }

    fn is_due(&self, txn: u64, op: &Op) -> bool {
        match op {
            Op::Get(key, read) => self.table.is(self.find(txn, key), read.as_ref()),
            Op::Scan(range, read) => {
                let mut due = self.scan(&self.running[&txn], range);
                let is_next = |(key, value): &(Key, _)| {
                    due.next().is_some_and(|due| due.0 == key && self.table.is(due.1, Some(value)))
                };
                read.iter().all(is_next) && due.next().is_none()
            }
            _ => true,
        }
    }

    fn has_assigned(&self, txn: u64, key: &[u8]) -> bool {
        self.table.keys.find(key).is_some_and(|key| self.running[&txn].own.assigns(key))
    }

    fn value(&self, key: &[u8], t: Timestamp) -> Option<Value> {
        self.table.value(self.index.at(self.table.keys.find(key)?, rank(t)).value)
    }

    fn is_stale(&self, key: &[u8], t: Timestamp) -> bool {
        self.table.keys.find(key).is_some_and(|key| self.index.is_stale(key, rank(t)))
    }

    fn has_increments(&self, key: &[u8]) -> bool {
        self.table.keys.find(key).is_some_and(|key| self.index.has_increments(key))
    }

    fn refuses(&self, txn: u64, level: Isolation, may_go_on: bool) -> bool {
        let txn = &self.running[&txn];
        let has_rival = || txn.own.0.keys().any(|&key| self.index.is_stale(key, txn.st));
        (may_go_on || !txn.own.0.is_empty())
            && ((level.guards_updates() && has_rival())
                || (level.guards_reads() && self.has_stale_read(txn)))
    }

    fn commit(&mut self, txn: u64, ct: Option<Timestamp>) -> Result<(), Violation> {
        let txn = self.running.remove(&txn).expect("the transaction is running");
        let (place, level) = (txn.place as usize, self.table.txn(txn.place).isolation);
        self.allows_cycles |= !level.forbids_cycles();
        // Only a stale read gives an edge from the newest commit back to an earlier one.
        let is_stale = !self.allows_cycles && self.has_stale_read(&txn);
        self.has_stale_writer |= is_stale && (ct.is_some() || txn.view != txn.st);
        self.table.txns[place].outcome = Outcome::Committed(ct);
        if level.forbids_cycles() {
            self.table.txns[place].steps = self.table.keep(&txn.steps);
        }
        self.last = ct.map_or(self.last, rank);
        let Self { table, index, last, .. } = self;
        if let Some((key, ct)) = index.commit(&table.keys, level, [txn.st, *last], &txn.own) {
            let other = table.txns.iter().find(|other| other.ct().map(rank) == Some(ct));
            let other = other.expect("each version is a commit's").id;
            return Err(Violation::WriteConflict { other, key: table.keys.name(key).to_vec() });
        }
        if is_stale && self.has_stale_writer {
            let links = cycle::through(table, &Order::of(table), txn.place);
            let cycle = Vec::from_iter(links.iter().map(|link| table.txn(link.from).id));
            return if cycle.is_empty() { Ok(()) } else { Err(Violation::Cycle(cycle)) };
        }
        Ok(())
    }

    fn abort(&mut self, txn: u64) {
        self.running.remove(&txn);
    }

    fn contents(&self, t: Timestamp) -> Vec<(Key, Value)> {
        self.entries(&Running::at(t), &KeyRange::default())
    }

    fn truncate(&mut self, t: Timestamp) {
        self.index.truncate(rank(t));
        self.last = rank(t) - 1;
        let txns = &mut self.table.txns;
        txns.retain(|txn| *self.advanced.get(&txn.id).unwrap_or(&txn.st) <= t);
        for lost in txns.iter_mut().filter(|txn| txn.ct() >= Some(t)) {
            lost.outcome = Outcome::Aborted;
        }
        let mut commits = txns.iter().filter(|txn| txn.outcome != Outcome::Aborted);
        self.allows_cycles = commits.any(|txn| !txn.isolation.forbids_cycles());
    }
}
