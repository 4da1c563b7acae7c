//! Races for the searches to find. Each is right as long as one thread runs at a time.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::Ordering::{Acquire, Relaxed, Release, SeqCst},
    },
};

use cobbledb::{
    Error, Result, Timestamp,
    internal::Runtime,
    levelled::Levelled,
    store::{
        Commit, Cursor, Direction, Effect, KeyRange, Snapshots, Store, TxnId, Version, Walk, Window,
    },
};

use super::generator::Generator;

/// The paper's Algorithm 1, whose `next` takes a timestamp and lists it in two steps. `MENDED`
/// makes them one, and changes nothing else.
pub(crate) struct Algorithm1<R: Runtime, const MENDED: bool> {
    /// A runtime has no `getAndIncrement`, so a lock stands in.
    min_allowed_ct: R::Mutex<Timestamp>,
    max_allowed_st: R::AtomicU64,
    running: R::Mutex<BTreeSet<Timestamp>>,
}

impl<R: Runtime, const MENDED: bool> Generator for Algorithm1<R, MENDED> {
    fn start() -> Self {
        Self {
            min_allowed_ct: R::mutex(Timestamp::MIN),
            max_allowed_st: R::atomic(0),
            running: R::mutex(BTreeSet::new()),
        }
    }

    fn next(&self) -> Timestamp {
        let mut counter = R::lock(&self.min_allowed_ct);
        let ct = *counter;
        *counter = ct.next();
        let _held_if_mended = MENDED.then_some(counter);
        R::lock(&self.running).insert(ct);
        ct
    }

    fn end_commit(&self, ct: Timestamp) {
        let mut running = R::lock(&self.running);
        running.remove(&ct);
        // The paper leaves the minimum of no timestamps open. Standing still is always safe.
        if let Some(min) = running.first() {
            R::store(&self.max_allowed_st, min.0, SeqCst);
        }
    }

    fn snapshot(&self) -> Timestamp {
        Timestamp(R::load(&self.max_allowed_st, SeqCst))
    }
}

/// A store that lets a commit be published at once, and applies it when the next transaction
/// begins. One that begins while another is applying finds nothing to wait for.
pub(crate) struct AppliesLate<R: Runtime> {
    store: Arc<dyn Store>,
    waiting: R::Mutex<Option<(Vec<Commit>, Snapshots)>>,
    applying: R::Mutex<()>,
}

impl<R: Runtime> AppliesLate<R> {
    pub(crate) fn new(store: Arc<dyn Store>) -> Self {
        Self { store, waiting: R::mutex(None), applying: R::mutex(()) }
    }

    fn catch_up(&self) -> Result<()> {
        let _applying = R::lock(&self.applying);
        let waiting = R::lock(&self.waiting).take();
        waiting.map_or(Ok(()), |(group, kept)| self.store.commit(&group, &kept))
    }
}

impl<R: Runtime> Store for AppliesLate<R> {
    fn begin(&self, txn: TxnId, st: Timestamp) -> Result<()> {
        if R::lock(&self.waiting).is_some() {
            self.catch_up()?;
        }
        self.store.begin(txn, st)
    }

    fn update(&self, txn: TxnId, key: &[u8], effect: &Effect) -> Result<()> {
        self.store.update(txn, key, effect)
    }

    fn abort(&self, txn: TxnId) -> Result<()> {
        self.store.abort(txn)
    }

    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.catch_up()?;
        *R::lock(&self.waiting) = Some((group.to_vec(), kept.clone()));
        Ok(())
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.store.lookup(key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.store.scan(range, direction, window)
    }

    fn high(&self) -> Timestamp {
        self.store.high()
    }

    fn close(&self) -> Result<()> {
        self.catch_up()?;
        self.store.close()
    }
}

/// A levelled store whose lookups count the ministores of each level, and then look again to read
/// that many. If a switch comes in between, they miss.
pub(crate) struct CountsThenReads<R: Runtime>(pub(crate) Levelled<R>);

impl<R: Runtime> CountsThenReads<R> {
    fn count(&self) -> Vec<usize> {
        let stats = self.0.stats();
        [&stats.live].into_iter().chain(&stats.levels).map(|level| level.ministores.len()).collect()
    }
}

impl<R: Runtime> Store for CountsThenReads<R> {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.0.commit(group, kept)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        let counted = self.count();
        if self.count() == counted { self.0.lookup(key, walk) } else { Ok(()) }
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.0.scan(range, direction, window)
    }

    fn flush(&self, kept: &Snapshots) -> Result<()> {
        self.0.flush(kept)
    }

    fn compact(&self, kept: &Snapshots) -> Result<()> {
        self.0.compact(kept)
    }
}

/// A store without locks, for one increment of one key. It is right until a runtime relaxes the
/// ordering on `is_full`: then a reader can find the increment with the slot's old `ct`, zero.
pub(crate) struct OneSlot<R: Runtime> {
    ct: R::AtomicU64,
    amount: R::AtomicU64,
    is_full: R::AtomicU64,
}

impl<R: Runtime> Default for OneSlot<R> {
    fn default() -> Self {
        Self { ct: R::atomic(0), amount: R::atomic(0), is_full: R::atomic(0) }
    }
}

impl<R: Runtime> Store for OneSlot<R> {
    fn commit(&self, group: &[Commit], _: &Snapshots) -> Result<()> {
        let [commit] = group else { return Err(Error::other("there is one slot")) };
        let [(_, &Effect::Incr(amount))] = Vec::from_iter(commit.updates())[..] else {
            return Err(Error::other("the slot holds an increment"));
        };
        R::store(&self.ct, commit.ct().0, Relaxed);
        R::store(&self.amount, amount.cast_unsigned(), Relaxed);
        R::store(&self.is_full, 1, Release);
        Ok(())
    }

    fn lookup(&self, _: &[u8], walk: &mut Walk) -> Result<()> {
        if R::load(&self.is_full, Acquire) == 1 {
            let (ct, amount) = (R::load(&self.ct, Relaxed), R::load(&self.amount, Relaxed));
            walk.feed(&Version::new(ct, ct, Effect::Incr(amount.cast_signed())));
        }
        Ok(())
    }

    fn scan(&self, _: &KeyRange, _: Direction, _: Window) -> Result<Box<dyn Cursor + '_>> {
        Err(Error::other("the slot has no key to scan"))
    }
}
