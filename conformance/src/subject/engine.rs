//! A store under test as Rust code, whose transactions may borrow it, and their cursors them.

use cobbledb_spec::{Key, KeyRange, Value};

use super::unimplemented;
use crate::protocol::{Begin, SubjectResult, Update, Way};

/// An open store under test.
///
/// It goes to the harness with a [`Hello`](crate::Hello) and a function that opens one, given a
/// directory and the case's seed. A method with a default is called only if the `Hello` has its
/// feature, and a `space` is 0 unless that has `Feature::Keyspaces`. No method may wait for another
/// transaction: all run on one thread.
pub trait Engine: Sized {
    /// Starts a transaction. Unless `begin` names an old snapshot, it sees every commit so far. Any
    /// that are left are dropped before the store is closed.
    fn begin(&self, _begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        Err(unimplemented("begin"))
    }

    /// What takes one step outside any transaction, and is then committed. The default is a
    /// transaction. An engine with calls of its own for this gives something that makes them.
    fn single(&self, begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        self.begin(begin)
    }

    /// Applies `updates` in order, all or none. The default makes a transaction of them.
    fn batch(&self, begin: Begin, updates: &[Update]) -> SubjectResult {
        let mut txn = self.begin(begin)?;
        for Update { space, key, value } in updates {
            match value {
                Some(value) => txn.put(*space, key, value)?,
                None => txn.delete(*space, key)?,
            }
        }
        txn.commit()
    }

    /// Creates an empty space, which does not exist. No transaction is running.
    fn create_space(&mut self, _space: u64) -> SubjectResult {
        Err(unimplemented("create_space"))
    }

    /// Drops a space other than 0, which exists. No transaction is running.
    fn drop_space(&mut self, _space: u64) -> SubjectResult {
        Err(unimplemented("drop_space"))
    }

    /// Writes out what is in memory, as far as the engine allows.
    fn flush(&self, _space: u64) -> SubjectResult {
        Err(unimplemented("flush"))
    }

    /// Compacts, as far as the engine allows.
    fn compact(&self, _space: u64) -> SubjectResult {
        Err(unimplemented("compact"))
    }

    /// Makes every commit so far safe from a power loss.
    fn sync(&self) -> SubjectResult {
        Err(unimplemented("sync"))
    }

    /// Closes the store. The default drops it.
    fn close(self) -> SubjectResult {
        Ok(())
    }

    /// Stops the store as a kill would. Only a subject in the harness's own process is asked, and
    /// only if it has `Feature::SurvivesKill`. The default drops it.
    fn kill(self) {}
}

/// A running transaction of an [`Engine`]. Its reads see its own updates.
///
/// Any method may refuse with [`SubjectError::Conflict`](crate::SubjectError::Conflict), after which
/// the transaction is dropped.
pub trait EngineTxn {
    /// Reads `key`.
    fn get(&self, space: u64, key: &[u8]) -> SubjectResult<Option<Value>>;

    /// Commits.
    fn commit(self: Box<Self>) -> SubjectResult;

    /// Aborts. The default drops it.
    fn abort(self: Box<Self>) -> SubjectResult {
        Ok(())
    }

    /// Assigns `value`, which is a counter only if the subject has `Feature::Incr`. A transaction that
    /// only reads needs none.
    fn put(&mut self, _space: u64, _key: &[u8], _value: &Value) -> SubjectResult {
        Err(unimplemented("put"))
    }

    /// Deletes `key`, which may be absent.
    fn delete(&mut self, _space: u64, _key: &[u8]) -> SubjectResult {
        Err(unimplemented("delete"))
    }

    /// Adds to the counter at `key`. An absent key counts from zero.
    fn incr(&mut self, _space: u64, _key: &[u8], _by: i64) -> SubjectResult {
        Err(unimplemented("incr"))
    }

    /// Deletes every key in `range`, whose bounds are as a scan's.
    fn delete_range(&mut self, _space: u64, _range: &KeyRange) -> SubjectResult {
        Err(unimplemented("delete_range"))
    }

    /// Reads `range`. If its bounds are equal or the wrong way round, it has no entries, or is
    /// [`SubjectError::Invalid`](crate::SubjectError::Invalid).
    fn scan(
        &self,
        _space: u64,
        _range: &KeyRange,
        _reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        Err(unimplemented("scan"))
    }

    /// Reads the keys that begin with `prefix`.
    fn prefix_scan(
        &self,
        _space: u64,
        _prefix: &[u8],
        _reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        Err(unimplemented("prefix_scan"))
    }

    /// Opens a cursor over `range`, which is not inverted. Closing it drops it.
    fn cursor(&self, _space: u64, _range: &KeyRange) -> SubjectResult<Box<dyn EngineCursor + '_>> {
        Err(unimplemented("cursor"))
    }
}

/// An open cursor of an [`EngineTxn`].
pub trait EngineCursor {
    /// Moves, and gives the entry that it comes to. All its moves are those of `Feature::Iterators`,
    /// or all those of `Feature::Cursors`.
    fn go(&mut self, way: &Way) -> SubjectResult<Option<(Key, Value)>>;
}
