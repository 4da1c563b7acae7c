//! The engine's stores, driven and read in the models' terms.

use cobbledb::internal::Shape;
use cobbledb::levelled::Levelled;
use cobbledb::store::{
    Commit, Composed, Journal, Map, PersistentJournal, PersistentMap, Snapshots, Store, TxnId,
    WalMemtable, Walk,
};
use cobbledb::{Durability, Options};
use cobbledb_conformance::sim::Disk;
use cobbledb_spec::{Effect, Timestamp, Value, Version, Window};

use crate::clients::Clients;
use crate::versions::KEYS;

/// One of each store that takes commits, empty.
pub(crate) fn all() -> [(&'static str, Box<dyn Store>); 7] {
    let file = || Disk::new(0).location("/store");
    let parts: [(_, Box<dyn Store>); 2] = [
        (Window::new(2, Timestamp::MAX), Box::new(Map::new())),
        (Window::new(0, 3), Box::new(Journal::new())),
    ];
    [
        ("map", Box::new(Map::new())),
        ("journal", Box::new(Journal::new())),
        ("persistent-map", Box::new(PersistentMap::create(file()).unwrap())),
        (
            "persistent-journal",
            Box::new(PersistentJournal::create(file(), Durability::Sync).unwrap()),
        ),
        ("wal-memtable", Box::new(WalMemtable::create(file(), Durability::Sync).unwrap())),
        ("composed", Box::new(Composed::new(parts).unwrap())),
        ("levelled", Box::new(eager_levelled())),
    ]
}

/// A levelled store that rotates at every commit, and compacts as soon as it can.
pub(crate) fn eager_levelled() -> Levelled {
    let options = Options::new().background_threads(false).memtable_bytes(1);
    let shape =
        Shape { l0_trigger: 1, base_bytes: 1, fanout: 2, checkpoint_bytes: 1, ..options.shape() };
    Levelled::open(Disk::new(0).location("/db"), options.with_shape(shape)).unwrap()
}

/// Options with which a few commits cause no compaction.
pub(crate) fn without_compaction(memtable_bytes: usize, live_pairs: usize) -> Options {
    let options = Options::new().background_threads(false).memtable_bytes(memtable_bytes);
    let (l0_trigger, l0_limit, base_bytes, log_bytes) = (100, 100, 1 << 30, 1 << 30);
    let shape =
        Shape { live_pairs, l0_trigger, l0_limit, base_bytes, log_bytes, ..options.shape() };
    options.with_shape(shape)
}

pub(crate) fn kept(clients: &Clients) -> Snapshots {
    Snapshots::new(clients.slow, clients.newest(), clients.newest())
}

/// Makes the clients' latest commit, with `padding` as the value of a key of no other use. The
/// store is told to keep every snapshot, so that it folds only when it is asked to.
pub(crate) fn commit(store: &impl Store, clients: &Clients, padding: Option<Vec<u8>>) {
    let (key, Version { st, ct, effect }) = clients.committed.last().unwrap().clone();
    let padding = padding.map(|bytes| ("z", Effect::assign(bytes)));
    let commit = Commit::new(TxnId(ct.0), st, ct, padding.into_iter().chain([(KEYS[key], effect)]));
    store.commit(&[commit], &Snapshots::all(ct)).unwrap();
}

/// Every kept snapshot reads from `store` what it can `read` in the model.
#[track_caller]
pub(crate) fn assert_reads(
    store: &impl Store,
    clients: &Clients,
    read: impl Fn(usize, Timestamp) -> Option<Value>,
    context: &str,
) {
    for t in clients.kept().snapshots() {
        for (key, name) in KEYS.iter().enumerate() {
            let real = store.read(name.as_bytes(), t).unwrap();
            assert_eq!(real, read(key, t), "{context} Then {name} is read at {t}.");
        }
    }
}

/// `store` has exactly the model's versions of `key`, newest first.
#[track_caller]
pub(crate) fn assert_versions<'a>(
    store: &impl Store,
    key: usize,
    modelled: impl Iterator<Item = &'a Version>,
    context: &str,
) {
    // A store need not remember what an increment saw.
    let essence = |v: &Version| (v.ct, v.effect.is_assignment().then_some(v.st), v.effect.clone());
    let mut walk = Walk::collecting(Window::ALL);
    store.lookup(KEYS[key].as_bytes(), &mut walk).unwrap();
    let real = Vec::from_iter(walk.into_versions().iter().map(essence));
    assert_eq!(real, Vec::from_iter(modelled.map(essence)), "the versions differ, {context}");
}
