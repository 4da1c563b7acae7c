//! redb as a subject: one writer at a time, and any number of readers. A space is a table.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::{RwLock, RwLockReadGuard};
use std::{io, iter, path::Path};

use cobbledb_conformance::{
    Begin, Engine, EngineCursor, EngineTxn, Feature, Hello, Isolation, Key, KeyRange,
    SubjectResult, Value, Way, serve_engine,
};
use redb::{CompactionMode, ReadableDatabase};
use redb::{Database, ReadableTable, TableDefinition, TableHandle, WriteTransaction};

type Bytes = &'static [u8];
type Entry = (Key, Value);
type Tables<'txn> = BTreeMap<u64, redb::Table<'txn, Bytes, Bytes>>;

fn main() -> io::Result<()> {
    use Feature::*;
    let hello = Hello::new(concat!("redb ", env!("CARGO_PKG_VERSION")), Isolation::Serializable)
        .with([Binary, Delete, DeleteRange, Scan, ReverseScan, Iterators, Keyspaces, Compact])
        .with([SingleWriter, ExactConflicts, SurvivesPowerLoss, SurvivesIoErrors])
        .max_value_bytes(4 << 20)
        .max_txn_bytes(16 << 20);
    serve_engine(hello, Redb::open)
}

struct Redb {
    /// Each transaction shares this lock, since redb compacts only while none runs.
    db: RwLock<Database>,
    spaces: Vec<u64>,
    seed: u64,
}

fn table(name: &str) -> TableDefinition<'_, Bytes, Bytes> {
    TableDefinition::new(name)
}

impl Redb {
    fn open(dir: &Path, seed: u64) -> SubjectResult<Self> {
        let cache_bytes = 1 << fastrand::Rng::with_seed(seed).u32(12..26);
        let db = Database::builder().set_cache_size(cache_bytes).create(dir.join("store.redb"))?;
        let tables = Vec::from_iter(db.begin_read()?.list_tables()?);
        let spaces = tables.iter().map(|table| table.name().parse()).collect::<Result<_, _>>()?;
        let mut redb = Self { db: RwLock::new(db), spaces, seed };
        if tables.is_empty() {
            redb.create_space(0)?;
        }
        Ok(redb)
    }
}

impl Engine for Redb {
    fn begin(&self, begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        let db = self.db.read()?;
        let names = self.spaces.iter().map(|&space| (space, space.to_string()));
        if !begin.write {
            let txn = db.begin_read()?;
            let tables = names.map(|(space, name)| Ok((space, txn.open_table(table(&name))?)));
            return Ok(Box::new(Reader { tables: tables.collect::<SubjectResult<_>>()?, _db: db }));
        }
        let mut rng = fastrand::Rng::with_seed(self.seed ^ begin.txn);
        let mut txn = db.begin_write()?;
        txn.set_two_phase_commit(rng.u8(..4) == 0);
        txn.set_quick_repair(rng.u8(..4) == 0);
        let txn = Opened::try_new(txn, |txn| -> SubjectResult<_> {
            names.map(|(space, name)| Ok((space, txn.open_table(table(&name))?))).collect()
        })?;
        Ok(Box::new(Writer { txn, _db: db }))
    }

    fn create_space(&mut self, space: u64) -> SubjectResult {
        let txn = self.db.get_mut()?.begin_write()?;
        txn.open_table(table(&space.to_string()))?;
        self.spaces.push(space);
        Ok(txn.commit()?)
    }

    fn drop_space(&mut self, space: u64) -> SubjectResult {
        let txn = self.db.get_mut()?.begin_write()?;
        txn.delete_table(table(&space.to_string()))?;
        self.spaces.retain(|&other| other != space);
        Ok(txn.commit()?)
    }

    fn compact(&self, _: u64) -> SubjectResult {
        if let Ok(mut db) = self.db.try_write() {
            db.compact(
                [CompactionMode::Balanced, CompactionMode::Maximum][self.seed as usize % 2],
            )?;
        }
        Ok(())
    }
}

struct Reader<'db> {
    tables: BTreeMap<u64, redb::ReadOnlyTable<Bytes, Bytes>>,
    _db: RwLockReadGuard<'db, Database>,
}

impl EngineTxn for Reader<'_> {
    fn get(&self, space: u64, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(self.tables[&space].get(key)?.map(|value| value.value().into()))
    }

    fn scan(&self, space: u64, range: &KeyRange, reverse: bool) -> SubjectResult<Vec<Entry>> {
        drain(self.cursor(space, range)?, reverse)
    }

    fn cursor(&self, space: u64, range: &KeyRange) -> SubjectResult<Box<dyn EngineCursor + '_>> {
        rows(&self.tables[&space], range)
    }

    fn commit(self: Box<Self>) -> SubjectResult {
        Ok(())
    }
}

struct Writer<'db> {
    txn: Opened,
    _db: RwLockReadGuard<'db, Database>,
}

self_cell::self_cell!(
    /// A transaction with its tables, each of which can be open only once.
    struct Opened {
        owner: WriteTransaction,
        #[not_covariant]
        dependent: Tables,
    }
);

impl Writer<'_> {
    fn update(
        &mut self,
        space: u64,
        update: impl FnOnce(&mut redb::Table<Bytes, Bytes>) -> redb::Result,
    ) -> SubjectResult {
        Ok(self.txn.with_dependent_mut(|_, all| update(all.get_mut(&space).expect("it exists")))?)
    }
}

impl EngineTxn for Writer<'_> {
    fn get(&self, space: u64, key: &[u8]) -> SubjectResult<Option<Value>> {
        self.txn.with_dependent(|_, all| Ok(all[&space].get(key)?.map(|it| it.value().into())))
    }

    fn put(&mut self, space: u64, key: &[u8], value: &Value) -> SubjectResult {
        let value = value.as_bytes().expect("counters need `incr`");
        self.update(space, |table| table.insert(key, value).map(drop))
    }

    fn delete(&mut self, space: u64, key: &[u8]) -> SubjectResult {
        self.update(space, |table| table.remove(key).map(drop))
    }

    fn delete_range(&mut self, space: u64, range: &KeyRange) -> SubjectResult {
        self.update(space, |table| table.retain_in(bounds(range), |_, _| false))
    }

    fn scan(&self, space: u64, range: &KeyRange, reverse: bool) -> SubjectResult<Vec<Entry>> {
        drain(self.cursor(space, range)?, reverse)
    }

    fn cursor(&self, space: u64, range: &KeyRange) -> SubjectResult<Box<dyn EngineCursor + '_>> {
        self.txn.with_dependent(|_, all| rows(&all[&space], range))
    }

    fn commit(self: Box<Self>) -> SubjectResult {
        Ok(self.txn.into_owner().commit()?)
    }
}

struct Rows<'a>(redb::Range<'a, Bytes, Bytes>);

impl EngineCursor for Rows<'_> {
    fn go(&mut self, way: &Way) -> SubjectResult<Option<Entry>> {
        let row = if *way == Way::Back { self.0.next_back() } else { self.0.next() };
        Ok(row.transpose()?.map(|(key, value)| (key.value().to_vec(), value.value().into())))
    }
}

fn bounds(KeyRange { from, to }: &KeyRange) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (from.as_deref().map_or(Unbounded, Included), to.as_deref().map_or(Unbounded, Excluded))
}

fn rows<'a>(
    table: &'a impl ReadableTable<Bytes, Bytes>,
    range: &KeyRange,
) -> SubjectResult<Box<dyn EngineCursor + 'a>> {
    Ok(Box::new(Rows(table.range(bounds(range))?)))
}

fn drain(mut rows: Box<dyn EngineCursor + '_>, reverse: bool) -> SubjectResult<Vec<Entry>> {
    iter::from_fn(|| rows.go(if reverse { &Way::Back } else { &Way::Front }).transpose()).collect()
}
