//! The toy's log-structured tree: a memtable, overlapping tables in L0, and two sorted levels.

use std::collections::{BTreeMap, BTreeSet};

use cobbledb_conformance::{Key, KeyRange, Value};
use cobbledb_spec::Effect;

use super::Bug::{self, *};

/// Each key's versions as `(ct, effect)`, newest first.
pub(super) type Table = BTreeMap<Key, Vec<(u64, Effect)>>;

/// A level is cut into about this many files, whatever its size.
const FILES_A_LEVEL: usize = 4;

#[derive(Clone, Default)]
pub(super) struct Tree {
    pub(super) bug: Option<Bug>,
    pub(super) memtable: Table,
    /// L0 is newest first. The others are in key order.
    pub(super) levels: [Vec<Table>; 3],
}

impl Tree {
    fn has(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        [&self.memtable].into_iter().chain(self.levels.iter().flatten())
    }

    /// The value of `key` at the snapshot `st`, for a get or else for a scan.
    pub(super) fn value(&self, key: &[u8], st: u64, is_get: bool) -> Option<Value> {
        let mut effects = Vec::new();
        for (depth, table) in self.tables().enumerate() {
            let is_filtered = (self.has(FilterMissesLongKeys) && key.len() > 255)
                || (self.has(FilterMissesKeysEndingInZero) && key.ends_with(&[0]));
            let is_file = is_get && depth > 0;
            let mut versions = table.get(key).filter(|_| !(is_file && is_filtered));
            if is_file && self.has(AbsentKeyReadsLongerNeighbour) {
                let next = table.range(key.to_vec()..).next();
                versions = next.filter(|(next, _)| next.starts_with(key)).map(|next| next.1);
            }
            effects.extend(versions.into_iter().flatten().filter(|(ct, _)| *ct < st).map(|v| &v.1));
            let is_miss = versions.is_none() && spans(table, key, key);
            if (is_file && is_miss && self.has(MissEndsSearch))
                || (is_file && !effects.is_empty() && self.has(IncrementEndsAtFileBoundary))
            {
                break;
            }
        }
        let base = effects.iter().position(|effect| effect.is_assignment());
        effects.truncate(base.map_or(effects.len(), |base| base + 1));
        effects.into_iter().rev().fold(None, |value, effect| match (value, effect) {
            (Some(Value::Counter(sum)), Effect::Incr(by)) if self.has(SumsSaturate) => {
                Some(Value::Counter(sum.saturating_add(*by)))
            }
            (value, effect) => effect.applied_to(value),
        })
    }

    /// The keys in `range` that have any version.
    pub(super) fn keys(&self, range: &KeyRange) -> Vec<Key> {
        let keys = self.tables().flat_map(Table::keys).filter(|key| range.contains(key));
        let mut seen = BTreeSet::new();
        let mut keys: Vec<Key> = keys.filter(|key| seen.insert(*key)).cloned().collect();
        if !self.has(LevelsConcatenated) {
            keys.sort();
        }
        keys
    }

    pub(super) fn flush(&mut self) {
        let table = std::mem::take(&mut self.memtable);
        let (Some(first), Some(last)) = (table.keys().next(), table.keys().next_back()) else {
            return;
        };
        let fits = |older: &Table| self.has(TableSinksInL0) && !spans(older, first, last);
        let place = self.levels[0].get(1).is_some_and(fits);
        self.levels[0].insert(usize::from(place), table);
    }

    /// Moves one file of L1 down, and then all of L0.
    pub(super) fn compact(&mut self, snapshots: &[u64]) {
        let stays = usize::from(self.has(OlderTableStaysInL0) && self.levels[0].len() > 1);
        for (upper, count) in [(1, self.levels[1].len().min(1)), (0, self.levels[0].len() - stays)]
        {
            let mut inputs: Vec<Table> = self.levels[upper].drain(..count).collect();
            inputs.append(&mut self.levels[upper + 1]);
            let mut merged = Table::new();
            for (key, versions) in inputs.into_iter().flatten() {
                merged.entry(key).or_default().extend(versions);
            }
            let is_bottom = upper == 1 || self.has(TombstoneDroppedAboveValue);
            merged.values_mut().for_each(|versions| self.fold(versions, snapshots, is_bottom));
            self.levels[upper + 1] = self.cut(merged);
        }
    }

    /// Applies each version into the next newer one, unless a snapshot lies between them.
    fn fold(&self, versions: &mut Vec<(u64, Effect)>, snapshots: &[u64], is_bottom: bool) {
        let kept = match self.bug {
            Some(CompactionIgnoresSnapshots) => &[],
            Some(CompactionKeepsOnlyOldestSnapshot) => &snapshots[..snapshots.len().min(1)],
            _ => snapshots,
        };
        versions.dedup_by(|(old_ct, old), (new_ct, new)| {
            let are_increments = !old.is_assignment() && !new.is_assignment();
            let folds = kept.iter().all(|st| st <= old_ct || st > new_ct)
                || (are_increments && self.has(IncrementsFoldedAcrossSnapshot));
            if folds {
                *new = cobbledb_spec::apply(Some(old.clone()), Some(new.clone())).unwrap();
            }
            folds
        });
        versions.pop_if(|(_, oldest)| is_bottom && *oldest == Effect::DELETE);
        versions.pop_if(|(_, oldest)| {
            self.has(CancelledIncrementsVanish) && *oldest == Effect::Incr(0)
        });
    }

    fn cut(&self, merged: Table) -> Vec<Table> {
        let size = merged.values().map(Vec::len).sum::<usize>().div_ceil(FILES_A_LEVEL);
        let (mut files, mut room) = (Vec::<Table>::new(), 0);
        for (key, versions) in merged {
            for (age, version) in versions.into_iter().enumerate() {
                if room == 0 && (age == 0 || self.has(KeySplitOverTwoFiles)) {
                    files.push(Table::new());
                    room = size;
                }
                files.last_mut().unwrap().entry(key.clone()).or_default().push(version);
                room = room.saturating_sub(1);
            }
        }
        files
    }
}

/// Whether the table's key range meets `first..=last`.
fn spans(table: &Table, first: &[u8], last: &[u8]) -> bool {
    table.keys().next().is_some_and(|lowest| **lowest <= *last)
        && table.keys().next_back().is_some_and(|highest| *first <= **highest)
}
