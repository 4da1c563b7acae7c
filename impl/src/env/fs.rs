//! The file system, as the engine sees it.

use std::{
    any::Any,
    ffi::OsString,
    fmt::Debug,
    hash::{BuildHasher, RandomState},
    io,
    ops::Range,
    path::Path,
    sync::Arc,
};

/// A file system. After a power loss, the engine relies only on what has been synced.
pub trait Fs: Debug + Send + Sync {
    /// Creates an empty file for reading and writing, in place of any that has this name.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;

    /// Opens a file for reading.
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;

    /// Renames a file within its directory, atomically replacing `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Removes a file's name. Handles that are open on it keep working.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Creates a directory whose parent exists.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;

    /// The names in a directory, in any order.
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;

    /// Makes every creation, rename and removal so far in this directory durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;

    /// Locks a directory until the result is dropped or the process ends. Fails with
    /// [`io::ErrorKind::WouldBlock`] if it is already locked.
    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>>;

    /// As [`lock`](Self::lock), but several readers may hold it at once. By default they may not.
    fn lock_shared(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        self.lock(dir)
    }

    /// A file system on which the paths under `dir` keep leading to that very directory, wherever it
    /// is moved. Without one, a database refuses to change a directory that has been replaced.
    fn pin(&self, _dir: &Path) -> io::Result<Option<Arc<dyn Fs>>> {
        Ok(None)
    }

    /// Opens a file for reading and writing, as it is. A recovery that has no room to checkpoint a log
    /// writes the log's end again through this. Without it, that end is only synced.
    fn open_writable(&self, _path: &Path) -> io::Result<Box<dyn File>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// How many more bytes the files in `dir` may take, if that is known. With it, a database stops
    /// short of a full disk, and keeps the room that it needs to delete.
    fn free_bytes(&self, _dir: &Path) -> Option<u64> {
        None
    }

    /// A number that nobody can foresee, for a new log. A simulation gives one that repeats.
    #[doc(hidden)]
    fn random(&self) -> u64 {
        RandomState::new().hash_one(())
    }
}

/// An open file.
pub trait File: Send + Sync {
    /// Fills `buffer` from `offset`, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Writes all of `bytes` at `offset`, which is at most the file's size.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// Says that `range` has just been filled with zeros, for small writes that nobody will sync soon.
    #[doc(hidden)]
    fn expect_writes(&self, _range: Range<u64>) {}

    /// The file's size in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Makes the file's contents and size durable, but not its name.
    fn sync(&self) -> io::Result<()>;

    /// Gives back the space from `size` on, which a failed write has taken. It need not do anything.
    fn truncate(&self, _size: u64) -> io::Result<()> {
        Ok(())
    }
}
