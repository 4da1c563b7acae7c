//! The live level: commits, rotation to a new pair, and back-pressure.

use std::sync::Arc;

use cobbledb_spec::{Timestamp, Window, propositions};

use super::{
    Shared,
    files::FileId,
    levels::{Edit, Live},
};
use crate::{
    Error, Options, Result,
    env::Runtime,
    mirror::mirror,
    store::{Commit, Map, PersistentJournal, Snapshots, WalMemtable},
};

/// A memtable gets a lock for each this many bytes, up to `MAX_SHARDS`.
const SHARD_BYTES: usize = 1 << 20;
const MAX_SHARDS: usize = 16;

/// The end of the live level at which commits arrive.
pub(super) struct Head<R: Runtime> {
    /// The pair that takes commits. The first commit that needs one starts it.
    active: Option<Arc<Live<R>>>,
    is_full: bool,
    /// Where the active pair's window begins.
    low: Timestamp,
    /// Above every commit.
    pub(super) high: Timestamp,
    /// Every commit below this has arrived. It lags `high` only while commits come out of order.
    settled: Timestamp,
    /// Why no more commits are taken.
    refusal: Option<Error>,
}

impl<R: Runtime> Head<R> {
    pub(super) fn new(high: Timestamp, read_only: bool) -> Self {
        let refusal = read_only.then_some(Error::ReadOnly);
        Self { active: None, is_full: false, low: high, high, settled: high, refusal }
    }

    fn check_open(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), Err)
    }
}

impl<R: Runtime> Shared<R> {
    pub(super) fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        let head = &mut *self.head.lock();
        head.check_open()?;
        if let Some(late) = group.iter().find(|commit| commit.ct() < head.low) {
            let ct = late.ct();
            return Err(Error::InvalidInput(format!("commit {ct} belongs to a sealed ministore")));
        }
        let active = match &head.active {
            Some(active) if !head.is_full => active,
            _ => &self.make_room(head, kept).map_err(|error| self.stop(head, error).stopped())?,
        };
        let (length, totals) =
            active.pair.apply(group, kept).map_err(|error| self.stop(head, error))?;

        head.is_full =
            totals.memory >= self.options.memtable_bytes || length >= self.shape.log_bytes;
        head.settled = head.settled.max(kept.newest());
        for ct in group.iter().map(Commit::ct) {
            head.high = head.high.max(ct.next());
            if ct == head.settled {
                head.settled = ct.next();
            }
        }
        Ok(())
    }

    /// After a failure nothing more is written, and so nothing is deleted, until the next open.
    fn stop(&self, head: &mut Head<R>, error: Error) -> Error {
        head.refusal = Some(error.stopped());
        self.fail(&error);
        error
    }

    fn make_room(&self, head: &mut Head<R>, kept: &Snapshots) -> Result<Arc<Live<R>>> {
        self.seal_if_settled(head, kept)?;
        if let Some(active) = &head.active {
            return Ok(active.clone());
        }
        self.wait_for_room()?;

        let log = self.new_file_number();
        let location = FileId::Log(log).within(&self.dir);
        let wal = PersistentJournal::start(&location, log, self.options.durability)?;
        let active = Arc::new(Live {
            log,
            pair: WalMemtable { wal, memtable: new_memtable(&self.options) },
        });
        self.install(&Edit { started: Some(active.clone()), ..Edit::default() })?;
        (head.active, head.is_full) = (Some(active.clone()), false);
        Ok(active)
    }

    /// Seals the active pair, unless a commit that belongs in its window has yet to arrive.
    fn seal_if_settled(&self, head: &mut Head<R>, kept: &Snapshots) -> Result<()> {
        self.keep_only(kept);
        if head.high <= head.settled.max(kept.newest()) { self.seal(head) } else { Ok(()) }
    }

    fn seal(&self, head: &mut Head<R>) -> Result<()> {
        let Some(active) = head.active.take() else { return Ok(()) };
        active.pair.wal.seal()?;
        active.pair.memtable.seal();
        mirror!(windows_cover_history, {
            let (held, window) =
                (active.pair.memtable.totals().window, Window::new(head.low, head.high));
            held.is_none_or(|held| propositions::windows_cover_history(&[window], held))
        });
        head.low = head.high;
        self.announce_sealed();
        Ok(())
    }

    /// Returns once every commit so far is in a checkpoint.
    pub(super) fn flush_live(&self, kept: &Snapshots) -> Result<()> {
        let mut head = self.head.lock();
        head.check_open()?;
        self.seal_if_settled(&mut head, kept).map_err(|error| self.stop(&mut head, error))?;
        drop(head);
        self.wait_for_flushes()
    }

    /// Syncs the logs oldest first, so that what survives is a prefix.
    pub(super) fn sync_logs(&self, head: &mut Head<R>) -> Result<()> {
        let synced = self.levels().live.iter().try_for_each(|live| live.pair.wal.sync());
        synced.map_err(|error| self.stop(head, error))
    }

    /// Takes no more commits, and leaves none that is only in a log.
    pub(super) fn close_live(&self) -> Result<()> {
        let head = &mut *self.head.lock();
        let flushed = match head.refusal.clone() {
            Some(Error::ReadOnly) => Ok(()),
            Some(failure) => Err(failure),
            None => self.seal(head).and_then(|()| self.wait_for_flushes()),
        };
        if flushed.is_err() {
            // The logs are all that holds those commits. The first error is the one to report.
            let _ = self.sync_logs(head);
        }
        head.refusal = Some(Error::Closed);
        flushed
    }
}

pub(super) fn new_memtable<R: Runtime>(options: &Options) -> Map<R> {
    Map::with_shards(
        (options.memtable_bytes / SHARD_BYTES).clamp(1, MAX_SHARDS).next_power_of_two(),
    )
}
