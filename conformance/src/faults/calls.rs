//! A record of the I/O calls that a store makes.

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};

use crate::sim::{Disk, Op};

/// An I/O call.
pub(super) struct Point {
    pub(super) number: u64,
    pub(super) op: Op,
    path: PathBuf,
    /// Whether the call before it made something durable.
    pub(super) follows_sync: bool,
}

impl Point {
    /// Whether it can change what a crash leaves. A crash at any other call leaves what a crash at
    /// the next such call can, and no more has been promised by then.
    pub(super) fn changes_the_disk(&self) -> bool {
        !matches!(self.op, Op::Open | Op::List | Op::Lock | Op::Read | Op::Size)
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "I/O call {} ({:?} {})", self.number + 1, self.op, self.path.display())
    }
}

/// Gives each later call on `disk`, with what `note` makes of the disk just before it.
pub(super) fn record<T: Send + 'static>(disk: &Disk, note: fn(&Disk) -> T) -> Receiver<(Point, T)> {
    let (sender, points) = mpsc::channel();
    let has_synced = AtomicBool::new(false);
    disk.before_each_call(move |disk, call| {
        let follows_sync = has_synced.swap(matches!(call.op, Op::Sync | Op::SyncDir), Relaxed);
        let point =
            Point { number: call.number, op: call.op, path: call.path.into(), follows_sync };
        // Nobody listens once the trial is over.
        let _ = sender.send((point, note(disk)));
    });
    points
}

/// A copy of the disk, on which a crash at that call can be tried without running the case again.
pub(super) fn image(disk: &Disk) -> Disk {
    disk.fork(0)
}
