//! A store under test: as Rust code, as another process, or one of CobbleDB's own.

pub(crate) mod built_in;
mod child;
mod driver;
mod local;
mod process;
mod serve;

use std::collections::BTreeMap;

use cobbledb_spec::{Key, KeyRange, Value};

pub(crate) use self::child::Child;
pub(crate) use self::driver::{Driver, Launcher, Patience, Trouble};
pub(crate) use self::local::{Local, Opening, Place, catch};
pub use self::serve::serve;
use crate::protocol::{Begin, Reply, Step, SubjectError, SubjectResult};

/// An open store under test.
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

/// An open [`Subject`] and its running transactions, which takes steps.
pub(crate) struct Session<S: Subject> {
    // Declared first, so that the transactions are dropped before their store.
    txns: BTreeMap<u64, S::Txn>,
    pub(crate) subject: S,
}

impl<S: Subject> Session<S> {
    pub(crate) fn new(subject: S) -> Self {
        Self { txns: BTreeMap::new(), subject }
    }

    /// Closes the session in `slot`, if there is one, and puts a new one there.
    pub(crate) fn reopen(
        slot: &mut Option<Self>,
        open: impl FnOnce() -> SubjectResult<S>,
    ) -> SubjectResult {
        slot.take().map_or(Ok(()), Self::close)?;
        *slot = Some(Self::new(open()?));
        Ok(())
    }

    pub(crate) fn close(self) -> SubjectResult {
        drop(self.txns);
        self.subject.close()
    }

    pub(crate) fn kill(self) {
        drop(self.txns);
        self.subject.kill();
    }

    pub(crate) fn step(&mut self, step: &Step) -> Reply {
        let reply = self.dispatch(step).unwrap_or_else(Reply::Error);
        if let (Reply::Error(SubjectError::Conflict), Some(txn)) = (&reply, step.txn()) {
            self.txns.remove(&txn);
        }
        reply
    }

    fn dispatch(&mut self, step: &Step) -> SubjectResult<Reply> {
        let Self { txns, subject } = self;
        let unknown = |txn| SubjectError::failed(format_args!("transaction {txn} is not running"));
        match step {
            Step::Begin(begin) if txns.contains_key(&begin.txn) => {
                return Err(SubjectError::failed("that transaction is already running"));
            }
            Step::Begin(begin) => drop(txns.insert(begin.txn, subject.begin(*begin)?)),
            Step::Get { txn, key } => {
                let txn = txns.get_mut(txn).ok_or_else(|| unknown(txn))?;
                return subject.get(txn, key).map(Reply::Value);
            }
            Step::Scan { txn, range, reverse } => {
                let txn = txns.get_mut(txn).ok_or_else(|| unknown(txn))?;
                return subject.scan(txn, range, *reverse).map(Reply::Entries);
            }
            Step::Put { txn, key, value } => {
                subject.put(txns.get_mut(txn).ok_or_else(|| unknown(txn))?, key, value)?;
            }
            Step::Delete { txn, key } => {
                subject.delete(txns.get_mut(txn).ok_or_else(|| unknown(txn))?, key)?;
            }
            Step::Incr { txn, key, by } => {
                subject.incr(txns.get_mut(txn).ok_or_else(|| unknown(txn))?, key, *by)?;
            }
            Step::Commit { txn, .. } => {
                subject.commit(txns.remove(txn).ok_or_else(|| unknown(txn))?)?;
            }
            Step::Abort { txn } => subject.abort(txns.remove(txn).ok_or_else(|| unknown(txn))?)?,
            Step::Flush => subject.flush()?,
            Step::Compact => subject.compact()?,
            Step::Sync => subject.sync()?,
            Step::Reopen | Step::Crash => {
                return Err(SubjectError::failed("only the harness reopens or kills a subject"));
            }
        }
        Ok(Reply::Done)
    }
}
