//! A toy database that is right, unless one of many bugs is planted in it.

mod bugs;
mod cursor;
mod disk;
pub(crate) mod front;
mod tree;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use cobbledb_conformance::{
    Begin, Check, Feature, Hello, Isolation, Key, KeyRange, MergeRule, Subject, SubjectError,
    SubjectResult, Value,
};
use cobbledb_spec::{Effect, apply};

pub(crate) use self::bugs::Bug;
use self::bugs::Bug::*;
use self::disk::{Disk, Record};
use self::tree::Tree;

pub(crate) fn hello(level: Isolation) -> Hello {
    use Feature::*;
    Hello::new("toy", level)
        .with([Delete, Incr, Scan, ReverseScan, Binary, Flush, Compact, Wrapping])
        .with([Persistent, SurvivesKill, ExactConflicts])
        .merge(MergeRule::CommitOrder)
}

/// A check of the toy on one thread, so that tests can run side by side.
pub(crate) fn check(hello: Hello, bugs: &[Bug]) -> Check {
    let (level, bugs) = (hello.isolation, bugs.to_vec());
    // With several bugs, each case has one.
    let bug = move |seed: u64| bugs.get(seed as usize % bugs.len().max(1)).copied();
    Check::new(hello, move |dir, seed| Toy::open(dir, level, bug(seed)))
        .jobs(1)
        .timeout(crate::support::PATIENCE)
}

pub(crate) struct Toy {
    bug: Option<Bug>,
    level: Isolation,
    tree: Tree,
    disk: Disk,
    /// The tables as of the last open.
    manifest: [Vec<tree::Table>; 3],
    last_ct: u64,
    /// The newest commit of each key.
    written: BTreeMap<Key, u64>,
    /// The snapshot of each running transaction.
    pinned: HashMap<u64, u64>,
    cache: HashMap<Key, Value>,
}

#[derive(Default)]
pub(crate) struct Txn {
    id: u64,
    st: u64,
    has_read: bool,
    updates: BTreeMap<Key, Effect>,
    reads: Vec<KeyRange>,
}

impl Toy {
    pub(crate) fn open(dir: &Path, level: Isolation, bug: Option<Bug>) -> SubjectResult<Self> {
        let mut disk = Disk::take(dir);
        let (tree, last_ct) = disk.recover(bug)?;
        let is_stale = bug == Some(ManifestWrittenOnlyAtClose);
        let manifest = if is_stale { tree.levels.clone() } else { Default::default() };
        let (mut written, pinned, cache) = <(BTreeMap<_, _>, _, _)>::default();
        if bug == Some(LoneWriterRefusedAfterReopen) {
            written.extend(tree.memtable.keys().map(|key| (key.clone(), last_ct + 1)));
        }
        Ok(Self { bug, level, tree, disk, manifest, last_ct, written, pinned, cache })
    }

    fn has(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }

    fn read(&mut self, txn: &mut Txn, key: &[u8], is_get: bool) -> Option<Value> {
        if !std::mem::replace(&mut txn.has_read, true) && self.has(SnapshotTakenAtFirstRead) {
            txn.st = self.last_ct + 1;
        }
        let sees_all = txn.st == 1 && self.has(EmptySnapshotSeesEverything);
        let mut value = self.tree.value(key, if sees_all { u64::MAX } else { txn.st }, is_get);
        if self.has(CacheSurvivesDelete) && is_get && txn.st > self.last_ct {
            self.cache.extend(value.clone().map(|value| (key.to_vec(), value)));
            value = self.cache.get(key).cloned();
        }
        txn.updates.get(key).into_iter().fold(value, |value, own| own.applied_to(value))
    }

    fn update(txn: &mut Txn, key: &[u8], effect: Effect) -> SubjectResult {
        let applied = apply(txn.updates.remove(key), Some(effect)).unwrap();
        txn.updates.insert(key.to_vec(), applied);
        Ok(())
    }

    fn conflicts(&self, txn: &Txn) -> bool {
        let forgets = self.has(ConflictsForgottenAfter200Commits);
        let is_new = |ct: &u64| *ct >= txn.st && !(forgets && ct + 200 < self.last_ct);
        let width = if self.has(OnlyFirst64KeysValidated) { 64 } else { usize::MAX };
        let is_rewritten = |(key, effect): (&Key, &Effect)| {
            let mut longer = self.written.range(key.clone()..).take_while(|w| w.0.starts_with(key));
            match self.bug {
                Some(DeletesDoNotConflict) if *effect == Effect::DELETE => false,
                Some(KeyPrefixesConflict) => longer.any(|(_, ct)| is_new(ct)),
                _ => self.written.get(key).is_some_and(is_new),
            }
        };
        let is_read = |key: &Key| txn.reads.iter().any(|range| range.contains(key));
        let is_stale = || self.written.iter().any(|(key, ct)| is_new(ct) && is_read(key));
        match self.level {
            Isolation::Causal => false,
            _ if self.has(BothWritersCommit) => false,
            _ if txn.updates.iter().take(width).any(is_rewritten) => true,
            level => level == Isolation::Serializable && txn.st <= self.last_ct && is_stale(),
        }
    }

    fn release(&mut self, txn: &Txn) {
        let releases_twins = self.has(TwinReleasesSnapshot);
        self.pinned.retain(|id, st| *id != txn.id && !(releases_twins && *st == txn.st));
    }

    fn land(&mut self, updates: BTreeMap<Key, Effect>) {
        self.last_ct += 1;
        for (key, effect) in &updates {
            let versions = self.tree.memtable.entry(key.clone()).or_default();
            versions.insert(0, (self.last_ct, effect.clone()));
            self.written.insert(key.clone(), self.last_ct);
        }
        self.disk.log.push(Record::Commit(self.last_ct, updates.into_iter().collect()));
    }
}

impl Subject for Toy {
    type Txn = Txn;

    fn begin(&mut self, begin: Begin) -> SubjectResult<Txn> {
        self.pinned.insert(begin.txn, self.last_ct + 1);
        Ok(Txn { id: begin.txn, st: self.last_ct + 1, ..Txn::default() })
    }

    fn get(&mut self, txn: &mut Txn, key: &[u8]) -> SubjectResult<Option<Value>> {
        let value = self.read(txn, key, true);
        if value.is_some() || !self.has(AbsentKeyIsUnprotected) {
            txn.reads.push(KeyRange { from: Some(key.into()), to: Some([key, &[0]].concat()) });
        }
        Ok(value)
    }

    fn put(&mut self, txn: &mut Txn, key: &[u8], value: &Value) -> SubjectResult {
        Self::update(txn, key, Effect::assign(value.clone()))
    }

    fn delete(&mut self, txn: &mut Txn, key: &[u8]) -> SubjectResult {
        Self::update(txn, key, Effect::DELETE)
    }

    fn incr(&mut self, txn: &mut Txn, key: &[u8], by: i64) -> SubjectResult {
        Self::update(txn, key, Effect::Incr(by))
    }

    fn scan(
        &mut self,
        txn: &mut Txn,
        range: &KeyRange,
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        let mut bounds = range.clone();
        match (self.bug, &mut bounds.from, &mut bounds.to) {
            (Some(EndBoundIncluded), _, Some(to)) => to.push(0),
            (Some(InvertedBoundsReturnRows), Some(from), Some(to)) if *from > *to => {
                std::mem::swap(from, to);
            }
            (Some(BoundEndingInFfCutShort), _, Some(to)) => _ = to.pop_if(|last| *last == 0xff),
            _ => {}
        }
        let mut keys = self.tree.keys(&bounds);
        if !txn.updates.is_empty() {
            keys.extend(txn.updates.keys().filter(|key| bounds.contains(key)).cloned());
            keys.sort();
            keys.dedup();
        }
        if reverse {
            keys.reverse();
        }
        let (mut entries, mut tombstones) = (Vec::new(), 0);
        for key in keys {
            let mut value = self.read(txn, &key, false);
            if reverse && self.has(ReverseScanMissesOwnDeletes) {
                value = value.or_else(|| self.tree.value(&key, txn.st, false));
            }
            tombstones = if value.is_none() { tombstones + 1 } else { 0 };
            assert!(!(reverse && tombstones > 9000 && self.has(TombstoneRunOverflowsStack)));
            entries.extend(value.map(|value| (key, value)));
        }
        entries.truncate(if self.has(ScanStopsAt1024Entries) { 1024 } else { usize::MAX });
        match (self.bug, &mut bounds.from) {
            (Some(EmptyScanProtectsNothing), _) if entries.is_empty() => return Ok(entries),
            (Some(ReverseScanProtectsNothing), _) if reverse => return Ok(entries),
            (Some(ScanLeavesItsStartUnprotected), Some(from)) => from.push(0),
            _ => {}
        }
        txn.reads.push(bounds);
        Ok(entries)
    }

    fn commit(&mut self, txn: Txn) -> SubjectResult {
        self.release(&txn);
        if txn.updates.is_empty() {
            return Ok(());
        } else if self.conflicts(&txn) {
            return Err(SubjectError::Conflict);
        } else if self.disk.kills >= 2 && self.has(WritesFailAfterSecondRecovery) {
            return Err(SubjectError::failed("too many logs"));
        }
        self.land(txn.updates);
        Ok(())
    }

    fn abort(&mut self, txn: Txn) -> SubjectResult {
        self.release(&txn);
        if self.has(AbortedUpdatesApplied) {
            self.land(txn.updates);
        }
        Ok(())
    }

    fn flush(&mut self) -> SubjectResult {
        self.tree.flush();
        self.disk.flushed = self.last_ct;
        if !self.has(LogReplayedAfterFlush) {
            self.disk.log.clear();
        }
        if self.has(ConflictsForgottenAtFlush) {
            self.written.clear();
        }
        Ok(())
    }

    fn compact(&mut self) -> SubjectResult {
        let mut snapshots: Vec<u64> = self.pinned.values().copied().collect();
        snapshots.sort_unstable();
        self.tree.compact(&snapshots);
        Ok(())
    }

    fn close(self) -> SubjectResult {
        self.disk.park(self.tree.levels);
        Ok(())
    }

    fn kill(mut self) {
        if self.has(LogBufferedPastCommit) {
            self.disk.log.pop();
        }
        self.disk.log.push(Record::Torn);
        self.disk.kills += 1;
        let is_stale = self.has(ManifestWrittenOnlyAtClose);
        self.disk.park(if is_stale { self.manifest } else { self.tree.levels });
    }
}
