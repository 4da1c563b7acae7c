//! What the judge knows of one transaction.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use cobbledb_spec::{Effect, Isolation, Key, KeyRange, MergeRule, Value, apply};

use super::history::{self, History, Version};

#[derive(Clone, Debug, Default)]
pub(super) struct Txn {
    pub(super) id: u64,
    pub(super) st: u64,
    /// Its commit timestamp, once it has committed updates.
    pub(super) ct: Option<u64>,
    /// The level that it is held to.
    pub(super) held: Isolation,
    /// The level at which the subject runs it.
    pub(super) claimed: Isolation,
    pub(super) overlapped_txn: bool,
    pub(super) overlapped_maintenance: bool,
    pub(super) updates: BTreeMap<Key, Update>,
    /// The keys that it got from its snapshot, and not from its own assignment.
    gets: BTreeSet<Key>,
    scans: Vec<KeyRange>,
}

/// All of a transaction's updates of one key.
#[derive(Clone, Debug)]
pub(super) struct Update {
    pub(super) effect: Effect,
    /// The first of its scans that could not read past its own assignment, by index.
    masks_from_scan: usize,
}

impl Txn {
    pub(super) fn new(id: u64, st: u64, held: Isolation, claimed: Isolation) -> Self {
        Self { id, st, held, claimed, ..Self::default() }
    }

    pub(super) fn update(&mut self, key: &Key, effect: Effect) {
        let mut masks_from_scan =
            if effect.is_assignment() { self.scans.len() } else { usize::MAX };
        let earlier = self.updates.remove(key).map(|earlier| {
            masks_from_scan = masks_from_scan.min(earlier.masks_from_scan);
            earlier.effect
        });
        let effect = apply(earlier, Some(effect)).expect("⊥ is the identity");
        self.updates.insert(key.clone(), Update { effect, masks_from_scan });
    }

    /// Only serializable transactions answer for what they read, so the others keep no record.
    fn keeps_reads(&self) -> bool {
        [self.held, self.claimed].contains(&Isolation::Serializable)
    }

    pub(super) fn note_get(&mut self, key: &Key) {
        let is_own = || self.updates.get(key).is_some_and(|own| own.effect.is_assignment());
        if self.keeps_reads() && !self.gets.contains(key) && !is_own() {
            self.gets.insert(key.clone());
        }
    }

    pub(super) fn note_scan(&mut self, range: &KeyRange) {
        if self.keeps_reads() {
            self.scans.push(range.clone());
        }
    }

    /// Whether it read `key` from its snapshot, by a get or a scan.
    pub(super) fn read(&self, key: &[u8]) -> bool {
        let unmasked = self.updates.get(key).map_or(usize::MAX, |own| own.masks_from_scan);
        self.gets.contains(key) || self.scans.iter().take(unmasked).any(|scan| scan.contains(key))
    }

    /// What its update of a key becomes if it commits at `ct`.
    pub(super) fn version(&self, own: &Update, ct: u64, rule: MergeRule) -> Version {
        let is_in_order = rule == MergeRule::CommitOrder || self.held == Isolation::Serializable;
        let saw = if is_in_order { ct } else { self.st };
        Version { txn: self.id, saw, ct, effect: own.effect.clone() }
    }

    /// The value due to its read of `key`, which has these `versions`.
    pub(super) fn value_due<'a>(
        &'a self,
        key: &[u8],
        versions: &'a [Version],
    ) -> Option<Cow<'a, Value>> {
        let snapshot = || history::value(history::split(versions, self.st).0);
        match self.updates.get(key).map(|own| &own.effect) {
            None => snapshot(),
            Some(Effect::Incr(by)) => history::add(snapshot(), *by),
            Some(Effect::Assign(value)) => value.as_ref().map(Cow::Borrowed),
        }
    }

    /// Each key that it updates, with the commits of that key since its snapshot.
    pub(super) fn rivals<'a>(
        &'a self,
        history: &'a History,
    ) -> impl Iterator<Item = (&'a Key, &'a Version)> {
        self.updates.keys().flat_map(|key| {
            history::split(history.versions(key), self.st).1.iter().map(move |rival| (key, rival))
        })
    }

    /// Whether a commit since its snapshot updated something that it read.
    pub(super) fn has_stale_read(&self, history: &History) -> bool {
        let gets = self.gets.iter().map(|key| (key, history.versions(key)));
        let scanned = self.scans.iter().flat_map(|range| history.range(range));
        gets.chain(scanned).any(|(key, versions)| {
            versions.last().is_some_and(|newest| newest.ct >= self.st) && self.read(key)
        })
    }
}
