//! The persistent journal: every call, as a checksummed record in a file.

use std::{collections::BTreeSet, fmt};

use cobbledb_spec::{Effect, KeyRange, Timestamp, Version, Window};

use super::{
    Commit, Cursor, Direction, Snapshots, Store, TxnId, Walk, effect,
    journal::{History, Replay},
};
use crate::{
    Error, Result,
    env::{Atomic, Handle, Location, Mutex, Native, Runtime},
    format::{
        event::{self, Event, Record},
        log_reader::{Ending, read_log},
        log_writer::{LogWriter, Purpose},
        versions::VersionRef,
    },
    mirror::mirror,
};

/// What a commit has survived by the time that it returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// It is synced to the disk, and survives a power loss.
    #[default]
    Sync,
    /// It is handed to the operating system, and survives a killed process. After a power loss, a
    /// prefix of the commits is left.
    Buffered,
}

/// A store that appends each call to a file, and replays that file for every read.
///
/// It takes no lock: the caller sees to it that one journal at a time has the file.
pub struct PersistentJournal<R: Runtime = Native> {
    file: Handle,
    durability: Durability,
    /// Held across a sync, since of two at once only one might learn of a failure. It comes before
    /// `writer`, which is not, so that a commit never waits for another thread's sync.
    syncing: Mutex<R, ()>,
    writer: Mutex<R, LogWriter>,
    /// How much may be read. It is outside the lock, so that reads never wait for a write.
    length: Atomic<R>,
    /// Above every commit, and above every one that is synced.
    high: Atomic<R>,
    durable: Atomic<R>,
}

impl PersistentJournal {
    /// Creates an empty journal in a new file.
    pub fn create(location: impl Into<Location>, durability: Durability) -> Result<Self> {
        Self::create_in(&location.into(), durability)
    }

    /// Opens a journal again, whether or not it was persisted. A torn tail is dropped, and every
    /// transaction that had not ended is aborted.
    pub fn recover(location: impl Into<Location>, durability: Durability) -> Result<Self> {
        Self::recover_in(&location.into(), durability)
    }
}

impl<R: Runtime> PersistentJournal<R> {
    /// Makes every commit durable and seals the journal. From then on, any damage to the file is
    /// an error on recovery, even a cut at the end of a record.
    pub fn persist(&self) -> Result<()> {
        self.sync()?;
        let mut writer = self.writer.lock();
        match writer.check_open() {
            Err(Error::ReadOnly) => return Ok(()),
            open => open?,
        }
        writer.close();
        Self::rewrite(&self.file, Some(writer.length()), self.durability).map(drop)
    }

    #[doc(hidden)]
    pub fn create_in(location: &Location, durability: Durability) -> Result<Self> {
        location.check_vacant()?;
        Self::replace(location, location.random()?, durability, |_, _| Ok(Timestamp::MIN))
    }

    pub(crate) fn recover_in(location: &Location, durability: Durability) -> Result<Self> {
        // What can be read after a failed sync need not be on the disk, so nothing is built on it.
        Self::rewrite(&location.open()?, None, durability)
    }

    /// Replaces a journal's file by a copy of its intact frames, with every transaction ended.
    fn rewrite(old: &Handle, written: Option<u64>, durability: Durability) -> Result<Self> {
        Self::replace(&old.location, old.location.random()?, durability, |writer, file| {
            let (mut running, mut high, mut copied) = (BTreeSet::new(), Timestamp::MIN, Ok(()));
            read_log(old, written, |payload| {
                if copied.is_ok() && !payload.is_empty() {
                    copied =
                        writer.append(file, Purpose::Other, |out| out.extend_from_slice(payload));
                }
                event::decode(payload, |record| match record {
                    Record::Event(Event::Begin { txn, .. } | Event::Update { txn, .. }) => {
                        running.insert(txn);
                    }
                    Record::Event(Event::Abort { txn }) => _ = running.remove(&txn),
                    Record::Event(Event::Commit { txn, ct, .. }) => {
                        running.remove(&txn);
                        high = high.max(ct.next());
                    }
                    Record::Whole { ct, .. } => high = high.max(ct.next()),
                })
            })?;
            copied?;
            for txn in running {
                writer.append(file, Purpose::Other, |out| Event::Abort { txn }.encode(out))?;
            }
            Ok(high)
        })
    }

    /// Atomically puts a new journal at `location`. `fill` appends its first frames and gives a
    /// timestamp above their commits. `id` is [random](Location::random).
    pub(crate) fn replace(
        location: &Location,
        id: u64,
        durability: Durability,
        fill: impl FnOnce(&mut LogWriter, &Handle) -> Result<Timestamp>,
    ) -> Result<Self> {
        let mut writer = LogWriter::new(id);
        let (file, high) = location.replace(|file| {
            // Written twice, because only at the end is it known how long the base is.
            writer.write_header(file)?;
            let high = fill(&mut writer, file)?;
            writer.write_header(file)?;
            Ok(high)
        })?;
        writer.mark_synced(writer.length());
        Ok(Self::new(file, writer, durability, high))
    }

    /// Starts a log of a levelled store in the empty `file`. The caller syncs the directory.
    pub(crate) fn start(file: Handle, durability: Durability) -> Result<Self> {
        let mut writer = LogWriter::new(file.location.random()?);
        writer.write_header(&file)?;
        file.sync()?;
        // A frame that speaks of a sync vouches for the earlier logs too, so this one is not
        // mentioned unless they are synced.
        if durability == Durability::Sync {
            writer.mark_synced(writer.length());
        }
        Ok(Self::new(file, writer, durability, Timestamp::MIN))
    }

    /// A log that recovery has read up to `length`, and that takes no more records. It counts as
    /// synced, since recovery sees to that before anything builds on it.
    pub(crate) fn finished(file: Handle, id: u64, length: u64, high: Timestamp) -> Self {
        let mut writer = LogWriter::new(id);
        writer.mark_synced(writer.length());
        writer.close();
        let journal = Self::new(file, writer, Durability::Sync, high);
        journal.length.set(length);
        journal
    }

    fn new(file: Handle, writer: LogWriter, durability: Durability, high: Timestamp) -> Self {
        Self {
            file,
            durability,
            syncing: Mutex::new(()),
            length: Atomic::new(writer.length()),
            writer: Mutex::new(writer),
            high: Atomic::new(high.0),
            durable: Atomic::new(high.0),
        }
    }

    /// Commits transactions of which the journal has not heard before.
    pub(crate) fn commit_whole(&self, group: &[Commit]) -> Result<()> {
        self.commit_as(group, encode_whole)
    }

    /// One frame, one write and at most one sync for the whole group.
    fn commit_as(&self, group: &[Commit], encode: impl Fn(&Commit, &mut Vec<u8>)) -> Result<()> {
        let Some(newest) = group.iter().map(Commit::ct).max() else { return Ok(()) };
        let syncs = group.iter().any(|commit| commit.syncs(self.durability));
        let purpose = if syncs { Purpose::SyncedCommit } else { Purpose::BufferedCommit };
        let mut writer = self.writer.lock();
        writer.append(&self.file, purpose, |out| {
            group.iter().for_each(|commit| encode(commit, out))
        })?;
        self.high.set(self.high.get().max(newest.next().0));
        let length = writer.length();
        drop(writer);
        if syncs {
            // Another thread's sync may have failed on this frame, so not even `Stopped` is sure.
            self.sync().map_err(|error| match error {
                Error::Stopped(cause) => Error::clone(&cause),
                error => error,
            })?;
        }
        mirror!(durable_before_visible, {
            let mut synced = group.iter().filter(|commit| commit.syncs(self.durability));
            synced.all(|commit| commit.ct() < self.durable())
        });
        self.length.set(length);
        Ok(())
    }

    fn append(&self, event: Event<'_>) -> Result<()> {
        self.writer.lock().append(&self.file, Purpose::Other, |out| event.encode(out))
    }

    /// Ends a log, as durably as its commits.
    pub(crate) fn seal(&self) -> Result<()> {
        self.writer.lock().seal(&self.file)?;
        if self.durability == Durability::Sync { self.sync() } else { Ok(()) }
    }

    /// Durably takes back a write that failed, so that the journal can go on. If that takes a sync, it
    /// calls `sync_older` first, since the next frame will vouch for the older logs too.
    pub(crate) fn undo(&self, sync_older: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.writer.lock().go_on_if_unwritten(&self.file) {
            return Ok(());
        }
        sync_older()?;
        self.writer.lock().undo(&self.file)?;
        self.sync_if(true)
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.sync_if(false)
    }

    fn sync_if(&self, is_changed: bool) -> Result<()> {
        let _syncing = self.syncing.lock();
        let writer = self.writer.lock();
        let (length, high) = (writer.length(), self.high.get());
        if writer.needs_sync()? || is_changed {
            drop(writer);
            self.file.sync().inspect_err(|error| self.writer.lock().mark_lost(error))?;
            self.writer.lock().mark_synced(length);
            self.durable.set(high);
        }
        Ok(())
    }

    /// Every commit of it that is below this has been synced.
    pub(crate) fn durable(&self) -> Timestamp {
        Timestamp(self.durable.get())
    }

    /// What goes into its checksums.
    pub(crate) fn id(&self) -> u64 {
        self.writer.lock().id()
    }

    pub(crate) fn file(&self) -> &Handle {
        &self.file
    }

    pub(crate) fn location(&self) -> &Location {
        &self.file.location
    }

    /// The bytes up to the last commit.
    pub(crate) fn length(&self) -> u64 {
        self.length.get()
    }

    /// For mirrors: the last version in the last frame, as recovery would decode it.
    pub(super) fn last_version(&self) -> Option<(Vec<u8>, Version)> {
        let mut last = None;
        event::decode(self.writer.lock().last_payload(), |record| {
            if let Record::Whole { ct, updates, .. } = record
                && let Some(&(key, effect)) = updates.last()
            {
                last =
                    Some((key.to_vec(), effect::sample_version(VersionRef { st: ct, ct, effect })));
            }
        });
        last
    }

    /// Reads the file again, for its checksums.
    pub(crate) fn verify(&self) -> Result<()> {
        read_records(&self.file, Some(self.length()), |_| {}).map(drop)
    }

    pub(super) fn cursor(&self, range: &KeyRange, direction: Direction) -> Result<Box<dyn Cursor>> {
        Ok(self.replay(|key| range.contains(key))?.into_cursor(direction))
    }

    pub(super) fn replay(&self, wanted: impl Fn(&[u8]) -> bool) -> Result<History> {
        let mut replay = Replay::new(wanted);
        read_records(&self.file, Some(self.length()), |record| match record {
            Record::Event(event) => replay.event(event),
            Record::Whole { st, ct, updates } => replay.whole(st, ct, &updates),
        })?;
        Ok(replay.finish())
    }
}

pub(crate) fn encode_whole(commit: &Commit, out: &mut Vec<u8>) {
    let updates = commit.updates().map(|(key, effect)| (key, effect.into()));
    event::encode_whole(out, (commit.st(), commit.ct()), updates);
}

/// Calls `visit` with each record of a journal's file. `written` is as for [`read_log`].
pub(crate) fn read_records(
    file: &Handle,
    written: Option<u64>,
    mut visit: impl FnMut(Record<'_>),
) -> Result<Ending> {
    read_log(file, written, |payload| event::decode(payload, &mut visit))
}

impl<R: Runtime> Store for PersistentJournal<R> {
    fn begin(&self, TxnId(txn): TxnId, st: Timestamp) -> Result<()> {
        self.append(Event::Begin { txn, st })
    }

    fn update(&self, TxnId(txn): TxnId, key: &[u8], effect: &Effect) -> Result<()> {
        self.append(Event::Update { txn, key, effect: effect.into() })
    }

    fn commit(&self, group: &[Commit], _: &Snapshots) -> Result<()> {
        let encode = |commit: &Commit, out: &mut Vec<u8>| {
            Event::Commit { txn: commit.txn().0, st: commit.st(), ct: commit.ct() }.encode(out);
        };
        self.commit_as(group, encode)
    }

    fn abort(&self, TxnId(txn): TxnId) -> Result<()> {
        self.append(Event::Abort { txn })
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.replay(|other| other == key)?.feed(key, walk);
        Ok(())
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        _: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.cursor(range, direction)
    }

    fn high(&self) -> Timestamp {
        Timestamp(self.high.get())
    }

    fn flush(&self, _: &Snapshots) -> Result<()> {
        self.sync()
    }

    fn close(&self) -> Result<()> {
        self.persist()
    }
}

impl<R: Runtime> fmt::Debug for PersistentJournal<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PersistentJournal").field(&self.location().path()).finish()
    }
}
