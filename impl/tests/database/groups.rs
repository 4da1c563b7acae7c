//! How committers wait for a leader, and how they are grouped.

use std::{
    cell::{Cell, RefCell},
    io,
    ops::{Deref, DerefMut},
    sync::{
        atomic::{AtomicU64, Ordering},
        mpsc::{Receiver, SyncSender, sync_channel},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use cobbledb::{
    Isolation,
    internal::{Native, Runtime},
    store::{Effect, KeyRange},
    txn::Manager,
};

use crate::{
    calls::Spy,
    concurrency::{Gated, gated},
};

/// The native runtime, except that a thread tells the test before each pause and each sleep.
struct Watched;

thread_local!(static WATCHER: RefCell<Option<SyncSender<&'static str>>> = const { RefCell::new(None) });

thread_local! {
    /// This thread's clock, how far a pause moves it, and how many locks it has taken.
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static PAUSE: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static LOCKS: Cell<usize> = const { Cell::new(0) };
}

fn tell(what: &'static str) {
    WATCHER.with_borrow(|watcher| watcher.as_ref().map(|watcher| watcher.send(what)));
}

impl Runtime for Watched {
    type Mutex<T: Send> = <Native as Runtime>::Mutex<T>;
    type MutexGuard<'a, T: Send + 'a> = <Native as Runtime>::MutexGuard<'a, T>;
    type RwLock<T: Send + Sync> = <Native as Runtime>::RwLock<T>;
    type Condvar = <Native as Runtime>::Condvar;
    type AtomicU64 = AtomicU64;
    type Thread = JoinHandle<()>;

    const SPINS: u32 = 2;

    fn pause() {
        NOW.set(NOW.get() + PAUSE.get());
        tell("pause");
    }

    fn now() -> Duration {
        NOW.get()
    }

    fn wait<'a, T: Send + 'a>(
        condvar: &Self::Condvar,
        guard: Self::MutexGuard<'a, T>,
    ) -> Self::MutexGuard<'a, T> {
        tell("sleep");
        Native::wait(condvar, guard)
    }

    fn mutex<T: Send>(value: T) -> Self::Mutex<T> {
        Native::mutex(value)
    }

    fn lock<'a, T: Send + 'a>(mutex: &'a Self::Mutex<T>) -> Self::MutexGuard<'a, T> {
        LOCKS.set(LOCKS.get() + 1);
        Native::lock(mutex)
    }

    fn rwlock<T: Send + Sync>(value: T) -> Self::RwLock<T> {
        Native::rwlock(value)
    }

    fn read<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl Deref<Target = T> {
        Native::read(lock)
    }

    fn write<T: Send + Sync>(lock: &Self::RwLock<T>) -> impl DerefMut<Target = T> {
        Native::write(lock)
    }

    fn notify_all(condvar: &Self::Condvar) {
        Native::notify_all(condvar);
    }

    fn atomic(value: u64) -> AtomicU64 {
        Native::atomic(value)
    }

    fn load(atomic: &AtomicU64, order: Ordering) -> u64 {
        Native::load(atomic, order)
    }

    fn store(atomic: &AtomicU64, value: u64, order: Ordering) {
        Native::store(atomic, value, order);
    }

    fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<Self::Thread> {
        Native::spawn(name, body)
    }

    fn join(thread: Self::Thread) -> thread::Result<()> {
        Native::join(thread)
    }
}

/// Commits a value of this size on a new thread, which stops at each pause until it is heard.
fn commit(
    manager: &Manager<Gated, Watched>,
    bytes: usize,
) -> (JoinHandle<()>, Receiver<&'static str>) {
    commit_with(manager, bytes, || {})
}

fn commit_with(
    manager: &Manager<Gated, Watched>,
    bytes: usize,
    prepare: fn(),
) -> (JoinHandle<()>, Receiver<&'static str>) {
    let (manager, (watcher, heard)) = (manager.clone(), sync_channel(0));
    let thread = thread::spawn(move || {
        WATCHER.set(Some(watcher));
        prepare();
        manager.apply(b"a", Effect::assign(vec![0; bytes])).unwrap();
    });
    (thread, heard)
}

#[test]
fn one_follower_polls_before_all_sleep_and_a_group_stops_growing_at_a_mebibyte() {
    let (store, groups, verdicts) = gated();
    let manager = Manager::paced(store, 0, false);
    let mut threads = vec![commit(&manager, 0).0];
    assert_eq!(groups.recv(), Ok(1));

    for due in [&["pause", "pause", "sleep"][..], &["sleep"], &["sleep"]] {
        let (thread, heard) = commit(&manager, 600 << 10);
        assert_eq!(Vec::from_iter(heard.iter().take(due.len())), due);
        threads.push(thread);
    }
    (0..3).for_each(|_| verdicts.send(|| Ok(())).unwrap());
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    assert_eq!(Vec::from_iter(groups.try_iter()), [2, 1]);
}

#[test]
fn a_syncing_leader_waits_a_little_for_the_clients_of_the_last_round() {
    let (store, groups, verdicts) = gated();
    let manager = Manager::paced(store, 0, true);
    let (first, _) = commit(&manager, 0);
    assert_eq!(groups.recv(), Ok(1));
    let (second, heard) = commit(&manager, 0);
    assert_eq!(heard.recv(), Ok("sleep"));

    // Two were under way, so the second looks out for another before it goes alone.
    (0..3).for_each(|_| verdicts.send(|| Ok(())).unwrap());
    assert_eq!(Vec::from_iter(heard.iter().filter(|&what| what == "pause")).len(), 2);
    let (third, heard) = commit(&manager, 0);
    assert_eq!(heard.iter().count(), 0);
    [first, second, third].into_iter().for_each(|thread| thread.join().unwrap());
}

#[test]
fn on_a_busy_machine_nobody_pauses_twice_and_nobody_waits_for_clients_long_gone() {
    let busy: fn() = || PAUSE.set(Duration::from_millis(8));
    let late: fn() = || NOW.set(Duration::from_secs(1));
    for (syncs, prepare, pauses) in [(false, busy, 1), (true, busy, 1), (true, late, 0)] {
        let (store, groups, verdicts) = gated();
        let manager = Manager::paced(store, 0, syncs);
        let (first, _) = commit(&manager, 0);
        assert_eq!(groups.recv(), Ok(1));
        let (second, heard) = commit_with(&manager, 0, prepare);
        let before = heard.iter().take_while(|&what| what != "sleep").count();
        (0..2).for_each(|_| verdicts.send(|| Ok(())).unwrap());
        assert_eq!(before + heard.iter().filter(|&what| what == "pause").count(), pauses);
        [first, second].into_iter().for_each(|thread| thread.join().unwrap());
    }
}

#[test]
fn a_long_validation_lets_go_of_the_lock_and_still_finds_the_conflict() {
    for last_key in [&b"elsewhere"[..], b"scanned/500"] {
        let manager = Manager::<_, Watched>::paced(Spy::default(), 0, false);
        let mut txn = manager.begin(Isolation::Serializable).unwrap();
        (0..1000)
            .for_each(|n| drop(txn.scan(KeyRange::prefix(format!("scanned/{n:03}").as_bytes()))));
        txn.update(b"result", Effect::DELETE).unwrap();
        (0..20).for_each(|_| manager.apply(b"elsewhere", Effect::Incr(1)).unwrap());

        // These pile up while the store is asked about the earlier ones.
        let others = manager.clone();
        *manager.store().after_lookup.lock().unwrap() = Some(Box::new(move || {
            (0..10_000).for_each(|_| others.apply(b"elsewhere", Effect::Incr(1)).unwrap());
            others.apply(last_key, Effect::Incr(1)).unwrap();
            LOCKS.set(0);
        }));
        assert_eq!(txn.commit().is_ok(), last_key == b"elsewhere");
        assert!(LOCKS.get() > 10, "{}", LOCKS.get());
    }
}
