//! Reads all of a store, to list its damage or to copy what is left. Nothing of it is changed.

use std::{cmp::Reverse, collections::BTreeSet, sync::Arc};

use cobbledb_spec::{Effect, KeyRange, Timestamp, Version, Window};

use super::{
    Levelled,
    files::{FileId, MANIFEST},
    levels::{LAST, Levels},
    manifest::{Manifest, Named},
    recovery::{check_directory, load_logs},
    target::Target,
};
use crate::{
    Damage, Error, Options, Result,
    env::{Claim, Location, Native, Runtime},
    format::{
        event::{self, Record},
        header::{self, Header},
        log_reader::salvage_log,
        versions::VersionRef,
    },
    store::{
        Checkpoint, Cursor, Direction, Map, Snapshots, Walk,
        checkpoint::{Auditor, Cache, Findings, Listed},
        cursor::Merge,
    },
};

/// What [`Db::salvage`](crate::Db::salvage) has done.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Salvaged {
    /// How many keys the new database holds.
    pub entries: u64,
    /// All that is wrong with the old one. Outside these keys, the two hold the same.
    pub damage: Vec<Damage>,
}

const EVERY_KEY: Option<KeyRange> = Some(KeyRange { from: None, to: None });

impl<R: Runtime> Levelled<R> {
    /// Reads every file and checks it, and gives the first damage found.
    pub fn verify(&self) -> Result<()> {
        first_of(self.damage()?)
    }

    pub(crate) fn damage(&self) -> Result<Vec<Damage>> {
        let (findings, shared) = (Findings::default(), &*self.shared);
        findings.check(shared.manifest.lock().verify(&shared.dir), EVERY_KEY)?;
        let levels = shared.levels();
        for live in &levels.live {
            findings.check(live.pair.wal.verify(), EVERY_KEY)?;
        }
        let runs = levels.runs().map(|run| run.iter().map(listed).collect()).collect();
        Remains { memtables: Vec::new(), runs, is_in_order: true }.read(&findings).drain()?;
        Ok(findings.into_list())
    }
}

pub(super) fn verify_checkpoints(run: &[Checkpoint]) -> Result<()> {
    let findings = Findings::default();
    let mut keys = Auditor::new(run.iter().map(listed).collect(), &findings);
    while keys.advance()? {}
    first_of(findings.into_list())
}

/// All the damage in a directory that nobody is writing to.
pub(crate) fn damage_in(dir: &Location) -> Result<Vec<Damage>> {
    let findings = Findings::default();
    let (remains, _claim) = Remains::of(dir, &findings)?;
    remains.read(&findings).drain()?;
    Ok(findings.into_list())
}

pub(crate) fn salvage(from: &Location, to: &Location) -> Result<Salvaged> {
    if to.is_within(from) {
        let (from, to) = (from.path().display(), to.path().display());
        return Err(Error::InvalidInput(format!("{to} lies within {from}, which must not change")));
    }
    let (findings, options) = (Findings::default(), Options::default());
    let (remains, _claim) = Remains::of(from, &findings)?;
    let mut target = Target::<Native>::create(to, &options, 0)?;
    let written = target.write(Box::new(remains.read(&findings)), SALVAGED.next(), LAST)?;
    let entries = written.iter().map(|checkpoint| checkpoint.summary().keys).sum();
    verify_checkpoints(&written)?;
    target.finish(SALVAGED.next())?;
    Ok(Salvaged { entries, damage: findings.into_list() })
}

fn first_of(damage: Vec<Damage>) -> Result<()> {
    damage.into_iter().next().map_or(Ok(()), |damage| Err(damage.error))
}

fn listed(checkpoint: &Checkpoint) -> Listed {
    (checkpoint.location().clone(), checkpoint.id(), Some(checkpoint.description().clone()))
}

/// The ministores of a store, as far as they can be told.
struct Remains {
    /// Newest first.
    memtables: Vec<Box<dyn Cursor>>,
    runs: Vec<Vec<Listed>>,
    /// Whether the runs are meant to be newest first too.
    is_in_order: bool,
}

impl Remains {
    /// Goes by the MANIFEST. Where that is damaged or at odds with the files, it takes every file.
    fn of(dir: &Location, findings: &Findings) -> Result<(Self, Claim)> {
        let (dir, claim) = dir.claim::<Native>(true)?;
        let names = dir.list()?;
        let files = BTreeSet::from_iter(names.iter().filter_map(|name| FileId::parse(name)));
        if files.is_empty() && !names.iter().any(|name| name == MANIFEST) {
            return Err(Error::NotFound { path: dir.path().into() });
        }
        let cache = Arc::new(Cache::new(0, 1));
        let read = Manifest::<Native>::read(&dir, 0).and_then(|manifest| {
            check_directory(&dir, &manifest, &files)?;
            Ok((manifest.named(&dir, &cache)?, manifest))
        });
        let (named, manifest) = findings.check(read, EVERY_KEY)?.unzip();
        let named = named.unwrap_or_default();

        let known = BTreeSet::from_iter(named.files());
        // If a file is missing, the MANIFEST may have lost the record that names its successor.
        let is_complete = manifest.is_some() && known.is_subset(&files);
        let strays = Vec::from_iter(files.difference(&known).copied().filter(|_| !is_complete));
        let stray_logs = strays.iter().copied().filter(|file| matches!(file, FileId::Log(_)));
        let memtables = memtables(&dir, &named, stray_logs.collect(), findings)?;

        let levels = Levels::<Native>::new(Vec::new(), named.checkpoints);
        let is_sound = levels.is_sound();
        if let Some(manifest) = manifest.filter(|_| !is_sound) {
            findings.note(manifest.contradictory(), None)?;
        }
        let mut runs: Vec<Vec<Listed>> = match is_sound {
            true => levels.runs().map(|run| run.iter().map(listed).collect()).collect(),
            false => levels.checkpoints().map(|checkpoint| vec![listed(checkpoint)]).collect(),
        };
        for &file in strays.iter().filter(|file| matches!(file, FileId::Checkpoint(_))) {
            runs.push(vec![(file.within(&dir), file.number(), None)]);
        }
        Ok((Self { memtables, runs, is_in_order: is_sound && strays.is_empty() }, claim))
    }

    fn read(self, findings: &Findings) -> Values<'_> {
        let runs = self.runs.into_iter().map(|run| Box::new(Auditor::new(run, findings)) as _);
        let sources = self.memtables.into_iter().map(|memtable| memtable as _).chain(runs);
        let sources = sources.map(|source| (Window::ALL, source)).collect();
        Values { keys: Merge::new(sources, Direction::Forward), is_in_order: self.is_in_order }
    }
}

/// What a recovery would make of the logs. If it would refuse them, every frame that is intact.
fn memtables(
    dir: &Location,
    named: &Named,
    strays: Vec<FileId>,
    findings: &Findings,
) -> Result<Vec<Box<dyn Cursor>>> {
    let loaded = load_logs::<Native>(dir, named, &Cache::new(0, 1), &Options::default());
    if let Some((live, _)) = findings.check(loaded, EVERY_KEY)?.filter(|_| strays.is_empty()) {
        return Ok(live.iter().rev().map(|live| live.pair.memtable.sorted()).collect());
    }
    let (memtable, kept) = (Map::new(), Snapshots::all(Timestamp::MIN));
    let insert = |record: Record<'_>| {
        if let Record::Whole { st, ct, updates } = record {
            let versions =
                updates.iter().map(|&(key, effect)| (key, VersionRef { st, ct, effect }));
            memtable.insert(versions, &kept).expect("the map is not sealed");
        }
    };
    let named = named.logs.iter().map(|log| (FileId::Log(log.number), Some(log.id)));
    for (log, id) in named.chain(strays.into_iter().map(|log| (log, None))) {
        let location = log.within(dir);
        let gaps = location.open_named().and_then(|file| {
            let own_id = Header::read(header::JOURNAL, &file).map(|header| header.id);
            let Some(id) = id.or(findings.check(own_id, None)?) else { return Ok(vec![0]) };
            salvage_log(&file, id, |payload| event::decode(payload, insert))
        });
        for offset in findings.check(gaps, EVERY_KEY)?.unwrap_or_default() {
            findings.note(
                location.corrupt(offset, "a synced frame is damaged or missing"),
                EVERY_KEY,
            )?;
        }
    }
    Ok(vec![memtable.sorted()])
}

/// The timestamp of every version in a salvaged copy.
const SALVAGED: Timestamp = Timestamp(1);

/// Each key with one version, which assigns its value.
struct Values<'a> {
    keys: Merge<'a>,
    is_in_order: bool,
}

impl Values<'_> {
    fn drain(mut self) -> Result<()> {
        while self.advance()? {}
        Ok(())
    }
}

impl Cursor for Values<'_> {
    fn advance(&mut self) -> Result<bool> {
        let has_key = self.keys.advance()?;
        if has_key && self.is_in_order && self.keys.current().len() > 1 {
            // A checkpoint reports it if one above it has older versions.
            self.keys.feed(&mut Walk::assignments_in(Window::ALL))?;
        }
        Ok(has_key)
    }

    fn key(&self) -> &[u8] {
        self.keys.key()
    }

    /// It goes by the versions' timestamps, and not by where the MANIFEST puts them.
    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        let mut sources = Vec::from_iter(self.keys.current().iter().map(|&source| (None, source)));
        if sources.len() > 1 {
            for (newest, source) in &mut sources {
                let mut walk = Walk::newest_in(Window::ALL);
                self.keys.source(*source).feed(&mut walk)?;
                *newest = walk.last_met();
            }
            sources.sort_by_key(|&(newest, _)| Reverse(newest));
        }
        let mut value = Walk::at(Timestamp::MAX);
        for (_, source) in sources {
            value.within(value.window(), |value| self.keys.source(source).feed(value))?;
        }
        walk.feed(&Version::new(SALVAGED, SALVAGED, Effect::Assign(value.into_value())));
        Ok(())
    }
}
