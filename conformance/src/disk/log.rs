//! The calls that a process made, what each did to the files, and their replay.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::image::NodeId;
use super::{Disk, Op};

/// One line of a log. A call comes before its changes, of which a read has none.
pub(crate) enum Entry {
    Call(Point),
    Change(Change),
}

/// A call, as a place where a fault can strike.
#[derive(Clone)]
pub(crate) struct Point {
    pub(crate) number: u64,
    pub(crate) op: Op,
    pub(super) path: PathBuf,
}

/// What happened to the files. An open file goes by its node, since its name may change or go.
pub(crate) enum Change {
    /// Makes a file, or empties the one that is there.
    Create(PathBuf),
    CreateDir(PathBuf),
    Rename(PathBuf, PathBuf),
    Remove(PathBuf),
    SyncDir(NodeId),
    Write {
        file: NodeId,
        offset: usize,
        bytes: Arc<[u8]>,
    },
    Truncate(NodeId, usize),
    Sync(NodeId),
    /// `luck` chooses what is lost.
    FailedSync {
        file: NodeId,
        luck: u64,
    },
    PowerLoss {
        luck: u64,
    },
}

/// A disk that follows a log, so that a crash can be tried at each call without running the case again.
pub(crate) struct Replay(pub(super) Disk);

impl Replay {
    /// Goes on through `log`, and shows `visit` each call with the disk as it was just before.
    pub(crate) fn each_call<E>(
        &self,
        log: Vec<Entry>,
        mut visit: impl FnMut(Point, &Disk) -> Result<(), E>,
    ) -> Result<(), E> {
        for entry in log {
            match entry {
                Entry::Call(point) => visit(point, &self.0)?,
                Entry::Change(change) => self.0.state().change(change).expect("it happened once"),
            }
        }
        Ok(())
    }
}

impl Entry {
    pub(crate) fn into_call(self) -> Option<Point> {
        if let Self::Call(point) = self { Some(point) } else { None }
    }
}

impl Point {
    /// Whether it can change what a crash leaves. A crash at any other call leaves what a crash at
    /// the next such call can, and no more has been promised by then.
    pub(crate) fn changes_the_disk(&self) -> bool {
        !matches!(self.op, Op::Open | Op::List | Op::Lock | Op::Read | Op::Size)
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "I/O call {} ({:?} {})", self.number + 1, self.op, self.path.display())
    }
}
