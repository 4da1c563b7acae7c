//! The files and directories of a disk, and the paths that lead to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsStr,
    hash::BuildHasher,
    io::{self, ErrorKind},
    ops::Range,
    path::{Component, Path, PathBuf},
};

use fastrand::Rng;

use super::{
    SyncKind,
    contents::{Contents, EVERYWHERE},
    harsh,
    log::Change,
    names::{Link, Names, Naming, Place},
    pages::{PAGE, Pages},
    realistic,
};
use crate::protocol::DiskKind;

/// Stands for one file or directory, under any name. None is used twice.
pub(crate) type NodeId = u64;
pub(super) const ROOT: NodeId = 0;

#[derive(Clone)]
pub(super) struct Image {
    /// `None` for the harsh disk of the built-in stores.
    pub(super) kind: Option<DiskKind>,
    files: BTreeMap<NodeId, Inode>,
    directories: BTreeSet<NodeId>,
    pub(super) names: Names,
    /// How many changes there have been, which orders them and numbers new nodes and links.
    changes: u64,
}

#[derive(Clone)]
pub(super) struct Inode {
    pub(super) contents: Contents,
    pub(super) kind: SyncKind,
    pub(super) handles: usize,
    /// Whether its contents are the path that it leads to.
    pub(super) is_symlink: bool,
}

impl Image {
    pub(super) fn new(kind: Option<DiskKind>) -> Self {
        let (files, names, changes) = Default::default();
        Self { kind, files, directories: BTreeSet::from([ROOT]), names, changes }
    }

    /// Makes a change, or fails as the system call would and makes none.
    pub(super) fn apply(&mut self, change: &Change) -> io::Result<()> {
        let number = self.changes + 1;
        match *change {
            Change::Create(ref path) => self.create(number, path)?,
            Change::CreateDir(ref path) => self.create_dir(number, path)?,
            Change::Bring { ref path, ref bytes, is_symlink } => {
                let naming = self.add_file(number, path, bytes.clone())?;
                self.inode(number).is_symlink = is_symlink;
                self.names.change(naming);
            }
            Change::Link(ref from, ref to) => {
                let link = Link { node: self.find_file(from)?, id: number };
                self.names.change(Naming::new(number, self.place(to)?, Some(link)));
            }
            Change::Rename(ref from, ref to) => self.names.change(self.rename(number, from, to)?),
            Change::Exchange(ref a, ref b) => {
                let halves = [self.rename(number, a, b)?, self.rename(number, b, a)?];
                halves.into_iter().for_each(|half| self.names.change(half));
            }
            Change::Remove(ref path) => {
                self.find(path)?;
                self.names.change(Naming::new(number, self.place(path)?, None));
            }
            Change::Write { file, offset, ref bytes } => {
                self.edit(file, |contents| contents.write(number, offset, bytes));
            }
            Change::Truncate(file, size) => self.edit(file, |it| it.resize(number, size)),
            Change::Sync(file) => self.sync(|image| image.edit(file, Contents::sync)),
            Change::SyncRange(file, Range { start, end }) => self.sync(|image| {
                let pages = start - start % PAGE..end.next_multiple_of(PAGE);
                image.edit(file, |contents| contents.write_back(pages, number));
            }),
            Change::SyncDir(dir) => {
                self.sync(|image| image.names.sync(dir));
                self.forget_unreachable_files();
            }
            Change::SyncElsewhere => self.sync(|_| ()),
            Change::SyncAll => {
                self.names.keep(|_| true);
                self.contents().for_each(|(_, contents)| contents.sync());
            }
            Change::FailedSync { file, luck } => {
                let fail =
                    if self.kind.is_some() { realistic::fail_sync } else { harsh::fail_sync };
                self.edit(file, |contents| fail(contents, &mut Rng::with_seed(luck)));
            }
            Change::Restart if self.kind == Some(DiskKind::Posix) => {}
            Change::Restart => self.contents().for_each(|(_, contents)| contents.forgive(number)),
            Change::PowerLoss { luck } => self.lose_power(luck, &BTreeSet::new()),
        }
        if let Change::Rename(_, to) = change
            && let Ok(file) = self.find_file(to)
        {
            self.inode(file).kind = kind_of(to);
        }
        self.changes = number;
        Ok(())
    }

    /// Where there is a journal, any sync commits it first.
    fn sync(&mut self, own: impl FnOnce(&mut Self)) {
        if matches!(self.kind, Some(DiskKind::Ext4 | DiskKind::Linux)) {
            self.keep_names_until(u64::MAX);
            self.forget_unreachable_files();
        }
        if self.kind == Some(DiskKind::Ext4) {
            self.contents().for_each(|(_, contents)| contents.write_back(0..0, u64::MAX));
        }
        own(self);
    }

    /// Makes the changes of names up to `last` durable. A file that replaces another takes its data along.
    pub(super) fn keep_names_until(&mut self, last: u64) {
        let count = self.names.pending.partition_point(|naming| naming.number <= last);
        for Naming { number, link, replaces, .. } in self.names.keep(|index| index < count) {
            if let Some(link) = link.filter(|_| replaces) {
                self.edit(link.node, |contents| contents.write_back(EVERYWHERE, number));
            }
        }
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

    /// The node, unless it is a directory or has been forgotten.
    pub(super) fn file(&self, node: NodeId) -> Option<&Inode> {
        self.files.get(&node)
    }

    pub(super) fn contents(&mut self) -> impl Iterator<Item = (NodeId, &mut Contents)> {
        self.files.iter_mut().map(|(node, inode)| (*node, &mut inode.contents))
    }

    pub(super) fn find(&self, path: &Path) -> io::Result<NodeId> {
        path.components().try_fold(ROOT, |dir, component| match component {
            Component::Normal(_) if self.files.contains_key(&dir) => {
                Err(ErrorKind::NotADirectory.into())
            }
            Component::Normal(name) => {
                Ok(self.names.get(&(dir, name.into())).ok_or(ErrorKind::NotFound)?.node)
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

    pub(super) fn place(&self, path: &Path) -> io::Result<Place> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
        Ok((self.find_dir(parent)?, name.into()))
    }

    /// Makes the file `node`, whose `bytes` are durable, and returns the change that would name it.
    fn add_file(&mut self, node: NodeId, path: &Path, bytes: Pages) -> io::Result<Naming> {
        let (place, contents) = (self.place(path)?, Contents::durable(bytes));
        self.files
            .insert(node, Inode { contents, kind: kind_of(path), handles: 0, is_symlink: false });
        Ok(Naming::new(node, place, Some(Link { node, id: node })))
    }

    fn create(&mut self, number: u64, path: &Path) -> io::Result<()> {
        if self.names.get(&self.place(path)?).is_some() {
            self.edit(self.find_file(path)?, |contents| contents.resize(number, 0));
        } else {
            let naming = self.add_file(number, path, Pages::default())?;
            self.names.change(naming);
        }
        Ok(())
    }

    fn create_dir(&mut self, node: NodeId, path: &Path) -> io::Result<()> {
        if self.find(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.names.change(Naming::new(node, self.place(path)?, Some(Link { node, id: node })));
        self.directories.insert(node);
        Ok(())
    }

    fn rename(&self, number: u64, from: &Path, to: &Path) -> io::Result<Naming> {
        let (from, place) = (self.place(from)?, self.place(to)?);
        let link = Some(self.names.get(&from).ok_or(ErrorKind::NotFound)?);
        let replaces = self.names.get(&place).is_some();
        Ok(Naming { number, place, link, from: Some(from), replaces })
    }

    pub(super) fn tamper(&mut self, path: &Path, contents: Option<&[u8]>) -> io::Result<()> {
        self.changes += 1;
        let naming = match contents {
            Some(bytes) => self.add_file(self.changes, path, Pages::new(bytes))?,
            None => Naming::new(self.changes, self.place(path)?, None),
        };
        self.names.change_durably(naming);
        Ok(())
    }

    pub(super) fn kind_of_dir(&self, dir: NodeId) -> SyncKind {
        let is_parent = self.names.entries(dir).any(|(_, node)| self.directories.contains(&node));
        if is_parent { SyncKind::ParentDirectory } else { SyncKind::Directory }
    }

    pub(super) fn close_all(&mut self) {
        self.files.values_mut().for_each(|file| file.handles = 0);
    }

    /// The numbers of the writes which are not durable yet, in order.
    pub(super) fn unsynced_writes(&self) -> BTreeSet<u64> {
        let edits = self.files.values().flat_map(|file| &file.contents.pending);
        edits.filter(|edit| !edit.is_truncation()).map(|write| write.number).collect()
    }

    pub(super) fn lose_power(&mut self, luck: u64, spared: &BTreeSet<NodeId>) {
        if let Some(kind) = self.kind {
            realistic::lose_power(self, kind, luck, spared);
            return self.forget_unreachable_files();
        }
        let rng = &mut Rng::with_seed(luck);
        harsh::lose_names(&mut self.names, rng);
        self.forget_unreachable_files();
        for (path, file) in self.named_files() {
            let inode = self.inode(file);
            harsh::lose_writes(&mut inode.contents, rng);
            inode.kind = kind_of(&path);
        }
    }

    fn forget_unreachable_files(&mut self) {
        let named = BTreeSet::from_iter(self.names.reachable());
        self.files.retain(|id, file| file.handles > 0 || named.contains(id));
    }

    /// Every path but the root, in order, with what it leads to.
    pub(super) fn walk(&self) -> Vec<(PathBuf, NodeId)> {
        let (mut found, mut unvisited) = (Vec::new(), vec![(PathBuf::from("/"), ROOT)]);
        while let Some((path, node)) = unvisited.pop() {
            if self.directories.contains(&node) {
                let entries = self.names.entries(node).rev();
                unvisited.extend(entries.map(|(name, node)| (path.join(name), node)));
            }
            found.extend((node != ROOT).then_some((path, node)));
        }
        found
    }

    fn named_files(&self) -> Vec<(PathBuf, NodeId)> {
        self.walk().into_iter().filter(|(_, node)| self.files.contains_key(node)).collect()
    }

    pub(super) fn files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        let read = |(path, file)| (path, self.files[&file].contents.visible.to_vec());
        self.named_files().into_iter().map(read).collect()
    }

    /// The sum of the sizes of the files that have a name or are open, each by this `measure`.
    pub(super) fn used(&self, measure: impl Fn(&Pages) -> usize) -> u64 {
        let named = BTreeSet::from_iter(self.named_files().into_iter().map(|(_, file)| file));
        let used = self.files.iter().filter(|(id, file)| file.handles > 0 || named.contains(id));
        used.map(|(_, file)| measure(&file.contents.visible) as u64).sum()
    }

    /// The same for images that no read can tell apart.
    pub(super) fn fingerprint(&self) -> u64 {
        let entry =
            |(path, node)| (path, self.file(node).map(|it| it.contents.visible.fingerprint()));
        let entries = Vec::from_iter(self.walk().into_iter().map(entry));
        foldhash::quality::FixedState::default().hash_one(entries)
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
