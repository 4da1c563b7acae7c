//! The live level: commits, and rotation to a new pair.

use std::{iter, mem, sync::Arc};

use cobbledb_spec::{Effect, Timestamp, Window, propositions};

use super::{
    Shared,
    files::FileId,
    levels::{Edit, Live},
    pacing::STEPS,
    space::Space,
    work::{Role, Spare},
};
use crate::{
    Error, Result,
    env::{Guard, Runtime},
    mirror::mirror,
    store::{Commit, Composed, Durability, Map, PersistentJournal, Snapshots, Store, WalMemtable},
};

/// The end of the live level at which commits arrive. Nobody waits for a flush with its lock.
pub(super) struct Head<R: Runtime> {
    /// The pair that takes commits. The first commit that needs one starts it.
    pub(super) active: Option<Arc<Live<R>>>,
    /// How far it has grown, in [`STEPS`].
    fill: u64,
    /// The length of the log at which to look at the free space again.
    next_look: u64,
    /// Whether only deletes were taken at the last look.
    is_short: bool,
    /// Where the active pair's window begins.
    low: Timestamp,
    /// Above every commit.
    pub(super) high: Timestamp,
    /// Every commit below this has arrived. It lags `high` only while commits come out of order.
    settled: Timestamp,
    /// Why no commit is ever taken again.
    refusal: Option<Error>,
    /// Why the last commit was not taken.
    pub(super) setback: Option<Error>,
}

type HeadGuard<'a, R> = Guard<'a, R, Head<R>>;

impl<R: Runtime> Head<R> {
    pub(super) fn new(high: Timestamp, read_only: bool) -> Self {
        Self {
            active: None,
            fill: 0,
            next_look: 0,
            is_short: false,
            low: high,
            high,
            settled: high,
            refusal: read_only.then_some(Error::ReadOnly),
            setback: None,
        }
    }

    fn is_full(&self) -> bool {
        self.fill >= STEPS
    }

    fn log_length(&self) -> u64 {
        self.active.as_ref().map_or(0, |active| active.pair.wal.length())
    }
}

impl<R: Runtime> Shared<R> {
    pub(super) fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        let committed = match self.try_commit(group, kept) {
            Err(Error::Stopped(cause)) if cause.is_lack_of_space() => {
                self.make_space(kept);
                self.try_commit(group, kept)
            }
            committed => committed,
        };
        if let Err(error @ Error::Stopped(_)) = &committed {
            self.head.lock().setback = Some(error.clone());
        }
        committed
    }

    fn try_commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        let mut head = self.open_head()?;
        if head.is_full() || head.is_short || head.log_length() >= head.next_look {
            head = self.make_room(head, group, kept).map_err(|error| self.stopped_by(&error))?;
        }
        let mut guard = head;
        let head = &mut *guard;
        let active = head.active.as_deref().expect("a pair has been started");
        if self.options.durability == Durability::Buffered
            && group.iter().any(|commit| commit.syncs(Durability::Buffered))
        {
            self.sync_logs(|older| older.log < active.log).map_err(|error| error.stopped())?;
        }
        match Composed(iter::once((active.window(), active))).write_all(group, kept) {
            Err(stray @ Error::InvalidInput(_)) => return Err(stray),
            written => written.map_err(|error| self.take_back(active, error))?,
        }

        let fill = self.fill_of(active);
        let steps = fill.saturating_sub(mem::replace(&mut head.fill, fill));
        (head.settled, head.setback) = (head.settled.max(kept.newest()), None);
        for ct in group.iter().map(Commit::ct) {
            head.high = head.high.max(ct.next());
            if ct == head.settled {
                head.settled = ct.next();
            }
        }
        drop(guard);
        if steps > 0 && self.options.background_threads {
            self.pace(fill, steps);
        }
        Ok(())
    }

    /// The head, unless it takes no commits.
    #[inline]
    pub(super) fn open_head(&self) -> Result<HeadGuard<'_, R>> {
        self.dir.check_owner()?;
        let head = self.head.lock();
        head.refusal.clone().map_or(Ok(()), Err)?;
        self.check_failure().map(|()| head)
    }

    /// Undoes a write to the log that has failed, so that the commit is known not to have happened. If
    /// that fails too, nothing more is written, and so nothing is deleted, until the next open.
    fn take_back(&self, active: &Live<R>, error: Error) -> Error {
        match active.pair.wal.undo(|| self.sync_logs(|older| older.log < active.log)) {
            Ok(()) => error.stopped(),
            Err(failure) => {
                self.fail(&failure);
                error
            }
        }
    }

    /// Sees to it that there is an active pair, and room on the disk for `group`.
    fn make_room<'a>(
        &'a self,
        mut head: HeadGuard<'a, R>,
        group: &[Commit],
        kept: &Snapshots,
    ) -> Result<HeadGuard<'a, R>> {
        let mut effects = group.iter().flat_map(Commit::updates).map(|(_, effect)| effect);
        let only_deletes = effects.all(|effect| *effect == Effect::DELETE);
        let mut space = self.space();
        if space.is_short() && only_deletes && head.log_length() >= head.next_look {
            // Deletes use up the last of the space, so what they have freed cannot wait.
            drop(head);
            self.make_space(kept);
            (head, space) = (self.open_head()?, self.space());
        }
        head.is_short = space.is_short();
        if head.is_short && !only_deletes {
            return Err(self.dir.full());
        }
        if head.is_full() || head.log_length() >= space.log_limit() {
            self.seal_if_settled(&mut head, kept)?;
        }
        if self.sealed_bytes(&head) >= space.log_limit() {
            // The next log must not take the room that their flush needs, or a rewrite of garbage.
            drop(head);
            if self.work.lock().is_taken(Role::Compactor) {
                let _ = self.wait_for_flushes();
            } else {
                self.make_space(kept);
            }
            head = self.open_head()?;
        }
        if head.active.is_none() {
            drop(head);
            self.wait_for_room(only_deletes)?;
            head = self.open_head()?;
            self.start_pair(&mut head)?;
        }
        if head.log_length() >= head.next_look {
            head.next_look = head.log_length().saturating_add(space.stride());
        }
        Ok(head)
    }

    /// Makes a log ahead of need, so that a rotation waits for no sync.
    pub(super) fn prepare_spare(&self) -> Result<()> {
        let mut spare = self.spare.lock();
        if self.work.lock().spare.is_awaited() {
            let made = self.new_pair();
            self.work.lock().spare = Spare::Settled;
            *spare = Some(made?);
        }
        Ok(())
    }

    /// An empty pair that the MANIFEST names, and whose window has yet to be set.
    fn new_pair(&self) -> Result<Live<R>> {
        self.check_directory()?;
        let log = self.new_file_number();
        let location = FileId::Log(log).within(&self.dir);
        let file = self.cache.making_way(|| location.create());
        let wal = file.and_then(|file| PersistentJournal::start(file, self.options.durability));
        let wal = wal.inspect_err(|_| location.discard())?;
        let pair = WalMemtable { wal, memtable: Map::expecting(self.options.memtable_bytes) };
        let started = Some(Arc::new(Live { log, low: Timestamp::MAX, pair }));
        let edit = Edit { started, ..Edit::default() };
        self.record(&edit)?;
        Ok(edit.started.and_then(Arc::into_inner).expect("nobody else has it"))
    }

    fn start_pair(&self, head: &mut Head<R>) -> Result<()> {
        let mut spare = self.spare.lock();
        let pair = spare.take().map_or_else(|| self.new_pair(), Ok)?;
        self.work.lock().spare = Spare::NotAsked;
        drop(spare);
        mirror!(timestamps_resume_above_recovered, {
            let levels = self.levels();
            let pairs = levels.live.iter().map(|live| live.pair.wal.high());
            let highs = pairs.chain(levels.checkpoints().map(Store::high));
            let newest = highs.filter_map(|high| high.0.checked_sub(1)).map(Timestamp);
            propositions::timestamps_resume_above_recovered(head.low, newest)
        });
        let active = Arc::new(Live { low: head.low, ..pair });
        self.switch(&Edit { started: Some(active.clone()), ..Edit::default() });
        (head.active, head.fill) = (Some(active), 0);
        Ok(())
    }

    /// Seals the active pair, unless a commit that belongs in its window has yet to arrive.
    pub(super) fn seal_if_settled(&self, head: &mut Head<R>, kept: &Snapshots) -> Result<()> {
        self.keep_only(kept);
        if head.high <= head.settled.max(kept.newest()) { self.seal(head) } else { Ok(()) }
    }

    fn seal(&self, head: &mut Head<R>) -> Result<()> {
        let Some(active) = &head.active else { return Ok(()) };
        if let Err(error) = active.pair.wal.seal() {
            self.take_back(active, error.clone());
            return self.check_failure().and(Err(error));
        }
        active.pair.memtable.seal();
        mirror!(windows_cover_history, {
            let (held, window) =
                (active.pair.memtable.totals().window, Window::new(active.low, head.high));
            held.is_none_or(|held| propositions::windows_cover_history(&[window], held))
        });
        (head.active, head.low, head.next_look) = (None, head.high, 0);
        self.announce_sealed();
        Ok(())
    }

    /// Returns once every commit so far is in a checkpoint.
    pub(super) fn flush_live(&self, kept: &Snapshots) -> Result<()> {
        let flush = || {
            self.seal_if_settled(&mut *self.open_head()?, kept)?;
            self.wait_for_flushes()
        };
        match flush() {
            Err(error) if error.is_lack_of_space() => {
                self.make_space(kept);
                flush()
            }
            flushed => flushed,
        }
    }

    /// Syncs the logs for as long as one `is_wanted`, oldest first, so that what survives is a prefix.
    /// Commits go on meanwhile.
    pub(super) fn sync_logs(&self, is_wanted: impl Fn(&Live<R>) -> bool) -> Result<()> {
        let levels = self.levels();
        for live in levels.live.iter().take_while(|live| is_wanted(live)) {
            let is_flushed = || self.levels().live.iter().all(|other| other.log != live.log);
            if let Err(error) = live.pair.wal.sync()
                && !is_flushed()
            {
                self.fail(&error);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Every commit below this survives a power loss.
    pub(super) fn durable(&self) -> Timestamp {
        let levels = self.levels();
        let unsynced =
            levels.live.iter().find(|live| live.pair.wal.durable() < live.pair.wal.high());
        unsynced.map_or(Timestamp::MAX, |live| live.pair.wal.durable().max(live.low))
    }

    /// Takes no more commits, and makes all of them durable: in a checkpoint, if there is room for one.
    pub(super) fn close_live(&self) -> Result<()> {
        let mut head = self.head.lock();
        if let Some(Error::ReadOnly) = head.refusal.replace(Error::Closed) {
            return Ok(());
        }
        let mut sealed = self.check_failure().and_then(|()| self.seal(&mut head));
        // A spare log goes the way of all others.
        self.work.lock().spare = Spare::Settled;
        let has_spare = self.spare.lock().is_some();
        if has_spare {
            sealed = sealed
                .and_then(|()| self.start_pair(&mut head))
                .and_then(|()| self.seal(&mut head));
        }
        drop(head);
        let Err(error) = sealed.and_then(|()| self.wait_for_flushes()) else { return Ok(()) };
        let synced = self.sync_logs(|_| true).and_then(|()| self.check_failure());
        // The logs are all that holds those commits now. If they do, the next open can go on from there.
        if error.may_pass() { synced } else { Err(error) }
    }

    /// The error for a commit of which nothing was written.
    fn stopped_by(&self, error: &Error) -> Error {
        if !error.may_pass() && !error.wrote_nothing() {
            self.fail(error);
        }
        error.stopped()
    }

    pub(super) fn space(&self) -> Space {
        let levels = self.levels();
        Space::of(&self.dir, levels.bytes + levels.log_bytes())
    }

    fn sealed_bytes(&self, head: &Head<R>) -> u64 {
        self.levels().log_bytes() - head.log_length()
    }
}
