//! Locks, atomics and threads, as a type parameter, so that loom and shuttle run the real code.

use std::{
    io,
    ops::{Deref, DerefMut},
    sync::atomic::{AtomicU64, Ordering},
    thread,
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

    fn mutex<T: Send>(value: T) -> Self::Mutex<T>;
    fn lock<'a, T: Send + 'a>(mutex: &'a Self::Mutex<T>) -> Self::MutexGuard<'a, T>;

    fn rwlock<T: Send + Sync>(value: T) -> Self::RwLock<T>;
    fn read<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl Deref<Target = T>;
    fn write<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl DerefMut<Target = T>;

    fn wait<'a, T: Send + 'a>(
        condvar: &Self::Condvar,
        guard: Self::MutexGuard<'a, T>,
    ) -> Self::MutexGuard<'a, T>;
    fn notify_all(condvar: &Self::Condvar);

    fn atomic(value: u64) -> Self::AtomicU64;
    fn load(atomic: &Self::AtomicU64, order: Ordering) -> u64;
    fn store(atomic: &Self::AtomicU64, value: u64, order: Ordering);

    fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<Self::Thread>;
    fn join(thread: Self::Thread) -> thread::Result<()>;
}

/// The runtime of real threads.
#[derive(Clone, Copy, Debug)]
pub struct Native;

impl Runtime for Native {
    type Mutex<T: Send> = parking_lot::Mutex<T>;
    type MutexGuard<'a, T: Send + 'a> = parking_lot::MutexGuard<'a, T>;
    type RwLock<T: Send + Sync> = parking_lot::RwLock<T>;
    type Condvar = parking_lot::Condvar;
    type AtomicU64 = AtomicU64;
    type Thread = thread::JoinHandle<()>;

    const SPINS: u32 = 1000;

    fn mutex<T: Send>(value: T) -> Self::Mutex<T> {
        parking_lot::Mutex::new(value)
    }

    fn lock<'a, T: Send + 'a>(mutex: &'a Self::Mutex<T>) -> Self::MutexGuard<'a, T> {
        mutex.lock()
    }

    fn rwlock<T: Send + Sync>(value: T) -> Self::RwLock<T> {
        parking_lot::RwLock::new(value)
    }

    fn read<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl Deref<Target = T> {
        lock.read()
    }

    fn write<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl DerefMut<Target = T> {
        lock.write()
    }

    fn wait<'a, T: Send + 'a>(
        condvar: &Self::Condvar,
        mut guard: Self::MutexGuard<'a, T>,
    ) -> Self::MutexGuard<'a, T> {
        condvar.wait(&mut guard);
        guard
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
