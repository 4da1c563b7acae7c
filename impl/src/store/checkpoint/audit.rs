//! Reads checkpoints afresh and to the end, and notes all that is wrong with them on the way.

use std::{
    collections::BTreeMap,
    fmt,
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
    vec,
};

use cobbledb_spec::KeyRange;

use super::{Cache, Checkpoint, Description};
use crate::{
    Error, Result,
    env::Location,
    format::{
        block::BlockCursor,
        coding::EffectRef,
        table::{Summary, Table},
        versions::{self, Entry},
    },
    store::{Cursor, Walk, cursor},
};

/// A part of a database that cannot be read, or that contradicts another.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Damage {
    /// What is wrong, and where: [`Error::Corrupt`], or [`Error::Io`] if the disk would not read it.
    pub error: Error,
    /// The keys that a salvaged copy may lack, or hold an older value of. `None` if nothing is lost.
    pub keys: Option<KeyRange>,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

/// The damage found so far, once for each place. Its lock is never held across another call.
#[derive(Default)]
pub(crate) struct Findings(Mutex<BTreeMap<(PathBuf, u64, &'static str), Damage>>);

impl Findings {
    /// Notes `error` if it is damage. Any other, such as a lack of descriptors, ends the audit.
    pub(crate) fn note(&self, error: Error, keys: Option<KeyRange>) -> Result<()> {
        let is_unreadable = |error: &std::io::Error| {
            error.raw_os_error().is_none_or(|code| code == rustix::io::Errno::IO.raw_os_error())
        };
        let place = match &error {
            Error::Corrupt { path, offset, reason } => (path.clone(), *offset, *reason),
            Error::Io { path, error, .. } if is_unreadable(error) => (path.clone(), 0, ""),
            _ => return Err(error),
        };
        let mut found = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = &mut found.entry(place).or_insert(Damage { error, keys: None }).keys;
        *known = known.take().into_iter().chain(keys).reduce(cursor::hull);
        Ok(())
    }

    /// Gives the value, or `None` once the damage is noted.
    pub(crate) fn check<T>(&self, result: Result<T>, keys: Option<KeyRange>) -> Result<Option<T>> {
        result.map(Some).or_else(|error| self.note(error, keys).map(|()| None))
    }

    /// By file, and then by offset.
    pub(crate) fn into_list(self) -> Vec<Damage> {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner).into_values().collect()
    }
}

/// A checkpoint's file and number, and what the MANIFEST says of it if that is known.
pub(crate) type Listed = (Location, u64, Option<Description>);

/// A forward cursor over all that can be read of a run of checkpoints.
pub(crate) struct Auditor<'a> {
    findings: &'a Findings,
    rest: vec::IntoIter<Listed>,
    file: Option<OpenFile>,
}

struct OpenFile {
    checkpoint: Checkpoint,
    /// Its keys, as far as those are known.
    keys: KeyRange,
    blocks: Range<usize>,
    entries: Option<BlockCursor>,
    /// What it has held so far. `None` once some of it could not be read.
    seen: Option<Summary>,
    /// Why there may be more keys than its blocks hold.
    cut: Option<Error>,
    last: Vec<u8>,
}

impl<'a> Auditor<'a> {
    pub(crate) fn new(run: Vec<Listed>, findings: &'a Findings) -> Self {
        Self { findings, rest: run.into_iter(), file: None }
    }

    fn open(&self, (location, id, described): Listed) -> Result<Option<OpenFile>> {
        let keys = described.as_ref().map_or_else(KeyRange::default, |d| keys_of(&d.summary));
        let Some(file) = self.findings.check(location.open_named(), Some(keys.clone()))? else {
            return Ok(None);
        };
        let (mut seen, mut cut) = (Some(Summary::EMPTY), None);
        let read = Table::read(&file).and_then(|table| match &described {
            _ if table.id != id => {
                Err(location.corrupt(0, "it is another file than its name says"))
            }
            Some(d) if (d.size, &d.summary) != (table.size, &table.summary) => {
                Err(location.corrupt(0, "it is not the file that the MANIFEST describes"))
            }
            _ => Ok(table),
        });
        let table = match read {
            Ok(table) => table,
            Err(error) => {
                self.findings.note(error.clone(), None)?;
                let salvaged = Table::salvage(&file, id);
                let Some((table, is_whole)) = self.findings.check(salvaged, Some(keys.clone()))?
                else {
                    return Ok(None);
                };
                (seen, cut) = (None, (!is_whole).then_some(error));
                table
            }
        };
        let keys = if seen.is_some() { keys_of(&table.summary) } else { keys };
        let (blocks, cache) = (0..table.index.block_count(), Arc::new(Cache::new(0, 1)));
        cache.keep_file(id, Arc::new(file));
        let is_bottom = described.is_none_or(|described| described.is_bottom);
        let checkpoint = Checkpoint::with_table(location, table, is_bottom, cache);
        Ok(Some(OpenFile { checkpoint, keys, blocks, entries: None, seen, cut, last: Vec::new() }))
    }
}

impl OpenFile {
    fn advance(&mut self, findings: &Findings) -> Result<bool> {
        while !self.entries.as_mut().is_some_and(BlockCursor::next) {
            let Some(block) = self.blocks.next() else { return self.end(findings).map(|()| false) };
            let index = &self.checkpoint.table()?.index;
            let separator = |block| index.separator(block).map(<[u8]>::to_vec);
            let keys = KeyRange {
                from: separator(block).filter(|_| block > 0).or(self.keys.from.clone()),
                to: separator(block + 1).or(self.keys.to.clone()),
            };
            let read = findings.check(self.checkpoint.block(block, false), Some(keys))?;
            self.seen = self.seen.take().filter(|_| read.is_some());
            self.entries = read.map(BlockCursor::new);
        }
        self.check_entry(findings).map(|()| true)
    }

    fn check_entry(&mut self, findings: &Findings) -> Result<()> {
        let Some(entries) = &self.entries else { return Ok(()) };
        let (key, checkpoint) = (entries.key(), &self.checkpoint);
        key.clone_into(&mut self.last);
        if !checkpoint.table()?.may_hold(key) {
            findings.note(checkpoint.location().corrupt(0, "its filter lacks a key"), None)?;
        }
        let (mut versions, mut deletes) = (0, 0);
        let mut count = |encoded: &[u8]| {
            versions::decode(encoded, |version| {
                versions += 1;
                deletes += u64::from(version.effect == EffectRef::Delete);
                true
            })
        };
        if let Some(Entry::Pieces(pieces)) = Entry::decode(entries.value()) {
            for piece in pieces {
                match findings.check(checkpoint.piece(piece, false), Some(only(key)))? {
                    Some(piece) => _ = piece.get(&[]).map(&mut count),
                    None => self.seen = None,
                }
            }
        } else {
            count(entries.value());
        }
        if let Some(seen) = &mut self.seen {
            (seen.keys, seen.versions) = (seen.keys + 1, seen.versions + versions);
            seen.deletes += deletes;
        }
        Ok(())
    }

    fn end(&mut self, findings: &Findings) -> Result<()> {
        let counts = |summary: &Summary| (summary.keys, summary.versions, summary.deletes);
        if self.seen.take().is_some_and(|seen| counts(&seen) != counts(self.checkpoint.summary())) {
            let error = self.checkpoint.location().corrupt(0, "it holds other keys than it says");
            findings.note(error, Some(self.keys.clone()))?;
        }
        let after = if self.last.is_empty() { self.keys.from.clone() } else { only(&self.last).to };
        let lost = KeyRange { from: after, to: self.keys.to.clone() };
        let lost = (lost.to.is_none() || lost.from < lost.to).then_some(lost);
        self.cut.take().map_or(Ok(()), |error| findings.note(error, lost))
    }
}

impl Cursor for Auditor<'_> {
    fn advance(&mut self) -> Result<bool> {
        loop {
            if let Some(file) = &mut self.file
                && file.advance(self.findings)?
            {
                return Ok(true);
            }
            let Some(next) = self.rest.next() else { return Ok(false) };
            self.file = self.open(next)?;
        }
    }

    fn key(&self) -> &[u8] {
        self.file.as_ref().map_or(&[], |file| &file.last)
    }

    /// Feeds as much as can be read.
    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        let Some(OpenFile { checkpoint, entries: Some(entries), .. }) = &self.file else {
            return Ok(());
        };
        let fed = checkpoint.feed(entries.block(), entries.value(), walk, false);
        fed.or_else(|error| self.findings.note(error, Some(only(entries.key()))))
    }
}

fn only(key: &[u8]) -> KeyRange {
    between(key, key)
}

fn keys_of(summary: &Summary) -> KeyRange {
    between(&summary.first, &summary.last)
}

fn between(first: &[u8], last: &[u8]) -> KeyRange {
    KeyRange { from: Some(first.to_vec()), to: Some(cursor::successor(last)) }
}
