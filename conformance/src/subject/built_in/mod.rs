//! CobbleDB's own stores, as subjects.

mod compositions;
mod engine;
mod reordered;
mod settings;

use std::io;
use std::str::FromStr;
use std::sync::Arc;

use cobbledb::env::{Fs, Location};
use cobbledb::store::{Journal, Map, PersistentJournal, PersistentMap, Store, WalMemtable};
use cobbledb::{Db, Durability, txn::Manager};
use cobbledb_spec::Isolation;

use self::compositions::Checkpointing;
use self::engine::Form;
pub(crate) use self::engine::Ours;
pub(crate) use self::reordered::Reordered;
pub(crate) use self::settings::Settings;
use super::{Driver, Local, Opening, Place, serve_engine, serve_shared};
use crate::disk::Disk;
use crate::protocol::{Error, Feature, Hello, named_enum};

named_enum! {
    /// One of CobbleDB's own stores, under its transaction manager. The simplest come first.
    #[non_exhaustive]
    pub enum BuiltIn {
        /// Versions by key, in memory.
        Map "map"
        /// Events in order of arrival, in memory.
        Journal "journal"
        /// A map that is written out when it is closed.
        PersistentMap "persistent-map"
        /// Events in a file.
        PersistentJournal "persistent-journal"
        /// A persistent journal to write, and a map to read.
        WalMemtable "wal-memtable"
        /// Other stores over windows of time, shaped and nested by the seed.
        Composed "composed"
        /// A checkpoint of the history up to the last flush, composed with a live map.
        Checkpoint "checkpoint"
        /// The database itself, with settings picked by the seed.
        Levelled "levelled"
    }
}

impl BuiltIn {
    /// What it says about itself when it runs at `level`.
    pub fn hello(self, level: Isolation) -> Hello {
        let lacks: &[Feature] = match self {
            Self::Levelled => &[],
            Self::PersistentJournal | Self::WalMemtable => &[Feature::Sync],
            Self::PersistentMap => &[Feature::Sync, Feature::SurvivesKill],
            _ => &[Feature::Sync, Feature::Persistent, Feature::SurvivesKill],
        };
        let mut never =
            vec![Feature::SingleWriter, Feature::DeleteRange, Feature::Keyspaces, Feature::Clients];
        // Only a database has cursors.
        never.extend((self != Self::Levelled).then_some(Feature::Cursors));
        let has = |feature: &Feature| !never.contains(feature) && !lacks.contains(feature);
        Hello::new(self.name(), level)
            .with(Feature::ALL.iter().copied().filter(has).filter(|it| !it.is_about_the_disk()))
            .max_key_bytes(cobbledb::MAX_KEY_BYTES)
            .max_value_bytes(cobbledb::MAX_VALUE_BYTES)
            // The engine also counts a fixed cost for each key.
            .max_txn_bytes(cobbledb::MAX_TRANSACTION_BYTES / 2)
    }

    /// Speaks the wire protocol on standard input and output, with its files on the real disk.
    /// `small` shrinks every capacity, so that a few commits reach the lowest level.
    pub fn serve(self, level: Isolation, small: bool) -> io::Result<()> {
        self.serve_with(level, small, Durability::Sync)
    }

    /// The same with this `durability`. It makes the promises about the disk that go with that.
    #[doc(hidden)]
    pub fn serve_with(
        self,
        level: Isolation,
        small: bool,
        durability: Durability,
    ) -> io::Result<()> {
        let hello = self.hello(level);
        let power = match durability {
            Durability::Sync => Feature::SurvivesPowerLoss,
            _ => Feature::PrefixAfterPowerLoss,
        };
        let promises =
            hello.has(Feature::SurvivesKill).then_some([power, Feature::SurvivesIoErrors]);
        let hello = hello.with(promises.into_iter().flatten());
        let open = |dir: &std::path::Path, seed| {
            Ok(self.open(&dir.into(), level, &Settings::native(seed, small, durability))?)
        };
        // The checkpointing store can flush only between commits.
        if self == Self::Checkpoint { serve_engine(hello, open) } else { serve_shared(hello, open) }
    }

    /// Opens the store in `dir`, which exists, and creates it if it is not there yet.
    pub(crate) fn open(
        self,
        dir: &Location,
        level: Isolation,
        settings: &Settings,
    ) -> cobbledb::Result<Ours> {
        let (file, durability) = (dir.join(self.name()), settings.durability);
        let store: Box<dyn Store> = match self {
            Self::Map => Box::new(Map::new()),
            Self::Journal => Box::new(Journal::new()),
            Self::PersistentMap => {
                or_create(PersistentMap::recover(file.clone()), || PersistentMap::create(file))?
            }
            Self::PersistentJournal => {
                let recovered = PersistentJournal::recover(file.clone(), durability);
                or_create(recovered, || PersistentJournal::create(file, durability))?
            }
            Self::WalMemtable => {
                let recovered = WalMemtable::recover(file.clone(), durability);
                or_create(recovered, || WalMemtable::create(file, durability))?
            }
            Self::Composed => Box::new(compositions::random(dir, settings)?),
            Self::Checkpoint => Box::new(Checkpointing::new(dir.clone())),
            Self::Levelled => {
                let db = Db::open_with(dir.clone(), settings.options.clone())?;
                return Ok(Ours::new(Form::Db(db), level));
            }
        };
        Ok(Ours::new(Form::Parts(Manager::with_retention(store, settings.retention)), level))
    }
}

/// A built-in store, ready to be put on any number of simulated disks.
#[derive(Clone)]
pub(crate) struct Simulated {
    pub(crate) store: BuiltIn,
    pub(crate) level: Isolation,
    /// Only one fault in this many is tried.
    pub(crate) stride: u64,
    pub(crate) mount: Arc<Mount>,
}

/// Gives a new process its view of the disk.
type Mount = dyn Fn(&Disk) -> Arc<dyn Fs> + Send + Sync;

impl Simulated {
    /// Puts it on a new disk for each case.
    pub(crate) fn driver(&self) -> Box<dyn Driver> {
        let (store, level, mut disk) = (self.store, self.level, Disk::new(0));
        let mut local = Local::new(store.hello(level), Place::Memory, move |opening: &Opening| {
            if opening.is_new {
                disk = Disk::new(opening.seed);
                disk.fs().create_dir(&opening.dir)?;
                disk.fs().sync_dir("/".as_ref())?;
            }
            let settings = Settings::simulated(opening.seed, opening.small);
            let opened = store.open(&disk.location(&opening.dir), level, &settings)?;
            Ok(opened.on(disk.clone(), settings.durability))
        });
        local.simulated = Some(self.clone());
        Box::new(local)
    }
}

fn or_create<S: Store + 'static>(
    recovered: cobbledb::Result<S>,
    create: impl FnOnce() -> cobbledb::Result<S>,
) -> cobbledb::Result<Box<dyn Store>> {
    Ok(Box::new(match recovered {
        Err(cobbledb::Error::NotFound { .. }) => create()?,
        recovered => recovered?,
    }))
}

impl FromStr for BuiltIn {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::named(name)
            .ok_or_else(|| Error::Usage(format!("there is no built-in store {name:?}")))
    }
}
