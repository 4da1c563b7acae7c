//! The paper's stores: small, equivalent, and composable.
//!
//! | store | keeps its history as |
//! |---|---|
//! | [`Map`] | versions by key, in memory |
//! | [`Journal`] | events in order of arrival, in memory |
//! | [`PersistentMap`] | a map, written whole once sealed |
//! | [`PersistentJournal`] | events in a file |
//! | [`WalMemtable`] | a persistent journal to write and a map to read |
//! | [`Checkpoint`] | folded versions in a sorted, immutable file |
//! | [`Composed`] | other stores, each over a window of time |
//!
//! A [`Manager`](crate::txn::Manager) runs transactions on any of them. They can also be driven
//! directly:
//!
//! ```
//! use cobbledb::store::{Commit, Effect, Map, Snapshots, Store, TxnId};
//! use cobbledb::{Timestamp, Value};
//!
//! let map = Map::new();
//! for (st, ct, effect) in [(1, 1, Effect::assign(100)), (2, 2, Effect::Incr(1)), (2, 3, Effect::Incr(3))] {
//!     let commit = Commit::new(TxnId(ct), Timestamp(st), Timestamp(ct), [("x", effect)]);
//!     map.commit(&[commit], &Snapshots::all(Timestamp(ct)))?;
//! }
//! assert_eq!(map.read(b"x", Timestamp(4))?, Some(Value::Counter(104)));
//! # Ok::<(), cobbledb::Error>(())
//! ```

pub(crate) mod checkpoint;
mod commit;
pub(crate) mod composed;
pub(crate) mod cursor;
pub(crate) mod effect;
#[cfg(test)]
mod exhaustive;
pub(crate) mod fold;
mod journal;
mod map;
pub(crate) mod persistent_journal;
mod persistent_map;
pub(crate) mod shared_bytes;
mod snapshots;
pub(crate) mod value;
mod wal_memtable;
pub(crate) mod walk;

use std::{
    ops::Deref,
    sync::{Arc, Weak},
};

pub use checkpoint::Checkpoint;
pub use cobbledb_spec::{Effect, KeyRange, Version, Window};
use cobbledb_spec::{Timestamp, Value};
pub use commit::{Commit, TxnId};
pub(crate) use commit::{Key, Updates};
pub use composed::Composed;
pub use cursor::{Cursor, Direction};
pub use journal::Journal;
pub use map::Map;
pub use persistent_journal::{Durability, PersistentJournal};
pub use persistent_map::PersistentMap;
pub(crate) use shared_bytes::SharedBytes;
#[doc(hidden)]
pub use snapshots::Keeper;
pub use snapshots::Snapshots;
pub(crate) use value::Found;
pub(crate) use value::ValueRef;
pub use wal_memtable::WalMemtable;
pub use walk::Walk;

use crate::{Result, env::Location};

/// A backing store: it keeps committed versions and finds them again.
///
/// Each transaction calls [`begin`](Self::begin), then [`update`](Self::update) any number of times,
/// then one of [`commit`](Self::commit) and [`abort`](Self::abort). Calls of different transactions
/// come from any threads at once, except that only one `commit` runs at a time.
pub trait Store: Send + Sync {
    /// The paper's `doBegin`. A store that only looks at commits can ignore it.
    fn begin(&self, _txn: TxnId, _st: Timestamp) -> Result<()> {
        Ok(())
    }

    /// The paper's `doUpdate`. The effect stays invisible until the transaction commits.
    fn update(&self, _txn: TxnId, _key: &[u8], _effect: &Effect) -> Result<()> {
        Ok(())
    }

    /// The paper's `doCommit`, for a group of transactions: makes them durable, if the store is
    /// persistent, and then readable.
    ///
    /// Commits may arrive out of timestamp order, but never below `kept.newest()`. The store may
    /// forget whatever no snapshot in `kept` can tell.
    ///
    /// With [`Stopped`](crate::Error::Stopped), [`ReadOnly`](crate::Error::ReadOnly) or
    /// [`Closed`](crate::Error::Closed) the store says that it has written nothing, and later commits
    /// may come. After any other error, none does.
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()>;

    /// The paper's `doAbort`. It also ends a transaction that has no updates.
    fn abort(&self, _txn: TxnId) -> Result<()> {
        Ok(())
    }

    /// Feeds the versions of `key` to `walk`, newest first, until it wants no more.
    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()>;

    /// A cursor over the keys of `range`. It meets at least each key that has a version in `window`.
    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>>;

    /// A timestamp above every commit in the store, from which a new manager carries on. The default
    /// suits a store that is empty whenever a manager starts.
    fn high(&self) -> Timestamp {
        Timestamp::MIN
    }

    /// A manager calls this once. A store that tidies up by itself can then learn of the snapshots
    /// that end while nothing is committed.
    #[doc(hidden)]
    fn attach(&self, _keeper: Weak<dyn Keeper>) {}

    /// Moves what is in memory to its lasting form, if the store has one. No kept read changes.
    fn flush(&self, _kept: &Snapshots) -> Result<()> {
        Ok(())
    }

    /// Gives back the space that no snapshot in `kept` needs. No kept read changes.
    fn compact(&self, _kept: &Snapshots) -> Result<()> {
        Ok(())
    }

    /// Persists whatever is not yet durable. No commit follows.
    fn close(&self) -> Result<()> {
        Ok(())
    }

    /// The value of `key` in the snapshot `st`.
    fn read(&self, key: &[u8], st: Timestamp) -> Result<Option<Value>> {
        let mut walk = Walk::at(st);
        self.lookup(key, &mut walk)?;
        Ok(walk.into_value())
    }

    /// Writes the history below `kept.newest()` to a new file, folded so that it answers every
    /// snapshot in `kept`. With no concurrency and no old snapshot, one version per key is left.
    ///
    /// `kept` must hold the snapshot of every transaction that commits to another store later.
    fn checkpoint(&self, location: &Location, kept: &Snapshots) -> Result<Checkpoint> {
        location.check_vacant()?;
        Checkpoint::of(self, location, kept)
    }
}

macro_rules! forward_store {
    ($($pointer:ident)*) => {$(
        impl<S: Store + ?Sized> Store for $pointer<S> {
            forward_store! { @methods
                begin(txn: TxnId, st: Timestamp) -> Result<()>;
                update(txn: TxnId, key: &[u8], effect: &Effect) -> Result<()>;
                commit(group: &[Commit], kept: &Snapshots) -> Result<()>;
                abort(txn: TxnId) -> Result<()>;
                lookup(key: &[u8], walk: &mut Walk) -> Result<()>;
                scan(range: &KeyRange, direction: Direction, window: Window)
                    -> Result<Box<dyn Cursor + '_>>;
                high() -> Timestamp;
                attach(keeper: Weak<dyn Keeper>) -> ();
                flush(kept: &Snapshots) -> Result<()>;
                compact(kept: &Snapshots) -> Result<()>;
                close() -> Result<()>;
                read(key: &[u8], st: Timestamp) -> Result<Option<Value>>;
                checkpoint(location: &Location, kept: &Snapshots) -> Result<Checkpoint>;
            }
        }
    )*};
    (@methods $($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $method(&self, $($argument: $type),*) -> $result {
            self.deref().$method($($argument),*)
        }
    )*};
}
forward_store!(Arc Box);
