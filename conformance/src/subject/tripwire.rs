//! Stopping a process at the very moment that it changes a file.
//!
//! A commit that is not atomic can be torn only between two of its writes, which are microseconds
//! apart, so a kill that is timed seldom lands there. The kernel can signal the owner of an inotify
//! descriptor at each event. If that owner is the subject, and the signal is `SIGSTOP`, the subject
//! stops as the call that made the change returns.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::{Pid, Signal, kill_process_group};

/// The `libc` crate lacks it for most targets. It is the same on all that Rust supports.
const F_SETSIG: libc::c_int = 10;
const MAX_DIRECTORIES: usize = 64;

/// One serves a subject for good, since closing it takes milliseconds.
pub(super) struct Tripwire {
    events: OwnedFd,
    watches: Vec<i32>,
}

impl Tripwire {
    pub(super) fn new() -> io::Result<Self> {
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Self { events, watches: Vec::new() })
    }

    /// From now on, each change under `dir` stops the processes of `group`.
    pub(super) fn arm(&mut self, dir: &Path, group: Pid) -> io::Result<()> {
        let changes = WatchFlags::MODIFY | WatchFlags::CREATE | WatchFlags::DELETE;
        let mut dirs: Vec<PathBuf> = vec![dir.into()];
        while let Some(dir) = dirs.pop().filter(|_| self.watches.len() < MAX_DIRECTORIES) {
            let watch = inotify::add_watch(&self.events, &dir, changes | WatchFlags::MOVED_TO)?;
            self.watches.push(watch);
            let entries = fs::read_dir(&dir)?.flatten();
            let inner = entries.filter(|entry| entry.file_type().is_ok_and(|it| it.is_dir()));
            dirs.extend(inner.map(|entry| entry.path()));
        }
        self.has_tripped();
        // Setting the flag makes this process the owner of some kinds of file, so it comes first, while
        // the signal is one that is ignored.
        self.control(F_SETSIG, libc::SIGURG)?;
        fcntl_setfl(&self.events, OFlags::NONBLOCK | OFlags::ASYNC)?;
        self.control(libc::F_SETOWN, -group.as_raw_pid())?;
        self.control(F_SETSIG, libc::SIGSTOP)
    }

    /// Whether there has been a change since it was last asked.
    pub(super) fn has_tripped(&self) -> bool {
        let mut events = [0; 4096];
        let reads = std::iter::from_fn(|| rustix::io::read(&self.events, &mut events).ok());
        reads.take(64).count() > 0
    }

    /// Lets `group` go on to its next change.
    pub(super) fn release(&self, group: Pid) {
        // It fails only if there is nobody left to wake.
        let _ = kill_process_group(group, Signal::CONT);
    }

    pub(super) fn disarm(&mut self) {
        // A watch goes by itself with its directory, and then there is nothing to undo.
        let _ = fcntl_setfl(&self.events, OFlags::NONBLOCK);
        self.watches.drain(..).for_each(|watch| _ = inotify::remove_watch(&self.events, watch));
    }

    #[expect(unsafe_code, reason = "no safe interface says who is signalled, or with what")]
    fn control(&self, command: libc::c_int, argument: libc::c_int) -> io::Result<()> {
        // SAFETY: the descriptor is open, and both commands take an integer and touch no memory.
        let status = unsafe { libc::fcntl(self.events.as_raw_fd(), command, argument) };
        if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}
