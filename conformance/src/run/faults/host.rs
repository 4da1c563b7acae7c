//! What a campaign needs of a store: to be opened on a disk, stepped, closed and killed.

use cobbledb_spec::machine::{Crash, Terms};
use cobbledb_spec::{Key, Value};

use super::story::Outcome;
use crate::disk::Disk;
use crate::oracle::Judge;
use crate::protocol::{Cause, Reply, Step};

/// All that a store holds.
pub(super) type Contents = Vec<(Key, Value)>;

/// Runs one kind of store on disks: a built-in one in this process, or another program.
pub(super) trait Host {
    /// A store that is open.
    type Store;

    /// What the store promises.
    fn terms(&self) -> Terms;

    /// A disk on which the store has not been opened yet.
    fn blank_disk(&self) -> Disk;

    /// Opens the store, and reads everything. The `judge` knows which spaces it has.
    fn open(
        &mut self,
        disk: &Disk,
        judge: &Judge,
    ) -> Outcome<Result<(Self::Store, Contents), Setback>>;

    fn step(&mut self, store: &mut Self::Store, step: &Step) -> Outcome<Response>;

    fn close(&mut self, store: Self::Store) -> Outcome<Response>;

    /// Lets go of a store whose disk is to stay as it is now.
    fn kill(&mut self, store: Self::Store) -> Outcome;

    /// The crash that a case's own `crash` step is, after this many commits.
    fn crash_after(&self, _commits: u64) -> Crash {
        Crash::Kill
    }

    /// Whether the store is told to sync after this many commits, although the case has no such step.
    fn syncs_after(&self, _commits: u64) -> bool {
        false
    }

    /// Whether it may lose acknowledged commits that it has not been told to sync.
    fn is_buffered(&self) -> bool;

    /// Only one fault in this many is tried.
    fn stride(&self) -> u64 {
        1
    }
}

/// What came of a step or a close.
pub(super) enum Response {
    Reply(Reply),
    /// An error which says that the commit may have taken effect.
    Doubt(Reply),
    /// There was no reply, and the store is gone.
    Setback(Setback),
}

pub(super) enum Setback {
    /// This is a violation, unless a fault excuses it.
    Failed(Cause),
    /// It was slow while calls were set to fail, and has been killed for that.
    Stalled,
}
