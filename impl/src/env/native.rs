//! The operating system's file system.

use std::{
    any::Any,
    ffi::{OsStr, OsString},
    fs, io,
    ops::Range,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::{ffi::OsStrExt, fs::FileExt},
    },
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use rustix::{
    fs::{AtFlags, CWD, Dir, Mode, OFlags},
    process::{Resource, getrlimit},
};

use super::{File, Fs, fork::Lock, mapped::Tail};

/// The operating system's file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct NativeFs;

/// The same, but what lies under `path` is reached through the directory that was there.
#[derive(Debug)]
struct Pinned {
    path: PathBuf,
    dir: fs::File,
}

/// Where paths start from.
trait Root: std::fmt::Debug + Send + Sync {
    /// Whether a file that has lost its name is an error, because it was a database's.
    const OWNS_FILES: bool;

    fn resolve<'a>(&'a self, path: &'a Path) -> (BorrowedFd<'a>, &'a Path);

    fn open_with(&self, path: &Path, flags: OFlags) -> io::Result<fs::File> {
        let (dir, path) = self.resolve(path);
        let open = || rustix::fs::openat(dir, path, flags | OFlags::CLOEXEC, Mode::from(0o666));
        Ok(rustix::io::retry_on_intr(open)?.into())
    }

    fn open_dir(&self, dir: &Path) -> io::Result<fs::File> {
        self.open_with(dir, OFlags::RDONLY | OFlags::DIRECTORY)
    }

    fn open_file(&self, path: &Path, flags: OFlags) -> io::Result<Box<dyn File>> {
        let file = self.open_with(path, flags)?;
        Ok(Box::new(NativeFile { file, needs_name: Self::OWNS_FILES, tail: Mutex::default() }))
    }
}

impl Root for NativeFs {
    const OWNS_FILES: bool = false;

    fn resolve<'a>(&'a self, path: &'a Path) -> (BorrowedFd<'a>, &'a Path) {
        (CWD, path)
    }
}

impl Root for Pinned {
    const OWNS_FILES: bool = true;

    fn resolve<'a>(&'a self, path: &'a Path) -> (BorrowedFd<'a>, &'a Path) {
        match path.strip_prefix(&self.path) {
            Ok(rest) if rest.as_os_str().is_empty() => (self.dir.as_fd(), Path::new(".")),
            Ok(rest) => (self.dir.as_fd(), rest),
            Err(_) => (CWD, path),
        }
    }
}

// `Root` is private, so a blanket impl would show in the documentation as one that nobody can use.
macro_rules! native_fs {
    ($($root:ty),*) => {$(impl Fs for $root {
        fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
            let create = || self.open_file(path, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL);
            match create() {
                // To truncate it would harm whatever else the name is a link to.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    self.remove(path).and_then(|()| create())
                }
                created => created,
            }
        }

        fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
            self.open_file(path, OFlags::RDONLY)
        }

        fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>> {
            self.open_file(path, OFlags::RDWR)
        }

        fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
            let ((from_dir, from), (to_dir, to)) = (self.resolve(from), self.resolve(to));
            Ok(rustix::fs::renameat(from_dir, from, to_dir, to)?)
        }

        fn remove(&self, path: &Path) -> io::Result<()> {
            let (dir, path) = self.resolve(path);
            Ok(rustix::fs::unlinkat(dir, path, AtFlags::empty())?)
        }

        fn create_dir(&self, dir: &Path) -> io::Result<()> {
            let (parent, path) = self.resolve(dir);
            Ok(rustix::fs::mkdirat(parent, path, Mode::from(0o777))?)
        }

        fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
            names_in(self.open_dir(dir)?)
        }

        fn sync_dir(&self, dir: &Path) -> io::Result<()> {
            self.open_dir(dir)?.sync_all()
        }

        fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
            lock(self, dir, fs::File::try_lock)
        }

        fn lock_shared(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
            lock(self, dir, fs::File::try_lock_shared)
        }

        fn pin(&self, dir: &Path) -> io::Result<Option<Arc<dyn Fs>>> {
            Ok(Some(Arc::new(Pinned { path: dir.into(), dir: self.open_dir(dir)? })))
        }

        fn free_bytes(&self, dir: &Path) -> Option<u64> {
            let (root, rest) = self.resolve(dir);
            let is_root = rest == Path::new(".") && Self::OWNS_FILES;
            let space = if is_root { rustix::fs::fstatvfs(root) } else { rustix::fs::statvfs(dir) };
            free_bytes(&space.ok()?)
        }
    })*};
}
native_fs!(NativeFs, Pinned);

fn names_in(dir: fs::File) -> io::Result<Vec<OsString>> {
    let name = |entry: rustix::fs::DirEntry| OsStr::from_bytes(entry.file_name().to_bytes()).into();
    let mut names = Dir::new(dir)?.map(|entry| entry.map(name)).collect::<Result<Vec<_>, _>>()?;
    names.retain(|name: &OsString| name != "." && name != "..");
    Ok(names)
}

/// Locking the directory itself leaves no lock file in a folder that turns out not to be ours.
fn lock(
    root: &impl Root,
    dir: &Path,
    flock: fn(&fs::File) -> Result<(), fs::TryLockError>,
) -> io::Result<Box<dyn Any + Send + Sync>> {
    let open = || root.open_dir(dir).and_then(|dir| Ok(flock(&dir).map(|()| dir)?));
    Ok(Box::new(Lock::take(open)?))
}

/// Some file systems give zeros for "no limit". The superuser may use the reserved blocks.
fn free_bytes(space: &rustix::fs::StatVfs) -> Option<u64> {
    let is_superuser = rustix::process::geteuid().is_root();
    let blocks = if is_superuser { space.f_bfree } else { space.f_bavail };
    (space.f_blocks > 0).then(|| blocks.saturating_mul(space.f_frsize))
}

/// How many descriptors this process may have open.
pub(crate) fn descriptor_limit() -> usize {
    getrlimit(Resource::Nofile)
        .current
        .and_then(|limit| limit.try_into().ok())
        .unwrap_or(usize::MAX)
}

struct NativeFile {
    file: fs::File,
    needs_name: bool,
    tail: Mutex<Tail>,
}

impl NativeFile {
    #[inline]
    fn tail(&self) -> MutexGuard<'_, Tail> {
        self.tail.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn has_name(&self) -> bool {
        // Once someone has asked for a file's times, Linux records them anew at the next write.
        #[cfg(target_os = "linux")]
        if let Ok(file) =
            rustix::fs::statx(&self.file, "", AtFlags::EMPTY_PATH, rustix::fs::StatxFlags::NLINK)
        {
            return file.stx_nlink > 0;
        }
        rustix::fs::fstat(&self.file).ok().is_none_or(|file| file.st_nlink > 0)
    }
}

impl File for NativeFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let is_taken = self.tail().write(bytes, offset);
        if is_taken { Ok(()) } else { self.file.write_all_at(bytes, offset) }
    }

    fn expect_writes(&self, range: Range<u64>) {
        self.tail().grow(&self.file, range);
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn sync(&self) -> io::Result<()> {
        self.tail().unmap();
        self.file.sync_data()?;
        if self.needs_name && !self.has_name() {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the file has been removed"));
        }
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.tail().unmap();
        self.file.set_len(size)
    }
}
