//! Another program's file calls, as changes to a disk.
//!
//! The program works on real files, and the disk follows. So reads, locks and mappings are the kernel's
//! own, and only what is durable is simulated. What the calls do not show is dealt with here:
//!
//! | what | how |
//! |---|---|
//! | when a call that was let through has been made | the next call on the disk waits for its effect |
//! | stores to a mapped file | it is compared with its copy before each call that changes the disk |
//! | anything else | at the end, the whole directory is compared with the image |

mod calls;
mod mishap;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::io::Errno;

pub(crate) use self::mishap::Mishap;
use super::image::NodeId;
use super::log::Change;
use super::{Disk, real};
use crate::intercept::{self, Answer, Call, Scope, SizeLimit, Stopped, Thread};

/// A mapped file that other threads are storing to is read again until it holds still, at most this often.
const MAPPING_PASSES: usize = 8;
/// How long a call that was let through may take to show, if it fails or its thread dies.
const SETTLING: Duration = Duration::from_secs(5);
/// After this long, a write whose bytes are there has been made, whatever the position says.
const SEEKING_BACK: Duration = Duration::from_millis(2);

/// Serves the calls of the programs that it starts. Clones share it.
#[derive(Clone)]
pub(crate) struct Tracer(Arc<Mutex<Tracing>>, Scope);

struct Tracing {
    /// How the path of each case's directory begins. No sync in any of them need be made.
    scratch: PathBuf,
    watch: Option<Watch>,
    refused: Option<&'static str>,
}

/// A directory whose changes go to a disk.
struct Watch {
    dir: PathBuf,
    disk: Disk,
    unsettled: Option<Unsettled>,
    mapped: BTreeMap<NodeId, File>,
    /// A file whose last write was cut short, so that the next one fails.
    torn: Option<NodeId>,
    findings: Findings,
}

/// What a watch has learnt, beyond the calls.
#[derive(Default)]
pub(crate) struct Findings {
    /// Why the disk cannot be trusted to be what the program wrote.
    pub(crate) blindness: Option<String>,
    /// Whether the program has written the path of its directory into its files.
    pub(crate) knows_its_path: bool,
}

/// A call that the kernel has been left to make.
struct Unsettled {
    thread: Thread,
    path: PathBuf,
    effect: Effect,
}

enum Effect {
    /// The file will be there, and empty.
    Created,
    /// The descriptor will have left `position`, and the file will have `tail` just before `end`.
    Written { fd: i32, position: usize, end: usize, tail: Vec<u8>, limit: Option<SizeLimit> },
}

impl Tracer {
    /// One that can follow a directory, or with [`Scope::Syncs`] one that only saves time.
    pub(crate) fn new(scratch: PathBuf, scope: Scope) -> Self {
        Self(Arc::new(Mutex::new(Tracing { scratch, watch: None, refused: None })), scope)
    }

    /// The outer error says why calls cannot be intercepted, and the inner why `command` did not start.
    pub(crate) fn spawn(&self, command: &mut Command) -> io::Result<io::Result<Child>> {
        let tracer = self.clone();
        intercept::spawn(command, self.1, move |stopped| tracer.lock().answer(&stopped))
    }

    /// From now on has `disk` follow `dir`, which holds the same.
    pub(crate) fn watch(&self, dir: &Path, disk: &Disk) -> io::Result<()> {
        let (dir, disk) = (dir.canonicalize()?, disk.clone());
        let (unsettled, mapped, torn, findings) = Default::default();
        self.lock().watch = Some(Watch { dir, disk, unsettled, mapped, torn, findings });
        Ok(())
    }

    /// Brings the disk up to date with all that has been done so far.
    pub(crate) fn catch_up(&self) {
        self.lock().watch.iter_mut().for_each(Watch::catch_up);
    }

    /// Ends the watch, with the disk as a kill would leave it now. If the program `is_alive`, no call of
    /// its can have been cut short, and the disk must equal the directory.
    pub(crate) fn release(&self, is_alive: bool) -> Findings {
        let mut tracing = self.lock();
        let Some(mut watch) = tracing.watch.take() else { return Findings::default() };
        watch.catch_up();
        let (image, is_mapped) = (&watch.disk.state().image, |it| watch.mapped.contains_key(&it));
        let difference = is_alive.then(|| real::difference(image, &watch.dir, is_mapped));
        let difference =
            difference.and_then(|it| it.unwrap_or_else(|error| Some(error.to_string())));
        let Findings { blindness, knows_its_path } = watch.findings;
        Findings { blindness: blindness.or(difference), knows_its_path }
    }

    /// A call that would have hidden writes from us, and that a program was told does not exist.
    pub(crate) fn refused(&self) -> Option<&'static str> {
        self.lock().refused
    }

    fn lock(&self) -> MutexGuard<'_, Tracing> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Tracing {
    fn is_another_cases(&self, path: &Path) -> bool {
        let ours = self.watch.as_ref().and_then(|watch| watch.dir.parent());
        path.as_os_str().as_bytes().starts_with(self.scratch.as_os_str().as_bytes())
            && ours.is_none_or(|ours| !path.starts_with(ours))
    }

    fn answer(&mut self, stopped: &Stopped) -> Answer {
        if matches!(stopped.call, Call::Queue) {
            self.refused = Some(stopped.name);
            return Answer::Fail(Errno::NOSYS);
        }
        if let Call::Sync { fd } = stopped.call
            && stopped.thread.descriptor(fd).read_link().is_ok_and(|it| self.is_another_cases(&it))
        {
            return Answer::Return(0);
        }
        let Some(watch) = &mut self.watch else { return Answer::Proceed };
        // A thread that calls again has finished its last call. A limit would cut anyone's writes short.
        match &watch.unsettled {
            Some(last) if last.thread == stopped.thread => watch.conclude(),
            Some(Unsettled { effect: Effect::Written { limit: Some(_), .. }, .. }) => {
                watch.settle()
            }
            _ => {}
        }
        match watch.answer(stopped) {
            Ok(answer)
                if answer == Answer::Fail(Errno::OPNOTSUPP)
                    || matches!(stopped.call, Call::Copy { .. }) =>
            {
                self.refused = Some(stopped.name);
                answer
            }
            Ok(answer) => answer,
            // It is not about the directory, or the kernel will refuse it, or its thread has died.
            Err(_) => Answer::Proceed,
        }
    }
}

impl Watch {
    /// The path on the disk of a `real` one in the directory. Calls on the disk take effect in order.
    fn inside(&mut self, real: &Path) -> io::Result<PathBuf> {
        let path = Path::new("/").join(real.strip_prefix(&self.dir).or(Err(ErrorKind::NotFound))?);
        self.settle();
        Ok(path)
    }

    /// The file or directory that `fd` is open on, with its path.
    fn opened(&mut self, thread: Thread, fd: i32) -> io::Result<(NodeId, PathBuf)> {
        let link = thread.descriptor(fd);
        let path = self.inside(&link.read_link()?)?;
        self.find(path, || Ok(link.metadata()?.ino()))
    }

    /// A file that has lost the name by which it was opened may have another.
    fn find(
        &self,
        path: PathBuf,
        inode: impl FnOnce() -> io::Result<u64>,
    ) -> io::Result<(NodeId, PathBuf)> {
        let image = &self.disk.state().image;
        let path = match image.find(&path) {
            Ok(_) => path,
            Err(_) => real::find_inode(&self.dir, inode()?).ok_or(ErrorKind::NotFound)?,
        };
        Ok((image.find(&path)?, path))
    }

    /// Follows a change that has been made to the directory.
    fn change(&mut self, change: Change) {
        if let Err(error) = self.disk.state().change(change) {
            self.findings.blindness.get_or_insert(format!("a call could not be followed: {error}"));
        }
    }

    /// Notes whether `bytes`, which go into a file, name the directory. Its parent's name is unique.
    fn look_for_path(&mut self, bytes: &[u8]) {
        let name = self.dir.parent().and_then(Path::file_name).unwrap_or_default().as_bytes();
        self.findings.knows_its_path |= super::contains(bytes, name);
    }

    fn catch_up(&mut self) {
        self.settle();
        self.mapped.retain(|_, file| file.metadata().is_ok_and(|facts| facts.nlink() > 0));
        for _ in 0..MAPPING_PASSES {
            let stores = self.stores();
            if stores.is_empty() {
                break;
            }
            for (file, offset, bytes) in stores {
                self.look_for_path(&bytes);
                self.change(Change::Write { file, offset, bytes: bytes.into() });
            }
        }
    }

    /// The pages of mapped files that differ from the disk's.
    fn stores(&self) -> Vec<(NodeId, usize, Vec<u8>)> {
        let image = &self.disk.state().image;
        let changed = |(&node, file): (&NodeId, &File)| {
            let pages = real::changed_pages(file, &image.file(node)?.contents.visible).ok()?;
            Some(pages.into_iter().map(move |(offset, bytes)| (node, offset, bytes)))
        };
        self.mapped.iter().filter_map(changed).flatten().collect()
    }

    /// Waits until the call that was last let through has been made.
    fn settle(&mut self) {
        let start = Instant::now();
        while self.unsettled.as_ref().is_some_and(|call| !call.is_over(&self.dir, start.elapsed()))
        {
            std::thread::sleep(Duration::from_micros(20));
        }
        self.conclude();
    }

    fn conclude(&mut self) {
        if let Some(Unsettled { path, effect: Effect::Created, .. }) = self.unsettled.take()
            && is_empty(&real::under(&self.dir, &path))
        {
            self.change(Change::Create(path));
        }
    }
}

impl Unsettled {
    fn is_over(&self, dir: &Path, waited: Duration) -> bool {
        let path = real::under(dir, &self.path);
        let has_shown = match &self.effect {
            Effect::Created => is_empty(&path),
            Effect::Written { fd, position, end, tail, .. } => {
                let is_there = || {
                    let (mut read, offset) = (vec![0; tail.len()], (end - tail.len()) as u64);
                    let file = File::open(&path);
                    file.and_then(|file| file.read_exact_at(&mut read, offset)).is_ok()
                        && read == *tail
                };
                !self.thread.describe(*fd).is_ok_and(|now| now.position == *position)
                    || (waited > SEEKING_BACK && is_there())
            }
        };
        has_shown || waited > SETTLING || self.thread.has_gone()
    }
}

fn is_empty(path: &Path) -> bool {
    path.metadata().is_ok_and(|facts| facts.len() == 0)
}
