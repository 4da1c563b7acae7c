//! The database: a transaction manager on a levelled store.

use std::time::{Duration, Instant};

use cobbledb_spec::{Effect, Isolation, Timestamp, Value};

use crate::{
    Bounds, Damage, Durability, Error, Options, Result, Salvaged, Scan, SharedBytes, Snapshot,
    Stats, Transaction,
    env::Location,
    levelled::{self, Levelled},
    limits::check_isolation,
    transaction::wrong_type,
    txn::Manager,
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
        check_isolation(isolation)?;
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
    /// One that keeps losing gets its turn: other calls of this method wait, for a few of its attempts
    /// at most, before they commit to its keys, or to any if those keep changing. No other commit ever
    /// waits for it.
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
        body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.retry(None, isolation, body)
    }

    /// As [`transact_with`](Self::transact_with), but a conflict after `deadline` is the end:
    /// it gives [`Error::Conflict`], and nothing has been written. An attempt is never cut short.
    ///
    /// ```
    /// use std::time::{Duration, Instant};
    /// use cobbledb::{Error, Isolation};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = cobbledb::Db::open(dir.path())?;
    /// let deadline = Instant::now() + Duration::from_millis(10);
    /// let outcome = db.transact_until(deadline, Isolation::Snapshot, |txn| {
    ///     db.incr("n", 1)?; // gets in first, every time
    ///     txn.put("n", 0)
    /// });
    /// assert!(matches!(outcome, Err(Error::Conflict)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn transact_until<T, E: From<Error>>(
        &self,
        deadline: Instant,
        isolation: Isolation,
        body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.retry(Some(deadline.saturating_duration_since(Instant::now())), isolation, body)
    }

    fn retry<T, E: From<Error>>(
        &self,
        time: Option<Duration>,
        isolation: Isolation,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = self.manager.attempts(time);
        loop {
            let mut txn = self.begin_with(isolation)?;
            let result = body(&mut txn)?;
            if attempts.commit(txn.0)? {
                return Ok(result);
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

    /// The bytes that `key` holds now. A large value is not copied.
    pub fn get_shared(&self, key: impl AsRef<[u8]>) -> Result<Option<SharedBytes>> {
        self.snapshot()?.get_shared(key)
    }

    /// The entries whose keys lie in `range` now. The scan owns its snapshot.
    pub fn range(&self, range: impl Bounds) -> Result<Scan<'static>> {
        Ok(self.snapshot()?.into_range(range))
    }

    /// The entries whose keys begin with `prefix` now. The scan owns its snapshot.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Result<Scan<'static>> {
        Ok(self.snapshot()?.into_prefix(prefix))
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

    /// As [`incr`](Self::incr), and gives the counter as this commit left it. So callers that each add
    /// one get distinct sums.
    ///
    /// Bytes at `key` give [`Error::WrongType`]. If they were put there during this call, the increment
    /// has been committed, and has left them as they are. If the counter cannot be read after the commit,
    /// the error is [`Error::OutcomeUnknown`].
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = cobbledb::Db::open(dir.path())?;
    /// assert_eq!(db.incr_and_get("tickets", 1)?, 1);
    /// assert_eq!(db.incr_and_get("tickets", 1)?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn incr_and_get(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<i64> {
        self.get_counter(&key)?;
        let value = self.manager.apply_and_read(key.as_ref(), Effect::Incr(amount))?;
        value.and_then(|sum| sum.as_counter()).ok_or_else(|| wrong_type(key.as_ref(), "a counter"))
    }

    /// Makes every commit so far survive a power loss. Only
    /// [buffered](crate::Durability::Buffered) ones need this.
    pub fn sync(&self) -> Result<()> {
        self.store()?.sync()
    }

    /// Moves every commit so far from the logs into a checkpoint.
    pub fn flush(&self) -> Result<()> {
        self.manager.flush()
    }

    /// Folds all data into the last level, which gives back the space of whatever no snapshot needs.
    /// Without room for a second copy of the data, it rewrites one file at a time where that is.
    pub fn compact(&self) -> Result<()> {
        self.manager.compact()
    }

    /// What the database is made of, and what it has done since it was opened.
    pub fn stats(&self) -> Stats {
        let (commits, conflicts) = self.manager.counts();
        Stats { commits, conflicts, ..self.manager.store().stats() }
    }

    /// Whether the database is open and no failure has stopped its writing. This tells of a failed
    /// flush or compaction before any commit is refused for it, and until it has succeeded.
    pub fn health(&self) -> Result<()> {
        self.store()?.health()
    }

    /// Reads every file and checks it. The first damage is an [`Error::Corrupt`], with the file and the
    /// offset. [`damage`](Self::damage) lists all of it.
    pub fn verify(&self) -> Result<()> {
        self.store()?.verify()
    }

    /// Reads every file, and lists all that is wrong.
    pub fn damage(&self) -> Result<Vec<Damage>> {
        self.store()?.damage()
    }

    /// The same for a database that nobody is writing to, even if it does not open. Nothing is changed.
    pub fn damage_in(path: impl Into<Location>) -> Result<Vec<Damage>> {
        levelled::damage_in(&path.into())
    }

    /// Copies all that can be read of the database at `from` to a new or empty directory, and says which
    /// keys may be missing or stale there. Nobody may be writing to `from`, and nothing in it is changed.
    ///
    /// ```
    /// use cobbledb::Db;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let (old, new) = (dir.path().join("old"), dir.path().join("new"));
    /// # Db::open(&old)?.put("a", 1)?;
    /// # std::fs::remove_file(old.join("MANIFEST"))?;
    /// for damage in Db::salvage(&old, &new)?.damage {
    ///     eprintln!("{damage}; check {:?}", damage.keys);
    /// }
    /// assert_eq!(Db::open(&new)?.get_counter("a")?, Some(1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn salvage(from: impl Into<Location>, to: impl Into<Location>) -> Result<Salvaged> {
        levelled::salvage(&from.into(), &to.into())
    }

    /// Copies the database to a new or empty directory, while commits go on. The copy is a database
    /// that holds a prefix of the commits, with all that were acknowledged before this call.
    ///
    /// It writes nothing to the original, so it also works on a full disk and when read-only.
    pub fn backup(&self, path: impl Into<Location>) -> Result<()> {
        self.store()?.backup(path, &self.manager.kept())
    }

    /// Makes everything durable and unlocks the directory. Unlike dropping, it reports errors, and
    /// does not wait for other handles: their calls fail with [`Error::Closed`] from now on.
    pub fn close(self) -> Result<()> {
        self.manager.close()
    }

    /// Does at once what a moment without commits would have the background threads do.
    #[doc(hidden)]
    pub fn tick(&self) {
        self.manager.store().tick();
    }

    fn store(&self) -> Result<&Levelled> {
        self.manager.check_open().map(|()| self.manager.store())
    }
}
