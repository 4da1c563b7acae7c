//! Ordinary uses of a database, under which an engine is apt to degrade. Each checks what it reads.

use std::{
    collections::VecDeque,
    fs, hint,
    path::Path,
    sync::{
        Barrier,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use cobbledb::{Db, Durability, Isolation, Options};
use rustix::process::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};

use super::meter::{Meter, Reading};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const KEY_BYTES: usize = 16;
const RETENTION: u64 = 20_000;

#[derive(Clone, Copy, Serialize, Deserialize, clap::ValueEnum)]
pub(super) enum Workload {
    /// Put 1 KiB to one key, beside 2,000 snapshots that are replaced one by one
    Snapshots,
    /// Push to a queue of 100 items, and pop by scanning for the first key
    Queue,
    /// The same beside a snapshot from the start
    QueueUnderSnapshot,
    /// Put 1 KiB to a key and read it, with a retention of 20,000 commits
    HotValue,
    /// Add to a counter and read it, with that retention
    HotCounter,
    /// Recover, after a kill, the log of a counter whose resets overlap
    Recovery,
    /// Open, put one higher key, and close (N/400 times)
    ShortOpens,
    /// Overwrite one of 16 values of 1 MiB, and read another (N/400 times)
    LargeValues,
    /// Put and get among 50,000 keys in small files, with 64 descriptors
    FewDescriptors,
    /// Put N/2 values of 100 bytes, delete them under a snapshot, end that, and write no more
    Deleted,
    /// Put 8 MiB a second into small memtables, while `compact` folds N keys
    BesideCompact,
    /// Put, while serializable transactions scan N/100 ranges each
    BesideScans,
    /// Run a `transact` of 5 ms against two threads of short ones (N/4,000 times)
    Contended,
    /// Commit with syncs, now from eight threads and now from one, beside two spinning threads a core
    BusyMachine,
}

impl Workload {
    pub(super) fn run(self, n: u64, dir: &Path) -> Result<Reading> {
        let run = Run { dir, meter: Meter::new(), rng: fastrand::Rng::with_seed(1) };
        match self {
            Self::Snapshots => run.snapshots(n),
            Self::Queue => run.queue(n, false),
            Self::QueueUnderSnapshot => run.queue(n, true),
            Self::HotValue => run.hot_value(n),
            Self::HotCounter => run.hot_counter(n),
            Self::Recovery => run.recovery(n),
            Self::ShortOpens => run.short_opens(n / 400),
            Self::LargeValues => run.large_values(n / 400),
            Self::FewDescriptors => run.few_descriptors(n),
            Self::Deleted => run.deleted(n / 2),
            Self::BesideCompact => run.beside_compact(n),
            Self::BesideScans => run.beside_scans(n / 100),
            Self::Contended => run.contended(n.div_ceil(4000)),
            Self::BusyMachine => run.busy_machine(n.div_ceil(10_000)),
        }
    }
}

/// Small enough that the shorter run already fills every buffer.
fn options() -> Options {
    Options::new().durability(Durability::Buffered).memtable_bytes(4 * MIB).cache_bytes(4 * MIB)
}

fn key(number: u64) -> String {
    format!("{number:0KEY_BYTES$}")
}

fn live(entries: u64, value_bytes: usize) -> u64 {
    entries * (KEY_BYTES + value_bytes) as u64
}

/// Runs `work` while each of `others` is called over and over, on a thread of its own.
fn beside<T>(
    others: impl IntoIterator<Item = impl FnMut() -> Result<()> + Send>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let is_done = &AtomicBool::new(false);
    thread::scope(|scope| {
        let threads = Vec::from_iter(others.into_iter().map(|mut other| {
            scope.spawn(move || -> Result<()> {
                while !is_done.load(Relaxed) {
                    other()?;
                }
                Ok(())
            })
        }));
        let done = work();
        is_done.store(true, Relaxed);
        threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))?;
        done
    })
}

struct Run<'a> {
    dir: &'a Path,
    meter: Meter,
    rng: fastrand::Rng,
}

impl Run<'_> {
    /// Bytes that do not compress.
    fn value(&mut self, length: usize) -> Vec<u8> {
        let mut value = vec![0; length];
        self.rng.fill(&mut value);
        value
    }

    fn snapshots(mut self, n: u64) -> Result<Reading> {
        let (db, mut held) = (Db::open_with(self.dir, options())?, VecDeque::new());
        for number in 0..n {
            let value = self.value(KIB);
            self.meter.time(|| Ok(db.put(key(0), &value[..])?))?;
            if number < 2000 || number % 50 == 0 {
                held.push_back((db.snapshot()?, value[0]));
            }
            if held.len() > 2000
                && let Some((oldest, first_byte)) = held.pop_front()
            {
                ensure!(oldest.get_bytes(key(0))?.is_some_and(|value| value[0] == first_byte));
            }
        }
        self.meter.read(self.dir, live(held.len() as u64, KIB))
    }

    fn queue(mut self, n: u64, has_snapshot: bool) -> Result<Reading> {
        let db = Db::open_with(self.dir, options())?;
        (0..100).try_for_each(|number| db.put(key(number), &[0; 16]))?;
        let snapshot = has_snapshot.then(|| db.snapshot()).transpose()?;
        for number in 0..n {
            self.meter.time(|| {
                db.put(key(number + 100), &[0; 16])?;
                let mut txn = db.begin()?;
                let (first, _) = txn.range(..).next().context("the queue is empty")??;
                ensure!(first == key(number).as_bytes(), "the queue is out of order");
                txn.delete(first)?;
                Ok(txn.commit()?)
            })?;
        }
        drop(snapshot);
        self.meter.read(self.dir, live(100, 16))
    }

    fn hot_value(mut self, n: u64) -> Result<Reading> {
        let db = Db::open_with(self.dir, options().retention(RETENTION))?;
        for _ in 0..n {
            let value = self.value(KIB);
            self.meter.time(|| {
                db.put(key(0), &value[..])?;
                ensure!(db.get_bytes(key(0))?.as_ref() == Some(&value));
                Ok(())
            })?;
        }
        db.compact()?;
        self.meter.read(self.dir, live(n.min(RETENTION), KIB))
    }

    fn hot_counter(mut self, n: u64) -> Result<Reading> {
        let db = Db::open_with(self.dir, options().retention(RETENTION))?;
        for sum in 1..=n as i64 {
            self.meter.time(|| {
                db.incr(key(0), 1)?;
                ensure!(db.get_counter(key(0))? == Some(sum));
                Ok(())
            })?;
            if sum % 50_000 == 0 {
                db.flush()?;
            }
        }
        self.meter.read(self.dir, live(n.min(RETENTION), 8))
    }

    fn recovery(mut self, n: u64) -> Result<Reading> {
        let (first, second) = (self.dir.join("killed"), self.dir.join("recovered"));
        let options = options().memtable_bytes(256 * MIB);
        let db = Db::open_with(&first, options.clone())?;
        let mut last = db.begin_with(Isolation::Causal)?;
        for _ in 0..n / 3 {
            db.incr(key(0), 1)?;
            let mut reset = std::mem::replace(&mut last, db.begin_with(Isolation::Causal)?);
            db.incr(key(0), 1)?;
            reset.put(key(0), 0)?;
            reset.commit()?;
        }
        let due = db.get(key(0))?;
        fs::create_dir(&second)?;
        for file in fs::read_dir(&first)? {
            let name = file?.file_name();
            fs::copy(first.join(&name), second.join(&name))?;
        }
        db.close()?;
        let db = self.meter.time_many(n, || Ok(Db::open_with(&second, options)?))?;
        ensure!(db.get(key(0))? == due);
        self.meter.read(&second, live(1, 8))
    }

    fn short_opens(mut self, n: u64) -> Result<Reading> {
        for number in 0..n {
            let value = self.value(100);
            self.meter.time(|| {
                let db = Db::open_with(self.dir, options())?;
                db.put(key(number), value)?;
                Ok(db.close()?)
            })?;
        }
        let db = Db::open_with(self.dir, options())?;
        ensure!(db.snapshot()?.range(..).count() as u64 == n);
        self.meter.read(self.dir, live(n, 100))
    }

    fn large_values(mut self, n: u64) -> Result<Reading> {
        let db = Db::open_with(self.dir, options())?;
        for number in 0..n {
            let (value, other) = (self.value(MIB), self.rng.u64(..=number.min(15)));
            self.meter.time(|| {
                db.put(key(number % 16), value)?;
                ensure!(db.get_bytes(key(other))?.is_some_and(|value| value.len() == MIB));
                Ok(())
            })?;
        }
        self.meter.read(self.dir, live(n.min(16), MIB))
    }

    fn few_descriptors(mut self, n: u64) -> Result<Reading> {
        const KEYS: u64 = 50_000;
        let limit = rustix::process::Rlimit { current: Some(64), ..getrlimit(Resource::Nofile) };
        setrlimit(Resource::Nofile, limit)?;
        let (db, keys) =
            (Db::open_with(self.dir, options().memtable_bytes(128 * KIB))?, n.min(KEYS));
        (0..keys).try_for_each(|number| db.put(key(number), self.value(100)))?;
        for _ in 0..n {
            let (value, [a, b]) = (self.value(100), [(); 2].map(|()| key(self.rng.u64(..keys))));
            self.meter.time(|| {
                db.put(a, value)?;
                ensure!(db.get(b)?.is_some());
                Ok(())
            })?;
        }
        self.meter.read(self.dir, live(keys, 100))
    }

    fn deleted(mut self, n: u64) -> Result<Reading> {
        let db = Db::open_with(self.dir, options())?;
        for number in 0..n {
            let value = self.value(100);
            self.meter.time(|| Ok(db.put(key(number), value)?))?;
        }
        let snapshot = db.snapshot()?;
        (0..n).try_for_each(|number| self.meter.time(|| Ok(db.delete(key(number))?)))?;
        db.compact()?;
        ensure!(snapshot.range(..).count() as u64 == n);
        drop(snapshot);
        self.meter.read(self.dir, 0)
    }

    fn beside_compact(mut self, n: u64) -> Result<Reading> {
        let db = Db::open_with(self.dir, options().memtable_bytes(16 * MIB))?;
        // The multiplier is a prime, so that every key comes once and in no order.
        (0..n).try_for_each(|number| db.put(key(number * 7_368_787 % n), self.value(100)))?;
        db.close()?;
        let db = Db::open_with(self.dir, options().memtable_bytes(256 * KIB))?;
        let (start, mut puts) = (Instant::now(), 0);
        let put = || {
            let (key, value) = (key(self.rng.u64(..n)), self.value(100));
            puts += 1;
            let due = Duration::from_secs_f64(live(puts, 100) as f64 / (8 * MIB) as f64);
            thread::sleep(due.saturating_sub(start.elapsed()));
            self.meter.time(|| Ok(db.put(key, value)?))
        };
        beside([put], || Ok(db.compact()?))?;
        self.meter.read(self.dir, live(n, 100))
    }

    fn beside_scans(mut self, ranges: u64) -> Result<Reading> {
        let db = Db::open_with(self.dir, options())?;
        (0..10 * ranges).try_for_each(|number| db.put(key(number), 0))?;
        let mut puts = 0;
        let put = || {
            puts += 1;
            self.meter.time(|| Ok(db.put(format!("other/{}", puts % 1000), 0)?))
        };
        beside([put], || {
            (0..5).try_for_each(|_| {
                let mut txn = db.begin_with(Isolation::Serializable)?;
                for start in (0..ranges).map(|range| 10 * range) {
                    ensure!(txn.range(key(start)..key(start + 5)).count() == 5);
                }
                txn.put("scanned", 1)?;
                Ok(txn.commit().map(drop)?)
            })
        })?;
        self.meter.read(self.dir, live(10 * ranges + 1000, 8))
    }

    fn contended(mut self, n: u64) -> Result<Reading> {
        let db = Db::open_with(self.dir, options())?;
        let add = |pause| {
            db.transact(|txn| {
                let count = txn.get_counter("n")?.unwrap_or(0);
                thread::sleep(pause);
                txn.put("n", count + 1)
            })
        };
        let short = || Ok(add(Duration::ZERO)?);
        beside([short; 2], || {
            (0..n).try_for_each(|_| self.meter.time(|| Ok(add(Duration::from_millis(5))?)))
        })?;
        self.meter.read(self.dir, live(1, 8))
    }

    fn busy_machine(mut self, n: u64) -> Result<Reading> {
        let db = Db::open_with(self.dir, options().durability(Durability::Sync))?;
        let spinners = 2 * thread::available_parallelism()?.get();
        let spin = || {
            hint::spin_loop();
            Ok(())
        };
        beside(vec![spin; spinners], || {
            (0..n).try_for_each(|_| {
                let together = Barrier::new(8);
                let commit = || (together.wait(), db.incr("n", 1)).1;
                thread::scope(|scope| {
                    let threads = [(); 8].map(|()| scope.spawn(commit));
                    threads.into_iter().try_for_each(|thread| thread.join().expect("no panic"))
                })?;
                self.meter.time(|| Ok(db.incr("n", 1)?))
            })
        })?;
        ensure!(db.get_counter("n")? == Some(9 * n as i64));
        self.meter.read(self.dir, live(1, 8))
    }
}
