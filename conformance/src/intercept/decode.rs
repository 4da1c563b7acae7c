//! The system calls that are stopped, and what their arguments mean.
//!
//! `sync_file_range` is not among them, since it makes nothing durable.

use libc::{AT_FDCWD, c_long, seccomp_data};
use rustix::io::Errno;

use super::{Allocation, Call, Data, Name, Scope, Stopped, Target, Thread};

/// Gives `None` for a call that cannot matter, or that the kernel will refuse.
type Decoder = fn(Arguments) -> Option<Call>;

#[derive(Clone, Copy)]
struct Arguments(Thread, [u64; 6]);

const CALLS: &[(c_long, &str, Decoder)] = &[
    (libc::SYS_read, "read", read),
    (libc::SYS_pread64, "pread", read),
    (libc::SYS_readv, "readv", read),
    (libc::SYS_preadv, "preadv", read),
    (libc::SYS_preadv2, "preadv2", read),
    (libc::SYS_write, "write", |a| write(a, Data::Plain, None, 0)),
    (libc::SYS_pwrite64, "pwrite", |a| write(a, Data::Plain, Some(a.size(3)?), 0)),
    (libc::SYS_writev, "writev", |a| write(a, Data::Scattered, None, 0)),
    (libc::SYS_pwritev, "pwritev", |a| write(a, Data::Scattered, Some(a.size(3)?), 0)),
    (libc::SYS_pwritev2, "pwritev2", |a| write(a, Data::Scattered, a.size(3), a.int(5))),
    (libc::SYS_openat, "open", |a| open(a.at(0), a.int(2))),
    (libc::SYS_openat2, "open", |a| {
        let flags = a.0.read(a.word(2), size_of::<i32>()).ok()?;
        open(a.at(0), i32::from_le_bytes(flags.try_into().ok()?))
    }),
    (libc::SYS_ftruncate, "ftruncate", |a| {
        Some(Call::Resize { file: Target::Open(a.int(0)), size: a.size(1)? })
    }),
    (libc::SYS_truncate, "truncate", |a| {
        Some(Call::Resize { file: Target::Named(a.path(0)), size: a.size(1)? })
    }),
    (libc::SYS_fallocate, "fallocate", allocate),
    (libc::SYS_fsync, "fsync", |a| Some(Call::Sync { fd: a.int(0) })),
    (libc::SYS_fdatasync, "fdatasync", |a| Some(Call::Sync { fd: a.int(0) })),
    (libc::SYS_syncfs, "syncfs", |a| Some(Call::SyncAll { fd: Some(a.int(0)) })),
    (libc::SYS_sync, "sync", |_| Some(Call::SyncAll { fd: None })),
    (libc::SYS_mmap, "mmap", |a| {
        (!a.has(3, libc::MAP_ANONYMOUS)).then(|| Call::Map { fd: a.int(4) })
    }),
    (libc::SYS_msync, "msync", |a| {
        let addresses = a.word(0)..a.word(0).checked_add(a.word(1))?;
        let is_valid = addresses.start.is_multiple_of(4096);
        (is_valid && a.has(2, libc::MS_SYNC)).then_some(Call::SyncMapping { addresses })
    }),
    (libc::SYS_renameat2, "rename", |a| rename(a.at(0), a.at(2), a.int(4) as u32)),
    (RENAMEAT, "rename", |a| rename(a.at(0), a.at(2), 0)),
    (libc::SYS_linkat, "link", |a| {
        Some(Call::Link { from: a.at(0), to: a.at(2), follows: a.has(4, libc::AT_SYMLINK_FOLLOW) })
    }),
    (libc::SYS_symlinkat, "symlink", |a| Some(Call::Symlink { target: a.word(0), path: a.at(1) })),
    (libc::SYS_unlinkat, "unlink", |a| {
        Some(Call::Remove { path: a.at(0), is_dir: a.has(2, libc::AT_REMOVEDIR) })
    }),
    (libc::SYS_mkdirat, "mkdir", |a| Some(Call::CreateDir { path: a.at(0), mode: a.int(2) as u32 })),
    (libc::SYS_copy_file_range, "copy_file_range", |a| copy(a.int(2), Errno::NOSYS)),
    (libc::SYS_splice, "splice", |a| copy(a.int(2), Errno::INVAL)),
    (SENDFILE, "sendfile", |a| copy(a.int(0), Errno::INVAL)),
    (libc::SYS_io_uring_setup, "io_uring_setup", |_| Some(Call::Queue)),
    (libc::SYS_io_setup, "io_setup", |_| Some(Call::Queue)),
];

// The libc crate does not name these two on every target.
const RENAMEAT: c_long = if cfg!(target_arch = "x86_64") { 264 } else { 38 };
const SENDFILE: c_long = if cfg!(target_arch = "x86_64") { 40 } else { 71 };

/// The forms that take no directory, which newer architectures lack.
#[cfg(target_arch = "x86_64")]
const OLD_CALLS: &[(c_long, &str, Decoder)] = &[
    (libc::SYS_open, "open", |a| open(a.path(0), a.int(1))),
    (libc::SYS_creat, "creat", |a| open(a.path(0), libc::O_CREAT | libc::O_TRUNC)),
    (libc::SYS_rename, "rename", |a| rename(a.path(0), a.path(1), 0)),
    (libc::SYS_link, "link", |a| Some(Call::Link { from: a.path(0), to: a.path(1), follows: false })),
    (libc::SYS_symlink, "symlink", |a| Some(Call::Symlink { target: a.word(0), path: a.path(1) })),
    (libc::SYS_unlink, "unlink", |a| Some(Call::Remove { path: a.path(0), is_dir: false })),
    (libc::SYS_rmdir, "rmdir", |a| Some(Call::Remove { path: a.path(0), is_dir: true })),
    (libc::SYS_mkdir, "mkdir", |a| Some(Call::CreateDir { path: a.path(0), mode: a.int(1) as u32 })),
];
#[cfg(not(target_arch = "x86_64"))]
const OLD_CALLS: &[(c_long, &str, Decoder)] = &[];

pub(super) fn numbers(scope: Scope) -> Vec<c_long> {
    match scope {
        Scope::Files => CALLS.iter().chain(OLD_CALLS).map(|call| call.0).collect(),
        Scope::Syncs => vec![libc::SYS_fsync, libc::SYS_fdatasync],
    }
}

pub(super) fn stopped(thread: Thread, data: &seccomp_data) -> Option<Stopped> {
    let &(_, name, decode) = CALLS.iter().chain(OLD_CALLS).find(|it| it.0 == c_long::from(data.nr))?;
    Some(Stopped { thread, name, call: decode(Arguments(thread, data.args))? })
}

impl Arguments {
    fn word(self, index: usize) -> usize {
        self.1[index] as usize
    }

    fn int(self, index: usize) -> i32 {
        self.1[index] as i32
    }

    fn has(self, index: usize, flag: i32) -> bool {
        self.int(index) & flag == flag
    }

    /// An `off_t`, unless it is negative.
    fn size(self, index: usize) -> Option<usize> {
        usize::try_from(self.1[index] as i64).ok()
    }

    fn path(self, index: usize) -> Name {
        Name { dir: AT_FDCWD, address: self.word(index) }
    }

    /// A directory, and the path in the next argument.
    fn at(self, index: usize) -> Name {
        Name { dir: self.int(index), address: self.word(index + 1) }
    }
}

fn read(arguments: Arguments) -> Option<Call> {
    Some(Call::Read { fd: arguments.int(0) })
}

fn write(
    arguments: Arguments,
    form: fn(usize, usize) -> Data,
    offset: Option<usize>,
    flags: i32,
) -> Option<Call> {
    let (fd, data) = (arguments.int(0), form(arguments.word(1), arguments.word(2)));
    let (appends, syncs) = (flags & libc::RWF_APPEND, flags & (libc::RWF_DSYNC | libc::RWF_SYNC));
    Some(Call::Write { fd, data, offset, appends: appends != 0, syncs: syncs != 0 })
}

fn open(path: Name, flags: i32) -> Option<Call> {
    let has = |flag| flags & flag == flag;
    let (creates, is_nameless) = (has(libc::O_CREAT), has(libc::O_TMPFILE));
    let empties = has(libc::O_TRUNC) && !has(libc::O_CREAT | libc::O_EXCL);
    (!has(libc::O_PATH)).then_some(Call::Open { path, creates, empties, is_nameless })
}

fn allocate(arguments: Arguments) -> Option<Call> {
    let (start, length) = (arguments.size(2)?, arguments.size(3).filter(|&length| length > 0)?);
    let grows = !arguments.has(1, libc::FALLOC_FL_KEEP_SIZE);
    let how = match arguments.int(1) & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Some(Allocation { grows, zeroes: false }),
        libc::FALLOC_FL_PUNCH_HOLE if grows => return None,
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
            Some(Allocation { grows, zeroes: true })
        }
        _ => None,
    };
    Some(Call::Allocate { fd: arguments.int(0), range: start..start + length, how })
}

fn rename(from: Name, to: Name, flags: u32) -> Option<Call> {
    let (replaces, exchanges) =
        (flags & libc::RENAME_NOREPLACE == 0, flags & libc::RENAME_EXCHANGE != 0);
    Some(Call::Rename { from, to, replaces, exchanges })
}

fn copy(fd: i32, refusal: Errno) -> Option<Call> {
    Some(Call::Copy { fd, refusal })
}
