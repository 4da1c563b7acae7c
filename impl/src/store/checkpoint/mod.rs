//! The checkpoint: folded versions in a sorted, immutable file.

mod cache;
mod cursor;
mod folding;

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

pub(crate) use cache::Cache;
use cobbledb_spec::{KeyRange, Timestamp, Window};
pub(crate) use cursor::RunCursor;
pub(crate) use folding::{Folding, Surroundings};

use super::{Commit, Cursor, Direction, Snapshots, Store, Walk};
use crate::{
    Error, Result,
    env::{Handle, Location},
    format::{
        block::Block,
        table::{Summary, Table},
        table_writer::{Layout, TableWriter},
        versions,
    },
};

/// The cache of a checkpoint that is not part of a levelled store.
const OWN_CACHE_BYTES: usize = 1 << 20;

/// A read-only store in one file, made by [`Store::checkpoint`]. Cheap to clone.
#[derive(Clone)]
pub struct Checkpoint(Arc<Inner>);

struct Inner {
    location: Location,
    id: u64,
    size: u64,
    summary: Summary,
    cache: Arc<Cache>,
    /// Read on first use, so that opening a database reads no checkpoint.
    table: OnceLock<Table>,
    /// Whether to remove the file when the last reader is done with it.
    retired: AtomicBool,
}

impl Checkpoint {
    /// Opens the file of a checkpoint.
    pub fn recover(location: impl Into<Location>) -> Result<Self> {
        let location = location.into();
        let file = Arc::new(location.open()?);
        let table = Table::read(&file)?;
        let cache = Arc::new(Cache::new(OWN_CACHE_BYTES, 1));
        cache.keep_file(table.id, file);
        let checkpoint = Self::named(location, table.id, table.size, table.summary.clone(), cache);
        checkpoint.0.table.get_or_init(|| table);
        Ok(checkpoint)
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
    pub(crate) fn named(
        location: Location,
        id: u64,
        size: u64,
        summary: Summary,
        cache: Arc<Cache>,
    ) -> Self {
        let (table, retired) = Default::default();
        Self(Arc::new(Inner { location, id, size, summary, cache, table, retired }))
    }

    /// The least window that holds all its versions.
    pub fn window(&self) -> Window {
        self.0.summary.window
    }

    pub(crate) fn id(&self) -> u64 {
        self.0.id
    }

    pub(crate) fn size(&self) -> u64 {
        self.0.size
    }

    pub(crate) fn summary(&self) -> &Summary {
        &self.0.summary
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
        *self.0.summary.first <= *key && *key <= *self.0.summary.last
    }

    /// Has the file removed once nobody reads it. No MANIFEST may name it any more.
    pub(crate) fn retire(&self) {
        self.0.retired.store(true, Relaxed);
    }

    /// Reads the whole file afresh, and checks that it is what its summary says.
    pub(crate) fn verify(&self) -> Result<()> {
        let Inner { location, id, size, summary, .. } = &*self.0;
        let cache = Arc::new(Cache::new(0, 1));
        let fresh = Self::named(location.clone(), *id, *size, summary.clone(), cache);
        let mut cursor = RunCursor::whole(vec![fresh.clone()]);
        let (mut keys, mut last) = (0, Vec::new());
        while cursor.advance()? {
            cursor.feed(&mut Walk::horizons_in(Window::ALL))?;
            let (key, table) = (cursor.key(), fresh.table()?);
            let is_found = table.may_hold(key) && table.index.block_for(key) == Some(cursor.block);
            if *key <= *last || !self.spans(key) || !is_found {
                return Err(cursor.malformed());
            }
            key.clone_into(&mut last);
            keys += 1;
        }
        if keys == summary.keys { Ok(()) } else { Err(location.corrupt(0, "keys are missing")) }
    }

    pub(crate) fn file(&self) -> Result<Arc<Handle>> {
        self.0.cache.file(self.0.id, || self.0.location.open_named())
    }

    #[inline]
    fn table(&self) -> Result<&Table> {
        match self.0.table.get() {
            Some(table) => Ok(table),
            None => self.load_table(),
        }
    }

    fn load_table(&self) -> Result<&Table> {
        let table = Table::read(&*self.file()?)?;
        if (table.id, table.size, &table.summary) != (self.0.id, self.0.size, &self.0.summary) {
            return Err(self
                .0
                .location
                .corrupt(0, "it is not the file that the MANIFEST describes"));
        }
        Ok(self.0.table.get_or_init(|| table))
    }

    fn read_block(&self, index: usize) -> Result<Block> {
        self.table()?.read_block(&*self.file()?, index)
    }

    fn cached_block(&self, index: usize) -> Result<Arc<Block>> {
        self.0.cache.block(self.0.id, index, || self.read_block(index))
    }

    fn feed(&self, block: usize, entry: &[u8], walk: &mut Walk) -> Result<()> {
        let mut is_inside = true;
        let fed = versions::decode(entry, |version| {
            is_inside = version.ct < self.window().high;
            is_inside && walk.feed_ref(version)
        });
        fed.filter(|()| is_inside).ok_or_else(|| self.malformed(block))
    }

    fn malformed(&self, block: usize) -> Error {
        let offset = self.0.table.get().map_or(0, |table| table.index.place(block).start);
        self.0.location.corrupt(offset, "a block's entries are malformed")
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if *self.retired.get_mut() {
            self.cache
                .forget(self.id, self.table.get().map_or(0, |table| table.index.block_count()));
            self.location.discard();
        }
    }
}

impl Store for Checkpoint {
    fn commit(&self, _: &[Commit], _: &Snapshots) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        if walk.window().intersection(self.window()).is_empty() || !self.spans(key) {
            return Ok(());
        }
        let table = self.table()?;
        let Some(index) = table.may_hold(key).then(|| table.index.block_for(key)).flatten() else {
            return Ok(());
        };
        let block = self.cached_block(index)?;
        let entry = block.get(key).ok_or_else(|| self.malformed(index))?;
        entry.map_or(Ok(()), |entry| self.feed(index, entry, walk))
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
