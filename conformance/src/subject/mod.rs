//! A store under test: as Rust code, as another process, or one of CobbleDB's own.

mod aim;
pub(crate) mod built_in;
mod child;
mod client;
mod driver;
mod engine;
mod local;
mod plain;
mod process;
mod program;
mod serve;
mod session;
mod shared;
#[cfg(target_os = "linux")]
mod tripwire;

use cobbledb_spec::{Key, KeyRange, Value};

pub(crate) use self::child::Child;
pub(crate) use self::client::{Client, Lapse, Track};
pub(crate) use self::driver::{Driver, Launcher, Patience, Trouble};
pub use self::engine::{Engine, EngineCursor, EngineTxn};
pub(crate) use self::local::{Local, Opening, Place, catch};
pub(crate) use self::plain::Plain;
pub(crate) use self::program::Program;
pub use self::serve::{serve, serve_engine};
pub(crate) use self::session::Session;
pub use self::shared::serve_shared;
use crate::protocol::{Begin, SubjectError, SubjectResult};

/// An open store under test, whose transactions do not borrow it. It is the plainer form of
/// [`Engine`], without prefix scans, range deletes, cursors and spaces.
///
/// It goes to the harness with a [`Hello`](crate::Hello) and a function that opens one, given a
/// directory and the case's seed. A method with a default is called only if the `Hello` has its
/// feature. No method may wait for another transaction: all run on one thread.
pub trait Subject: Sized {
    /// A running transaction. Any that are left are dropped before the store is closed.
    type Txn;

    /// Starts a transaction. Unless `begin` names an old snapshot, it sees every commit so far.
    fn begin(&mut self, begin: Begin) -> SubjectResult<Self::Txn>;

    /// Reads `key`, with the transaction's own updates.
    fn get(&mut self, txn: &mut Self::Txn, key: &[u8]) -> SubjectResult<Option<Value>>;

    /// Assigns `value`, which is a counter only if the subject has `Feature::Incr`.
    fn put(&mut self, txn: &mut Self::Txn, key: &[u8], value: &Value) -> SubjectResult;

    /// Commits, or refuses with [`SubjectError::Conflict`].
    fn commit(&mut self, txn: Self::Txn) -> SubjectResult;

    /// Aborts. The default drops the transaction, as does a conflict in any other method.
    fn abort(&mut self, _txn: Self::Txn) -> SubjectResult {
        Ok(())
    }

    /// Deletes `key`, which may be absent.
    fn delete(&mut self, _txn: &mut Self::Txn, _key: &[u8]) -> SubjectResult {
        Err(unimplemented("delete"))
    }

    /// Adds to the counter at `key`. An absent key counts from zero.
    fn incr(&mut self, _txn: &mut Self::Txn, _key: &[u8], _by: i64) -> SubjectResult {
        Err(unimplemented("incr"))
    }

    /// Reads `range`, with the transaction's own updates. Its bounds may be the wrong way round.
    fn scan(
        &mut self,
        _txn: &mut Self::Txn,
        _range: &KeyRange,
        _reverse: bool,
    ) -> SubjectResult<Vec<(Key, Value)>> {
        Err(unimplemented("scan"))
    }

    /// Writes out what is in memory, as far as the engine allows.
    fn flush(&mut self) -> SubjectResult {
        Err(unimplemented("flush"))
    }

    /// Compacts, as far as the engine allows.
    fn compact(&mut self) -> SubjectResult {
        Err(unimplemented("compact"))
    }

    /// Makes every commit so far safe from a power loss.
    fn sync(&mut self) -> SubjectResult {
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

fn unimplemented(method: &str) -> SubjectError {
    SubjectError::failed(format_args!("the subject does not implement `{method}`"))
}
