//! The persistent journal: every call, as a checksummed record in a file.

use std::{collections::BTreeSet, fmt};

use cobbledb_spec::{Effect, KeyRange, Timestamp, Window};

use super::{
    Commit, Cursor, Direction, Snapshots, Store, TxnId, Walk,
    journal::{History, Replay},
};
use crate::{
    Result,
    env::{Atomic, Handle, Location, Mutex, Native, Runtime},
    format::{
        event::{self, Event, Record},
        header::{self, Header},
        log_reader::{Ending, read_log},
        log_writer::LogWriter,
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
    writer: Mutex<R, LogWriter>,
    /// How much may be read. It is outside the lock, so that reads never wait for a sync.
    length: Atomic<R>,
    high: Atomic<R>,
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
        let mut writer = self.writer.lock();
        writer.sync(&self.file)?;
        if writer.check_open().is_ok() {
            writer.close();
            Self::rewrite(&self.file, Some(writer.length()), self.durability)?;
        }
        Ok(())
    }

    pub(crate) fn create_in(location: &Location, durability: Durability) -> Result<Self> {
        location.check_vacant()?;
        Self::replace(location, 0, durability, |_, _| Ok(Timestamp::MIN))
    }

    pub(crate) fn recover_in(location: &Location, durability: Durability) -> Result<Self> {
        // What can be read after a failed sync need not be on the disk, so nothing is built on it.
        Self::rewrite(&location.open()?, None, durability)
    }

    /// Replaces a journal's file by a copy of its intact frames, with every transaction ended.
    fn rewrite(old: &Handle, written: Option<u64>, durability: Durability) -> Result<Self> {
        let id = Header::read(header::JOURNAL, old)?.id.wrapping_add(1);
        Self::replace(&old.location, id, durability, |writer, file| {
            let (mut running, mut high, mut copied) = (BTreeSet::new(), Timestamp::MIN, Ok(()));
            read_log(old, written, |payload| {
                if copied.is_ok() && !payload.is_empty() {
                    copied = writer.append(file, false, |out| out.extend_from_slice(payload));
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
                writer.append(file, false, |out| Event::Abort { txn }.encode(out))?;
            }
            Ok(high)
        })
    }

    /// Atomically puts a new journal at `location`. `fill` appends its first frames and gives a
    /// timestamp above their commits.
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
        writer.mark_synced();
        Ok(Self::new(file, writer, durability, high))
    }

    /// Starts the log `id` of a levelled store. The caller syncs the directory.
    pub(crate) fn start(location: &Location, id: u64, durability: Durability) -> Result<Self> {
        let (file, mut writer) = (location.create()?, LogWriter::new(id));
        writer.write_header(&file)?;
        file.sync()?;
        // A frame that speaks of a sync vouches for the earlier logs too, so this one is not
        // mentioned unless they are synced.
        if durability == Durability::Sync {
            writer.mark_synced();
        }
        Ok(Self::new(file, writer, durability, Timestamp::MIN))
    }

    /// A journal that recovery has read, and that takes no more records.
    pub(crate) fn finished(file: Handle, ending: Ending) -> Self {
        let mut writer = LogWriter::new(ending.header.id);
        writer.mark_synced();
        writer.close();
        let journal = Self::new(file, writer, Durability::Sync, Timestamp::MIN);
        journal.length.set(ending.length);
        journal
    }

    fn new(file: Handle, writer: LogWriter, durability: Durability, high: Timestamp) -> Self {
        let (length, high) = (Atomic::new(writer.length()), Atomic::new(high.0));
        Self { file, durability, writer: Mutex::new(writer), length, high }
    }

    /// Commits transactions of which the journal has not heard before, and gives its new length.
    pub(crate) fn commit_whole(&self, group: &[Commit]) -> Result<u64> {
        self.commit_as(group, encode_whole)
    }

    /// One frame, one write and at most one sync for the whole group.
    fn commit_as(&self, group: &[Commit], encode: impl Fn(&Commit, &mut Vec<u8>)) -> Result<u64> {
        let mut writer = self.writer.lock();
        let Some(newest) = group.iter().map(Commit::ct).max() else { return Ok(writer.length()) };
        let syncs = self.durability == Durability::Sync;
        writer
            .append(&self.file, syncs, |out| group.iter().for_each(|commit| encode(commit, out)))?;
        if syncs {
            writer.sync(&self.file)?;
        }
        mirror!(durable_before_visible, writer.is_synced() || self.durability != Durability::Sync);
        self.length.set(writer.length());
        self.high.set(self.high.get().max(newest.next().0));
        Ok(writer.length())
    }

    fn append(&self, event: Event<'_>) -> Result<()> {
        self.writer.lock().append(&self.file, false, |out| event.encode(out))
    }

    /// Ends a log, as durably as its commits.
    pub(crate) fn seal(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        writer.seal(&self.file)?;
        if self.durability == Durability::Sync { writer.sync(&self.file) } else { Ok(()) }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.writer.lock().sync(&self.file)
    }

    pub(crate) fn location(&self) -> &Location {
        &self.file.location
    }

    /// The bytes up to the last commit.
    pub(crate) fn length(&self) -> u64 {
        self.length.get()
    }

    /// Reads the file again, for its checksums.
    pub(crate) fn verify(&self) -> Result<()> {
        self.replay(|_| false).map(drop)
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
        self.commit_as(group, encode).map(drop)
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
        Ok(self.replay(|key| range.contains(key))?.into_cursor(direction))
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
