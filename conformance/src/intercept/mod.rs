//! A child process whose file calls stop at the harness.
//!
//! ```text
//!   the child, its threads     the kernel          a thread of the harness
//!   and its own children
//!     write(3, ...) ─────────▶ seccomp filter ───▶ Call::Write ─▶ handler
//!                   ◀───────── makes it, or not ◀─ Answer ◀────────┘
//! ```
//!
//! The filter is in the kernel, so it sees static programs and raw system calls. It needs no privilege,
//! and binds only the child that [`spawn`] starts. The handler learns the rest from `/proc`, and never
//! borrows a descriptor, which container runtimes forbid.
//!
//! This module knows nothing of disks or faults. A handler may log a call, fail it or only delay it.

mod thread;

use std::ops::Range;

use rustix::io::Errno;

pub(crate) use self::system::{SizeLimit, exchange, spawn};
pub(crate) use self::thread::{Description, Thread};

std::cfg_select! {
    all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")) => {
        mod decode;
        mod linux;
        mod seccomp;
        use self::linux as system;
    }
    _ => {
        mod elsewhere;
        use self::elsewhere as system;
    }
}

/// Which calls are stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    Files,
    /// Only `fsync` and `fdatasync`.
    Syncs,
}

/// A call that is waiting for its answer.
pub(crate) struct Stopped {
    pub(crate) thread: Thread,
    /// The name of the system call.
    pub(crate) name: &'static str,
    pub(crate) call: Call,
}

/// What a system call asks for. Pointers are still addresses in the caller's memory.
pub(crate) enum Call {
    Open {
        path: Name,
        creates: bool,
        empties: bool,
        is_nameless: bool,
    },
    Read {
        fd: i32,
    },
    /// With no `offset` it writes at the descriptor's position, and moves that.
    Write {
        fd: i32,
        data: Data,
        offset: Option<usize>,
        appends: bool,
        syncs: bool,
    },
    Resize {
        file: Target,
        size: usize,
    },
    /// `how` is `None` if it would move bytes about.
    Allocate {
        fd: i32,
        range: Range<usize>,
        how: Option<Allocation>,
    },
    Sync {
        fd: i32,
    },
    /// Of the file system that holds `fd`, or of all.
    SyncAll {
        fd: Option<i32>,
    },
    /// A mapping through which stores reach the file.
    Map {
        fd: i32,
    },
    SyncMapping {
        addresses: Range<usize>,
    },
    Rename {
        from: Name,
        to: Name,
        replaces: bool,
        exchanges: bool,
    },
    Link {
        from: Name,
        to: Name,
        follows: bool,
    },
    Symlink {
        target: usize,
        path: Name,
    },
    Remove {
        path: Name,
        is_dir: bool,
    },
    CreateDir {
        path: Name,
        mode: u32,
    },
    /// Has the kernel copy bytes into `fd`. A program that is told `refusal` copies them itself.
    Copy {
        fd: i32,
        refusal: Errno,
    },
    /// Sets up a queue, through which I/O would need no further system call.
    Queue,
}

/// A path, relative to a directory's descriptor.
#[derive(Clone, Copy)]
pub(crate) struct Name {
    dir: i32,
    address: usize,
}

#[derive(Clone, Copy)]
pub(crate) enum Target {
    Open(i32),
    Named(Name),
}

/// The bytes of a write: an address and a count, of bytes or of `iovec`s.
#[derive(Clone, Copy)]
pub(crate) enum Data {
    Plain(usize, usize),
    Scattered(usize, usize),
}

#[derive(Clone, Copy)]
pub(crate) struct Allocation {
    pub(crate) grows: bool,
    pub(crate) zeroes: bool,
}

/// What becomes of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    /// The kernel makes it, some time later, and does not say how that went.
    Proceed,
    /// It is not made, and returns this.
    Return(usize),
    /// It is not made, and fails.
    Fail(Errno),
}
