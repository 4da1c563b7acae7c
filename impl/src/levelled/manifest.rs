//! The MANIFEST: a persistent journal whose keys say which files make up the store.
//!
//! It has timestamps of its own, and records the data's as a value. The paper reuses the highest
//! data timestamp, which repeats a `ct` when two recoveries have no commit between them.

use std::{collections::BTreeMap, sync::Arc};

use cobbledb_spec::{Effect, Timestamp, Value};

use super::{
    files::{FileId, MANIFEST},
    levels::{Edit, LEVELS},
};
use crate::{
    Error, Result,
    env::{Location, Runtime},
    format::{
        coding::{Decoder, EffectRef, Encode},
        event::Record,
        table::Summary,
    },
    mirror::mirror,
    store::{
        Checkpoint, Commit, Durability, PersistentJournal, Store, TxnId,
        checkpoint::Cache,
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
    /// `None` until this process first writes, which it does to a new file.
    journal: Option<PersistentJournal<R>>,
    /// The journal's length when it was last rewritten, and how much it may grow beyond twice that.
    base: u64,
    slack: u64,
    /// After a failed write nobody knows what the MANIFEST says, so it is not written again.
    failure: Option<Error>,
}

/// The files that a MANIFEST names.
pub(super) struct Named {
    /// Oldest first.
    pub(super) logs: Vec<u64>,
    pub(super) checkpoints: Vec<(usize, Checkpoint)>,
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
            failure: None,
        }
    }

    pub(super) fn read(dir: &Location, slack: u64) -> Result<Self> {
        let mut manifest = Self::new(dir, slack);
        let mut is_sound = true;
        read_records(&manifest.location.open_named()?, None, |record| match record {
            Record::Whole { ct, updates, .. } if ct >= manifest.clock => {
                manifest.clock = ct.next();
                for (key, effect) in updates {
                    is_sound &= !matches!(effect, EffectRef::Incr(_));
                    manifest.apply(key, effect.to_effect());
                }
            }
            _ => is_sound = false,
        })?;
        // A log under this name would hold none of our keys.
        let is_number = |key: &str| match manifest.entries.get(key.as_bytes()) {
            Some(value) => value.as_counter().is_some_and(|number| (0..1 << 62).contains(&number)),
            None => key != HIGH,
        };
        is_sound &= [HIGH, LAST_LOG, LAST_FILE].into_iter().all(is_number);
        if is_sound { Ok(manifest) } else { Err(manifest.malformed()) }
    }

    pub(super) fn malformed(&self) -> Error {
        self.location.corrupt(0, "its entries are malformed")
    }

    pub(super) fn named(&self, dir: &Location, cache: &Arc<Cache>) -> Result<Named> {
        let mut named = Named { logs: Vec::new(), checkpoints: Vec::new() };
        let mut add = |name: &[u8], value: &[u8]| {
            let file = FileId::parse(str::from_utf8(name).ok()?.as_ref())?;
            match file {
                FileId::Log(log) => named.logs.push(log),
                FileId::Checkpoint(id) => {
                    let input = &mut Decoder(value);
                    let level = input.length().filter(|&level| level < LEVELS)?;
                    let size = input.varint().filter(|&size| size < 1 << 48)?;
                    let summary =
                        Summary::decode(input).filter(|s| s.window.high <= self.high())?;
                    let checkpoint =
                        Checkpoint::named(file.within(dir), id, size, summary, cache.clone());
                    named.checkpoints.push((level, checkpoint));
                }
            }
            (file.number() <= self.last_file()).then_some(())
        };
        for (name, value) in &self.entries {
            if let Value::Bytes(value) = value {
                add(name, value).ok_or_else(|| self.malformed())?;
            }
        }
        named.logs.sort_unstable();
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

    /// Makes `edit` durable, whole or not at all.
    pub(super) fn commit(&mut self, edit: &Edit<R>) -> Result<()> {
        mirror!(manifest_names_only_synced_files, {
            let logs = edit.started.iter().map(|live| live.pair.wal.location());
            logs.chain(edit.added.iter().map(|(_, c)| c.location())).all(Location::is_synced)
        });
        let commit = self.transaction(self.updates(edit));
        commit.updates().for_each(|(key, effect)| self.apply(key, effect.clone()));
        self.write(|manifest| match &manifest.journal {
            Some(journal) if journal.length() < 2 * manifest.base + manifest.slack => {
                journal.commit_whole(&[commit]).map(drop)
            }
            _ => manifest.rewrite(),
        })
    }

    /// Rewrites the journal if it has grown. All of it is then its base, so that no damage to a
    /// closed database, not even a cut between two records, can pass for a crash.
    pub(super) fn seal(&mut self) -> Result<()> {
        let has_grown = self.journal.as_ref().is_some_and(|journal| journal.length() > self.base);
        let sealed = self.write(|manifest| if has_grown { manifest.rewrite() } else { Ok(()) });
        self.failure.get_or_insert(Error::Closed);
        sealed
    }

    /// Reads the file again, and compares it with what it should say.
    pub(super) fn verify(&self, dir: &Location) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        self.journal.as_ref().map_or(Ok(()), PersistentJournal::verify)?;
        let is_same = Self::read(dir, 0)?.entries == self.entries;
        if is_same { Ok(()) } else { Err(self.location.corrupt(0, "it has been replaced")) }
    }

    fn updates(&self, edit: &Edit<R>) -> Vec<(String, Effect)> {
        let flushed = edit.flushed.iter().map(|live| FileId::Log(live.log));
        let removed = edit.removed.iter().map(|checkpoint| FileId::Checkpoint(checkpoint.id()));
        let mut updates =
            Vec::from_iter(flushed.chain(removed).map(|file| (file.name(), Effect::DELETE)));
        let mut last_file = self.last_file();
        if let Some(live) = &edit.started {
            updates.push((FileId::Log(live.log).name(), Effect::assign("")));
            updates.push((LAST_LOG.to_owned(), counter(live.log)));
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

    fn write(&mut self, write: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        write(self).inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// Replaces the journal by one transaction that assigns every entry.
    fn rewrite(&mut self) -> Result<()> {
        let entries =
            self.entries.iter().map(|(key, value)| (key.clone(), Effect::assign(value.clone())));
        let commit = self.transaction(entries.collect());
        let journal = PersistentJournal::replace(
            &self.location,
            commit.ct().0,
            Durability::Sync,
            |log, file| {
                log.append(file, false, |out| encode_whole(&commit, out))?;
                Ok(commit.ct().next())
            },
        )?;
        self.base = journal.length();
        self.journal = Some(journal);
        Ok(())
    }

    fn apply(&mut self, key: &[u8], effect: Effect) {
        match effect {
            Effect::Assign(Some(value)) => self.entries.insert(key.to_vec(), value),
            _ => self.entries.remove(key),
        };
    }

    fn number(&self, key: &str) -> u64 {
        self.entries.get(key.as_bytes()).and_then(Value::as_counter).map_or(0, i64::cast_unsigned)
    }
}

fn counter(number: u64) -> Effect {
    Effect::assign(number.cast_signed())
}
