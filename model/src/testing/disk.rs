//! One directory in memory, which records what the engine does to it.

use std::any::Any;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Mutex};

use cobbledb::env::{File, Fs, Location};

/// Each file's contents after each write to it, so that the last writes can be undone.
pub(crate) type Image = BTreeMap<String, Vec<Vec<u8>>>;

/// A call that changes the directory, or makes a change durable.
#[derive(Debug)]
pub(crate) enum Call {
    Create(String),
    Write { name: String, offset: u64, bytes: Vec<u8> },
    Sync(String),
    Rename,
    SyncDirectory,
    Remove(String),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Disk(Arc<Mutex<Inner>>);

#[derive(Debug, Default)]
struct Inner {
    image: Image,
    calls: Vec<(Call, Image)>,
}

impl Disk {
    pub(crate) fn holding(image: Image) -> Self {
        Self(Arc::new(Mutex::new(Inner { image, calls: Vec::new() })))
    }

    pub(crate) fn location(&self) -> Location {
        Location::on(Arc::new(self.clone()), "/db")
    }

    /// The calls since this was last asked, each with the image after it.
    pub(crate) fn take_calls(&self) -> Vec<(Call, Image)> {
        std::mem::take(&mut self.0.lock().unwrap().calls)
    }

    fn record(&self, call: Call, change: impl FnOnce(&mut Image)) -> io::Result<()> {
        let Inner { image, calls } = &mut *self.0.lock().unwrap();
        change(image);
        calls.push((call, image.clone()));
        Ok(())
    }

    fn contents(&self, name: &str) -> io::Result<Vec<u8>> {
        let inner = self.0.lock().unwrap();
        let contents = inner.image.get(name).and_then(|history| history.last());
        contents.cloned().ok_or(ErrorKind::NotFound.into())
    }
}

fn name(path: &Path) -> String {
    path.file_name().unwrap().to_str().unwrap().to_owned()
}

impl Fs for Disk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.record(Call::Create(name(path)), |image| {
            drop(image.insert(name(path), vec![vec![]]))
        })?;
        self.open(path)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.contents(&name(path))?;
        Ok(Box::new(Handle { disk: self.clone(), name: name(path) }))
    }

    /// To the target, this is one more write.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let contents = self.contents(&name(from))?;
        self.record(Call::Rename, |image| {
            image.remove(&name(from));
            image.entry(name(to)).or_default().push(contents);
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.record(Call::Remove(name(path)), |image| drop(image.remove(&name(path))))
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, _: &Path) -> io::Result<Vec<OsString>> {
        Ok(self.0.lock().unwrap().image.keys().map(OsString::from).collect())
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        self.record(Call::SyncDirectory, |_| {})
    }

    fn lock(&self, _: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        Ok(Box::new(()))
    }
}

struct Handle {
    disk: Disk,
    name: String,
}

impl Handle {
    /// The engine renames a file only to take `.tmp` off its name.
    fn name(&self) -> String {
        let is_renamed = self.disk.contents(&self.name).is_err();
        self.name.strip_suffix(".tmp").filter(|_| is_renamed).unwrap_or(&self.name).to_owned()
    }
}

impl File for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let contents = self.disk.contents(&self.name())?;
        io::Read::read_exact(&mut contents.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let name = self.name();
        let mut contents = io::Cursor::new(self.disk.contents(&name)?);
        contents.set_position(offset);
        io::Write::write_all(&mut contents, bytes)?;
        let call = Call::Write { name: name.clone(), offset, bytes: bytes.to_vec() };
        self.disk.record(call, |image| image.entry(name).or_default().push(contents.into_inner()))
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.contents(&self.name())?.len() as u64)
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.record(Call::Sync(self.name()), |_| {})
    }
}
