//! The toy with every kind of step, and in the manners of other engines.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::Path;

use cobbledb_conformance::{
    Begin, Check, Engine, EngineCursor, EngineTxn, Feature, Hello, Isolation, Key, KeyRange, Reads,
    Subject, SubjectError, SubjectResult, Update, Value,
};
use cobbledb_spec::Effect;

use super::Bug::{self, *};
use super::cursor::Cursor;
use super::{Toy, Txn};

/// It deletes a range key by key, and leaves out absent ones, so its conflicts are not exact.
pub(crate) fn hello(level: Isolation) -> Hello {
    use Feature::*;
    let steps = [SingleSteps, Batch, PrefixScan, DeleteRange, Iterators, Cursors, Keyspaces];
    let mut hello = super::hello(level).with(steps).with([ReadOnlyBegin]);
    hello.features.remove(&ExactConflicts);
    hello
}

pub(crate) fn check(hello: Hello, bug: Option<Bug>) -> Check {
    let said = hello.clone();
    Check::engine(hello, move |dir, seed| Front::open(dir, seed, &said, bug))
        .jobs(1)
        .timeout(crate::support::PATIENCE)
}

/// The ranges that each transaction has locked, and whether to write.
type Locks = BTreeMap<u64, Vec<(KeyRange, bool)>>;

pub(super) struct Front {
    pub(super) toy: RefCell<Toy>,
    /// With the seed, whether it leaves out an update that changes nothing: always, never or by chance.
    seed: u64,
    coin: RefCell<fastrand::Rng>,
    is_latest: bool,
    locks: Option<RefCell<Locks>>,
    pub(super) compactions: Cell<u64>,
}

pub(super) struct FrontTxn<'a> {
    pub(super) front: &'a Front,
    pub(super) txn: RefCell<Txn>,
    begin: Begin,
    is_single: bool,
}

/// The toy has one space, in which each key follows the number of its own.
fn stored(space: u64, key: &[u8]) -> Key {
    [&[space as u8], key].concat()
}

fn within(space: u64, range: &KeyRange) -> KeyRange {
    let from = Some(stored(space, range.from.as_deref().unwrap_or_default()));
    let to = range.to.as_ref().map_or(stored(space + 1, b""), |to| stored(space, to));
    KeyRange { from, to: Some(to) }
}

fn only(key: &[u8]) -> KeyRange {
    KeyRange { from: Some(key.into()), to: Some([key, &[0]].concat()) }
}

impl Front {
    fn open(dir: &Path, seed: u64, hello: &Hello, bug: Option<Bug>) -> SubjectResult<Self> {
        let locks = (hello.reads == Reads::Latest).then(RefCell::default);
        let is_latest = locks.is_some() || hello.isolation == Isolation::ReadCommitted;
        let level = if is_latest { Isolation::Causal } else { hello.isolation };
        let (toy, coin) =
            (Toy::open(dir, level, bug)?.into(), fastrand::Rng::with_seed(seed).into());
        Ok(Self { toy, seed, coin, is_latest, locks, compactions: Cell::new(0) })
    }

    pub(super) fn has(&self, bug: Bug) -> bool {
        self.toy.borrow().has(bug)
    }

    fn skips(&self) -> bool {
        [true, false, self.coin.borrow_mut().bool()][self.seed as usize % 3]
    }

    fn start(&self, begin: Begin, is_single: bool) -> SubjectResult<Box<FrontTxn<'_>>> {
        let txn = self.toy.borrow_mut().begin(begin)?;
        if !begin.write && self.has(ReadOnlyBeginPinsNothing) {
            self.toy.borrow_mut().release(&txn);
        }
        Ok(Box::new(FrontTxn { front: self, txn: txn.into(), begin, is_single }))
    }

    /// Runs `commit`, and then takes its record out of the log if the toy has this `bug`.
    fn unlogged(&self, bug: Bug, commit: impl FnOnce() -> SubjectResult) -> SubjectResult {
        let logged = self.toy.borrow().disk.log.len();
        commit()?;
        if self.has(bug) {
            self.toy.borrow_mut().disk.log.truncate(logged);
        }
        Ok(())
    }
}

impl Engine for Front {
    fn begin(&self, begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        Ok(self.start(begin, false)?)
    }

    fn single(&self, begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        Ok(self.start(begin, true)?)
    }

    fn batch(&self, begin: Begin, updates: &[Update]) -> SubjectResult {
        let (mut txn, mut updates) = (self.start(begin, false)?, updates.to_vec());
        if self.has(BatchDeletesComeLast) {
            updates.sort_by_key(|update| update.value.is_none());
        }
        for update in &updates {
            let space = if self.has(BatchGoesToOneSpace) { updates[0].space } else { update.space };
            txn.update(stored(space, &update.key), Effect::Assign(update.value.clone()))?;
        }
        let written = self.toy.borrow().written.clone();
        txn.commit()?;
        if self.has(BatchIsNoRival) {
            self.toy.borrow_mut().written = written;
        }
        Ok(())
    }

    fn create_space(&mut self, _: u64) -> SubjectResult {
        Ok(())
    }

    fn drop_space(&mut self, space: u64) -> SubjectResult {
        let range = within(space, &KeyRange::default());
        let keys = match &*self.toy.borrow() {
            toy if toy.has(DropClearsOnlyMemtable) => {
                toy.tree.memtable.keys().filter(|key| range.contains(key)).cloned().collect()
            }
            toy => toy.tree.keys(&range),
        };
        self.unlogged(DroppedSpaceReturnsFromLog, || {
            self.toy.borrow_mut().land(keys.into_iter().map(|key| (key, Effect::DELETE)).collect());
            Ok(())
        })
    }

    fn flush(&self, _: u64) -> SubjectResult {
        self.toy.borrow_mut().flush()
    }

    fn compact(&self, _: u64) -> SubjectResult {
        self.compactions.update(|count| count + 1);
        self.toy.borrow_mut().compact()
    }

    fn close(self) -> SubjectResult {
        self.toy.into_inner().close()
    }

    fn kill(self) {
        self.toy.into_inner().kill();
    }
}

impl FrontTxn<'_> {
    /// Gets ready to read or write `range`.
    fn enter(&self, range: KeyRange, writes: bool) -> SubjectResult {
        let (front, id) = (self.front, self.begin.txn);
        if front.is_latest && !(front.has(ReadCommittedKeepsItsSnapshot)) {
            self.txn.borrow_mut().st = front.toy.borrow().last_ct + 1;
        }
        let Some(mut locks) = front.locks.as_ref().map(RefCell::borrow_mut) else { return Ok(()) };
        let mut others = locks.iter().filter(|(other, _)| **other != id).flat_map(|it| it.1);
        if others.any(|(held, is_exclusive)| {
            (writes || *is_exclusive) && held.from < range.to && range.from < held.to
        }) {
            return Err(SubjectError::Conflict);
        }
        if writes || !front.has(ReadLocksAreNotHeld) {
            locks.entry(id).or_default().push((range, writes));
        }
        Ok(())
    }

    fn read(&self, key: &[u8]) -> SubjectResult<Option<Value>> {
        self.enter(only(key), false)?;
        self.front.toy.borrow_mut().get(&mut self.txn.borrow_mut(), key)
    }

    fn update(&mut self, key: Key, effect: Effect) -> SubjectResult {
        assert!(self.begin.write, "the transaction was begun to read");
        self.enter(only(&key), false)?;
        let old = self.front.toy.borrow_mut().read(self.txn.get_mut(), &key, false);
        if effect.applied_to(old.clone()) == old && self.front.skips() {
            return if self.front.has(SkippedUpdateIsNoRead) {
                Ok(())
            } else {
                self.read(&key).map(drop)
            };
        }
        self.enter(only(&key), true)?;
        Toy::update(self.txn.get_mut(), &key, effect)
    }

    /// The entries of `range`, which is of stored keys.
    fn entries(&self, range: &KeyRange, reverse: bool) -> SubjectResult<Vec<(Key, Value)>> {
        self.enter(range.clone(), false)?;
        self.front.toy.borrow_mut().scan(&mut self.txn.borrow_mut(), range, reverse)
    }
}

impl EngineTxn for FrontTxn<'_> {
    fn get(&self, space: u64, key: &[u8]) -> SubjectResult<Option<Value>> {
        if self.is_single && self.front.has(SingleGetReadsOldestSnapshot) {
            self.txn.borrow_mut().st = *self.front.toy.borrow().pinned.values().min().unwrap();
        }
        self.read(&stored(space, key))
    }

    fn commit(mut self: Box<Self>) -> SubjectResult {
        // Updates that cancel are left out too.
        for (key, effect) in self.txn.get_mut().updates.clone() {
            self.enter(only(&key), false)?;
            let old = self.front.toy.borrow().tree.value(&key, self.txn.get_mut().st, false);
            if effect.applied_to(old.clone()) == old && self.front.skips() {
                self.txn.get_mut().updates.remove(&key);
                self.read(&key)?;
            }
        }
        let commit = || self.front.toy.borrow_mut().commit(self.txn.take());
        if self.is_single { self.front.unlogged(SingleStepSkipsLog, commit) } else { commit() }
    }

    fn put(&mut self, space: u64, key: &[u8], value: &Value) -> SubjectResult {
        self.update(stored(space, key), Effect::assign(value.clone()))
    }

    fn delete(&mut self, space: u64, key: &[u8]) -> SubjectResult {
        self.update(stored(space, key), Effect::DELETE)
    }

    fn incr(&mut self, space: u64, key: &[u8], by: i64) -> SubjectResult {
        self.update(stored(space, key), Effect::Incr(by))
    }

    fn delete_range(&mut self, space: u64, range: &KeyRange) -> SubjectResult {
        let (mut bounds, bug) = (within(space, range), self.front.toy.borrow().bug);
        match (bug, &range.to) {
            _ if range.is_inverted() => return Err(SubjectError::Invalid),
            (Some(RangeDeleteIncludesEnd), Some(_)) => bounds.to.as_mut().unwrap().push(0),
            (Some(RangeDeleteRunsIntoNextSpace), None) => bounds.to = None,
            _ => {}
        }
        for (key, _) in self.entries(&bounds, false)? {
            if bug != Some(RangeDeleteMissesOwnPuts)
                || !self.txn.get_mut().updates.contains_key(&key)
            {
                self.update(key, Effect::DELETE)?;
            }
        }
        if bug == Some(RangeDeleteDropsFilesUnderSnapshots) {
            let is_inside =
                |table: &super::tree::Table| table.keys().all(|key| bounds.contains(key));
            self.front.toy.borrow_mut().tree.levels[0].retain(|table| !is_inside(table));
        }
        Ok(())
    }

    fn scan(
        &self,
        space: u64,
        range: &KeyRange,
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        let is_empty =
            || self.entries(&within(space, range), reverse).is_ok_and(|it| it.is_empty());
        if (range.is_inverted() && self.front.seed.is_multiple_of(2))
            || (self.front.has(EmptyScanIsInvalid) && is_empty())
        {
            return Err(SubjectError::Invalid);
        }
        let entries = self.entries(&within(space, range), reverse)?.into_iter();
        Ok(entries.map(|(key, value)| (key[1..].to_vec(), value)).collect())
    }

    fn prefix_scan(
        &self,
        space: u64,
        prefix: &[u8],
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        let mut range = KeyRange::prefix(prefix);
        if let (Some((&last, rest)), true) =
            (prefix.split_last(), self.front.has(PrefixEndHasNoCarry))
        {
            range.to = Some([rest, &[last.saturating_add(1)]].concat());
        } else if reverse && self.front.has(ReversePrefixScanMissesThePrefix) {
            range.from = Some([prefix, &[0]].concat());
        }
        self.scan(space, &range, reverse).or_else(|error| match error {
            SubjectError::Invalid if range.is_inverted() => Ok(Vec::new()),
            error => Err(error),
        })
    }

    fn cursor(&self, space: u64, range: &KeyRange) -> SubjectResult<Box<dyn EngineCursor + '_>> {
        Ok(Box::new(Cursor::new(self, space as u8, within(space, range))))
    }
}

impl Drop for FrontTxn<'_> {
    fn drop(&mut self) {
        self.front.locks.iter().for_each(|locks| _ = locks.borrow_mut().remove(&self.begin.txn));
        // After a panic it may still be borrowed.
        if let Ok(mut toy) = self.front.toy.try_borrow_mut() {
            toy.pinned.remove(&self.begin.txn);
        }
    }
}
