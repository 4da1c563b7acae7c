//! The database: a transaction manager on a levelled store.

use cobbledb_spec::{Effect, Isolation, Timestamp, Value};

use crate::{
    Durability, Error, Options, Result, Snapshot, Stats, Transaction, env::Location,
    levelled::Levelled, txn::Manager,
};

/// An open database. Clones are cheap, and share it among threads.
///
/// It closes when the last clone, transaction and snapshot is dropped, or at [`close`](Self::close).
#[derive(Clone, Debug)]
pub struct Db {
    manager: Manager<Levelled>,
    isolation: Isolation,
}

impl Db {
    /// Opens the database in the directory `path`, creating it if that is missing or empty.
    pub fn open(path: impl Into<Location>) -> Result<Self> {
        Self::open_with(path, Options::default())
    }

    /// Opens a database with other settings than the defaults.
    pub fn open_with(path: impl Into<Location>, options: Options) -> Result<Self> {
        let (isolation, retention) = (options.isolation, options.retention);
        let syncs = options.durability == Durability::Sync;
        let manager = Manager::paced(Levelled::open(path, options)?, retention, syncs);
        Ok(Self { manager, isolation })
    }

    /// Begins a transaction at the database's default level. It sees every commit acknowledged so far.
    pub fn begin(&self) -> Result<Transaction> {
        self.begin_with(self.isolation)
    }

    /// Begins a transaction at a level of its own.
    pub fn begin_with(&self, isolation: Isolation) -> Result<Transaction> {
        self.manager.begin(isolation).map(Transaction)
    }

    /// Begins a transaction at an older snapshot, which must still be in use or within the
    /// [retention](Options::retention). It may update, and is validated against all commits since.
    ///
    /// ```
    /// use cobbledb::{Db, Isolation, Options};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// let db = Db::open_with(dir.path(), Options::new().retention(1000))?;
    /// db.put("a", 1)?;
    /// let then = db.snapshot()?.timestamp();
    /// db.put("a", 2)?;
    /// assert_eq!(db.begin_at(then, Isolation::Snapshot)?.get_counter("a")?, Some(1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn begin_at(&self, snapshot: Timestamp, isolation: Isolation) -> Result<Transaction> {
        self.manager.begin_at(snapshot, isolation).map(Transaction)
    }

    /// A read-only view that holds every commit acknowledged so far.
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.manager.begin(Isolation::Causal).map(Snapshot)
    }

    /// A read-only view of an older snapshot, on the terms of [`begin_at`](Self::begin_at).
    pub fn snapshot_at(&self, snapshot: Timestamp) -> Result<Snapshot> {
        self.manager.begin_at(snapshot, Isolation::Causal).map(Snapshot)
    }

    /// Runs `body` in a transaction and commits it, starting over for as long as the commit conflicts.
    /// An error from `body` aborts it.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = cobbledb::Db::open(dir.path())?;
    /// let ticket = db.transact(|txn| {
    ///     let ticket = txn.get_counter("next")?.unwrap_or(1);
    ///     txn.put("next", ticket + 1)?;
    ///     Ok(ticket)
    /// })?;
    /// assert_eq!(ticket, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn transact<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.transact_with(self.isolation, body)
    }

    /// As [`transact`](Self::transact), at a level of its own and with the caller's error type.
    pub fn transact_with<T, E: From<Error>>(
        &self,
        isolation: Isolation,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        loop {
            let mut txn = self.begin_with(isolation)?;
            let result = body(&mut txn)?;
            match txn.commit() {
                Ok(_) => return Ok(result),
                // The winner may still be pending, and would win again until it is visible.
                Err(Error::Conflict) => self.manager.settle(),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// What `key` holds now.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.snapshot()?.get(key)
    }

    /// The bytes that `key` holds now. A counter there is [`Error::WrongType`].
    pub fn get_bytes(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.snapshot()?.get_bytes(key)
    }

    /// The counter that `key` holds now. Bytes there are [`Error::WrongType`].
    pub fn get_counter(&self, key: impl AsRef<[u8]>) -> Result<Option<i64>> {
        self.snapshot()?.get_counter(key)
    }

    /// Commits one [`put`](Transaction::put). It never conflicts.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl Into<Value>) -> Result<()> {
        self.manager.apply(key.as_ref(), Effect::assign(value))
    }

    /// Commits one [`delete`](Transaction::delete). It never conflicts.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.manager.apply(key.as_ref(), Effect::DELETE)
    }

    /// Commits one [`incr`](Transaction::incr). It never conflicts.
    pub fn incr(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
        self.manager.apply(key.as_ref(), Effect::Incr(amount))
    }

    /// Makes every commit so far survive a power loss. Only a
    /// [buffered](crate::Durability::Buffered) database needs this.
    pub fn sync(&self) -> Result<()> {
        self.store()?.sync()
    }

    /// Moves every commit so far from the logs into a checkpoint.
    pub fn flush(&self) -> Result<()> {
        self.manager.flush()
    }

    /// Folds all data into the last level, which gives back the space of whatever no snapshot needs.
    /// It needs room for a second copy of the live data meanwhile.
    pub fn compact(&self) -> Result<()> {
        self.manager.compact()
    }

    /// What the database is made of, and what it has done since it was opened.
    pub fn stats(&self) -> Stats {
        let (commits, conflicts) = self.manager.counts();
        Stats { commits, conflicts, ..self.manager.store().stats() }
    }

    /// Whether the database is open and no failure has stopped its writing. This tells of a failed
    /// flush or compaction before any commit is refused for it.
    pub fn health(&self) -> Result<()> {
        self.store()?.health()
    }

    /// Reads every file and checks it. Damage is [`Error::Corrupt`], with the file and the offset.
    pub fn verify(&self) -> Result<()> {
        self.store()?.verify()
    }

    /// Copies the database to a new or empty directory, while commits go on. The copy is a database
    /// that holds a prefix of the commits, with all that were acknowledged before this call.
    ///
    /// It flushes first, so a read-only database in which a crash has left logs answers
    /// [`Error::ReadOnly`].
    pub fn backup(&self, path: impl Into<Location>) -> Result<()> {
        self.store()?.backup(path, &self.manager.kept())
    }

    /// Makes everything durable and unlocks the directory. Unlike dropping, it reports errors, and
    /// does not wait for other handles: their calls fail with [`Error::Closed`] from now on.
    pub fn close(self) -> Result<()> {
        self.manager.close()
    }

    fn store(&self) -> Result<&Levelled> {
        self.manager.check_open().map(|()| self.manager.store())
    }
}
