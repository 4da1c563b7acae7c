//! Locks, atomics and threads, as a type parameter, so that loom and shuttle run the real code.

use std::{
    hint, io,
    ops::{Deref, DerefMut},
    sync::{
        self, LazyLock, PoisonError,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

/// A source of synchronisation primitives. Each item does what its namesake in `std` does, without
/// poisoning.
#[expect(missing_docs)]
pub trait Runtime: Send + Sync + 'static {
    type Mutex<T: Send>: Send + Sync;
    type MutexGuard<'a, T: Send + 'a>: DerefMut<Target = T>;
    type RwLock<T: Send + Sync>: Send + Sync;
    type Condvar: Default + Send + Sync;
    type AtomicU64: Send + Sync;
    type Thread: Send;

    /// How often to poll for something that is microseconds away before going to sleep.
    const SPINS: u32;

    /// Into how many shards to split what all readers would otherwise write to. It never changes.
    fn shards() -> usize {
        1
    }

    /// This thread's shard.
    fn shard() -> usize {
        0
    }

    /// Lets a moment pass between two polls.
    fn pause() {}

    /// Lets other threads run for about this long.
    fn sleep(duration: Duration) {
        thread::sleep(duration);
    }

    /// The time since some fixed moment. Under a model checker it stands still.
    fn now() -> Duration {
        Duration::ZERO
    }

    fn mutex<T: Send>(value: T) -> Self::Mutex<T>;
    fn lock<'a, T: Send + 'a>(mutex: &'a Self::Mutex<T>) -> Self::MutexGuard<'a, T>;

    fn rwlock<T: Send + Sync>(value: T) -> Self::RwLock<T>;
    fn read<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl Deref<Target = T>;
    fn write<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl DerefMut<Target = T>;

    fn wait<'a, T: Send + 'a>(
        condvar: &Self::Condvar,
        guard: Self::MutexGuard<'a, T>,
    ) -> Self::MutexGuard<'a, T>;
    fn wait_for<'a, T: Send + 'a>(
        condvar: &Self::Condvar,
        guard: Self::MutexGuard<'a, T>,
        _timeout: Duration,
    ) -> Self::MutexGuard<'a, T> {
        Self::wait(condvar, guard)
    }
    fn notify_all(condvar: &Self::Condvar);

    fn atomic(value: u64) -> Self::AtomicU64;
    fn load(atomic: &Self::AtomicU64, order: Ordering) -> u64;
    fn store(atomic: &Self::AtomicU64, value: u64, order: Ordering);

    fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<Self::Thread>;
    fn join(thread: Self::Thread) -> thread::Result<()>;
}

/// The runtime of real threads.
///
/// Its locks are those of `std`. Those of `parking_lot` yield the core after a brief wait, even in a
/// leader for whom all other committers are waiting.
#[derive(Clone, Copy, Debug)]
pub struct Native;

/// A commit takes a lock in each.
const MAX_SHARDS: usize = 16;

/// A commit holds a memtable for a few microseconds, which is less than it takes to sleep and be woken.
#[inline]
fn spin_for<T>(try_lock: impl Fn() -> Option<T>) -> Option<T> {
    (0..200).find_map(|_| try_lock().or_else(|| (hint::spin_loop(), None).1))
}

impl Runtime for Native {
    type Mutex<T: Send> = sync::Mutex<T>;
    type MutexGuard<'a, T: Send + 'a> = sync::MutexGuard<'a, T>;
    type RwLock<T: Send + Sync> = sync::RwLock<T>;
    type Condvar = sync::Condvar;
    type AtomicU64 = AtomicU64;
    type Thread = thread::JoinHandle<()>;

    const SPINS: u32 = 64;

    #[inline]
    fn shards() -> usize {
        static SHARDS: LazyLock<usize> = LazyLock::new(|| {
            let cores = thread::available_parallelism().map_or(1, usize::from);
            (2 * cores).min(MAX_SHARDS)
        });
        *SHARDS
    }

    #[inline]
    fn shard() -> usize {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Ordering::Relaxed) % Native::shards());
        SHARD.with(|shard| *shard)
    }

    /// Yields and does not spin: with more threads than cores, another committer then joins the
    /// group, and a leader that was preempted gets its core back.
    fn pause() {
        thread::yield_now();
    }

    fn now() -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn mutex<T: Send>(value: T) -> Self::Mutex<T> {
        sync::Mutex::new(value)
    }

    fn lock<'a, T: Send + 'a>(mutex: &'a Self::Mutex<T>) -> Self::MutexGuard<'a, T> {
        mutex.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn rwlock<T: Send + Sync>(value: T) -> Self::RwLock<T> {
        sync::RwLock::new(value)
    }

    fn read<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl Deref<Target = T> {
        spin_for(|| lock.try_read().ok())
            .unwrap_or_else(|| lock.read().unwrap_or_else(PoisonError::into_inner))
    }

    fn write<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl DerefMut<Target = T> {
        spin_for(|| lock.try_write().ok())
            .unwrap_or_else(|| lock.write().unwrap_or_else(PoisonError::into_inner))
    }

    fn wait<'a, T: Send + 'a>(
        condvar: &Self::Condvar,
        guard: Self::MutexGuard<'a, T>,
    ) -> Self::MutexGuard<'a, T> {
        condvar.wait(guard).unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_for<'a, T: Send + 'a>(
        condvar: &Self::Condvar,
        guard: Self::MutexGuard<'a, T>,
        timeout: Duration,
    ) -> Self::MutexGuard<'a, T> {
        condvar.wait_timeout(guard, timeout).unwrap_or_else(PoisonError::into_inner).0
    }

    fn notify_all(condvar: &Self::Condvar) {
        condvar.notify_all();
    }

    fn atomic(value: u64) -> AtomicU64 {
        AtomicU64::new(value)
    }

    #[inline]
    fn load(atomic: &AtomicU64, order: Ordering) -> u64 {
        atomic.load(order)
    }

    #[inline]
    fn store(atomic: &AtomicU64, value: u64, order: Ordering) {
        atomic.store(value, order);
    }

    fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<Self::Thread> {
        thread::Builder::new().name(name.to_owned()).spawn(body)
    }

    fn join(thread: Self::Thread) -> thread::Result<()> {
        thread.join()
    }
}
