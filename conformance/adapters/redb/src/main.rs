//! redb as a subject: one writer at a time, and any number of readers.

use std::{io, ops::Bound, path::Path, rc::Rc};

use cobbledb_conformance::{
    Begin, Feature, Hello, Isolation, Key, KeyRange, Subject, SubjectError, SubjectResult, Value,
    serve,
};
use redb::{CompactionMode, ReadableDatabase};
use redb::{Database, ReadOnlyTable, ReadableTable, Table, TableDefinition, WriteTransaction};

type Bytes = &'static [u8];

const TABLE: TableDefinition<Bytes, Bytes> = TableDefinition::new("kv");

fn main() -> io::Result<()> {
    use Feature::*;
    let hello = Hello::new(concat!("redb ", env!("CARGO_PKG_VERSION")), Isolation::Serializable)
        .with([Binary, Delete, Scan, ReverseScan, Compact, Persistent, SurvivesKill])
        .with([SingleWriter, ExactConflicts]);
    serve(hello, Redb::open)
}

struct Redb {
    db: Database,
    rng: fastrand::Rng,
    /// Each running transaction holds a clone.
    running: Rc<()>,
}

struct Txn {
    access: Access,
    _running: Rc<()>,
}

enum Access {
    Read(ReadOnlyTable<Bytes, Bytes>),
    Write(Box<WriteTransaction>),
}

impl Redb {
    fn open(dir: &Path, seed: u64) -> SubjectResult<Self> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let cache_bytes = 1 << rng.u32(12..26);
        let db = Database::builder().set_cache_size(cache_bytes).create(dir.join("store.redb"))?;
        // A reader cannot open the table until a writer has made it.
        if db.begin_read()?.list_tables()?.next().is_none() {
            let txn = db.begin_write()?;
            txn.open_table(TABLE)?;
            txn.commit()?;
        }
        Ok(Self { db, rng, running: Rc::default() })
    }
}

impl Txn {
    fn table(&self) -> SubjectResult<Table<'_, Bytes, Bytes>> {
        match &self.access {
            Access::Read(_) => Err(SubjectError::failed("an update needs a `begin` with `write`")),
            Access::Write(txn) => Ok(txn.open_table(TABLE)?),
        }
    }
}

impl Subject for Redb {
    type Txn = Txn;

    fn begin(&mut self, begin: Begin) -> SubjectResult<Txn> {
        let access = if begin.write {
            let mut txn = self.db.begin_write()?;
            txn.set_two_phase_commit(self.rng.u8(..4) == 0);
            txn.set_quick_repair(self.rng.u8(..4) == 0);
            Access::Write(Box::new(txn))
        } else {
            Access::Read(self.db.begin_read()?.open_table(TABLE)?)
        };
        Ok(Txn { access, _running: Rc::clone(&self.running) })
    }

    fn get(&mut self, txn: &mut Txn, key: &[u8]) -> SubjectResult<Option<Value>> {
        Ok(match &txn.access {
            Access::Read(table) => table.get(key)?.map(|value| value.value().into()),
            Access::Write(_) => txn.table()?.get(key)?.map(|value| value.value().into()),
        })
    }

    fn put(&mut self, txn: &mut Txn, key: &[u8], value: &Value) -> SubjectResult {
        txn.table()?.insert(key, value.as_bytes().expect("counters need `incr`"))?;
        Ok(())
    }

    fn delete(&mut self, txn: &mut Txn, key: &[u8]) -> SubjectResult {
        txn.table()?.remove(key)?;
        Ok(())
    }

    fn scan(
        &mut self,
        txn: &mut Txn,
        range: &KeyRange,
        reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        match &txn.access {
            Access::Read(table) => entries(table, range, reverse),
            Access::Write(_) => entries(&txn.table()?, range, reverse),
        }
    }

    fn commit(&mut self, txn: Txn) -> SubjectResult {
        match txn.access {
            Access::Read(_) => Ok(()),
            Access::Write(txn) => Ok(txn.commit()?),
        }
    }

    fn compact(&mut self) -> SubjectResult {
        // redb compacts only while no transaction runs, and would wait for a writer.
        if Rc::strong_count(&self.running) == 1 {
            let modes = [CompactionMode::Balanced, CompactionMode::Maximum];
            self.db.compact(modes[self.rng.usize(..2)])?;
        }
        Ok(())
    }
}

fn entries(
    table: &impl ReadableTable<Bytes, Bytes>,
    range: &KeyRange,
    reverse: bool,
) -> SubjectResult<Vec<(Key, Value)>> {
    let mut rows = table.range((
        range.from.as_deref().map_or(Bound::Unbounded, Bound::Included),
        range.to.as_deref().map_or(Bound::Unbounded, Bound::Excluded),
    ))?;
    let mut entries = Vec::new();
    while let Some((key, value)) =
        if reverse { rows.next_back() } else { rows.next() }.transpose()?
    {
        entries.push((key.value().to_vec(), value.value().into()));
    }
    Ok(entries)
}
