//! Tests of what belongs to the whole process: its heap, its descriptors and its children.

use std::{
    fs::File,
    io::{Read, Write},
    os::unix::net::UnixStream,
    sync::{Mutex, MutexGuard, PoisonError},
};

use cobbledb::{Db, Durability, Error, Options};
use peak_alloc::PeakAlloc;
use rustix::process::{Pid, Resource, Rlimit, WaitOptions, getrlimit, setrlimit, waitpid};
use tempfile::{TempDir, tempdir};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

/// A directory, and the process to this test alone.
fn alone() -> (TempDir, MutexGuard<'static, ()>) {
    static ALONE: Mutex<()> = Mutex::new(());
    let alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
    (tempdir().unwrap(), alone)
}

fn options() -> Options {
    Options::new().durability(Durability::Buffered).memtable_bytes(256 << 10).cache_bytes(0)
}

#[test]
fn a_key_with_more_versions_than_memory_is_compacted_and_verified() {
    let (dir, _alone) = alone();
    let db = Db::open_with(dir.path(), options().retention(100_000)).unwrap();
    let (mut rng, mut value) = (fastrand::Rng::with_seed(1), [0; 4000]);
    HEAP.reset_peak_usage();
    for _ in 0..5000 {
        rng.fill(&mut value);
        db.put("k", &value).unwrap();
    }
    db.compact().unwrap();
    db.verify().unwrap();
    assert!(db.stats().disk_bytes() > 20_000_000);
    assert!(HEAP.peak_usage() < 8 << 20, "{}", HEAP.peak_usage());
}

/// Runs `test` with at most 64 descriptors.
fn with_few_descriptors(test: impl FnOnce()) {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: Some(64), ..limit }).unwrap();
    test();
    setrlimit(Resource::Nofile, limit).unwrap();
}

fn hog() -> Vec<File> {
    Vec::from_iter(std::iter::from_fn(|| File::open("/dev/null").ok()))
}

#[test]
fn writing_goes_on_once_there_are_descriptors_again() {
    for background_threads in [false, true] {
        let (dir, _alone) = alone();
        with_few_descriptors(|| {
            let db = Db::open_with(dir.path(), options().background_threads(background_threads));
            let db = db.unwrap();
            db.put("a", 1).unwrap();
            let hogged = hog();
            assert!(db.flush().unwrap_err().to_string().contains("Too many open files"));
            assert!(matches!(db.put("b", 1), Err(Error::Stopped(_))));
            db.health().unwrap_err();
            drop(hogged);
            db.put("c", 1).unwrap();
            db.flush().unwrap();
            db.health().unwrap();
            assert_eq!((db.snapshot().unwrap().range(..).count(), db.stats().commits), (2, 2));
        });
    }
}

#[test]
fn a_database_of_many_files_leaves_descriptors_to_others_and_gets_by_with_its_own() {
    let (dir, _alone) = alone();
    with_few_descriptors(|| {
        let options = options().memtable_bytes(64 << 10).compression(false);
        let db = Db::open_with(dir.path(), options.background_threads(false)).unwrap();
        let put = |n: u32| db.put(n.to_be_bytes(), &[0; 10_000]).unwrap();
        let read_all =
            || (0..700_u32).for_each(|n| assert!(db.get(n.to_be_bytes()).unwrap().is_some()));
        (0..700).for_each(put);
        read_all();
        assert!(std::fs::read_dir(dir.path()).unwrap().count() > 64);
        let hogged = hog();
        assert!(hogged.len() > 32);
        read_all();
        (0..50).for_each(put);
    });
}

/// Runs `child` in a forked process, which ends without dropping anything else.
#[expect(unsafe_code, reason = "nothing safe forks")]
fn fork(child: impl FnOnce() -> bool) -> Pid {
    unsafe extern "C" {
        fn fork() -> i32;
        safe fn _exit(status: i32) -> !;
    }
    // SAFETY: the other tests are waiting for `alone`, and hold no lock that the child needs.
    Pid::from_raw(unsafe { fork() }).unwrap_or_else(|| {
        let is_right = std::panic::catch_unwind(std::panic::AssertUnwindSafe(child));
        _exit(i32::from(!is_right.unwrap_or(false)))
    })
}

fn assert_succeeds(child: Pid) {
    let (_, status) = waitpid(Some(child), WaitOptions::empty()).unwrap().unwrap();
    assert_eq!(status.exit_status(), Some(0));
}

#[test]
fn a_child_can_neither_write_nor_take_the_lock_away() {
    let (dir, _alone) = alone();
    let mut db = Db::open_with(dir.path(), options().background_threads(false)).ok();
    db.as_ref().unwrap().put("a", 1).unwrap();
    assert_succeeds(fork(|| matches!(db.take().unwrap().put("child", 1), Err(Error::Closed))));

    assert!(matches!(Db::open(dir.path()), Err(Error::Locked { .. })));
    let db = db.unwrap();
    db.put("b", 1).unwrap();
    db.verify().unwrap();
    db.close().unwrap();
    assert_eq!(Db::open(dir.path()).unwrap().snapshot().unwrap().range(..).count(), 2);
}

#[test]
fn a_child_does_not_keep_the_lock_of_a_parent_that_has_died() {
    let (dir, _alone) = alone();
    let (mut ours, mut theirs) = UnixStream::pair().unwrap();
    assert_succeeds(fork(|| {
        let db = Db::open(dir.path()).unwrap();
        fork(|| theirs.write_all(b"?").and_then(|()| theirs.read_exact(&mut [0])).is_ok());
        std::mem::forget(db);
        true
    }));
    ours.read_exact(&mut [0]).unwrap();
    let opened = Db::open(dir.path());
    ours.write_all(b"!").unwrap();
    opened.unwrap();
}
