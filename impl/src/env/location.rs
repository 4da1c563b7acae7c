//! Paths and open files that name themselves in their errors.

use std::{
    any::Any,
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    io::{self, ErrorKind},
    ops::Range,
    path::{Component, Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use super::{File, Fs, NativeFs, Runtime, fork};
use crate::{Error, Result};

/// A path on a file system. Any plain path converts to one on the native file system.
#[derive(Clone, Debug)]
pub struct Location {
    disk: Arc<Disk>,
    path: PathBuf,
}

// Nothing that a model checker schedules happens under these locks, so it need not see them.
#[derive(Debug)]
struct Disk {
    /// `None` once a [`Claim`] has ended. Each call that is under way holds a share of the outer `Arc`.
    fs: Mutex<Option<Arc<Arc<dyn Fs>>>>,
    /// The [`fork::generation`] of the process that claimed the directory, if one did.
    owner: Option<u64>,
    /// New files whose names are not durable yet, and whether their contents are. Only mirrors read
    /// this.
    new_files: Mutex<BTreeMap<PathBuf, bool>>,
}

impl Disk {
    fn new(fs: Arc<dyn Fs>, owner: Option<u64>) -> Arc<Self> {
        Arc::new(Self { fs: Mutex::new(Some(Arc::new(fs))), owner, new_files: Mutex::default() })
    }

    fn fs(&self) -> MutexGuard<'_, Option<Arc<Arc<dyn Fs>>>> {
        self.fs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn new_files(&self) -> MutexGuard<'_, BTreeMap<PathBuf, bool>> {
        self.new_files.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The lock on a directory. Once it is dropped, nothing reaches the directory through the
/// [`Location`] that came with it, whoever still holds that.
pub(crate) struct Claim {
    dir: Location,
    sleep: fn(Duration),
    _lock: Box<dyn Any + Send + Sync>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut fs = self.dir.check_owner().ok().and_then(|()| self.dir.disk.fs().take());
        while fs.as_mut().is_some_and(|fs| Arc::get_mut(fs).is_none()) {
            (self.sleep)(Duration::from_micros(100));
        }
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
        Self { disk: Disk::new(fs, None), path: path.into() }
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

    /// A forked child holds a copy of its parent's databases, which are not its to touch.
    #[inline]
    pub(crate) fn check_owner(&self) -> Result<()> {
        match self.disk.owner {
            Some(owner) if owner != fork::generation() => Err(Error::Closed),
            _ => Ok(()),
        }
    }

    /// Fails once the claim that this came with has ended.
    pub(crate) fn check_open(&self) -> Result<()> {
        self.ask(|_, _| ())
    }

    /// Whether this is `dir` or lies under it, also by way of links.
    pub(crate) fn is_within(&self, dir: &Self) -> bool {
        let real = |path: &Path| path.ancestors().find_map(|path| path.canonicalize().ok());
        let real_dir = dir.path.canonicalize().ok();
        self.path.starts_with(&dir.path)
            && !self.path.components().any(|c| c == Component::ParentDir)
            || real(&self.path).zip(real_dir).is_some_and(|(path, dir)| path.starts_with(dir))
    }

    /// Makes a call on this path, and leaves it to the caller to make sense of its answer.
    fn ask<T>(&self, call: impl FnOnce(&Arc<dyn Fs>, &Path) -> T) -> Result<T> {
        self.check_owner()?;
        let fs = self.disk.fs().clone().ok_or(Error::Closed)?;
        Ok(call(&fs, &self.path))
    }

    fn call<T>(
        &self,
        action: &'static str,
        call: impl FnOnce(&Arc<dyn Fs>, &Path) -> io::Result<T>,
    ) -> Result<T> {
        self.ask(call)?.map_err(|error| self.failed(action, error))
    }

    pub(crate) fn create(&self) -> Result<Handle> {
        let file = self.call("create", |fs, path| fs.create(path))?;
        if cfg!(debug_assertions) {
            self.disk.new_files().insert(self.path.clone(), false);
        }
        Ok(Handle { file, location: self.clone() })
    }

    /// Opens the file, or gives `None` if there is none.
    pub(crate) fn try_open(&self) -> Result<Option<Handle>> {
        self.handle_unless(ErrorKind::NotFound, self.ask(|fs, path| fs.open(path))?)
    }

    /// Opens the file for writing, or gives `None` if the file system cannot do that.
    pub(crate) fn try_open_writable(&self) -> Result<Option<Handle>> {
        self.handle_unless(ErrorKind::Unsupported, self.ask(|fs, path| fs.open_writable(path))?)
    }

    fn handle_unless(
        &self,
        kind: ErrorKind,
        opened: io::Result<Box<dyn File>>,
    ) -> Result<Option<Handle>> {
        match opened {
            Ok(file) => Ok(Some(Handle { file, location: self.clone() })),
            Err(error) if error.kind() == kind => Ok(None),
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
        let filled = write(&handle).and_then(|written| handle.sync().map(|()| written));
        let written = filled.inspect_err(|_| temporary.discard())?;
        temporary.call("rename", |fs, path| fs.rename(path, &self.path))?;
        self.sync_parent()?;
        Ok((Handle { file: handle.file, location: self.clone() }, written))
    }

    /// Removes a file that nothing names. If that fails, the next recovery tries again.
    pub(crate) fn discard(&self) {
        if cfg!(debug_assertions) {
            self.disk.new_files().remove(&self.path);
        }
        let _ = self.ask(|fs, path| fs.remove(path));
    }

    /// Creates this directory and its missing ancestors, unless it exists. Nothing is synced.
    pub(crate) fn create_dir(&self) -> Result<()> {
        let create = || self.ask(|fs, path| fs.create_dir(path));
        let mut created = create()?;
        if created.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            && let Some(parent) = self.parent().filter(|parent| parent.path != self.path)
        {
            parent.create_dir()?;
            created = create()?;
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
        let mut names = self.call("list", |fs, path| fs.list(path))?;
        // The root of a fresh file system holds this, and is a natural home for a database.
        names.retain(|name| name != OsStr::new("lost+found"));
        names.sort();
        Ok(names)
    }

    pub(crate) fn sync_dir(&self) -> Result<()> {
        let covered = self.disk.new_files().clone();
        self.call("sync", |fs, path| fs.sync_dir(path))?;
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
        for ancestor in self.path.ancestors().filter(|path| path.file_name().is_some()) {
            match self.with_path(ancestor.into()).sync_parent() {
                // Where we may not or cannot sync, someone else has made the directory.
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

    /// Locks this directory, and gives a location that follows it if it moves.
    pub(crate) fn claim<R: Runtime>(&self, shared: bool) -> Result<(Self, Claim)> {
        let claimed = self.ask(|fs, path| {
            let fs = fs.pin(path)?.unwrap_or_else(|| fs.clone());
            let lock = if shared { fs.lock_shared(path) } else { fs.lock(path) }?;
            Ok((fs, lock))
        })?;
        let (fs, _lock) = claimed.map_err(|error: io::Error| match error.kind() {
            ErrorKind::WouldBlock => Error::Locked { path: self.path.clone() },
            ErrorKind::NotFound => Error::NotFound { path: self.path.clone() },
            _ => self.failed("lock", error),
        })?;
        let dir = Self { disk: Disk::new(fs, Some(fork::generation())), path: self.path.clone() };
        Ok((dir.clone(), Claim { dir, sleep: R::sleep, _lock }))
    }

    /// How many more bytes this directory can take, if that is known.
    pub(crate) fn free_bytes(&self) -> Option<u64> {
        self.ask(|fs, path| fs.free_bytes(path)).ok()?
    }

    pub(crate) fn random(&self) -> Result<u64> {
        self.ask(|fs, _| fs.random())
    }

    pub(crate) fn corrupt(&self, offset: u64, reason: &'static str) -> Error {
        Error::Corrupt { path: self.path.clone(), offset, reason }
    }

    pub(crate) fn missing(&self) -> Error {
        self.corrupt(0, "the file is missing")
    }

    /// The error for a write that is not even tried, because there is no room for it.
    pub(crate) fn full(&self) -> Error {
        self.failed("write", rustix::io::Errno::NOSPC.into())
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
        self.location.check_owner()?;
        self.file.write_at(bytes, offset).map_err(|error| self.location.failed("write", error))
    }

    pub(crate) fn expect_writes(&self, range: Range<u64>) {
        self.file.expect_writes(range);
    }

    /// Writes `bytes` of this file to the same place in `other`, and syncs that.
    pub(crate) fn copy_to(&self, other: &Self, bytes: Range<u64>) -> Result<()> {
        const STEP: u64 = 1 << 20;
        let mut buffer = Vec::new();
        for offset in bytes.clone().step_by(STEP as usize) {
            buffer.resize(STEP.min(bytes.end - offset) as usize, 0);
            self.read_at(&mut buffer, offset)?;
            other.write_at(&buffer, offset)?;
        }
        other.sync()
    }

    pub(crate) fn truncate(&self, size: u64) -> Result<()> {
        self.file.truncate(size).map_err(|error| self.location.failed("truncate", error))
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
