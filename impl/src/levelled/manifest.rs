//! The MANIFEST: a persistent journal whose keys say which files make up the store.
//!
//! It has timestamps of its own, and records the data's as a value. The paper reuses the highest
//! data timestamp, which repeats a `ct` when two recoveries have no commit between them.

use std::{collections::BTreeMap, slice, sync::Arc};

use cobbledb_spec::{Effect, Timestamp, Value};

use super::{
    files::{FileId, MANIFEST},
    levels::{Edit, LAST, LEVELS, Live},
};
use crate::{
    Error, Result,
    env::{Location, Runtime},
    format::{
        coding::{Decoder, EffectRef, Encode},
        event::Record,
        header::{self, Header},
        log_writer::Purpose,
        table::Summary,
    },
    mirror::mirror,
    store::{
        Checkpoint, Commit, Durability, PersistentJournal, Store, TxnId,
        checkpoint::{Cache, Description},
        persistent_journal::{encode_whole, read_records},
    },
};

/// Above every commit timestamp in a checkpoint, and every snapshot of an earlier open.
const HIGH: &str = "high";
/// The highest number of any log, and of any file, that has ever been named.
const LAST_LOG: &str = "last-log";
const LAST_FILE: &str = "last-file";

pub(super) struct Manifest<R: Runtime> {
    location: Location,
    /// The valuation of the journal. The other keys are file names.
    entries: BTreeMap<Vec<u8>, Value>,
    /// The `ct` of its next transaction.
    clock: Timestamp,
    /// `None` until this process first writes, and after a failure. The next write is then to a new file.
    journal: Option<PersistentJournal<R>>,
    /// The journal's length when it was last rewritten, and how much it may grow beyond twice that.
    base: u64,
    slack: u64,
    /// The id of its file, or after a failed rename the two that it may have.
    ids: Vec<u64>,
    /// After a failed write nobody knows whether the MANIFEST has that edit. Until it is rewritten
    /// without, these files must stay.
    in_doubt: Option<Vec<Location>>,
}

/// The files that a MANIFEST names.
#[derive(Default)]
pub(super) struct Named {
    /// Oldest first.
    pub(super) logs: Vec<NamedLog>,
    pub(super) checkpoints: Vec<(usize, Checkpoint)>,
}

#[derive(Clone, Copy)]
pub(super) struct NamedLog {
    pub(super) number: u64,
    pub(super) id: u64,
    /// No commit in it is below this.
    pub(super) low: Timestamp,
    /// Where it ends, if a recovery has settled that.
    pub(super) length: Option<u64>,
}

impl Named {
    pub(super) fn files(&self) -> impl Iterator<Item = FileId> {
        let logs = self.logs.iter().map(|log| FileId::Log(log.number));
        logs.chain(
            self.checkpoints.iter().map(|(_, checkpoint)| FileId::Checkpoint(checkpoint.id())),
        )
    }
}

impl<R: Runtime> Manifest<R> {
    /// The MANIFEST of an empty store in `dir`. Nothing is written yet.
    pub(super) fn new(dir: &Location, slack: u64) -> Self {
        let (location, entries) = (dir.join(MANIFEST), BTreeMap::new());
        Self {
            location,
            entries,
            clock: Timestamp::MIN,
            journal: None,
            base: 0,
            slack,
            ids: Vec::new(),
            in_doubt: None,
        }
    }

    pub(super) fn read(dir: &Location, slack: u64) -> Result<Self> {
        let mut manifest = Self::new(dir, slack);
        let mut is_sound = true;
        let ending = read_records(&manifest.location.open_named()?, None, |record| match record {
            Record::Whole { ct, updates, .. } if ct >= manifest.clock => {
                manifest.clock = ct.next();
                for (key, effect) in updates {
                    is_sound &= !matches!(effect, EffectRef::Incr(_));
                    manifest.apply(key, effect.to_effect());
                }
            }
            _ => is_sound = false,
        })?;
        manifest.ids = vec![ending.header.id];
        // A log under this name would hold none of our keys.
        let is_number = |key: &str| match manifest.entries.get(key.as_bytes()) {
            Some(value) => value.as_counter().is_some_and(|number| (0..1 << 62).contains(&number)),
            None => key != HIGH,
        };
        is_sound &= [HIGH, LAST_LOG, LAST_FILE].into_iter().all(is_number);
        if is_sound { Ok(manifest) } else { Err(manifest.malformed()) }
    }

    fn malformed(&self) -> Error {
        self.location.corrupt(0, "its entries are malformed")
    }

    pub(super) fn contradictory(&self) -> Error {
        self.location.corrupt(0, "it puts checkpoints at levels where they cannot be")
    }

    pub(super) fn named(&self, dir: &Location, cache: &Arc<Cache>) -> Result<Named> {
        let mut named = Named::default();
        let mut add = |name: &[u8], value: &Value| {
            if [HIGH, LAST_LOG, LAST_FILE].iter().any(|key| key.as_bytes() == name) {
                return Some(());
            }
            let file = FileId::parse(str::from_utf8(name).ok()?.as_ref())?;
            let Value::Bytes(value) = value else { return None };
            let input = &mut Decoder(value);
            match file {
                FileId::Log(number) => {
                    let mut field = || (!input.is_empty()).then(|| input.varint());
                    // In format 1, a log's id is its number.
                    let id = field().unwrap_or(Some(number))?;
                    let length = field().map_or(Some(None), |length| length.map(Some))?;
                    let low = if length.is_some() { Timestamp::MIN } else { self.high() };
                    named.logs.push(NamedLog { number, id, low, length });
                }
                FileId::Checkpoint(id) => {
                    let level = input.length().filter(|&level| level < LEVELS)?;
                    let size = input.varint().filter(|&size| size < 1 << 48)?;
                    let summary = Summary::decode(input)
                        .filter(|summary| summary.window.high <= self.high() && summary.keys > 0)?;
                    let description = Description { id, size, summary, is_bottom: level == LAST };
                    let checkpoint =
                        Checkpoint::named(file.within(dir), description, cache.clone());
                    named.checkpoints.push((level, checkpoint));
                }
            }
            (file.number() <= self.last_file()).then_some(())
        };
        for (name, value) in &self.entries {
            add(name, value).ok_or_else(|| self.malformed())?;
        }
        named.logs.sort_unstable_by_key(|log| log.number);
        Ok(named)
    }

    pub(super) fn names(&self, file: FileId) -> bool {
        self.entries.contains_key(file.name().as_bytes())
    }

    pub(super) fn high(&self) -> Timestamp {
        Timestamp(self.number(HIGH))
    }

    pub(super) fn last_log(&self) -> u64 {
        self.number(LAST_LOG)
    }

    pub(super) fn last_file(&self) -> u64 {
        self.number(LAST_FILE)
    }

    /// Has the first commit record `high`.
    pub(super) fn start_at(&mut self, high: Timestamp) {
        self.apply(HIGH.as_bytes(), counter(high.0));
    }

    /// Makes `edit` durable, whole or not at all. If that fails, it is as if there had been no edit,
    /// and its new files are removed as soon as that is safe.
    pub(super) fn commit(&mut self, edit: &Edit<R>) -> Result<()> {
        mirror!(manifest_names_only_synced_files, edit.new_files().all(Location::is_synced));

        let commit = self.transaction(self.updates(edit));
        let updates = commit.updates().map(|(key, effect)| (key, self.apply(key, effect.clone())));
        let before = Vec::from_iter(updates);
        let written = match &self.journal {
            Some(journal) if journal.length() < 2 * self.base + self.slack => self.append(&commit),
            _ => self.rewrite(),
        };
        if written.is_err() {
            // A number that may have been named is never used for another file.
            for (key, value) in before.into_iter().filter(|(key, _)| *key != LAST_FILE.as_bytes()) {
                self.apply(key, Effect::Assign(value));
            }
            match &mut self.in_doubt {
                Some(files) => files.extend(edit.new_files().cloned()),
                None => edit.new_files().for_each(Location::discard),
            }
        }
        written
    }

    /// Rewrites the journal if it has grown. All of it is then its base, so that no damage to a
    /// closed database, not even a cut between two records, can pass for a crash.
    pub(super) fn seal(&mut self) -> Result<()> {
        let has_grown = self.journal.as_ref().is_some_and(|journal| journal.length() > self.base);
        let sealed = if has_grown || self.in_doubt.is_some() { self.rewrite() } else { Ok(()) };
        self.journal = None;
        sealed
    }

    /// Fails if the directory now holds another database, which nothing of ours may touch.
    pub(super) fn check_is_ours(&mut self) -> Result<()> {
        if !self.ids.is_empty() {
            let id = Header::read(header::JOURNAL, &self.location.open_named()?)?.id;
            if !self.ids.contains(&id) {
                return Err(self.replaced());
            }
            self.ids = vec![id];
        }
        Ok(())
    }

    /// Reads the file again, and compares it with what it should say.
    pub(super) fn verify(&self, dir: &Location) -> Result<()> {
        self.journal.as_ref().map_or(Ok(()), PersistentJournal::verify)?;
        let files = |manifest: &Self| {
            let is_file = |(key, _): &(&Vec<u8>, _)| *key != LAST_FILE.as_bytes();
            Vec::from_iter(
                manifest.entries.iter().filter(is_file).map(|(k, v)| (k.clone(), v.clone())),
            )
        };
        let is_same = files(&Self::read(dir, 0)?) == files(self) || self.in_doubt.is_some();
        if is_same { Ok(()) } else { Err(self.replaced()) }
    }

    fn replaced(&self) -> Error {
        self.location.corrupt(0, "it has been replaced")
    }

    fn updates(&self, edit: &Edit<R>) -> Vec<(String, Effect)> {
        let flushed = edit.flushed.iter().map(|live| FileId::Log(live.log));
        let removed = edit.removed.iter().map(|checkpoint| FileId::Checkpoint(checkpoint.id()));
        let mut updates =
            Vec::from_iter(flushed.chain(removed).map(|file| (file.name(), Effect::DELETE)));
        let mut last_file = self.last_file();
        let describe = |live: &Live<R>, has_ended: bool| {
            let (mut value, wal) = (Vec::new(), &live.pair.wal);
            value.varint(wal.id());
            has_ended.then(|| value.varint(wal.length()));
            (FileId::Log(live.log).name(), Effect::assign(value))
        };
        updates.extend(edit.ended.iter().map(|live| describe(live, true)));
        if let Some(live) = &edit.started {
            updates.extend([describe(live, false), (LAST_LOG.to_owned(), counter(live.log))]);
            last_file = last_file.max(live.log);
        }
        for (level, checkpoint) in &edit.added {
            let mut value = Vec::new();
            value.varint(*level as u64);
            value.varint(checkpoint.size());
            checkpoint.summary().encode(&mut value);
            updates.push((FileId::Checkpoint(checkpoint.id()).name(), Effect::assign(value)));
            last_file = last_file.max(checkpoint.id());
        }
        let high = edit
            .flushed
            .iter()
            .map(|live| live.pair.memtable.high())
            .fold(self.high(), Timestamp::max);
        updates.extend([
            (HIGH.to_owned(), counter(high.0)),
            (LAST_FILE.to_owned(), counter(last_file)),
        ]);
        updates
    }

    fn transaction(&mut self, updates: Vec<(impl AsRef<[u8]>, Effect)>) -> Commit {
        let ct = self.clock;
        self.clock = ct.next();
        Commit::new(TxnId(ct.0), ct, ct, updates)
    }

    fn append(&mut self, commit: &Commit) -> Result<()> {
        let journal = self.journal.take().expect("there is a journal to append to");
        let appended = journal.commit_whole(slice::from_ref(commit));
        if appended.is_ok() || journal.undo(|| Ok(())).is_ok() {
            self.journal = Some(journal);
        } else {
            self.in_doubt.get_or_insert_default();
        }
        appended
    }

    /// Replaces the journal by one transaction that assigns every entry.
    fn rewrite(&mut self) -> Result<()> {
        self.check_is_ours()?;
        let entries =
            self.entries.iter().map(|(key, value)| (key.clone(), Effect::assign(value.clone())));
        let (commit, id) = (self.transaction(entries.collect()), self.location.random()?);
        let replaced =
            PersistentJournal::replace(&self.location, id, Durability::Sync, |log, file| {
                log.append(file, Purpose::Other, |out| encode_whole(&commit, out))?;
                Ok(commit.ct().next())
            });
        let journal = replaced.inspect_err(|error| {
            if !matches!(error, Error::Io { action: "create" | "write", .. }) {
                self.ids.extend((!self.ids.is_empty()).then_some(id));
                self.in_doubt.get_or_insert_default();
                self.journal = None;
            }
        })?;
        (self.base, self.journal, self.ids) = (journal.length(), Some(journal), vec![id]);
        self.in_doubt.take().iter().flatten().for_each(Location::discard);
        Ok(())
    }

    /// Gives what the key held before.
    fn apply(&mut self, key: &[u8], effect: Effect) -> Option<Value> {
        match effect {
            Effect::Assign(Some(value)) => self.entries.insert(key.to_vec(), value),
            _ => self.entries.remove(key),
        }
    }

    fn number(&self, key: &str) -> u64 {
        self.entries.get(key.as_bytes()).and_then(Value::as_counter).map_or(0, i64::cast_unsigned)
    }
}

fn counter(number: u64) -> Effect {
    Effect::assign(number.cast_signed())
}
