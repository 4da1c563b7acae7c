//! Any [`Store`] as a subject, with no manager, so that commits can reach it out of order.
//!
//! A commit gets its timestamp at once, and is then held back. Held commits land in any order and in
//! groups, while older snapshots go on reading. All have landed before a new snapshot is taken.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use cobbledb::Timestamp;
use cobbledb::store::{Commit, Direction, Snapshots, Store, TxnId, Walk};
use cobbledb_spec::{Effect, Isolation, Key, KeyRange, Value, Window, apply};
use fastrand::Rng;

use crate::protocol::{Begin, Feature, Hello, SubjectError, SubjectResult};
use crate::subject::Subject;

pub(crate) struct Reordered {
    store: Box<dyn Store>,
    rng: Rng,
    /// Whether a snapshot is kept after its last transaction has ended.
    keeps_all: bool,
    next_ct: Timestamp,
    held_back: Vec<Commit>,
    snapshots: HashMap<u64, Timestamp>,
    running: BTreeSet<u64>,
}

pub(crate) struct Txn {
    id: TxnId,
    st: Timestamp,
    updates: BTreeMap<Key, Effect>,
}

impl Txn {
    /// Its own update of `key`, applied to what its snapshot holds there.
    fn over(&self, key: &[u8], snapshot: Option<Value>) -> Option<Value> {
        match self.updates.get(key) {
            Some(own) => own.applied_to(snapshot),
            None => snapshot,
        }
    }
}

impl Reordered {
    pub(crate) fn hello(name: &str) -> Hello {
        use Feature::*;
        let steps =
            [Delete, Incr, Scan, ReverseScan, Binary, Flush, Compact, OldSnapshots, Wrapping];
        Hello::new(name, Isolation::Causal).with(steps)
    }

    pub(crate) fn new(store: Box<dyn Store>, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (keeps_all, next_ct) = (rng.u8(..4) == 0, store.high().next());
        let (held_back, snapshots, running) = Default::default();
        Self { store, rng, keeps_all, next_ct, held_back, snapshots, running }
    }

    fn kept(&self) -> Snapshots {
        let newest = self.held_back.iter().map(Commit::ct).fold(self.next_ct, Timestamp::min);
        let running = self.running.iter().map(|txn| self.snapshots[txn]);
        let pinned = running.chain(self.held_back.iter().map(Commit::st));
        Snapshots::new(pinned, if self.keeps_all { Timestamp::MIN } else { newest }, newest)
    }

    /// Lands held commits, until only `left` are held.
    fn land(&mut self, left: usize) -> SubjectResult {
        self.rng.shuffle(&mut self.held_back);
        while self.held_back.len() > left {
            let kept = self.kept();
            let group = self.held_back.split_off(self.rng.usize(left..self.held_back.len()));
            self.store.commit(&group, &kept)?;
        }
        Ok(())
    }

    fn update(&mut self, txn: &mut Txn, key: &[u8], effect: Effect) -> SubjectResult {
        self.store.update(txn.id, key, &effect)?;
        let applied = apply(txn.updates.remove(key), Some(effect));
        txn.updates.extend(applied.map(|effect| (key.to_vec(), effect)));
        Ok(())
    }
}

impl Subject for Reordered {
    type Txn = Txn;

    fn begin(&mut self, begin: Begin) -> SubjectResult<Txn> {
        let st = match begin.snapshot_of {
            None => self.land(0).map(|()| self.next_ct)?,
            Some(of) if self.keeps_all || self.running.contains(&of) => {
                *self.snapshots.get(&of).ok_or(SubjectError::SnapshotTooOld)?
            }
            Some(_) => return Err(SubjectError::SnapshotTooOld),
        };
        self.snapshots.insert(begin.txn, st);
        self.running.insert(begin.txn);
        self.store.begin(TxnId(begin.txn), st)?;
        Ok(Txn { id: TxnId(begin.txn), st, updates: BTreeMap::new() })
    }

    fn get(&mut self, txn: &mut Txn, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(txn.over(key, self.store.read(key, txn.st)?))
    }

    fn put(&mut self, txn: &mut Txn, key: &[u8], value: &Value) -> SubjectResult {
        self.update(txn, key, Effect::assign(value.clone()))
    }

    fn delete(&mut self, txn: &mut Txn, key: &[u8]) -> SubjectResult {
        self.update(txn, key, Effect::DELETE)
    }

    fn incr(&mut self, txn: &mut Txn, key: &[u8], by: i64) -> SubjectResult {
        self.update(txn, key, Effect::Incr(by))
    }

    fn scan(
        &mut self,
        txn: &mut Txn,
        range: &KeyRange,
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        let direction = if reverse { Direction::Reverse } else { Direction::Forward };
        let mut cursor = self.store.scan(range, direction, Window::new(Timestamp::MIN, txn.st))?;
        let (mut entries, mut unmet) = (Vec::new(), BTreeSet::from_iter(txn.updates.keys()));
        while cursor.advance()? {
            let (mut walk, key) = (Walk::at(txn.st), cursor.key().to_vec());
            cursor.feed(&mut walk)?;
            unmet.remove(&key);
            entries.extend(txn.over(&key, walk.into_value()).map(|value| (key, value)));
        }
        // New keys are slotted in, and the rest is not sorted, so a cursor out of order still shows.
        for key in unmet.into_iter().filter(|key| range.contains(key)) {
            let place = entries.partition_point(|(other, _)| (other < key) != reverse);
            entries.splice(place..place, txn.over(key, None).map(|value| (key.clone(), value)));
        }
        Ok(entries)
    }

    fn commit(&mut self, txn: Txn) -> SubjectResult {
        if txn.updates.is_empty() {
            return self.abort(txn);
        }
        self.running.remove(&txn.id.0);
        self.held_back.push(Commit::new(txn.id, txn.st, self.next_ct, txn.updates));
        self.next_ct = self.next_ct.next();
        let left = self.held_back.len() - usize::from(self.rng.u8(..4) == 0);
        self.land(left)
    }

    fn abort(&mut self, txn: Txn) -> SubjectResult {
        self.running.remove(&txn.id.0);
        Ok(self.store.abort(txn.id)?)
    }

    fn flush(&mut self) -> SubjectResult {
        Ok(self.store.flush(&self.kept())?)
    }

    fn compact(&mut self) -> SubjectResult {
        Ok(self.store.compact(&self.kept())?)
    }

    fn close(mut self) -> SubjectResult {
        self.land(0)?;
        self.running.iter().try_for_each(|&txn| self.store.abort(TxnId(txn)))?;
        Ok(self.store.close()?)
    }
}
