//! A history in a few flat arrays, with no allocation for a transaction, a key or a value.

use std::collections::BTreeMap;
use std::ops::Range;

use cobbledb_spec::{Effect, Isolation, Op, Outcome, Timestamp, Transaction, Value};

use super::keys::{KeyId, Keys, Names, narrow};

/// A transaction's place in [`Table::txns`].
pub(super) type TxnIndex = u32;

#[derive(Debug, Default)]
pub(super) struct Table {
    txns: Vec<Txn>,
    steps: Vec<Step>,
    keys: Keys,
    /// The bytes of all values, end to end.
    bytes: Vec<u8>,
}

/// Transactions on their way into a [`Table`]. Each mention of a key has a number of its own, so that
/// batches can be filled independently.
#[derive(Debug, Default)]
pub(super) struct Batch {
    txns: Vec<Txn>,
    steps: Vec<Step>,
    keys: Names,
    bytes: Vec<u8>,
}

/// The counterpart of the spec's `Transaction`.
#[derive(Debug)]
pub(super) struct Txn {
    pub id: u64,
    /// Its line, if it came from a file.
    pub line: Option<u64>,
    pub client: Option<u64>,
    pub isolation: Isolation,
    pub st: Timestamp,
    pub outcome: Outcome,
    steps: Range<u32>,
}

impl Txn {
    pub(super) fn ct(&self) -> Option<Timestamp> {
        match self.outcome {
            Outcome::Committed(ct) => ct,
            Outcome::Aborted => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    /// A get, or one entry of a scan.
    Read(KeyId, Held),
    /// A scan, whose entries are the next `entries` steps.
    Scan {
        from: Option<KeyId>,
        to: Option<KeyId>,
        entries: u32,
    },
    Update(KeyId, Change),
}

/// What a key holds: the counterpart of `Option<Value>`. Compare two with [`Table::same`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Held {
    #[default]
    Nothing,
    Counter(i64),
    Bytes {
        start: usize,
        length: u32,
    },
}

/// The counterpart of `Effect`.
#[derive(Clone, Copy, Debug)]
pub(super) enum Change {
    Assign(Held),
    Incr(i64),
}

impl Change {
    pub(super) fn applied_to(self, old: Held) -> Held {
        match (self, old) {
            (Self::Assign(new), _) => new,
            (Self::Incr(by), Held::Nothing) => Held::Counter(by),
            (Self::Incr(by), Held::Counter(count)) => Held::Counter(count.wrapping_add(by)),
            (Self::Incr(_), bytes) => bytes,
        }
    }

    /// This change and then `next`, as one.
    fn then(self, next: Self) -> Self {
        match (self, next) {
            (Self::Assign(value), _) => Self::Assign(next.applied_to(value)),
            (Self::Incr(first), Self::Incr(second)) => Self::Incr(first.wrapping_add(second)),
            (Self::Incr(_), assignment) => assignment,
        }
    }
}

/// One transaction's updates, applied into one for each key.
#[derive(Debug, Default)]
pub(super) struct Updates(pub BTreeMap<KeyId, Change>);

impl Updates {
    pub(super) fn of(steps: &[Step]) -> Self {
        let mut updates = Self::default();
        for step in steps {
            if let Step::Update(key, change) = *step {
                updates.add(key, change);
            }
        }
        updates
    }

    pub(super) fn add(&mut self, key: KeyId, change: Change) {
        self.0.entry(key).and_modify(|so_far| *so_far = so_far.then(change)).or_insert(change);
    }

    /// What the transaction reads at `key`, where its snapshot holds `snapshot`.
    pub(super) fn over(&self, key: KeyId, snapshot: Held) -> Held {
        self.0.get(&key).map_or(snapshot, |change| change.applied_to(snapshot))
    }
}

impl Batch {
    pub(super) fn push(&mut self, txn: &Transaction, line: Option<u64>) {
        let start = narrow(self.steps.len());
        for op in &txn.ops {
            match op {
                Op::Get(key, value) => self.push_read(key, value.as_ref()),
                Op::Scan(range, entries) => {
                    let [from, to] = [&range.from, &range.to]
                        .map(|bound| bound.as_ref().map(|key| self.keys.push(key)));
                    self.steps.push(Step::Scan { from, to, entries: narrow(entries.len()) });
                    entries.iter().for_each(|(key, value)| self.push_read(key, Some(value)));
                }
                Op::Update(key, effect) => {
                    let change = match effect {
                        Effect::Assign(value) => Change::Assign(self.hold(value.as_ref())),
                        Effect::Incr(by) => Change::Incr(*by),
                    };
                    self.steps.push(Step::Update(self.keys.push(key), change));
                }
                _ => unreachable!("the spec and the harness are released together"),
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

    pub(super) fn len(&self) -> usize {
        self.txns.len()
    }
}

fn renumber(steps: &mut [Step], numbers: &[KeyId]) {
    let renumber = |key: &mut KeyId| *key = numbers[*key as usize];
    for step in steps {
        match step {
            Step::Read(key, _) | Step::Update(key, _) => renumber(key),
            Step::Scan { from, to, .. } => from.iter_mut().chain(to).for_each(renumber),
        }
    }
}

impl Table {
    pub(super) fn append(&mut self, mut batch: Batch) {
        renumber(&mut batch.steps, &self.keys.intern(&batch.keys));
        for step in &mut batch.steps {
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

    /// Makes key numbers compare as their keys do, which scans need.
    pub(super) fn sort_keys(&mut self) {
        renumber(&mut self.steps, &self.keys.sort());
    }

    pub(super) fn txns(&self) -> &[Txn] {
        &self.txns
    }

    pub(super) fn txn(&self, index: TxnIndex) -> &Txn {
        &self.txns[index as usize]
    }

    pub(super) fn steps(&self, txn: &Txn) -> &[Step] {
        &self.steps[txn.steps.start as usize..txn.steps.end as usize]
    }

    pub(super) fn keys(&self) -> &Keys {
        &self.keys
    }

    /// The keys that a scan with these bounds covers. The range is never inverted.
    pub(super) fn range(&self, from: Option<KeyId>, to: Option<KeyId>) -> Range<KeyId> {
        let from = from.unwrap_or(0);
        from..to.unwrap_or(narrow(self.keys.len())).max(from)
    }

    pub(super) fn same(&self, a: Held, b: Held) -> bool {
        match (a, b) {
            (Held::Nothing, Held::Nothing) => true,
            (Held::Counter(a), Held::Counter(b)) => a == b,
            (Held::Bytes { start: a, length: m }, Held::Bytes { start: b, length: n }) => {
                self.bytes(a, m) == self.bytes(b, n)
            }
            _ => false,
        }
    }

    pub(super) fn bytes(&self, start: usize, length: u32) -> &[u8] {
        &self.bytes[start..][..length as usize]
    }
}
