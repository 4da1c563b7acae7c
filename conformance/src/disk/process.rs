//! One process's calls to the disk, and the faults that befall them.

use std::{
    any::Any,
    ffi::OsString,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use cobbledb::env::{File, Fs};

use super::log::{Change, Entry, Point};
use super::{Call, Disk, Fault, Op, State, image::NodeId, pages::Pages};

#[derive(Clone, Debug)]
pub(super) struct Process {
    pub(super) disk: Disk,
    pub(super) epoch: u64,
}

impl Process {
    /// Makes a call. `effect` is told of the fault that befalls it, if any, and then its result is
    /// dropped, so that must not need the lock.
    fn call<T>(
        &self,
        op: Op,
        path: &Path,
        effect: impl FnOnce(&mut State, Option<Fault>) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut state = self.disk.state();
        if let Some(hook) = state.hook.clone().filter(|_| state.epoch == self.epoch) {
            let number = state.counts.calls;
            drop(state);
            hook(&self.disk, &Call { number, op, path });
            drop(hook);
            state = self.disk.state();
        }
        if state.epoch != self.epoch {
            return Err(io::Error::other("the simulated process is dead"));
        }
        let number = state.counts.calls;
        state.counts.calls += 1;
        state.log(|| {
            Entry::Call(Point { number, op, path: path.into(), name: None, is_midway: false })
        });
        let fault = state.faults.remove(&number).or(state.is_broken.then_some(Fault::Break));
        let result = effect(&mut state, fault);
        let Some(fault) = fault else { return result };
        state.counts.faults += 1;
        match fault {
            Fault::Fail => {}
            Fault::Break => state.is_broken = true,
            Fault::Kill => state.kill(),
            Fault::PowerLoss => state.lose_power(),
        }
        Err(io::Error::other("a simulated fault"))
    }

    /// Makes a call that takes effect whole, or if it fails perhaps not at all.
    fn atomic_call<T>(
        &self,
        op: Op,
        path: &Path,
        effect: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> io::Result<T> {
        self.call(op, path, |state, fault| {
            let is_lost = fault.is_some() && state.rng.bool();
            if is_lost { Err(ErrorKind::Other.into()) } else { effect(state) }
        })
    }

    fn open_file(&self, op: Op, path: &Path, is_writable: bool) -> io::Result<Box<dyn File>> {
        let node = self.call(op, path, |state, fault| {
            if op == Op::Create && (fault.is_none() || state.rng.bool()) {
                state.change(Change::Create(path.into()))?;
            }
            let node = state.image.find_file(path)?;
            if fault.is_none() {
                state.image.inode(node).handles += 1;
                let counts = &mut state.counts;
                counts.open_files += 1;
                counts.peak_open_files = counts.peak_open_files.max(counts.open_files);
            }
            Ok(node)
        })?;
        Ok(Box::new(OpenFile { process: self.clone(), node, path: path.into(), is_writable }))
    }

    /// Gives something back, unless the process's death already has.
    fn release(&self, release: impl FnOnce(&mut State)) {
        let mut state = self.disk.state();
        if state.epoch == self.epoch {
            release(&mut state);
        }
    }
}

impl Fs for Process {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open_file(Op::Create, path, true)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open_file(Op::Open, path, false)
    }

    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open_file(Op::Open, path, true)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.atomic_call(Op::Rename, from, |state| {
            state.image.find_file(from)?;
            if state.image.place(from)?.0 != state.image.place(to)?.0 {
                return Err(ErrorKind::CrossesDevices.into());
            } else if state.image.find_dir(to).is_ok() {
                return Err(ErrorKind::IsADirectory.into());
            }
            state.change(Change::Rename(from.into(), to.into()))
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.atomic_call(Op::Remove, path, |state| {
            state.image.find_file(path)?;
            state.change(Change::Remove(path.into()))
        })
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.atomic_call(Op::CreateDir, dir, |state| state.change(Change::CreateDir(dir.into())))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.atomic_call(Op::List, dir, |state| {
            let dir = state.image.find_dir(dir)?;
            let names = state.image.names.entries(dir);
            let mut names = Vec::from_iter(names.map(|(name, _)| name.to_os_string()));
            state.rng.shuffle(&mut names);
            Ok(names)
        })
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.atomic_call(Op::SyncDir, dir, |state| {
            let dir = state.image.find_dir(dir)?;
            state.counts.syncs += 1;
            if state.ignored.is_none_or(|kind| kind != state.image.kind_of_dir(dir)) {
                state.change(Change::SyncDir(dir))?;
            }
            Ok(())
        })
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        let dir = self.call(Op::Lock, dir, |state, fault| {
            let dir = state.image.find_dir(dir)?;
            let is_refused = fault.is_some() || !state.locked.insert(dir);
            if is_refused { Err(ErrorKind::WouldBlock.into()) } else { Ok(dir) }
        })?;
        Ok(Box::new(Lock { process: self.clone(), dir }))
    }

    fn free_bytes(&self, _: &Path) -> Option<u64> {
        let state = self.disk.state();
        let capacity = state.capacity.filter(|_| state.tells_free_space)?;
        Some(capacity.saturating_sub(state.image.used(Pages::len)))
    }

    fn random(&self) -> u64 {
        self.disk.state().counts.calls
    }
}

struct Lock {
    process: Process,
    dir: NodeId,
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.process.release(|state| _ = state.locked.remove(&self.dir));
    }
}

struct OpenFile {
    process: Process,
    node: NodeId,
    path: PathBuf,
    is_writable: bool,
}

impl File for OpenFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.process.call(Op::Read, &self.path, |state, fault| {
            if fault.is_some() {
                state.rng.fill(buffer);
                return Ok(());
            }
            let bytes = &state.image.inode(self.node).contents.visible;
            let start = offset.min(bytes.len() as u64) as usize;
            if buffer.len() > bytes.len() - start {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            bytes.read(start, buffer);
            state.counts.bytes_read += buffer.len() as u64;
            Ok(())
        })
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.process.call(Op::Write, &self.path, |state, fault| {
            let size = state.image.inode(self.node).contents.visible.len() as u64;
            if !self.is_writable {
                return Err(ErrorKind::PermissionDenied.into());
            }
            if offset > size {
                return Err(ErrorKind::InvalidInput.into());
            }
            let free =
                state.capacity.map(|bytes| bytes.saturating_sub(state.image.used(Pages::len)));
            let room = free.unwrap_or(u64::MAX).saturating_add(size - offset);
            let mut length = room.min(bytes.len() as u64) as usize;
            if fault.is_some() {
                length = [0, length, state.rng.usize(..=length)][state.rng.usize(..3)];
            }
            let (file, offset) = (self.node, offset as usize);
            state.change(Change::Write { file, offset, bytes: bytes[..length].into() })?;
            state.counts.bytes_written += length as u64;
            if length < bytes.len() && fault.is_none() {
                state.counts.faults += 1;
                return Err(ErrorKind::StorageFull.into());
            }
            Ok(())
        })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let change = Change::Truncate(self.node, size as usize);
        self.process.atomic_call(Op::Write, &self.path, |state| state.change(change))
    }

    fn size(&self) -> io::Result<u64> {
        self.process.atomic_call(Op::Size, &self.path, |state| {
            Ok(state.image.inode(self.node).contents.visible.len() as u64)
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.process.call(Op::Sync, &self.path, |state, fault| {
            state.counts.syncs += 1;
            let (file, luck) = (self.node, state.rng.u64(..));
            match fault {
                _ if state.ignored == Some(state.image.inode(file).kind) => Ok(()),
                None => state.change(Change::Sync(file)),
                Some(Fault::Fail | Fault::Break) => state.change(Change::FailedSync { file, luck }),
                Some(Fault::Kill | Fault::PowerLoss) => Ok(()),
            }
        })
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.process.release(|state| {
            state.image.inode(self.node).handles -= 1;
            state.counts.open_files -= 1;
        });
    }
}
