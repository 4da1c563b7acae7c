//! A runtime's primitives, with the methods that one expects of them.

use std::{
    ops::{Deref, DerefMut},
    sync::atomic::Ordering::{Acquire, Release},
    time::Duration,
};

use super::Runtime;

pub(crate) type Guard<'a, R, T> = <R as Runtime>::MutexGuard<'a, T>;

pub(crate) struct Mutex<R: Runtime, T: Send>(R::Mutex<T>);

impl<R: Runtime, T: Send> Mutex<R, T> {
    pub(crate) fn new(value: T) -> Self {
        Self(R::mutex(value))
    }

    pub(crate) fn lock(&self) -> Guard<'_, R, T> {
        R::lock(&self.0)
    }
}

pub(crate) struct RwLock<R: Runtime, T: Send + Sync>(R::RwLock<T>);

impl<R: Runtime, T: Send + Sync> RwLock<R, T> {
    pub(crate) fn new(value: T) -> Self {
        Self(R::rwlock(value))
    }

    pub(crate) fn read(&self) -> impl Deref<Target = T> {
        R::read(&self.0)
    }

    pub(crate) fn write(&self) -> impl DerefMut<Target = T> {
        R::write(&self.0)
    }
}

pub(crate) struct Condvar<R: Runtime>(R::Condvar);

impl<R: Runtime> Condvar<R> {
    pub(crate) fn new() -> Self {
        Self(R::Condvar::default())
    }

    pub(crate) fn wait<'a, T: Send + 'a>(&self, guard: Guard<'a, R, T>) -> Guard<'a, R, T> {
        R::wait(&self.0, guard)
    }

    /// As [`wait`](Self::wait), but at most until [`Runtime::now`] gives `deadline`.
    pub(crate) fn wait_until<'a, T: Send + 'a>(
        &self,
        guard: Guard<'a, R, T>,
        deadline: Duration,
    ) -> Guard<'a, R, T> {
        R::wait_for(&self.0, guard, deadline.saturating_sub(R::now()))
    }

    pub(crate) fn notify_all(&self) {
        R::notify_all(&self.0);
    }
}

/// A number that one thread at a time publishes. Whoever reads it also sees what came before.
pub(crate) struct Atomic<R: Runtime>(R::AtomicU64);

impl<R: Runtime> Atomic<R> {
    pub(crate) fn new(value: u64) -> Self {
        Self(R::atomic(value))
    }

    pub(crate) fn get(&self) -> u64 {
        R::load(&self.0, Acquire)
    }

    pub(crate) fn set(&self, value: u64) {
        R::store(&self.0, value, Release);
    }
}
