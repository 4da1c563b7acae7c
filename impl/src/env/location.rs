//! Paths and open files that name themselves in their errors.

use std::{
    any::Any,
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::{File, Fs, NativeFs};
use crate::{Error, Result};

/// A path on a file system. Any plain path converts to one on the native file system.
#[derive(Clone, Debug)]
pub struct Location {
    disk: Arc<Disk>,
    path: PathBuf,
}

#[derive(Debug)]
struct Disk {
    fs: Arc<dyn Fs>,
    /// New files whose names are not durable yet, and whether their contents are. Only mirrors read
    /// this, and the lock is never held across another operation.
    new_files: Mutex<BTreeMap<PathBuf, bool>>,
}

impl Disk {
    fn new_files(&self) -> MutexGuard<'_, BTreeMap<PathBuf, bool>> {
        self.new_files.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<P: AsRef<Path>> From<P> for Location {
    fn from(path: P) -> Self {
        // The process may change its working directory while the store is open.
        let path = path.as_ref();
        Self::on(Arc::new(NativeFs), std::path::absolute(path).unwrap_or_else(|_| path.into()))
    }
}

impl Location {
    /// `path` on the file system `fs`.
    pub fn on(fs: Arc<dyn Fs>, path: impl Into<PathBuf>) -> Self {
        Self { disk: Arc::new(Disk { fs, new_files: Default::default() }), path: path.into() }
    }

    /// The entry `name` of this directory.
    #[must_use]
    pub fn join(&self, name: impl AsRef<Path>) -> Self {
        self.with_path(self.path.join(name))
    }

    /// The path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn with_path(&self, path: PathBuf) -> Self {
        Self { disk: self.disk.clone(), path }
    }

    fn parent(&self) -> Option<Self> {
        let parent = self.path.parent()?;
        Some(self.with_path(if parent == Path::new("") { ".".into() } else { parent.into() }))
    }

    pub(crate) fn create(&self) -> Result<Handle> {
        let file = self.disk.fs.create(&self.path).map_err(|error| self.failed("create", error))?;
        if cfg!(debug_assertions) {
            self.disk.new_files().insert(self.path.clone(), false);
        }
        Ok(Handle { file, location: self.clone() })
    }

    /// Opens the file, or gives `None` if there is none.
    pub(crate) fn try_open(&self) -> Result<Option<Handle>> {
        match self.disk.fs.open(&self.path) {
            Ok(file) => Ok(Some(Handle { file, location: self.clone() })),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(self.failed("open", error)),
        }
    }

    pub(crate) fn open(&self) -> Result<Handle> {
        self.try_open()?.ok_or_else(|| Error::NotFound { path: self.path.clone() })
    }

    /// Opens a file that the MANIFEST names.
    pub(crate) fn open_named(&self) -> Result<Handle> {
        self.try_open()?.ok_or_else(|| self.missing())
    }

    pub(crate) fn check_vacant(&self) -> Result<()> {
        self.try_open()?.map_or(Ok(()), |_| Err(Error::Occupied { path: self.path.clone() }))
    }

    /// Has `write` fill a temporary file, then durably gives that file this name. A crash leaves
    /// the old file or the whole new one.
    pub(crate) fn replace<T>(
        &self,
        write: impl FnOnce(&Handle) -> Result<T>,
    ) -> Result<(Handle, T)> {
        let temporary = self.with_path(self.path.with_added_extension("tmp"));
        let handle = temporary.create()?;
        let written = write(&handle)?;
        handle.sync()?;
        let renamed = self.disk.fs.rename(&temporary.path, &self.path);
        renamed.map_err(|error| temporary.failed("rename", error))?;
        self.sync_parent()?;
        Ok((Handle { file: handle.file, location: self.clone() }, written))
    }

    /// Removes a file that nothing names. If that fails, the next recovery tries again.
    pub(crate) fn discard(&self) {
        let _ = self.disk.fs.remove(&self.path);
    }

    /// Creates this directory and its missing ancestors, unless it exists. Nothing is synced.
    pub(crate) fn create_dir(&self) -> Result<()> {
        let mut created = self.disk.fs.create_dir(&self.path);
        if created.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            && let Some(parent) = self.parent().filter(|parent| parent.path != self.path)
        {
            parent.create_dir()?;
            created = self.disk.fs.create_dir(&self.path);
        }
        match created {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                Err(self.failed("create", error))
            }
            _ => Ok(()),
        }
    }

    /// The names in this directory, sorted.
    pub(crate) fn list(&self) -> Result<Vec<OsString>> {
        let mut names =
            self.disk.fs.list(&self.path).map_err(|error| self.failed("list", error))?;
        // The root of a fresh file system holds this, and is a natural home for a database.
        names.retain(|name| name != OsStr::new("lost+found"));
        names.sort();
        Ok(names)
    }

    pub(crate) fn sync_dir(&self) -> Result<()> {
        let covered = self.disk.new_files().clone();
        self.disk.fs.sync_dir(&self.path).map_err(|error| self.failed("sync", error))?;
        let is_durable = |path: &Path| {
            path.parent() == Some(&self.path) && covered.get(path).is_some_and(|&synced| synced)
        };
        self.disk.new_files().retain(|path, _| !is_durable(path));
        Ok(())
    }

    /// Makes this entry of its directory durable.
    fn sync_parent(&self) -> Result<()> {
        self.parent().map_or(Ok(()), |parent| parent.sync_dir())
    }

    /// Makes every directory on the way to this one durable. Any of them may have been made by an
    /// earlier attempt that failed before it could sync.
    pub(crate) fn sync_ancestors(&self) -> Result<()> {
        use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
        self.sync_parent()?;
        for ancestor in self.path.ancestors().skip(1).filter(|path| path.file_name().is_some()) {
            match self.with_path(ancestor.into()).sync_parent() {
                // Where we may not or cannot sync, we have not made a directory either.
                Err(Error::Io { error, .. })
                    if matches!(
                        error.kind(),
                        PermissionDenied | ReadOnlyFilesystem | InvalidInput | Unsupported
                    ) => {}
                synced => synced?,
            }
        }
        Ok(())
    }

    /// For mirrors: whether the file was synced, and then its directory.
    pub(crate) fn is_synced(&self) -> bool {
        !self.disk.new_files().contains_key(&self.path)
    }

    pub(crate) fn lock(&self, shared: bool) -> Result<Box<dyn Any + Send + Sync>> {
        let lock = if shared { Fs::lock_shared } else { Fs::lock };
        lock(&*self.disk.fs, &self.path).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Error::Locked { path: self.path.clone() },
            ErrorKind::NotFound => Error::NotFound { path: self.path.clone() },
            _ => self.failed("lock", error),
        })
    }

    pub(crate) fn corrupt(&self, offset: u64, reason: &'static str) -> Error {
        Error::Corrupt { path: self.path.clone(), offset, reason }
    }

    pub(crate) fn missing(&self) -> Error {
        self.corrupt(0, "the file is missing")
    }

    pub(crate) fn failed(&self, action: &'static str, error: io::Error) -> Error {
        Error::Io { action, path: self.path.clone(), error: Arc::new(error) }
    }
}

/// An open file.
pub(crate) struct Handle {
    file: Box<dyn File>,
    pub(crate) location: Location,
}

impl Handle {
    pub(crate) fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.file.read_at(buffer, offset).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => self.location.corrupt(offset, "the file is cut short"),
            _ => self.location.failed("read", error),
        })
    }

    pub(crate) fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.file.write_at(bytes, offset).map_err(|error| self.location.failed("write", error))
    }

    pub(crate) fn size(&self) -> Result<u64> {
        self.file.size().map_err(|error| self.location.failed("read", error))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        let Location { disk, path } = &self.location;
        self.file.sync().map_err(|error| self.location.failed("sync", error))?;
        if cfg!(debug_assertions)
            && let Some(synced) = disk.new_files().get_mut(path)
        {
            *synced = true;
        }
        Ok(())
    }
}
