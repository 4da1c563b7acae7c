//! The model checkers' primitives, as runtimes of the engine.

use std::{
    cell::Cell,
    hash::{BuildHasher, BuildHasherDefault, Hash, Hasher},
    panic,
    sync::Arc,
    thread,
};

use cobbledb::internal::{Native, Runtime};

/// A runtime that can tell its threads apart.
pub(crate) trait Threads: Runtime {
    fn current() -> u64;
}

impl Threads for Native {
    fn current() -> u64 {
        number(thread::current().id())
    }
}

/// The last number in a thread's id, so that threads which start in turn get different shards. loom's ids
/// begin with the number of the execution, on which no schedule may depend.
pub(crate) fn number(thread: impl Hash) -> u64 {
    #[derive(Default)]
    struct Unwrap(u64);

    impl Hasher for Unwrap {
        fn write(&mut self, bytes: &[u8]) {
            self.0 = bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte));
        }

        fn finish(&self) -> u64 {
            self.0
        }
    }

    BuildHasherDefault::<Unwrap>::default().hash_one(thread)
}

thread_local! {
    /// Counts waits on condition variables. A model checker runs all its threads on one real one.
    pub(crate) static SLEEPS: Cell<u64> = const { Cell::new(0) };
    /// Counts pauses between polls.
    pub(crate) static PAUSES: Cell<u64> = const { Cell::new(0) };
}

/// Runs `body(0)` to `body(count - 1)` at once, the first on this thread, and gives their results.
pub(crate) fn together<R: Runtime, T: Send + 'static>(
    count: usize,
    body: impl Fn(usize) -> T + Send + Sync + 'static,
) -> Vec<T> {
    let (body, (sender, results)) = (Arc::new(body), std::sync::mpsc::channel());
    let others = Vec::from_iter((1..count).map(|index| {
        let (body, sender) = (body.clone(), sender.clone());
        R::spawn("client", move || drop(sender.send(body(index)))).unwrap()
    }));
    let first = body(0);
    for thread in others {
        R::join(thread).unwrap_or_else(|panic| panic::resume_unwind(panic));
    }
    [first].into_iter().chain(results.try_iter()).collect()
}

/// Defines the runtime `$name` on the crate `$checker`, which imitates `std`. The engine's memory
/// orderings pass through `$ordering`.
macro_rules! runtime {
    (
        $(#[$doc:meta])* $name:ident on $checker:ident,
        shards: $shards:expr, spins: $spins:expr, stack: $stack:expr, ordering: $ordering:expr
    ) => {
        $(#[$doc])*
        pub(crate) struct $name;

        const _: () = {
            use std::{
                io,
                ops::{Deref, DerefMut},
                sync::{PoisonError, atomic::Ordering},
            };

            use $checker::{sync, thread};
            use $crate::common::runtime::{PAUSES, SLEEPS, Threads, number};

            impl Threads for $name {
                fn current() -> u64 {
                    number(thread::current().id())
                }
            }

            impl cobbledb::internal::Runtime for $name {
                type Mutex<T: Send> = sync::Mutex<T>;
                type MutexGuard<'a, T: Send + 'a> = sync::MutexGuard<'a, T>;
                type RwLock<T: Send + Sync> = sync::RwLock<T>;
                type Condvar = sync::Condvar;
                type AtomicU64 = sync::atomic::AtomicU64;
                type Thread = thread::JoinHandle<()>;

                const SPINS: u32 = $spins;

                fn shards() -> usize {
                    $shards
                }

                fn shard() -> usize {
                    if Self::shards() > 1 { Self::current() as usize % Self::shards() } else { 0 }
                }

                fn pause() {
                    PAUSES.set(PAUSES.get() + 1);
                }

                fn sleep(_: std::time::Duration) {
                    thread::yield_now();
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
                    lock.read().unwrap_or_else(PoisonError::into_inner)
                }

                fn write<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl DerefMut<Target = T> {
                    lock.write().unwrap_or_else(PoisonError::into_inner)
                }

                fn wait<'a, T: Send + 'a>(
                    condvar: &Self::Condvar,
                    guard: Self::MutexGuard<'a, T>,
                ) -> Self::MutexGuard<'a, T> {
                    SLEEPS.set(SLEEPS.get() + 1);
                    condvar.wait(guard).unwrap_or_else(PoisonError::into_inner)
                }

                fn notify_all(condvar: &Self::Condvar) {
                    condvar.notify_all();
                }

                fn atomic(value: u64) -> Self::AtomicU64 {
                    sync::atomic::AtomicU64::new(value)
                }

                fn load(atomic: &Self::AtomicU64, order: Ordering) -> u64 {
                    atomic.load($ordering(order))
                }

                fn store(atomic: &Self::AtomicU64, value: u64, order: Ordering) {
                    atomic.store(value, $ordering(order));
                }

                fn spawn(
                    name: &str,
                    body: impl FnOnce() + Send + 'static,
                ) -> io::Result<Self::Thread> {
                    thread::Builder::new().name(name.to_owned()).stack_size($stack).spawn(body)
                }

                fn join(thread: Self::Thread) -> std::thread::Result<()> {
                    thread.join()
                }
            }
        };
    };
}
pub(crate) use runtime;
