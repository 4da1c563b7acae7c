//! A file system that passes each call on, but for those that a planted bug takes over.

use std::any::Any;
use std::ffi::OsString;
use std::fmt::Debug;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cobbledb::env::{File, Fs};

/// Each default is the sound behaviour. A process has one value of its bug.
pub(crate) trait Bug: Debug + Default + Send + Sync + 'static {
    fn open(&self, fs: &dyn Fs, path: &Path) -> io::Result<Box<dyn File>> {
        fs.open(path)
    }

    fn rename(&self, fs: &dyn Fs, from: &Path, to: &Path) -> io::Result<()> {
        fs.rename(from, to)
    }

    fn list(&self, fs: &dyn Fs, dir: &Path) -> io::Result<Vec<OsString>> {
        fs.list(dir)
    }

    fn write(&self, file: &Created<Self>, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.real.write_at(bytes, offset)
    }

    fn sync(&self, file: &Created<Self>) -> io::Result<()> {
        file.real.sync()
    }
}

#[derive(Debug)]
pub(crate) struct BuggyFs<B> {
    fs: Arc<dyn Fs>,
    bug: Arc<B>,
}

impl<B: Bug> BuggyFs<B> {
    pub(crate) fn over(fs: Arc<dyn Fs>) -> Arc<dyn Fs> {
        Arc::new(Self { fs, bug: Arc::default() })
    }
}

impl<B: Bug> Fs for BuggyFs<B> {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let (real, fs, bug) = (self.fs.create(path)?, self.fs.clone(), self.bug.clone());
        Ok(Box::new(Created { real, path: path.into(), fs, bug }))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.bug.open(&*self.fs, path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.bug.rename(&*self.fs, from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.fs.remove(path)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.fs.create_dir(dir)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.bug.list(&*self.fs, dir)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.fs.sync_dir(dir)
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        self.fs.lock(dir)
    }

    fn random(&self) -> u64 {
        self.fs.random()
    }
}

/// A file that the process has created, under the name that it had then.
pub(crate) struct Created<B> {
    pub(crate) real: Box<dyn File>,
    pub(crate) path: PathBuf,
    pub(crate) fs: Arc<dyn Fs>,
    bug: Arc<B>,
}

impl<B: Bug> File for Created<B> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.real.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.bug.write(self, bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.real.size()
    }

    fn sync(&self) -> io::Result<()> {
        self.bug.sync(self)
    }
}

/// Bytes that pass for a file.
pub(crate) struct Loaded(pub(crate) Vec<u8>);

impl Loaded {
    pub(crate) fn of(file: &dyn File) -> io::Result<Self> {
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(&mut bytes, 0).map(|()| Self(bytes))
    }
}

impl File for Loaded {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        io::Read::read_exact(&mut self.0.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::PermissionDenied.into())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
