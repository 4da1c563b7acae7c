//! The journal store: every call, in order of arrival.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use cobbledb_spec::{
    Effect, KeyRange, Timestamp, Version, Window,
    propositions::{self, Call},
};

use super::{Commit, Cursor, Direction, Key, Snapshots, Store, TxnId, Updates, Walk, effect};
use crate::{
    Result,
    env::{Native, Runtime, RwLock},
    format::{coding::EffectRef, event::Event},
    mirror::mirror,
};

/// A store that appends each call to a list in memory, and replays that list for every read.
pub struct Journal<R: Runtime = Native> {
    entries: RwLock<R, Vec<(TxnId, Entry)>>,
}

enum Entry {
    Begin(Timestamp),
    Update(Key, Effect),
    Commit { st: Timestamp, ct: Timestamp },
    Abort,
}

impl Journal {
    /// An empty journal.
    pub fn new() -> Self {
        Self::default()
    }
}

impl<R: Runtime> Default for Journal<R> {
    fn default() -> Self {
        Self { entries: RwLock::new(Vec::new()) }
    }
}

impl<R: Runtime> Journal<R> {
    fn append(&self, txn: TxnId, entry: Entry) -> Result<()> {
        let mut entries = self.entries.write();
        let is_end = matches!(entry, Entry::Commit { .. } | Entry::Abort);
        entries.push((txn, entry));
        mirror!(transaction_is_well_formed, {
            let call = |entry: &Entry| match entry {
                Entry::Begin(_) => Call::Begin,
                Entry::Update(..) => Call::Update,
                Entry::Commit { .. } | Entry::Abort => Call::End,
            };
            !is_end
                || propositions::transaction_is_well_formed(&Vec::from_iter(
                    entries_of(&entries, txn).map(call),
                ))
        });
        Ok(())
    }

    fn replay(&self, wanted: impl Fn(&[u8]) -> bool) -> History {
        let mut replay = Replay::new(wanted);
        for (TxnId(txn), entry) in self.entries.read().iter() {
            let txn = *txn;
            replay.event(match *entry {
                Entry::Begin(st) => Event::Begin { txn, st },
                Entry::Update(ref key, ref effect) => {
                    Event::Update { txn, key, effect: effect.into() }
                }
                Entry::Commit { st, ct } => Event::Commit { txn, st, ct },
                Entry::Abort => Event::Abort { txn },
            });
        }
        replay.finish()
    }
}

/// The entries of `txn`, from its begin on.
fn entries_of(entries: &[(TxnId, Entry)], txn: TxnId) -> impl Iterator<Item = &Entry> {
    let begin =
        entries.iter().rposition(|entry| matches!(entry, (id, Entry::Begin(_)) if *id == txn));
    entries[begin.unwrap_or(0)..].iter().filter(move |(id, _)| *id == txn).map(|(_, entry)| entry)
}

impl<R: Runtime> Store for Journal<R> {
    fn begin(&self, txn: TxnId, st: Timestamp) -> Result<()> {
        self.append(txn, Entry::Begin(st))
    }

    fn update(&self, txn: TxnId, key: &[u8], effect: &Effect) -> Result<()> {
        self.append(txn, Entry::Update(Key::from_slice(key), effect.clone()))
    }

    fn commit(&self, group: &[Commit], _: &Snapshots) -> Result<()> {
        group.iter().try_for_each(|commit| {
            // One record makes all the updates visible, so none may be missing before it.
            mirror!(commits_are_atomic, {
                let entries = self.entries.read();
                let logged = entries_of(&entries, commit.txn()).filter_map(|entry| match entry {
                    Entry::Update(key, _) => Some(key),
                    _ => None,
                });
                BTreeSet::from_iter(logged).into_iter().eq(commit.updates.keys())
            });
            self.append(commit.txn(), Entry::Commit { st: commit.st(), ct: commit.ct() })
        })
    }

    fn abort(&self, txn: TxnId) -> Result<()> {
        mirror!(
            aborted_effects_are_invisible,
            !entries_of(&self.entries.read(), txn)
                .any(|entry| matches!(entry, Entry::Commit { .. }))
        );
        self.append(txn, Entry::Abort)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.replay(|other| other == key).feed(key, walk);
        Ok(())
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        _: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        Ok(self.replay(|key| range.contains(key)).into_cursor(direction))
    }

    fn high(&self) -> Timestamp {
        self.replay(|_| false).high
    }
}

impl<R: Runtime> fmt::Debug for Journal<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Journal").field("entries", &self.entries.read().len()).finish()
    }
}

/// Gathers the committed versions of some keys from a journal's events.
pub(super) struct Replay<F> {
    wanted: F,
    running: BTreeMap<u64, Updates>,
    history: History,
}

/// Keys and their versions, newest first.
#[derive(Default)]
pub(super) struct History {
    pub(super) versions: BTreeMap<Key, Vec<Version>>,
    /// Above every commit, whatever its keys.
    pub(super) high: Timestamp,
}

impl<F: Fn(&[u8]) -> bool> Replay<F> {
    pub(super) fn new(wanted: F) -> Self {
        Self { wanted, running: BTreeMap::new(), history: History::default() }
    }

    pub(super) fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Update { txn, key, effect } if (self.wanted)(key) => {
                let updates = self.running.entry(txn).or_default();
                let earlier = updates.remove(key);
                updates.insert(Key::from_slice(key), effect::apply(earlier, effect.to_effect()));
            }
            Event::Begin { .. } | Event::Update { .. } => {}
            Event::Commit { txn, st, ct } => {
                let updates = self.running.remove(&txn).unwrap_or_default();
                self.commit(st, ct, updates);
            }
            Event::Abort { txn } => drop(self.running.remove(&txn)),
        }
    }

    pub(super) fn whole(
        &mut self,
        st: Timestamp,
        ct: Timestamp,
        updates: &[(&[u8], EffectRef<'_>)],
    ) {
        let wanted = updates.iter().filter(|(key, _)| (self.wanted)(key));
        let updates = wanted.map(|(key, effect)| (Key::from_slice(key), effect.to_effect()));
        self.commit(st, ct, updates.collect());
    }

    fn commit(&mut self, st: Timestamp, ct: Timestamp, updates: Updates) {
        self.history.high = self.history.high.max(ct.next());
        for (key, effect) in updates {
            self.history.versions.entry(key).or_default().push(Version { st, ct, effect });
        }
    }

    pub(super) fn finish(mut self) -> History {
        for versions in self.history.versions.values_mut() {
            versions.sort_by_key(|version| Reverse(version.ct));
            versions.dedup_by_key(|version| version.ct);
        }
        self.history
    }
}

impl History {
    pub(super) fn feed(&self, key: &[u8], walk: &mut Walk) {
        self.versions.get(key).into_iter().flatten().all(|version| walk.feed(version));
    }

    pub(super) fn into_cursor(self, direction: Direction) -> Box<dyn Cursor> {
        Box::new(HistoryCursor { rest: self.versions, current: Default::default(), direction })
    }
}

struct HistoryCursor {
    rest: BTreeMap<Key, Vec<Version>>,
    current: (Key, Vec<Version>),
    direction: Direction,
}

impl Cursor for HistoryCursor {
    fn advance(&mut self) -> Result<bool> {
        let next = match self.direction {
            Direction::Forward => self.rest.pop_first(),
            Direction::Reverse => self.rest.pop_last(),
        };
        Ok(next.map(|next| self.current = next).is_some())
    }

    fn key(&self) -> &[u8] {
        &self.current.0
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        self.current.1.iter().all(|version| walk.feed(version));
        Ok(())
    }
}
