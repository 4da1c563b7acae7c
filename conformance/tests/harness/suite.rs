//! The one suite that every store passes, at every level, and the mirrors that it reaches.

use std::fs;
use std::sync::LazyLock;

use cobbledb::levelled::Levelled;
use cobbledb::store::{
    Commit, Composed, Cursor, Direction, Durability, Journal, KeyRange, Map, PersistentJournal,
    PersistentMap, Snapshots, Store, WalMemtable, Walk, Window,
};
use cobbledb::{Error, Options, Result};
use cobbledb_conformance::{BuiltIn, Check, Isolation, Proposition, Summary, Verdict};

use crate::support::{PATIENCE, files, path, reached};

/// Run once, for all the tests that look at it.
static SUMMARIES: LazyLock<Vec<Summary>> = LazyLock::new(|| {
    let run = |store: BuiltIn, (seed, &level): (u64, &Isolation)| {
        let check = store.check(level).seed(seed).timeout(PATIENCE);
        let is_main = store == BuiltIn::Levelled;
        if is_main { check.cases(110) } else { check.cases(24).without("bulk") }.run().unwrap()
    };
    let at_each_level = |&store| (0..).zip(Isolation::ALL).map(move |level| run(store, level));
    BuiltIn::ALL.iter().flat_map(at_each_level).collect()
});

#[test]
fn every_store_conforms_at_every_level() {
    SUMMARIES.iter().for_each(Summary::assert_conforms);
}

#[test]
fn the_levelled_store_is_put_in_every_situation_that_it_allows() {
    let levelled = || SUMMARIES.iter().filter(|summary| summary.name == "levelled");
    let ruled_out = [
        "commit_despite_a_conflict",
        "conflict_before_commit",
        "range_delete_under_a_snapshot",
        "dropped_space",
    ];
    // The situations from there on belong to the campaigns of faults, which have their own tests.
    let situations = SUMMARIES[0].tally.situations().take_while(|(name, _)| *name != "power_loss");
    for (situation, _) in situations {
        let count: u64 = levelled().map(|summary| reached(&summary.tally, situation)).sum();
        assert_eq!(count == 0, ruled_out.contains(&situation), "{situation}");
    }
}

#[test]
fn every_proposition_has_a_mirror_in_the_engine() {
    let files = files(&path("impl/src"), "rs");
    let engine = String::from_iter(files.iter().map(|file| fs::read_to_string(file).unwrap()));
    let engine: String = engine.split_whitespace().collect();
    let has_none = |p: &&Proposition| !engine.contains(&format!("mirror!({p},"));
    assert_eq!(Vec::from_iter(Proposition::ALL.iter().filter(has_none)), [] as [&Proposition; 0]);
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "mirrors are debug assertions")]
fn the_suite_reaches_every_mirror() {
    LazyLock::force(&SUMMARIES);
    let is_missed = |p: &&Proposition| !cobbledb::internal::mirror_was_reached(**p);
    assert_eq!(Vec::from_iter(Proposition::ALL.iter().filter(is_missed)), [] as [&Proposition; 0]);
}

fn or_create<S>(recovered: Result<S>, create: impl FnOnce() -> Result<S>) -> Result<S> {
    if let Err(Error::NotFound { .. }) = recovered { create() } else { recovered }
}

#[test]
fn every_store_takes_commits_out_of_timestamp_order() {
    const LAZY: Durability = Durability::Buffered;
    let checks = [
        Check::store("map", |_, _| Ok(Map::new())),
        Check::store("journal", |_, _| Ok(Journal::new())),
        Check::store("composed", |_, seed| {
            Composed::new([
                (Window::new(0, 4 + seed % 16), Box::new(Journal::new()) as Box<dyn Store>),
                (Window::new(seed % 16, u64::MAX), Box::new(Map::new())),
            ])
        }),
        Check::persistent_store("persistent-map", |dir, _| {
            let file = dir.join("map");
            or_create(PersistentMap::recover(&file), || PersistentMap::create(&file))
        }),
        Check::persistent_store("persistent-journal", |dir, _| {
            let file = dir.join("journal");
            let recovered = PersistentJournal::recover(&file, LAZY);
            or_create(recovered, || PersistentJournal::create(&file, LAZY))
        }),
        Check::persistent_store("wal-memtable", |dir, _| {
            let file = dir.join("wal");
            or_create(WalMemtable::recover(&file, LAZY), || WalMemtable::create(&file, LAZY))
        }),
        Check::persistent_store("levelled", |dir, _| {
            Levelled::open(dir, Options::new().durability(LAZY).memtable_bytes(4 << 10))
        }),
    ];
    for check in checks {
        let check = check.without("bulk").without("large_values").timeout(PATIENCE);
        check.cases(20).run().unwrap().assert_conforms();
    }
}

/// A map that takes a commit which arrives late for one that it has already.
struct InOrderOnly(Map);

impl Store for InOrderOnly {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        let fresh = group.iter().filter(|commit| commit.ct() >= self.0.high());
        self.0.commit(&Vec::from_iter(fresh.cloned()), kept)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.0.lookup(key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        way: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.0.scan(range, way, window)
    }
}

#[test]
fn a_store_that_needs_its_commits_in_order_is_caught() {
    let summary = Check::store("in order only", |_, _| Ok(InOrderOnly(Map::new()))).run().unwrap();
    assert_eq!(summary.verdict(), Verdict::Violation);
}
