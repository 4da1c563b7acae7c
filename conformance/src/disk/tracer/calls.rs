//! What each call does to the disk.
//!
//! The harness makes a call itself where it can, and so knows its result. A sync it need not make at all.
//! It cannot open a file for the program, or move a descriptor's position, so it lets those through.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::{Effect, Unsettled, Watch};
use crate::disk::image::NodeId;
use crate::disk::log::{Change, Entry, Point};
use crate::disk::pages::{PAGE, Pages, pieces};
use crate::disk::{Op, real};
use crate::intercept::{self, Allocation, Answer, Call, Description, SizeLimit, Stopped, Target};

/// How much of the end of a write is looked for, to tell that it has been made.
const TAIL: usize = 64;

impl Watch {
    /// An error means that the call is left to the kernel.
    pub(super) fn answer(&mut self, stopped: &Stopped) -> io::Result<Answer> {
        let Stopped { thread, name, ref call } = *stopped;
        match *call {
            Call::Open { path, creates, empties, is_nameless } => {
                let path = self.inside(&thread.resolve(path, true)?)?;
                if is_nameless {
                    return Ok(Answer::Fail(Errno::OPNOTSUPP));
                }
                self.open(stopped, path, creates, empties)
            }
            Call::Read { fd } => {
                let (_, path) = self.opened(thread, fd)?;
                Ok(self.obstacle(Op::Read, name, &path, false).unwrap_or(Answer::Proceed))
            }
            Call::Write { fd, data, offset, appends, syncs } => {
                let (file, path, mut how) = self.writable(stopped, fd)?;
                (how.appends, how.syncs) = (how.appends || appends, how.syncs || syncs);
                self.write(stopped, (fd, file, path), how, offset, &thread.data(data)?)
            }
            Call::Resize { file: Target::Open(fd), size } => {
                let (file, path, _) = self.writable(stopped, fd)?;
                Ok(self.resize(name, file, &path, size))
            }
            Call::Resize { file: Target::Named(path), size } => {
                let path = self.inside(&thread.resolve(path, true)?)?;
                let file = self.disk.state().image.find_file(&path)?;
                Ok(self.resize(name, file, &path, size))
            }
            Call::Allocate { fd, ref range, how } => {
                let (file, path, _) = self.writable(stopped, fd)?;
                let Some(how) = how else { return Ok(Answer::Fail(Errno::OPNOTSUPP)) };
                Ok(self.allocate(name, file, &path, range, how))
            }
            Call::Sync { fd } => match self.opened(thread, fd) {
                Ok((node, path)) => Ok(self.sync(name, node, &path, None)),
                Err(_) => self.sync_elsewhere(stopped, Some(fd), Change::SyncElsewhere),
            },
            Call::SyncAll { fd } => self.sync_elsewhere(stopped, fd, Change::SyncAll),
            Call::Map { fd } => {
                // Through a descriptor that may write, `mprotect` can make any mapping writable.
                let (file, path, _) = self.writable(stopped, fd)?;
                self.mapped.insert(file, File::open(self.real(&path))?);
                Ok(Answer::Proceed)
            }
            Call::SyncMapping { ref addresses } => {
                let mut answer = Answer::Proceed;
                for mapping in thread.mappings(addresses)? {
                    let path = self.inside(&mapping.path);
                    let found = path.and_then(|path| self.find(path, || Ok(mapping.inode)));
                    if let (Ok((file, path)), false) = (found, matches!(answer, Answer::Fail(_))) {
                        answer = self.sync(name, file, &path, Some(mapping.bytes));
                    }
                }
                Ok(answer)
            }
            Call::Rename { from, to, replaces, exchanges } => {
                let (from, to) = (thread.resolve(from, false)?, thread.resolve(to, false)?);
                let rename = || match () {
                    () if exchanges => intercept::exchange(&from, &to),
                    () if !replaces && to.symlink_metadata().is_ok() => Err(Errno::EXIST.into()),
                    () => fs::rename(&from, &to),
                };
                let (path, change) = match (self.entry(&from), self.entry(&to)) {
                    (Ok(a), Ok(b)) if exchanges => (a.clone(), Change::Exchange(a, b)),
                    (Ok(from), Ok(to)) => (from.clone(), Change::Rename(from, to)),
                    (Ok(from), Err(_)) => (from.clone(), Change::Remove(from)),
                    (Err(_), to) => self.bring(&from, to?)?,
                };
                Ok(self.make(Op::Rename, name, &path, rename, change))
            }
            Call::Link { from, to, follows } => {
                let (from, to) = (thread.resolve(from, follows)?, thread.resolve(to, false)?);
                let path = self.entry(&to)?;
                let (path, change) = match self.entry(&from) {
                    Ok(from) => (path.clone(), Change::Link(from, path)),
                    Err(_) => self.bring(&from, path)?,
                };
                Ok(self.make(Op::Create, name, &path, || fs::hard_link(&from, &to), change))
            }
            Call::Symlink { target, path } => {
                let (target, real) = (thread.text(target)?, thread.resolve(path, false)?);
                let (path, bytes) = (self.entry(&real)?, target.as_os_str().as_bytes());
                self.look_for_path(bytes);
                let (bytes, link) =
                    (Pages::new(bytes), || std::os::unix::fs::symlink(&target, &real));
                let change = Change::Bring { path: path.clone(), bytes, is_symlink: true };
                Ok(self.make(Op::Create, name, &path, link, change))
            }
            Call::Remove { path, is_dir } => {
                let real = thread.resolve(path, false)?;
                let path = self.entry(&real)?;
                self.disk.state().image.find(&path)?;
                let remove = || if is_dir { fs::remove_dir(&real) } else { fs::remove_file(&real) };
                Ok(self.make(Op::Remove, name, &path, remove, Change::Remove(path.clone())))
            }
            Call::CreateDir { path, mode } => {
                let real = thread.resolve(path, false)?;
                let (path, create) =
                    (self.entry(&real)?, || DirBuilder::new().mode(mode).create(&real));
                if real.exists() {
                    return Ok(Answer::Fail(Errno::EXIST));
                }
                Ok(self.make(Op::CreateDir, name, &path, create, Change::CreateDir(path.clone())))
            }
            Call::Copy { fd, refusal } => self.opened(thread, fd).map(|_| Answer::Fail(refusal)),
            Call::Queue => Ok(Answer::Proceed),
        }
    }

    fn real(&self, path: &Path) -> PathBuf {
        real::under(&self.dir, path)
    }

    /// The path on the disk of a `real` one that is in the directory, and not that itself.
    fn entry(&mut self, real: &Path) -> io::Result<PathBuf> {
        if real == self.dir { Err(ErrorKind::NotFound.into()) } else { self.inside(real) }
    }

    fn writable(&mut self, by: &Stopped, fd: i32) -> io::Result<(NodeId, PathBuf, Description)> {
        let ((file, path), how) = (self.opened(by.thread, fd)?, by.thread.describe(fd)?);
        if how.is_writable {
            Ok((file, path, how))
        } else {
            Err(ErrorKind::PermissionDenied.into())
        }
    }

    fn size(&self, file: NodeId) -> usize {
        self.disk.state().image.file(file).map_or(0, |inode| inode.contents.visible.len())
    }

    /// A file from outside counts as synced, since its syncs were not seen.
    fn bring(&mut self, outside: &Path, path: PathBuf) -> io::Result<(PathBuf, Change)> {
        let (file, mut bytes) = (File::open(outside)?, Pages::default());
        for (offset, page) in real::changed_pages(&file, &bytes)? {
            self.look_for_path(&page);
            bytes.write(offset, &page);
        }
        bytes.resize(file.metadata()?.len() as usize);
        Ok((path.clone(), Change::Bring { path, bytes, is_symlink: false }))
    }

    /// Makes a call in the program's stead, unless a fault gets in the way.
    fn make(
        &mut self,
        op: Op,
        name: &'static str,
        path: &Path,
        call: impl FnOnce() -> io::Result<()>,
        change: Change,
    ) -> Answer {
        let needs_room = matches!(op, Op::Create | Op::CreateDir);
        self.obstacle(op, name, path, needs_room).unwrap_or_else(|| match call() {
            Ok(()) => {
                self.change(change);
                Answer::Return(0)
            }
            Err(error) => Answer::Fail(Errno::from_io_error(&error).unwrap_or(Errno::INVAL)),
        })
    }

    fn open(
        &mut self,
        by: &Stopped,
        path: PathBuf,
        creates: bool,
        empties: bool,
    ) -> io::Result<Answer> {
        let found = self.disk.state().image.find_file(&path);
        let (op, is_new) = match found {
            Ok(file) => (if empties && self.size(file) > 0 { Op::Create } else { Op::Open }, false),
            Err(_) if creates && !self.real(&path).exists() => (Op::Create, true),
            Err(error) => return Err(error),
        };
        let obstacle = self.obstacle(op, by.name, &path, is_new);
        if obstacle.is_none() && op == Op::Create {
            self.unsettled = Some(Unsettled { thread: by.thread, path, effect: Effect::Created });
        }
        Ok(obstacle.unwrap_or(Answer::Proceed))
    }

    fn write(
        &mut self,
        by: &Stopped,
        (fd, file, path): (i32, NodeId, PathBuf),
        how: Description,
        at: Option<usize>,
        bytes: &[u8],
    ) -> io::Result<Answer> {
        if bytes.is_empty() {
            return Ok(Answer::Proceed);
        }
        let mishap = self.begin(Op::Write, by.name, &path);
        let offset = if how.appends { self.size(file) } else { at.unwrap_or(how.position) };
        let unit = if how.is_direct { PAGE } else { 1 };
        let stored = match self.stored(mishap, file, [offset, bytes.len(), unit]) {
            Ok(count) => &bytes[..count],
            Err(errno) => return Ok(self.fail(errno)),
        };
        let (is_short, end) = (stored.len() < bytes.len(), offset + stored.len());
        let own = at.and_then(|_| File::options().write(true).open(self.real(&path)).ok());
        let answer = if let Some(own) = own {
            own.write_all_at(stored, offset as u64)?;
            Answer::Return(stored.len())
        } else {
            let Ok(limit) = is_short.then(|| SizeLimit::impose(by.thread, end)).transpose() else {
                return Ok(self.fail(Errno::IO));
            };
            let (position, tail) =
                (how.position, stored[stored.len().saturating_sub(TAIL)..].into());
            let effect = Effect::Written { fd, position, end, tail, limit };
            self.unsettled = Some(Unsettled { thread: by.thread, path: path.clone(), effect });
            Answer::Proceed
        };
        if is_short {
            self.note_fault("a short write");
        }
        self.look_for_path(stored);

        // A kill can stop a write between two of its pages, and a power loss can come before its sync.
        let number = self.disk.counts().calls - 1;
        let point = Point { number, op: Op::Write, path, name: Some(by.name), is_midway: true };
        let pages = Vec::from_iter(pieces(offset..end, PAGE));
        let (head, rest) = stored.split_at(pages[number as usize % pages.len()].end - offset);
        self.change(Change::Write { file, offset, bytes: head.into() });
        if !rest.is_empty() {
            self.disk.state().log(|| Entry::Call(point.clone()));
            self.change(Change::Write { file, offset: offset + head.len(), bytes: rest.into() });
        }
        if how.syncs {
            self.disk.state().log(|| Entry::Call(Point { op: Op::Sync, ..point }));
            self.change(Change::SyncRange(file, offset..end));
        }
        Ok(answer)
    }

    fn resize(&mut self, name: &'static str, file: NodeId, path: &Path, size: usize) -> Answer {
        let real = self.real(path);
        let resize = || open_to_write(&real)?.set_len(size as u64);
        self.make(Op::Write, name, path, resize, Change::Truncate(file, size))
    }

    /// The blocks are not reserved, so a large file stays a hole.
    fn allocate(
        &mut self,
        name: &'static str,
        file: NodeId,
        path: &Path,
        range: &Range<usize>,
        how: Allocation,
    ) -> Answer {
        if let Some(failure) = self.obstacle(Op::Write, name, path, how.grows) {
            return failure;
        }
        let (size, real) = (self.size(file), self.real(path));
        let mut allocate = || {
            let own = open_to_write(&real)?;
            let zeroed = range.start..if how.zeroes { range.end.min(size) } else { 0 };
            let pages = self.disk.state().image.inode(file).contents.visible.clone();
            for piece in pieces(zeroed, PAGE).filter(|piece| pages.has(piece.start / PAGE)) {
                let zeros = vec![0; piece.len()];
                own.write_all_at(&zeros, piece.start as u64)?;
                self.change(Change::Write { file, offset: piece.start, bytes: zeros.into() });
            }
            if how.grows && range.end > size {
                own.set_len(range.end as u64)?;
                self.change(Change::Truncate(file, range.end));
            }
            io::Result::Ok(Answer::Return(0))
        };
        allocate().unwrap_or(Answer::Proceed)
    }

    fn sync(
        &mut self,
        name: &'static str,
        node: NodeId,
        path: &Path,
        part: Option<Range<usize>>,
    ) -> Answer {
        let is_file = self.disk.state().image.file(node).is_some();
        let obstacle =
            self.obstacle(if is_file { Op::Sync } else { Op::SyncDir }, name, path, false);
        let luck = self.disk.state().rng.u64(..);
        match (obstacle, is_file, part) {
            (Some(_), false, _) => {}
            (Some(_), true, _) => self.change(Change::FailedSync { file: node, luck }),
            (None, false, _) => self.change(Change::SyncDir(node)),
            (None, true, None) => self.change(Change::Sync(node)),
            (None, true, Some(bytes)) => self.change(Change::SyncRange(node, bytes)),
        }
        obstacle.unwrap_or(Answer::Return(0))
    }

    /// A sync outside the directory never fails here, but counts if it is on the same file system.
    fn sync_elsewhere(
        &mut self,
        by: &Stopped,
        fd: Option<i32>,
        change: Change,
    ) -> io::Result<Answer> {
        let device = fd.map(|fd| by.thread.descriptor(fd).metadata()).transpose()?;
        if device.is_none_or(|it| self.dir.metadata().is_ok_and(|ours| ours.dev() == it.dev())) {
            self.catch_up();
            let (number, path) = (self.disk.counts().calls, "/..".into());
            let point =
                Point { number, op: Op::SyncDir, path, name: Some(by.name), is_midway: true };
            self.disk.state().log(|| Entry::Call(point));
            self.change(change);
        }
        Ok(Answer::Proceed)
    }
}

/// The program may hold a descriptor that writes to a file which is read-only by now.
fn open_to_write(path: &Path) -> io::Result<File> {
    let open = || File::options().write(true).open(path);
    open().or_else(|_| {
        let rights = path.metadata()?.permissions();
        fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        let file = open();
        fs::set_permissions(path, rights).and(file)
    })
}
