//! A log of file calls, and the images that a crash may leave.
//!
//! ```text
//!   a built-in store ─▶ process.rs, our `Fs` ─┐    log.rs: each call,     image.rs: what reads show, what
//!                                             ├─▶  and its changes    ─▶  is durable, and what lies between
//!   another program ──▶ tracer/, its calls ───┘
//! ```
//!
//! | file | job |
//! |---|---|
//! | `contents.rs`, `pages.rs`, `names.rs` | hold an image's files and directories |
//! | `harsh.rs` | says what a power loss does under a built-in store |
//! | `realistic.rs` | says so for `ext4`, `linux` and `posix` |
//! | `real.rs` | writes an image out as a directory, and compares the two |
//! | `losses.rs` | tells what a power loss took |

mod contents;
mod harsh;
mod image;
mod log;
mod losses;
mod names;
mod pages;
mod process;
mod program;
mod real;
mod realistic;
#[cfg(test)]
mod realistic_tests;
mod survival;
mod tracer;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use cobbledb::env::{Fs, Location};
use fastrand::Rng;

pub(crate) use self::log::{Entry, Point, Replay};
pub(crate) use self::program::Loss;
pub(crate) use self::realistic::WORST_LUCK;
pub(crate) use self::tracer::{Mishap, Tracer};
use self::{
    image::{Image, NodeId},
    log::Change,
    pages::Pages,
    process::Process,
};
use crate::protocol::show;

/// A handle on a simulated disk. Clones share the disk; [`Disk::fork`] copies it.
#[derive(Clone)]
pub struct Disk {
    /// Never held across a call out, so loom and shuttle need not know of it.
    state: Arc<Mutex<State>>,
}

type Hook = Arc<dyn Fn(&Disk, &Call<'_>) + Send + Sync>;

struct State {
    image: Image,
    /// What has not been taken yet, if a log is kept.
    log: Option<Vec<Entry>>,
    rng: Rng,
    /// Counts kills and power losses. Whatever was handed out in an earlier epoch is dead.
    epoch: u64,
    locked: BTreeSet<NodeId>,
    faults: BTreeMap<u64, Fault>,
    /// The same for another program.
    mishap: Option<(u64, Mishap)>,
    is_broken: bool,
    capacity: Option<u64>,
    tells_free_space: bool,
    ignored: Option<SyncKind>,
    hook: Option<Hook>,
    counts: Counts,
}

/// An I/O call that is about to be made.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Call<'a> {
    /// How many calls the disk has taken before it.
    pub number: u64,
    /// Which method it is.
    pub op: Op,
    /// Its first path, or the one at which its file was opened.
    pub path: &'a Path,
}

/// A method of [`Fs`] or of [`File`](cobbledb::env::File).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is named after its method")]
pub enum Op {
    Create,
    Open,
    Rename,
    Remove,
    CreateDir,
    List,
    SyncDir,
    Lock,
    Read,
    Write,
    Size,
    Sync,
}

/// What can befall a call. In each case it returns an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// It fails, and may have taken effect all the same: a write in part. A failed sync may lose
    /// what it was to write for good, although reads still show it and the next sync succeeds.
    Fail,
    /// It fails in that way, and so does every later call until [`Disk::repair`].
    Break,
    /// The process is killed during it.
    Kill,
    /// The power fails during it.
    PowerLoss,
}

/// A kind of sync, told by the name that the file has at the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SyncKind {
    /// Of a file that is none of the next three.
    Log,
    /// Of `*.ckpt`.
    Checkpoint,
    /// Of `MANIFEST`.
    Manifest,
    /// Of `*.tmp`.
    Temporary,
    /// Of a directory that holds only files.
    Directory,
    /// Of a directory that holds another.
    ParentDirectory,
}

impl SyncKind {
    /// Every kind.
    pub const ALL: &[Self] = &[
        Self::Log,
        Self::Checkpoint,
        Self::Manifest,
        Self::Temporary,
        Self::Directory,
        Self::ParentDirectory,
    ];
}

/// What a disk has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Calls of every kind, but for those of dead processes.
    pub calls: u64,
    /// Calls that met a [`Fault`] or a full disk.
    pub faults: u64,
    /// Syncs of files and of directories.
    pub syncs: u64,
    /// Bytes read.
    pub bytes_read: u64,
    /// Bytes written.
    pub bytes_written: u64,
    /// Files that are open now.
    pub open_files: usize,
    /// The most that have been open at once.
    pub peak_open_files: usize,
}

impl Disk {
    /// A disk that holds only its root directory. Relative paths start there.
    pub fn new(seed: u64) -> Self {
        Self::with_image(Image::new(None), seed)
    }

    fn with_image(image: Image, seed: u64) -> Self {
        let state = State {
            image,
            log: None,
            rng: Rng::with_seed(seed),
            epoch: 0,
            locked: BTreeSet::new(),
            faults: BTreeMap::new(),
            mishap: None,
            is_broken: false,
            capacity: None,
            tells_free_space: true,
            ignored: None,
            hook: None,
            counts: Counts::default(),
        };
        Self { state: Arc::new(Mutex::new(state)) }
    }

    /// The file system as one process sees it. The next kill or power loss ends that process: from
    /// then on every call through this fails, and its locks are free.
    pub fn fs(&self) -> Arc<dyn Fs> {
        Arc::new(Process { disk: self.clone(), epoch: self.state().epoch })
    }

    /// `path` on a new [`fs`](Self::fs).
    pub fn location(&self, path: impl Into<PathBuf>) -> Location {
        Location::on(self.fs(), path)
    }

    /// Kills every process. What they wrote can still be read, and is no more durable than it was.
    pub fn kill(&self) {
        self.state().kill();
    }

    /// Kills every process, and drops, tears and reorders whatever was not synced.
    pub fn lose_power(&self) {
        self.state().lose_power();
    }

    /// Copies of the disk, on which a power loss will keep none of the unsynced writes, the first,
    /// the first two, and so on, whichever files they are in.
    pub(crate) fn partly_written_back(&self) -> impl Iterator<Item = Self> {
        let writes = self.state().image.unsynced_writes();
        [0].into_iter().chain(writes).map(|last| {
            let copy = self.fork(last);
            copy.state().image.contents().for_each(|(_, it)| harsh::write_back_until(it, last));
            copy
        })
    }

    /// A cheap copy of the disk as a kill would leave it now, with a seed of its own. It has no
    /// hook, faults or capacity, but ignores the same syncs.
    #[must_use]
    pub fn fork(&self, seed: u64) -> Self {
        let state = self.state();
        let fork = Self::with_image(state.image.clone(), seed);
        fork.state().ignored = state.ignored;
        fork.kill();
        fork
    }

    /// Starts a log of the calls to come. The result replays them from the disk as it is now.
    pub(crate) fn start_log(&self) -> Replay {
        self.state().log = Some(Vec::new());
        Replay(self.fork(0))
    }

    /// What has been logged since this was last called.
    pub(crate) fn take_log(&self) -> Vec<Entry> {
        self.state().log.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Makes every later choice follow from `seed`.
    pub fn reseed(&self, seed: u64) {
        self.state().rng.seed(seed);
    }

    /// Has `fault` befall the call with this [`number`](Call::number).
    pub fn schedule(&self, call: u64, fault: Fault) {
        self.state().faults.insert(call, fault);
    }

    /// Lets the files hold only this many bytes in all. A write past that is partial, and fails.
    pub fn set_capacity(&self, bytes: u64) {
        self.state().capacity = Some(bytes);
    }

    /// Leaves a store to find out about the capacity when a write fails.
    #[doc(hidden)]
    pub fn hide_free_space(&self) {
        self.state().tells_free_space = false;
    }

    /// Cancels every fault, and the capacity.
    pub fn repair(&self) {
        let mut state = self.state();
        state.faults.clear();
        (state.mishap, state.is_broken, state.capacity) = (None, false, None);
    }

    /// Has every sync of this kind succeed without doing anything.
    pub fn ignore_syncs(&self, kind: SyncKind) {
        self.state().ignored = Some(kind);
    }

    /// Calls `hook` before each call of a live process, in place of any earlier hook. No lock is
    /// held meanwhile, so it may yield to another thread, or use the disk.
    pub fn before_each_call(&self, hook: impl Fn(&Self, &Call<'_>) + Send + Sync + 'static) {
        let earlier = self.state().hook.replace(Arc::new(hook));
        drop(earlier);
    }

    /// What the disk has been asked to do so far.
    pub fn counts(&self) -> Counts {
        self.state().counts
    }

    /// The bytes in all files that have a name or are open.
    pub fn used_bytes(&self) -> u64 {
        self.state().image.used(Pages::len)
    }

    /// The absolute path and the contents of every file, in order of path.
    pub fn files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        self.state().image.files()
    }

    /// Durably gives a file these contents, or removes it, behind the back of any process. Its
    /// directory must exist.
    pub fn tamper(&self, path: impl AsRef<Path>, contents: Option<&[u8]>) -> io::Result<()> {
        self.state().image.tamper(path.as_ref(), contents)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// The one way in which a process changes the files.
    fn change(&mut self, change: Change) -> io::Result<()> {
        self.image.apply(&change)?;
        self.log(|| Entry::Change(change));
        Ok(())
    }

    fn log(&mut self, entry: impl FnOnce() -> Entry) {
        if let Some(log) = &mut self.log {
            log.push(entry());
        }
    }

    fn kill(&mut self) {
        self.epoch += 1;
        self.locked.clear();
        self.counts.open_files = 0;
        self.image.close_all();
    }

    fn lose_power(&mut self) {
        self.kill();
        let luck = self.rng.u64(..);
        self.change(Change::PowerLoss { luck }).expect("the power can always fail");
    }
}

/// A path of another program's disk, as a report names it.
fn shown(path: &Path) -> String {
    match path.to_string_lossy().trim_start_matches('/') {
        "" => ".".to_owned(),
        name => show::text(name),
    }
}

fn contains(bytes: &[u8], word: &[u8]) -> bool {
    bytes.windows(word.len().max(1)).any(|window| window[0] == word[0] && window == word)
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Disk").finish_non_exhaustive()
    }
}
