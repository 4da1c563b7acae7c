//! The files and directories of a disk, and the paths that lead to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsStr,
    io::{self, ErrorKind},
    path::{Component, Path, PathBuf},
};

use fastrand::Rng;

use super::{
    SyncKind,
    contents::Contents,
    directory::{Directory, Naming},
    log::Change,
};

/// Stands for one file or directory, under any name. None is used twice.
pub(crate) type NodeId = u64;
const ROOT: NodeId = 0;

#[derive(Clone)]
pub(super) struct Image {
    files: BTreeMap<NodeId, Inode>,
    directories: BTreeMap<NodeId, Directory>,
    last_id: NodeId,
    /// How many writes there have been, which orders those to different files.
    writes: u64,
}

#[derive(Clone)]
pub(super) struct Inode {
    pub(super) contents: Contents,
    pub(super) kind: SyncKind,
    pub(super) handles: usize,
}

impl Image {
    pub(super) fn new() -> Self {
        let directories = BTreeMap::from([(ROOT, Directory::default())]);
        Self { files: BTreeMap::new(), directories, last_id: ROOT, writes: 0 }
    }

    /// Makes a change, or fails as the system call would and makes none.
    pub(super) fn apply(&mut self, change: &Change) -> io::Result<()> {
        match *change {
            Change::Create(ref path) => self.create(path)?,
            Change::CreateDir(ref path) => self.create_dir(path)?,
            Change::Rename(ref from, ref to) => self.rename(from, to)?,
            Change::Remove(ref path) => self.remove(path)?,
            Change::SyncDir(dir) => {
                self.directory(dir).sync();
                self.forget_unreachable_files();
            }
            Change::Write { file, offset, ref bytes } => {
                self.writes += 1;
                let number = self.writes;
                self.edit(file, |contents| contents.write(number, offset, bytes));
            }
            Change::Truncate(file, size) => self.edit(file, |contents| contents.shorten(size)),
            Change::Sync(file) => self.edit(file, Contents::sync),
            Change::FailedSync { file, luck } => {
                self.edit(file, |contents| contents.fail_sync(&mut Rng::with_seed(luck)));
            }
            Change::PowerLoss { luck } => self.lose_power(&mut Rng::with_seed(luck)),
        }
        Ok(())
    }

    /// A replay holds no handles, so it may have forgotten a file that was removed while open.
    fn edit(&mut self, file: NodeId, edit: impl FnOnce(&mut Contents)) {
        if let Some(inode) = self.files.get_mut(&file) {
            edit(&mut inode.contents);
        }
    }

    pub(super) fn inode(&mut self, file: NodeId) -> &mut Inode {
        self.files.get_mut(&file).expect("a file is kept while it has a name or a handle")
    }

    pub(super) fn directory(&mut self, dir: NodeId) -> &mut Directory {
        self.directories.get_mut(&dir).expect("directories are never forgotten")
    }

    fn find(&self, path: &Path) -> io::Result<NodeId> {
        path.components().try_fold(ROOT, |dir, component| match component {
            Component::Normal(name) => {
                let dir = self.directories.get(&dir).ok_or(ErrorKind::NotADirectory)?;
                Ok(*dir.entries().get(name).ok_or(ErrorKind::NotFound)?)
            }
            Component::ParentDir => Err(ErrorKind::Unsupported.into()),
            _ => Ok(dir),
        })
    }

    pub(super) fn find_file(&self, path: &Path) -> io::Result<NodeId> {
        let node = self.find(path)?;
        if self.files.contains_key(&node) { Ok(node) } else { Err(ErrorKind::IsADirectory.into()) }
    }

    pub(super) fn find_dir(&self, path: &Path) -> io::Result<NodeId> {
        let node = self.find(path)?;
        if self.files.contains_key(&node) { Err(ErrorKind::NotADirectory.into()) } else { Ok(node) }
    }

    /// The directory that holds `path`, and the name in it.
    fn place<'a>(&self, path: &'a Path) -> io::Result<(NodeId, &'a OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
        Ok((self.find_dir(parent)?, name))
    }

    fn add_file(&mut self, path: &Path, contents: Contents) -> NodeId {
        self.last_id += 1;
        self.files.insert(self.last_id, Inode { contents, kind: kind_of(path), handles: 0 });
        self.last_id
    }

    fn create(&mut self, path: &Path) -> io::Result<()> {
        let (dir, name) = self.place(path)?;
        if self.directory(dir).entries().contains_key(name) {
            self.edit(self.find_file(path)?, Contents::truncate);
        } else {
            let file = self.add_file(path, Contents::default());
            self.directory(dir).change(Naming::Link(name.into(), file));
        }
        Ok(())
    }

    fn create_dir(&mut self, path: &Path) -> io::Result<()> {
        if self.find(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let (parent, name) = self.place(path)?;
        self.last_id += 1;
        let dir = self.last_id;
        self.directories.insert(dir, Directory::default());
        self.directory(parent).change(Naming::Link(name.into(), dir));
        Ok(())
    }

    fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let (file, (dir, name)) = (self.find_file(from)?, self.place(to)?);
        if self.place(from)?.0 != dir {
            return Err(ErrorKind::CrossesDevices.into());
        }
        if self.find_dir(to).is_ok() {
            return Err(ErrorKind::IsADirectory.into());
        }
        self.inode(file).kind = kind_of(to);
        self.directory(dir).change(Naming::Link(name.into(), file));
        Ok(())
    }

    fn remove(&mut self, path: &Path) -> io::Result<()> {
        self.find_file(path)?;
        let (dir, name) = self.place(path)?;
        self.directory(dir).change(Naming::Unlink(name.into()));
        Ok(())
    }

    pub(super) fn tamper(&mut self, path: &Path, contents: Option<&[u8]>) -> io::Result<()> {
        let (dir, name) = self.place(path)?;
        let change = match contents {
            Some(bytes) => Naming::Link(name.into(), self.add_file(path, Contents::durable(bytes))),
            None => Naming::Unlink(name.into()),
        };
        self.directory(dir).change_durably(change);
        Ok(())
    }

    pub(super) fn kind_of_dir(&self, dir: NodeId) -> SyncKind {
        let mut nodes = self.directories[&dir].entries().values();
        let is_parent = nodes.any(|node| self.directories.contains_key(node));
        if is_parent { SyncKind::ParentDirectory } else { SyncKind::Directory }
    }

    pub(super) fn close_all(&mut self) {
        self.files.values_mut().for_each(|file| file.handles = 0);
    }

    /// The numbers of the writes which are not durable yet, in order.
    pub(super) fn unsynced_writes(&self) -> BTreeSet<u64> {
        self.files.values().flat_map(|file| file.contents.unsynced_writes()).collect()
    }

    /// Has the writes up to `last` reach the disk, and no later one ever.
    pub(super) fn write_back_until(&mut self, last: u64) {
        self.files.values_mut().for_each(|file| file.contents.write_back_until(last));
    }

    fn lose_power(&mut self, rng: &mut Rng) {
        self.directories.values_mut().for_each(|dir| dir.lose_power(rng));
        self.forget_unreachable_files();
        for (path, file) in self.named_files() {
            let inode = self.inode(file);
            inode.contents.lose_power(rng);
            inode.kind = kind_of(&path);
        }
    }

    fn forget_unreachable_files(&mut self) {
        let named = BTreeSet::from_iter(self.directories.values().flat_map(Directory::reachable));
        self.files.retain(|id, file| file.handles > 0 || named.contains(id));
    }

    fn named_files(&self) -> Vec<(PathBuf, NodeId)> {
        let (mut found, mut unvisited) = (Vec::new(), vec![(PathBuf::from("/"), ROOT)]);
        while let Some((path, node)) = unvisited.pop() {
            match self.directories.get(&node) {
                Some(dir) => unvisited
                    .extend(dir.entries().iter().rev().map(|(name, &n)| (path.join(&**name), n))),
                None => found.push((path, node)),
            }
        }
        found
    }

    pub(super) fn files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        let read = |(path, file)| (path, self.files[&file].contents.bytes().to_vec());
        self.named_files().into_iter().map(read).collect()
    }

    pub(super) fn used_bytes(&self) -> u64 {
        let named = BTreeSet::from_iter(self.named_files().into_iter().map(|(_, file)| file));
        let used = self.files.iter().filter(|(id, file)| file.handles > 0 || named.contains(id));
        used.map(|(_, file)| file.contents.bytes().len() as u64).sum()
    }
}

fn kind_of(path: &Path) -> SyncKind {
    match path.extension().and_then(OsStr::to_str) {
        Some("ckpt") => SyncKind::Checkpoint,
        Some("tmp") => SyncKind::Temporary,
        _ if path.ends_with("MANIFEST") => SyncKind::Manifest,
        _ => SyncKind::Log,
    }
}
