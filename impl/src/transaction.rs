//! Transactions and snapshots of a database.

use cobbledb_spec::{Effect, KeyRange, Timestamp, Value, Window};

use crate::{
    Bounds, Cursor, Durability, Error, Result, Scan, SharedBytes,
    levelled::Levelled,
    store::{self, Direction, Found},
    txn::{
        Coordinator,
        pass::{OwnedSource, Source},
    },
};

/// A transaction: it reads from one snapshot, sees its own updates, and commits them all or none.
///
/// It is owned and `Send`, and never blocks another. Dropping it aborts it.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = cobbledb::Db::open(dir.path())?;
/// let mut txn = db.begin()?;
/// txn.put("user/ada", "Ada")?;
/// txn.put("user/alan", "Alan")?;
/// txn.incr("users", 2)?;
/// assert_eq!(txn.prefix("user/").count(), 2);
/// txn.commit()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use = "a transaction that is dropped is aborted"]
pub struct Transaction(pub(crate) Coordinator<Levelled>);

/// A read-only view of the database as it was at one moment.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = cobbledb::Db::open(dir.path())?;
/// db.put("a", "before")?;
/// let snapshot = db.snapshot()?;
/// db.put("a", "after")?;
/// assert_eq!(snapshot.get("a")?, Some("before".into()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Snapshot(pub(crate) Coordinator<Levelled>);

macro_rules! reads {
    () => {
        /// The timestamp of the snapshot that it reads, for [`Db::begin_at`](crate::Db::begin_at).
        pub fn timestamp(&self) -> Timestamp {
            self.0.snapshot()
        }

        /// What `key` holds.
        pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
            Ok(self.0.find(key.as_ref())?.map(Value::from))
        }

        /// The bytes that `key` holds. A counter there is [`Error::WrongType`].
        pub fn get_bytes(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
            Ok(self.get_shared(key)?.map(Vec::from))
        }

        /// The same, but a large value that has been committed is not copied.
        pub fn get_shared(&self, key: impl AsRef<[u8]>) -> Result<Option<SharedBytes>> {
            match self.0.find(key.as_ref())? {
                Some(Found::Counter(_)) => Err(wrong_type(key.as_ref(), "bytes")),
                Some(Found::Bytes(bytes)) => Ok(Some(bytes)),
                None => Ok(None),
            }
        }

        /// The counter that `key` holds. Bytes there are [`Error::WrongType`].
        pub fn get_counter(&self, key: impl AsRef<[u8]>) -> Result<Option<i64>> {
            let counter = |value: Value| {
                value.as_counter().ok_or_else(|| wrong_type(key.as_ref(), "a counter"))
            };
            self.get(&key)?.map(counter).transpose()
        }

        /// The entries whose keys lie in `range`. A range that ends before it starts has none.
        pub fn range(&self, range: impl Bounds) -> Scan<'_> {
            self.0.scan(range.into_key_range())
        }

        /// The entries whose keys begin with `prefix`.
        pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Scan<'_> {
            self.0.scan(KeyRange::prefix(prefix.as_ref()))
        }

        /// A cursor among the entries whose keys lie in `range`.
        pub fn cursor(&self, range: impl Bounds) -> Cursor<'_> {
            Cursor::new(self.0.view(range.into_key_range()))
        }

        /// A cursor among the entries whose keys begin with `prefix`.
        pub fn prefix_cursor(&self, prefix: impl AsRef<[u8]>) -> Cursor<'_> {
            self.cursor(KeyRange::prefix(prefix.as_ref()))
        }
    };
}

impl Snapshot {
    reads!();

    /// As [`range`](Self::range), but the scan owns the snapshot. So a function can return it, and it can
    /// be sent to a thread.
    pub fn into_range(self, range: impl Bounds) -> Scan<'static> {
        Scan::new(self.0.into_view(range.into_key_range()))
    }

    /// Likewise for [`prefix`](Self::prefix).
    pub fn into_prefix(self, prefix: impl AsRef<[u8]>) -> Scan<'static> {
        self.into_range(KeyRange::prefix(prefix.as_ref()))
    }

    /// Likewise for [`cursor`](Self::cursor).
    pub fn into_cursor(self, range: impl Bounds) -> Cursor<'static> {
        Cursor::new(self.0.into_view(range.into_key_range()))
    }
}

impl OwnedSource for Coordinator<Levelled> {
    fn source(&self) -> &dyn Source {
        self.source()
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        seen: Window,
    ) -> Result<Box<dyn store::Cursor>> {
        self.store().cursor(range, direction, seen)
    }
}

impl Transaction {
    reads!();

    /// Sets `key` to bytes or to a counter.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl Into<Value>) -> Result<()> {
        self.0.update(key.as_ref(), Effect::assign(value))
    }

    /// Removes `key`.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.0.update(key.as_ref(), Effect::DELETE)
    }

    /// Adds to the counter at `key` without reading it. An absent key counts as zero, sums wrap,
    /// and a key that holds bytes is left as it is.
    pub fn incr(&mut self, key: impl AsRef<[u8]>, amount: i64) -> Result<()> {
        self.0.update(key.as_ref(), Effect::Incr(amount))
    }

    /// Gives its commit another durability than the database's. A synced commit makes all earlier ones
    /// durable too.
    pub fn set_durability(&mut self, durability: Durability) {
        self.0.set_durability(durability);
    }

    /// Makes the updates durable and visible, and gives their commit timestamp. A transaction without
    /// updates always commits, and has none.
    ///
    /// # Errors
    ///
    /// After [`Error::OutcomeUnknown`] it may have committed. After any other error, such as
    /// [`Error::Conflict`], it has not.
    pub fn commit(self) -> Result<Option<Timestamp>> {
        self.0.commit()
    }

    /// Discards the updates.
    pub fn abort(self) {
        self.0.abort();
    }
}

pub(crate) fn wrong_type(key: &[u8], expected: &'static str) -> Error {
    Error::WrongType { key: key.to_vec(), expected }
}
