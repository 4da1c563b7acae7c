//! The file system, as the engine sees it.

use std::{any::Any, ffi::OsString, fmt::Debug, fs, io, os::unix::fs::FileExt, path::Path};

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
}

/// An open file.
pub trait File: Send + Sync {
    /// Fills `buffer` from `offset`, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Writes all of `bytes` at `offset`, which is at most the file's size.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// The file's size in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Makes the file's contents and size durable, but not its name.
    fn sync(&self) -> io::Result<()>;
}

/// The operating system's file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct NativeFs;

impl Fs for NativeFs {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let file =
            fs::File::options().read(true).write(true).create(true).truncate(true).open(path);
        Ok(Box::new(NativeFile(file?)))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(NativeFile(fs::File::open(path)?)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        fs::create_dir(dir)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        fs::File::open(dir)?.sync_all()
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        // Locking the directory itself leaves no lock file in a folder that turns out not to be ours.
        let dir = fs::File::open(dir)?;
        dir.try_lock()?;
        Ok(Box::new(NativeLock(dir)))
    }

    fn lock_shared(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        let dir = fs::File::open(dir)?;
        dir.try_lock_shared()?;
        Ok(Box::new(NativeLock(dir)))
    }
}

struct NativeLock(fs::File);

impl Drop for NativeLock {
    fn drop(&mut self) {
        // Closing alone is not enough: a child that is being spawned briefly shares the descriptor.
        let _ = self.0.unlock();
    }
}

struct NativeFile(fs::File);

impl File for NativeFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
