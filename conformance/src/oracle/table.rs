//! Transactions in a few flat arrays, with no allocation for a transaction, a key or a value.

use std::ops::Range;

use cobbledb_spec::{Effect, Isolation, KeyRange, Op, Outcome, Timestamp, Transaction, Value};

use super::change::{Change, Held};
use super::index::Rank;
use super::keys::{KeyId, Keys, Names, narrow};

/// A transaction's place in [`Table::txns`].
pub(crate) type TxnIndex = u32;

#[derive(Clone, Debug, Default)]
pub(crate) struct Table<K = Keys> {
    pub(crate) txns: Vec<Txn>,
    pub(crate) keys: K,
    steps: Vec<Step>,
    /// The bytes of all values, end to end.
    bytes: Vec<u8>,
}

/// Transactions on their way into a [`Table`]. Each mention of a key has a number of its own, so that
/// batches can be filled independently.
pub(crate) type Batch = Table<Names>;

/// The counterpart of the spec's `Transaction`.
#[derive(Clone, Debug)]
pub(crate) struct Txn {
    pub id: u64,
    /// Its line, if it came from a file.
    pub line: Option<u64>,
    pub client: Option<u64>,
    pub isolation: Isolation,
    pub st: Timestamp,
    pub outcome: Outcome,
    pub steps: Range<u32>,
}

impl Txn {
    pub(crate) fn ct(&self) -> Option<Timestamp> {
        match self.outcome {
            Outcome::Committed(ct) => ct,
            Outcome::Aborted => None,
        }
    }

    /// The spec's form of it, with these steps.
    pub(crate) fn with(&self, ops: Vec<Op>) -> Transaction {
        let mut txn = Transaction::new(self.id, self.isolation, self.st, ops, self.outcome);
        txn.client = self.client;
        txn
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    /// A get, or one entry of a scan.
    Read(KeyId, Held),
    /// A scan, whose entries are the next `entries` steps.
    Scan {
        bounds: Bounds,
        entries: u32,
    },
    Update(KeyId, Change),
    /// The reads that follow see this many commits. A recorded history has none of these two.
    Advance(Rank),
    Skip(KeyId, Option<Change>),
}

/// The counterpart of `KeyRange`.
pub(crate) type Bounds = [Option<KeyId>; 2];

/// Each of a transaction's steps, with its entries if it is a scan.
pub(crate) fn with_entries(mut steps: &[Step]) -> impl Iterator<Item = (Step, &[Step])> {
    std::iter::from_fn(move || {
        let step = *steps.split_off_first()?;
        let count = if let Step::Scan { entries, .. } = step { entries as usize } else { 0 };
        Some((step, steps.split_off(..count)?))
    })
}

impl<K> Table<K> {
    /// Gives these steps a place, and says where.
    pub(crate) fn keep(&mut self, steps: &[Step]) -> Range<u32> {
        self.steps.extend_from_slice(steps);
        narrow(self.steps.len() - steps.len())..narrow(self.steps.len())
    }

    pub(crate) fn change(&mut self, effect: &Effect) -> Change {
        match effect {
            Effect::Assign(value) => Change::Assign(self.hold(value.as_ref())),
            Effect::Incr(by) => Change::Incr(*by),
        }
    }

    fn hold(&mut self, value: Option<&Value>) -> Held {
        match value {
            None => Held::Nothing,
            Some(Value::Counter(count)) => Held::Counter(*count),
            Some(Value::Bytes(bytes)) => {
                let start = self.bytes.len();
                self.bytes.extend_from_slice(bytes);
                Held::Bytes { start, length: narrow(bytes.len()) }
            }
        }
    }
}

impl Batch {
    pub(crate) fn push(&mut self, txn: &Transaction, line: Option<u64>) {
        let start = narrow(self.steps.len());
        for op in &txn.ops {
            match op {
                Op::Get(key, value) => self.push_read(key, value.as_ref()),
                Op::Scan(KeyRange { from, to }, entries) => {
                    let bounds = [from, to].map(|end| end.as_ref().map(|key| self.keys.push(key)));
                    self.steps.push(Step::Scan { bounds, entries: narrow(entries.len()) });
                    entries.iter().for_each(|(key, value)| self.push_read(key, Some(value)));
                }
                Op::Update(key, effect) => {
                    let step = Step::Update(self.keys.push(key), self.change(effect));
                    self.steps.push(step);
                }
                // A history has one snapshot a transaction, and says what was written.
                _ => {}
            }
        }
        let Transaction { id, client, isolation, st, outcome, .. } = *txn;
        let steps = start..narrow(self.steps.len());
        self.txns.push(Txn { id, line, client, isolation, st, outcome, steps });
    }

    fn push_read(&mut self, key: &[u8], value: Option<&Value>) {
        let step = Step::Read(self.keys.push(key), self.hold(value));
        self.steps.push(step);
    }
}

impl Table {
    pub(crate) fn append(&mut self, mut batch: Batch) {
        let numbers = self.keys.intern_all(&batch.keys);
        let renumber = |key: &mut KeyId| *key = numbers[*key as usize];
        for step in &mut batch.steps {
            match step {
                Step::Read(key, _) | Step::Update(key, _) | Step::Skip(key, _) => renumber(key),
                Step::Advance(_) => {}
                Step::Scan { bounds, .. } => bounds.iter_mut().flatten().for_each(renumber),
            }
            if let Step::Read(_, held) | Step::Update(_, Change::Assign(held)) = step
                && let Held::Bytes { start, .. } = held
            {
                *start += self.bytes.len();
            }
        }
        let moved = |place: u32| narrow(self.steps.len() + place as usize);
        for txn in &mut batch.txns {
            txn.steps = moved(txn.steps.start)..moved(txn.steps.end);
        }
        self.txns.append(&mut batch.txns);
        self.steps.append(&mut batch.steps);
        self.bytes.append(&mut batch.bytes);
    }

    pub(crate) fn txn(&self, index: TxnIndex) -> &Txn {
        &self.txns[index as usize]
    }

    pub(crate) fn steps(&self, txn: &Txn) -> &[Step] {
        &self.steps[txn.steps.start as usize..txn.steps.end as usize]
    }

    pub(crate) fn has_scans(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Scan { .. }))
    }

    pub(crate) fn bytes(&self, held: Held) -> Option<&[u8]> {
        let Held::Bytes { start, length } = held else { return None };
        Some(&self.bytes[start..][..length as usize])
    }

    pub(crate) fn same(&self, a: Held, b: Held) -> bool {
        a == b || self.bytes(a).is_some_and(|a| Some(a) == self.bytes(b))
    }

    pub(crate) fn is(&self, held: Held, value: Option<&Value>) -> bool {
        match value {
            None => held == Held::Nothing,
            Some(Value::Counter(count)) => held == Held::Counter(*count),
            Some(Value::Bytes(bytes)) => self.bytes(held) == Some(bytes),
        }
    }

    pub(crate) fn value(&self, held: Held) -> Option<Value> {
        match held {
            Held::Counter(count) => Some(Value::Counter(count)),
            _ => self.bytes(held).map(Value::from),
        }
    }

    pub(crate) fn effect(&self, change: Change) -> Effect {
        match change {
            Change::Assign(held) => Effect::Assign(self.value(held)),
            Change::Incr(by) => Effect::Incr(by),
        }
    }

    /// The spec's form of these steps, with only the keys that are `wanted`.
    pub(crate) fn ops(&self, steps: &[Step], wanted: impl Fn(KeyId) -> bool) -> Vec<Op> {
        let name = |key| self.keys.name(key).to_vec();
        let entry = |step: &Step| match *step {
            Step::Read(key, held) if wanted(key) => Some((name(key), self.value(held)?)),
            _ => None,
        };
        let op = |(step, entries): (Step, &[Step])| {
            Some(match step {
                Step::Read(key, _) | Step::Update(key, _) if !wanted(key) => return None,
                Step::Advance(_) | Step::Skip(..) => return None,
                Step::Read(key, held) => Op::Get(name(key), self.value(held)),
                Step::Update(key, change) => Op::Update(name(key), self.effect(change)),
                Step::Scan { bounds, .. } => {
                    let [from, to] = bounds.map(|end| end.map(name));
                    Op::Scan(KeyRange { from, to }, entries.iter().filter_map(entry).collect())
                }
            })
        };
        with_entries(steps).filter_map(op).collect()
    }
}
