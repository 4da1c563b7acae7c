//! The library as its users meet it. The conformance suite goes much further against the spec.

mod ageing;
mod calls;
mod concurrency;
mod cursors;
mod damage;
mod directory;
mod formats;
mod groups;
mod growth;
mod histories;
mod limits;
#[cfg(debug_assertions)]
mod mirrors;
mod opening;
mod scans;
mod stores;
mod transactions;
mod turns;

use std::{collections::BTreeMap, fs, path::Path};

use cobbledb::{Db, Durability, Options, Scan, Value, internal::Shape};
use tempfile::TempDir;

/// A scratch directory, in memory where there is such a place, since these tests sync a great deal.
fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn open() -> (Db, TempDir) {
    open_with(Options::new())
}

fn open_with(options: Options) -> (Db, TempDir) {
    let dir = scratch();
    (Db::open_with(dir.path(), options).unwrap(), dir)
}

/// Settings under which a few kilobytes fill several levels, the same way every time.
fn small() -> Options {
    let options = Options::new().memtable_bytes(8 << 10).durability(Durability::Buffered);
    let shape =
        Shape { l0_trigger: 2, l0_limit: 4, fanout: 3, base_bytes: 1 << 10, ..options.shape() };
    let shape =
        Shape { checkpoint_bytes: 2 << 10, block_bytes: 256, manifest_bytes: 1 << 10, ..shape };
    options.with_shape(shape).background_threads(false)
}

fn entries(scan: Scan<'_>) -> Vec<(Vec<u8>, Value)> {
    scan.map(Result::unwrap).collect()
}

fn contents(db: &Db) -> Vec<(Vec<u8>, Value)> {
    entries(db.snapshot().unwrap().range(..))
}

fn files(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries
        .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()))
        .collect()
}

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

fn named(dir: &Path, suffix: &str) -> Vec<String> {
    files(dir).into_keys().filter(|name| name.ends_with(suffix)).collect()
}

/// What killing the process now would leave of `dir`.
fn copy_of(dir: &Path) -> TempDir {
    let copy = scratch();
    files(dir)
        .into_iter()
        .for_each(|(name, bytes)| fs::write(copy.path().join(name), bytes).unwrap());
    copy
}

/// Bytes that do not compress.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[track_caller]
fn assert_says<T: std::fmt::Debug>(result: cobbledb::Result<T>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "{message:?} does not say {words:?}");
}
