//! Keeps a forked child out of its parent's databases.
//!
//! A child shares every descriptor with its parent, and with it every `flock`. It could undo the
//! lock, or keep it after the parent has died, and it could write into the parent's log.

use std::{
    cell::Cell,
    fs::File,
    io,
    sync::{
        Arc, Mutex, MutexGuard, Once, PoisonError, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

type Locks = MutexGuard<'static, Vec<Arc<File>>>;

static GENERATION: AtomicU64 = AtomicU64::new(0);
/// The only owner of each locked descriptor, so that a child can close them all.
static LOCKS: Mutex<Vec<Arc<File>>> = Mutex::new(Vec::new());

thread_local!(static HELD_ACROSS_FORK: Cell<Option<Locks>> = const { Cell::new(None) });

/// A number that differs in a child, once [`Lock::take`] has been called.
#[inline]
pub(super) fn generation() -> u64 {
    GENERATION.load(Relaxed)
}

/// An `flock` that this process alone holds, until it drops this or ends.
pub(super) struct Lock(Weak<File>);

impl Lock {
    /// Has `lock` open and lock a file. No fork comes in between.
    pub(super) fn take(lock: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        watch_forks();
        let mut locks = locks();
        let file = Arc::new(lock()?);
        let lock = Self(Arc::downgrade(&file));
        locks.push(file);
        Ok(lock)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let mut locks = locks();
        if let Some(file) = self.0.upgrade() {
            // Closing alone is not enough: a child that is being spawned briefly shares the descriptor.
            let _ = file.unlock();
            locks.retain(|other| !Arc::ptr_eq(other, &file));
        }
    }
}

fn locks() -> Locks {
    LOCKS.lock().unwrap_or_else(PoisonError::into_inner)
}

// Nothing safe closes a descriptor in a child. And the safe way to notice
// a fork, `getpid`, would add a system call to a buffered commit, which mostly makes none.
#[expect(unsafe_code)]
fn watch_forks() {
    type Handler = extern "C" fn();
    // SAFETY: this is its signature in POSIX, and it asks nothing of its caller.
    unsafe extern "C" {
        safe fn pthread_atfork(before: Handler, in_parent: Handler, in_child: Handler) -> i32;
    }

    extern "C" fn before() {
        let _ = HELD_ACROSS_FORK.try_with(|held| held.set(Some(locks())));
    }

    extern "C" fn in_parent() {
        let _ = HELD_ACROSS_FORK.try_with(Cell::take);
    }

    // This only closes descriptors. It frees no memory, since each `Lock` still has its `Weak`.
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Relaxed);
        let _ = HELD_ACROSS_FORK.try_with(|held| held.take().map(|mut locks| locks.clear()));
    }

    static ONCE: Once = Once::new();
    ONCE.call_once(|| _ = pthread_atfork(before, in_parent, in_child));
}
