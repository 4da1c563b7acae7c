//! The checkpoint: folded versions in a sorted, immutable file.

mod audit;
mod cache;
mod cursor;
mod folding;
mod pieces;
mod sample;

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

pub use audit::Damage;
pub(crate) use audit::{Auditor, Findings, Listed};
pub(crate) use cache::Cache;
use cobbledb_spec::{KeyRange, Timestamp, Window};
pub(crate) use cursor::RunCursor;
pub(crate) use folding::{BATCH_BYTES, Folding, Surroundings};

use super::{Commit, Cursor, Direction, Snapshots, Store, Walk};
use crate::{
    Error, Result,
    env::{Handle, Location},
    format::{
        block::Block,
        table::{Summary, Table},
        table_writer::{Layout, TableWriter},
        versions::{self, Entry},
    },
};

/// The cache of a checkpoint that is not part of a levelled store.
const OWN_CACHE_BYTES: usize = 1 << 20;

/// A read-only store in one file, made by [`Store::checkpoint`]. Cheap to clone.
#[derive(Clone)]
pub struct Checkpoint(Arc<Inner>);

/// What a MANIFEST says of a checkpoint.
#[derive(Clone)]
pub(crate) struct Description {
    pub(crate) id: u64,
    pub(crate) size: u64,
    pub(crate) summary: Summary,
    /// Whether it may have been written for the last level, where versions lose their timestamps.
    pub(crate) is_bottom: bool,
}

struct Inner {
    location: Location,
    description: Description,
    cache: Arc<Cache>,
    /// Read on first use, so that opening a database reads no index or filter.
    table: OnceLock<Table>,
    /// Whether to remove the file when the last reader is done with it.
    retired: AtomicBool,
    /// The first damage that a read has met, after which no compaction tries it.
    damage: OnceLock<Error>,
}

impl Checkpoint {
    /// Opens the file of a checkpoint.
    pub fn recover(location: impl Into<Location>) -> Result<Self> {
        let location = location.into();
        let file = Arc::new(location.open()?);
        let table = Table::read(&file)?;
        let cache = Arc::new(Cache::new(OWN_CACHE_BYTES, 1));
        cache.keep_file(table.id, file);
        Ok(Self::with_table(location, table, true, cache))
    }

    fn with_table(location: Location, table: Table, is_bottom: bool, cache: Arc<Cache>) -> Self {
        let (id, size, summary) = (table.id, table.size, table.summary.clone());
        let description = Description { id, size, summary, is_bottom };
        let checkpoint = Self::named(location, description, cache);
        checkpoint.0.table.get_or_init(|| table);
        checkpoint
    }

    /// Atomically puts a checkpoint of `store` at `location`.
    pub(super) fn of<S: Store + ?Sized>(
        store: &S,
        location: &Location,
        kept: &Snapshots,
    ) -> Result<Self> {
        let window = Window::new(Timestamp::MIN, kept.newest());
        let keys = store.scan(&KeyRange::default(), Direction::Forward, window)?;
        let alone = folding::Alone(store);
        let mut folding = Folding::new(keys, window, kept, &alone);
        location.replace(|file| {
            let mut table = TableWriter::new(file, kept.newest().0, Layout::default())?;
            while folding.advance()? {
                folding.write_to(&mut table, false)?;
            }
            table.finish(folding.folded_below())
        })?;
        Self::recover(location.clone())
    }

    /// The checkpoint that a MANIFEST describes. Nothing is read yet.
    pub(crate) fn named(location: Location, description: Description, cache: Arc<Cache>) -> Self {
        let (table, retired, damage) = Default::default();
        Self(Arc::new(Inner { location, description, cache, table, retired, damage }))
    }

    /// The least window that holds all its versions.
    pub fn window(&self) -> Window {
        self.summary().window
    }

    pub(crate) fn description(&self) -> &Description {
        &self.0.description
    }

    pub(crate) fn id(&self) -> u64 {
        self.0.description.id
    }

    pub(crate) fn size(&self) -> u64 {
        self.0.description.size
    }

    pub(crate) fn summary(&self) -> &Summary {
        &self.0.description.summary
    }

    pub(crate) fn location(&self) -> &Location {
        &self.0.location
    }

    /// The bytes of its index and filter that are in memory.
    pub(crate) fn memory(&self) -> usize {
        self.0.table.get().map_or(0, Table::memory)
    }

    /// Whether `key` lies in its key range.
    pub(crate) fn spans(&self, key: &[u8]) -> bool {
        *self.summary().first <= *key && *key <= *self.summary().last
    }

    /// Whether it may hold `key`, as far as its filter tells.
    pub(crate) fn may_hold(&self, key: &[u8]) -> bool {
        self.spans(key) && self.table().ok().is_none_or(|table| table.may_hold(key))
    }

    pub(crate) fn damage(&self) -> Option<&Error> {
        self.0.damage.get()
    }

    /// Has the file removed once nobody reads it. No MANIFEST may name it any more.
    pub(crate) fn retire(&self) {
        self.0.retired.store(true, Relaxed);
    }

    /// Fails if the file's own summary is intact and says something else. A read goes by the
    /// description, and could otherwise pass over the file without ever finding out.
    pub(crate) fn check_description(&self) -> Result<()> {
        match Table::read_summary(&*self.file()?, self.id()) {
            Ok((size, summary)) if (size, &summary) != (self.size(), self.summary()) => {
                Err(self.contradiction())
            }
            // Damage costs only the reads that meet it.
            _ => Ok(()),
        }
    }

    pub(crate) fn file(&self) -> Result<Arc<Handle>> {
        self.0.cache.file(self.id(), || self.0.location.open_named())
    }

    #[inline]
    fn table(&self) -> Result<&Table> {
        match self.0.table.get() {
            Some(table) => Ok(table),
            None => self.load_table(),
        }
    }

    fn load_table(&self) -> Result<&Table> {
        let table = self.read(|file| {
            let table = Table::read(file)?;
            let described = (self.id(), self.size(), self.summary());
            let is_same = (table.id, table.size, &table.summary) == described;
            if is_same { Ok(table) } else { Err(self.contradiction()) }
        })?;
        Ok(self.0.table.get_or_init(|| table))
    }

    fn read<T>(&self, read: impl FnOnce(&Handle) -> Result<T>) -> Result<T> {
        self.file().and_then(|file| read(&file)).map_err(|error| self.note(error))
    }

    fn note(&self, error: Error) -> Error {
        if let Error::Corrupt { .. } = error {
            self.0.damage.get_or_init(|| error.clone());
        }
        error
    }

    #[inline]
    fn block(&self, index: usize, uses_cache: bool) -> Result<Arc<Block>> {
        let (table, is_bottom) = (self.table()?, self.0.description.is_bottom);
        let offset = table.index.place(index).start;
        self.section(offset, uses_cache, |file| table.read_block(file, index, is_bottom))
    }

    #[inline]
    fn section(
        &self,
        offset: u64,
        uses_cache: bool,
        read: impl FnOnce(&Handle) -> Result<Block>,
    ) -> Result<Arc<Block>> {
        let read = || self.read(read);
        if uses_cache {
            self.0.cache.block((self.id(), offset), read)
        } else {
            read().map(Arc::new)
        }
    }

    /// Feeds `walk` from an entry of one of its blocks.
    #[inline]
    fn feed(
        &self,
        block: &Arc<Block>,
        entry: &[u8],
        walk: &mut Walk,
        uses_cache: bool,
    ) -> Result<()> {
        match Entry::decode(entry) {
            Some(Entry::Pieces(pieces)) => self.feed_pieces(pieces, walk, uses_cache),
            _ => self.feed_versions(block, entry, walk),
        }
    }

    #[inline]
    fn feed_versions(&self, block: &Arc<Block>, versions: &[u8], walk: &mut Walk) -> Result<()> {
        let mut is_late = false;
        versions::decode(versions, |version| {
            is_late = walk.has_passed(version.ct);
            !is_late && walk.feed_shared(version, || Some(block.clone()))
        });
        if is_late { Err(self.out_of_order()) } else { Ok(()) }
    }

    fn contradiction(&self) -> Error {
        self.0.location.corrupt(0, "it is not the file that the MANIFEST describes")
    }

    fn out_of_order(&self) -> Error {
        self.note(self.0.location.corrupt(0, "the MANIFEST puts it below an older checkpoint"))
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if *self.retired.get_mut() {
            let offsets = self.table.get().into_iter().flat_map(|table| table.index.offsets());
            self.cache.forget(self.description.id, offsets);
            self.location.discard();
        }
    }
}

impl Store for Checkpoint {
    fn commit(&self, _: &[Commit], _: &Snapshots) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        if !walk.concerns(self.window()) || !self.spans(key) {
            return Ok(());
        }
        let table = self.table()?;
        let Some(index) = table.may_hold(key).then(|| table.index.block_for(key)).flatten() else {
            return Ok(());
        };
        let block = self.block(index, true)?;
        block.get(key).map_or(Ok(()), |entry| self.feed(&block, entry, walk, true))
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        _: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        Ok(Box::new(RunCursor::new([self.clone()].into(), range, direction)))
    }

    fn high(&self) -> Timestamp {
        self.window().high
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Checkpoint").field(&self.0.location.path()).field(&self.window()).finish()
    }
}
