//! Each of the engine's stores, with loom's locks and on the simulated disk.

use std::sync::Arc;

use cobbledb::{
    Durability, Options, Result, Timestamp, Value,
    env::Location,
    internal::{Runtime, Shape},
    levelled::Levelled,
    store::{
        Commit, Composed, Effect, Journal, KeyRange, Map, PersistentJournal, PersistentMap,
        Snapshots, Store, TxnId, WalMemtable, Window,
    },
    txn::Manager,
};
use cobbledb_spec::{Isolation, Key};

const SYNC: Durability = Durability::Sync;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Map,
    Journal,
    PersistentMap,
    PersistentJournal,
    WalMemtable,
    /// A map and a journal, whose windows overlap at the second commit.
    Composed,
    /// A checkpoint of [`CHECKPOINTED`], composed with a map.
    Checkpoint,
    /// It rotates at each commit, and flushes and compacts only when it is asked to.
    Levelled,
}

/// The one commit that the checkpoint holds, at timestamp 1.
pub(crate) const CHECKPOINTED: (&str, Effect) = ("x", Effect::Incr(1000));

impl Kind {
    pub(crate) const ALL: [Self; 8] = [
        Self::Map,
        Self::Journal,
        Self::PersistentMap,
        Self::PersistentJournal,
        Self::WalMemtable,
        Self::Composed,
        Self::Checkpoint,
        Self::Levelled,
    ];

    pub(crate) fn create<R: Runtime>(self, at: &Location) -> Result<Arc<dyn Store>> {
        let map = || Box::new(Map::<R>::default()) as Box<dyn Store>;
        Ok(match self {
            Self::Map => Arc::from(map()),
            Self::Journal => Arc::new(Journal::<R>::default()),
            Self::PersistentMap => Arc::new(PersistentMap::create(at.clone())?),
            Self::PersistentJournal => Arc::new(PersistentJournal::create(at.clone(), SYNC)?),
            Self::WalMemtable => Arc::new(WalMemtable::<R>::create_in(at, SYNC)?),
            Self::Composed => Arc::new(Composed::new([
                (Window::new(2, Timestamp::MAX), map()),
                (Window::new(0, 3), Box::new(Journal::<R>::default())),
            ])?),
            Self::Checkpoint => {
                let (source, ct) = (Map::new(), Timestamp(1));
                let commit = Commit::new(TxnId(0), ct, ct, [CHECKPOINTED]);
                source.commit(&[commit], &Snapshots::all(ct))?;
                let checkpoint = source.checkpoint(at, &Snapshots::all(ct.next()))?;
                Arc::new(Composed::new([
                    (Window::new(2, Timestamp::MAX), map()),
                    (Window::new(0, 2), Box::new(checkpoint)),
                ])?)
            }
            Self::Levelled => Arc::new(levelled::<R>(at)?),
        })
    }

    /// All that the store holds after a crash, if it promises to hold anything.
    pub(crate) fn recover(self, at: Location) -> Result<Option<Vec<(Key, Value)>>> {
        let store: Box<dyn Store> = match self {
            Self::PersistentJournal => Box::new(PersistentJournal::recover(at, SYNC)?),
            Self::WalMemtable => Box::new(WalMemtable::recover(at, SYNC)?),
            Self::Levelled => Box::new(Levelled::open(at, options().read_only(true))?),
            _ => return Ok(None),
        };
        let reader = Manager::new(store).begin(Isolation::Causal)?;
        reader.scan(KeyRange::default()).collect::<Result<_>>().map(Some)
    }
}

pub(crate) fn levelled<R: Runtime>(at: &Location) -> Result<Levelled<R>> {
    Levelled::open_in(at.clone(), options())
}

/// With no cache, each read of a checkpoint goes to the disk.
fn options() -> Options {
    let options = Options::new().background_threads(false).durability(SYNC);
    let shape = Shape { live_pairs: 8, l0_trigger: 8, l0_limit: 8, ..options.shape() };
    options.with_shape(shape).memtable_bytes(1).cache_bytes(0).max_open_files(1)
}
