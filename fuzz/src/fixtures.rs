//! Small stores on the simulated disk, whose files hold every kind of record between them.

use std::{path::PathBuf, sync::LazyLock};

use cobbledb::{
    Db, Durability, Isolation, Options, Result, Value,
    internal::Shape,
    levelled::Levelled,
    store::{Checkpoint, Effect, KeyRange, PersistentJournal, PersistentMap, Store, WalMemtable},
    txn::Manager,
};
use cobbledb_conformance::sim::Disk;

use crate::forge;

const PATH: &str = "/store";
const ROWS: u8 = 20;

/// A store of any kind under a transaction manager.
pub type Opened = Manager<Box<dyn Store>>;

/// The entry point through which a fixture's files are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Levelled,
    Journal,
    Pair,
    Map,
    Checkpoint,
}

/// A store at rest.
pub struct Fixture {
    kind: Kind,
    disk: Disk,
    /// Whether it was closed, and not killed.
    pub is_closed: bool,
    /// Its files.
    pub files: Vec<(PathBuf, Vec<u8>)>,
    /// What it holds.
    pub entries: Vec<(Vec<u8>, Value)>,
}

/// Every fixture.
pub static FIXTURES: LazyLock<Vec<Fixture>> = LazyLock::new(|| {
    let closed = [Kind::Levelled, Kind::Journal, Kind::Pair, Kind::Map, Kind::Checkpoint];
    let killed = [Kind::Levelled, Kind::Journal, Kind::Pair];
    let all = closed.map(|kind| (kind, true)).into_iter().chain(killed.map(|kind| (kind, false)));
    all.map(|(kind, is_closed)| Fixture::new(kind, is_closed).expect("the disk is sound")).collect()
});

impl Fixture {
    fn new(kind: Kind, is_closed: bool) -> Result<Self> {
        let disk = Disk::new(0);
        let store = create(kind, &disk)?;
        fill(&store)?;
        let entries = entries(&store)?;
        if is_closed {
            store.close()?;
        }
        disk.kill();
        let files = disk.files();
        // Were the forger's idea of the formats wrong, nothing would get past a checksum.
        for (path, bytes) in &files {
            let mut forged = bytes.clone();
            forged[12] ^= 1;
            forge::reseal(&mut forged);
            assert!(forged == *bytes, "sealing {} again changes it", path.display());
        }
        Ok(Self { kind, disk, is_closed, files, entries })
    }

    /// A disk of its own that holds the store.
    pub fn disk(&self) -> Disk {
        self.disk.fork(0)
    }

    /// Salvages the store on such a disk, if it is a database. What comes of that must be sound.
    pub fn salvage(&self, disk: &Disk) {
        let copy = || disk.location("/salvaged");
        if self.kind == Kind::Levelled && Db::salvage(disk.location(PATH), copy()).is_ok() {
            let verified = Levelled::open(copy(), options()).and_then(|store| store.verify());
            verified.expect("what is salvaged is sound");
        }
    }

    /// Opens the store on such a disk.
    pub fn open(&self, disk: &Disk) -> Result<Opened> {
        let at = disk.location(PATH);
        Ok(Manager::new(match self.kind {
            Kind::Levelled => {
                let store = Levelled::open(at, options())?;
                // Its verdict is of no interest, but it reads what nothing else does.
                let _ = (store.verify(), store.stats());
                Box::new(store)
            }
            Kind::Journal => Box::new(PersistentJournal::recover(at, Durability::Sync)?),
            Kind::Pair => Box::new(WalMemtable::recover(at, Durability::Sync)?),
            Kind::Map => Box::new(PersistentMap::recover(at)?),
            Kind::Checkpoint => Box::new(Checkpoint::recover(at)?),
        }))
    }
}

/// All that a new snapshot of `store` holds.
pub fn entries(store: &Opened) -> Result<Vec<(Vec<u8>, Value)>> {
    store.begin(Isolation::Causal)?.scan(KeyRange::default()).collect()
}

fn create(kind: Kind, disk: &Disk) -> Result<Opened> {
    let at = disk.location(PATH);
    Ok(Manager::new(match kind {
        Kind::Levelled => Box::new(Levelled::open(at, options())?),
        Kind::Journal => Box::new(PersistentJournal::create(at, Durability::Sync)?),
        Kind::Pair => Box::new(WalMemtable::create(at, Durability::Sync)?),
        Kind::Map | Kind::Checkpoint => Box::new(PersistentMap::create(at)?),
    }))
}

fn options() -> Options {
    let options = Options::new().background_threads(false).memtable_bytes(1 << 16);
    let shape = Shape { log_bytes: 100, live_pairs: 3, block_bytes: 200, ..options.shape() };
    options.cache_bytes(1 << 14).with_shape(shape)
}

/// Leaves a levelled store with data in its last level, in L0 and in two logs.
fn fill(store: &Opened) -> Result<()> {
    let row = |number: u8| [b'r', b'o', b'w', number];
    let mut txn = store.begin(Isolation::Snapshot)?;
    for number in 0..ROWS {
        txn.update(&row(number), Effect::assign(vec![number; usize::from(number % 3)]))?;
    }
    txn.update(b"text", Effect::assign("compressible ".repeat(20)))?;
    txn.commit()?;
    // Snapshots keep these versions apart, and they are enough to be stored in pieces.
    let mut snapshots = Vec::new();
    for amount in 1..8 {
        store.apply(b"hot", Effect::Incr(amount))?;
        snapshots.push(store.begin(Isolation::Causal)?);
    }
    store.compact()?;
    for round in 0..2 {
        // A reset that races an increment keeps both versions, and a snapshot of its own.
        let mut reset = store.begin(Isolation::Causal)?;
        let mut aborted = store.begin(Isolation::Causal)?;
        aborted.update(b"count", Effect::Incr(1000))?;
        store.apply(b"count", Effect::Incr(-7))?;
        store.apply(&row(round), Effect::DELETE)?;
        reset.update(b"count", Effect::assign(i64::MAX))?;
        reset.commit()?;
        if round == 0 {
            store.flush()?;
        }
    }
    Ok(())
}
