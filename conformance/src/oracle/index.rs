//! The value of every key at every snapshot, kept up to date as commits apply in timestamp order.
//!
//! The newest assignment always wins, since nothing visible can have seen it. So a key's value is that
//! assignment plus the increments that no assignment saw, and those are a suffix of its increments.
//! With their running total, a hot counter costs no more than a cold one.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;

use cobbledb_spec::{Isolation, MergeRule, Timestamp};

use super::change::{Change, Held, Updates};
use super::keys::{KeyId, Keys, narrow};
use super::table::Bounds;

/// A timestamp, where the nth commit has `ct = n`.
pub(crate) type Rank = u32;

#[derive(Clone, Debug, Default)]
pub(crate) struct Index {
    rule: MergeRule,
    /// Whether it is only ever read at the newest snapshot, and so keeps no older value.
    forgets: bool,
    chains: Vec<Chain>,
    /// The keys that a scan must look at, unless there are no scans.
    listed: Option<BTreeMap<Rc<[u8]>, KeyId>>,
}

#[derive(Clone, Debug, Default)]
struct Chain {
    newest: Version,
    older: Vec<Version>,
    /// The `ct` of each increment, and the sum of all up to it.
    increments: Vec<(Rank, i64)>,
    is_listed: bool,
}

/// A key as one commit left it. The default is a key that none has updated.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Version {
    pub ct: Rank,
    pub value: Held,
    /// The assignments so far have overwritten all below this.
    horizon: Rank,
}

impl Index {
    pub(crate) fn new(rule: MergeRule, forgets: bool, has_scans: bool) -> Self {
        Self { rule, forgets, chains: Vec::new(), listed: has_scans.then(BTreeMap::new) }
    }

    /// The last version of `key` that a snapshot at `st` holds.
    pub(crate) fn at(&self, key: KeyId, st: Rank) -> Version {
        let Some(Chain { newest, older, .. }) = self.chains.get(key as usize) else {
            return Version::default();
        };
        if newest.ct < st {
            return *newest;
        }
        older[..older.partition_point(|version| version.ct < st)]
            .last()
            .copied()
            .unwrap_or_default()
    }

    /// Whether a commit that a snapshot at `st` does not hold has updated `key`.
    pub(crate) fn is_stale(&self, key: KeyId, st: Rank) -> bool {
        self.at(key, Rank::MAX).ct >= st
    }

    pub(crate) fn has_increments(&self, key: KeyId) -> bool {
        self.chains.get(key as usize).is_some_and(|chain| !chain.increments.is_empty())
    }

    /// How many of those commits assigned to it, and how many incremented it.
    pub(crate) fn unseen(&self, key: KeyId, st: Rank) -> [usize; 2] {
        let Chain { newest, older, increments, .. } = &self.chains[key as usize];
        let all = older.len() - older.partition_point(|v| v.ct < st) + usize::from(newest.ct >= st);
        let increments = increments.len() - increments.partition_point(|(ct, _)| *ct < st);
        [all - increments, increments]
    }

    /// The listed keys within `bounds`, which may be inverted, ascending.
    pub(crate) fn range(&self, keys: &Keys, bounds: Bounds) -> impl Iterator<Item = KeyId> {
        let [from, to] = bounds.map(|end| end.map(|key| keys.name(key)));
        self.between(from.unwrap_or_default(), to)
    }

    pub(crate) fn between<'a>(
        &'a self,
        from: &[u8],
        to: Option<&[u8]>,
    ) -> impl Iterator<Item = KeyId> + use<'a> {
        let to = to.map_or(Bound::Unbounded, |to| Bound::Excluded(to.max(from)));
        let listed = self.listed.as_ref().expect("the index is one for scans");
        listed.range::<[u8], _>((Bound::Included(from), to)).map(|(_, key)| *key)
    }

    /// Has scans look at `key`. A transaction must list each key that it updates.
    pub(crate) fn list(&mut self, keys: &Keys, key: KeyId) {
        self.chains.resize_with(keys.len(), Chain::default);
        if let Some(listed) = &mut self.listed
            && !std::mem::replace(&mut self.chains[key as usize].is_listed, true)
        {
            listed.insert(keys.name(key).into(), key);
        }
    }

    /// Spares scans a key that holds nothing, until it is next updated.
    pub(crate) fn unlist(&mut self, keys: &Keys, key: KeyId) {
        self.chains[key as usize].is_listed = false;
        self.listed.iter_mut().for_each(|listed| _ = listed.remove(keys.name(key)));
    }

    /// Applies a commit. If that is a write conflict, gives a key and the other commit that updated it.
    pub(crate) fn commit(
        &mut self,
        keys: &Keys,
        level: Isolation,
        [st, ct]: [Rank; 2],
        updates: &Updates,
    ) -> Option<(KeyId, Rank)> {
        let [seen, now] = [st, ct].map(|rank| Timestamp(rank.into()));
        let overwritten = self.rule.overwrites_below(level.seen_below(seen, now), now);
        let mut conflict = None;
        for (&key, &change) in &updates.0 {
            self.list(keys, key);
            let chain = &mut self.chains[key as usize];
            if level.forbids_write_conflicts() && chain.newest.ct >= st {
                conflict.get_or_insert((key, chain.newest.ct));
            }
            chain.push(change, ct, narrow(overwritten.0 as usize), self.forgets);
        }
        conflict
    }

    /// Takes back the commits from `t` up.
    pub(crate) fn truncate(&mut self, t: Rank) {
        for Chain { newest, older, increments, .. } in &mut self.chains {
            increments.truncate(increments.partition_point(|(ct, _)| *ct < t));
            while newest.ct >= t {
                *newest = older.pop().unwrap_or_default();
            }
        }
    }
}

impl Chain {
    fn push(&mut self, change: Change, ct: Rank, overwritten: Rank, forgets: bool) {
        let Self { newest, older, increments, .. } = self;
        older.extend(Some(*newest).filter(|old| old.ct > 0 && !forgets));
        let total = |increments: &[(Rank, i64)]| increments.last().map_or(0, |(_, total)| *total);
        newest.ct = ct;
        match change {
            Change::Incr(by) => {
                increments.push((ct, total(increments).wrapping_add(by)));
                newest.value = change.applied_to(newest.value);
            }
            Change::Assign(value) => {
                (newest.value, newest.horizon) = (value, newest.horizon.max(overwritten));
                let gone = increments.partition_point(|(ct, _)| *ct < newest.horizon);
                if gone < increments.len() {
                    let left = total(increments).wrapping_sub(total(&increments[..gone]));
                    newest.value = Change::Incr(left).applied_to(value);
                } else if forgets {
                    increments.clear();
                }
            }
        }
    }
}
