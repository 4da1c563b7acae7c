//! The calls that a process made, what each did to the files, and their replay.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::image::NodeId;
use super::pages::Pages;
use super::{Disk, Op, shown};

/// One line of a log. A call comes before its changes, of which a read has none.
pub(crate) enum Entry {
    Call(Point),
    Change(Change),
    /// Another program's last call has met with this.
    Fault(&'static str),
}

/// A call, as a place where a fault can strike.
#[derive(Clone, Debug)]
pub(crate) struct Point {
    pub(crate) number: u64,
    pub(crate) op: Op,
    pub(super) path: PathBuf,
    /// The system call, if another program made it.
    pub(crate) name: Option<&'static str>,
    /// Whether it is a place that only a crash can strike, such as the middle of a write.
    pub(crate) is_midway: bool,
}

/// What happened to the files. An open file goes by its node, since its name may change or go.
pub(crate) enum Change {
    /// Makes a file, or empties the one that is there.
    Create(PathBuf),
    CreateDir(PathBuf),
    /// Makes a file whose bytes are durable from the start.
    Bring {
        path: PathBuf,
        bytes: Pages,
        is_symlink: bool,
    },
    Link(PathBuf, PathBuf),
    Rename(PathBuf, PathBuf),
    Exchange(PathBuf, PathBuf),
    Remove(PathBuf),
    SyncDir(NodeId),
    Write {
        file: NodeId,
        offset: usize,
        bytes: Arc<[u8]>,
    },
    Truncate(NodeId, usize),
    Sync(NodeId),
    /// Of the pages that hold these bytes.
    SyncRange(NodeId, Range<usize>),
    /// Of a file on the same file system that is none of the image's.
    SyncElsewhere,
    SyncAll,
    /// `luck` chooses what is lost.
    FailedSync {
        file: NodeId,
        luck: u64,
    },
    /// The store is opened again. Only `posix` still holds a failed sync against it then.
    Restart,
    PowerLoss {
        luck: u64,
    },
}

/// A disk that follows a log, so that a crash can be tried at each call without running the case again.
pub(crate) struct Replay(pub(super) Disk);

impl Replay {
    /// The disk as it is so far.
    pub(crate) fn disk(&self) -> &Disk {
        &self.0
    }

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
                Entry::Fault(_) => self.0.state().counts.faults += 1,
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
    /// Its file, as a report names it.
    pub(crate) fn file(&self) -> String {
        shown(&self.path)
    }

    /// Whether it can change what a crash leaves. A crash at any other call leaves what a crash at
    /// the next such call can, and no more has been promised by then.
    pub(crate) fn changes_the_disk(&self) -> bool {
        !matches!(self.op, Op::Open | Op::List | Op::Lock | Op::Read | Op::Size)
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = self.number + 1;
        match self.name {
            Some(name) => write!(f, "file call {number} ({name} {})", self.file()),
            None => write!(f, "I/O call {number} ({:?} {})", self.op, self.path.display()),
        }
    }
}
