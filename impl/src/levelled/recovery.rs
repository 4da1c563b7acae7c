//! Opening a directory: replay the MANIFEST, replay the live logs, checkpoint them to L0, and commit
//! that to the MANIFEST.
//!
//! Nothing is changed until everything has been read, and nothing that a MANIFEST may name is deleted
//! until that commit. So a recovery that fails or crashes can simply be run again.

use std::{collections::BTreeSet, sync::Arc};

use cobbledb_spec::{Timestamp, propositions};

use super::{
    Shared,
    files::{FileId, MANIFEST, MANIFEST_TMP},
    levels::{Edit, Levels, Live},
    live::Head,
    manifest::{Manifest, Named},
    replay::{Replayed, replay_logs},
    work::{Duty, Work},
};
use crate::{
    Error, Options, Result,
    env::{Atomic, Claim, Condvar, Location, Mutex, ReadMostly, Runtime, descriptor_limit},
    format::header,
    mirror::mirror,
    store::{Checkpoint, PersistentJournal, Snapshots, Store, WalMemtable, checkpoint::Cache},
};

/// Checkpoints that are not being read get at most this share of the process's descriptors.
const DESCRIPTOR_SHARE: usize = 4;

/// Half of what a MANIFEST can hold, of file numbers and of timestamps.
const MAX_NUMBER: u64 = 1 << 61;

/// Gives the recovered store, and the claim on its directory.
pub(super) fn recover<R: Runtime>(dir: Location, options: Options) -> Result<(Shared<R>, Claim)> {
    let may_create = options.create && !options.read_only;
    if may_create {
        dir.create_dir()?;
    }
    let (dir, claim) = dir.claim::<R>(options.read_only)?;
    let names = dir.list()?;
    let files = BTreeSet::from_iter(names.iter().filter_map(|name| FileId::parse(name)));
    let shape = options.shape();

    // Our files without their MANIFEST are a damaged database, and not a place for a new one.
    let is_new = files.is_empty() && !names.iter().any(|name| name == MANIFEST);
    let mut manifest = if is_new {
        match names.iter().find(|&name| name != MANIFEST_TMP) {
            _ if !may_create => return Err(Error::NotFound { path: dir.path().into() }),
            Some(other) => return Err(Error::Occupied { path: dir.path().join(other) }),
            None => dir.sync_ancestors()?,
        }
        Manifest::new(&dir, shape.manifest_bytes)
    } else {
        Manifest::read(&dir, shape.manifest_bytes)?
    };

    let open_files = options.max_open_files.min(descriptor_limit() / DESCRIPTOR_SHARE);
    let cache = Arc::new(Cache::new(options.cache_bytes, open_files));
    let named = manifest.named(&dir, &cache)?;
    check_directory(&dir, &manifest, &files)?;
    named.checkpoints.iter().try_for_each(|(_, checkpoint)| checkpoint.check_description())?;
    let (live, synced) = load_logs(&dir, &named, &cache, &options)?;
    let levels = Arc::new(Levels::new(live, named.checkpoints));
    if !levels.is_sound() {
        return Err(manifest.contradictory());
    }

    // Each open moves time on, so that no snapshot from before it can be begun.
    let recovered = levels.live.iter().map(|live| live.pair.high()).fold(manifest.high(), Ord::max);
    let high = if is_new { recovered } else { recovered.next() };
    if !options.read_only {
        manifest.start_at(high);
    }
    let (kept, last_named) = (Snapshots::new([], high, high), manifest.last_file());
    let next_file = files.iter().map(|file| file.number()).fold(last_named, u64::max) + 1;
    if let Some(stray) = files.iter().find(|file| file.number() >= MAX_NUMBER) {
        return Err(stray.within(&dir).corrupt(0, "no database has a file with such a number"));
    } else if next_file.max(high.0) >= MAX_NUMBER {
        return Err(dir.join(MANIFEST).corrupt(0, "it or a log leaves no numbers to go on with"));
    }
    let mut orphans = Vec::from_iter(files.into_iter().filter(|&file| !manifest.names(file)));
    let shared = Shared::<R> {
        head: Mutex::new(Head::new(high, options.read_only)),
        spare: Mutex::new(None),
        manifest: Mutex::new(manifest),
        switching: Mutex::new(()),
        work: Mutex::new(Work::new(kept.clone(), next_file)),
        work_changed: Condvar::new(),
        is_stopping: Atomic::new(0),
        has_failed: Atomic::new(0),
        levels: ReadMostly::new(levels.clone()),
        dir,
        options,
        shape,
        cache,
    };
    if !shared.options.read_only {
        let flush = || shared.flush(&levels.live, &kept, false);
        let discard = |file: &FileId| file.within(&shared.dir).discard();
        let mut flushed = flush();
        if flushed.as_ref().is_err_and(Error::is_lack_of_space) {
            // What was never named can go at any time, and may be just the room that is needed.
            let never_named = orphans.extract_if(.., |file| file.number() > last_named);
            if never_named.inspect(discard).count() > 0 {
                flushed = flush();
            }
        }
        match flushed {
            Err(error) if error.is_lack_of_space() => shared.keep_logs(&synced, error)?,
            flushed => flushed?,
        }
        orphans.iter().for_each(discard);
        // Another recovery would find the same checkpoints, and read as far in the same logs.
        mirror!(recovery_is_idempotent, {
            let (now, manifest) = (shared.levels(), shared.manifest.lock());
            let logs = now.live.iter().map(|live| (live.log, Some(live.pair.wal.length())));
            let place = |(level, checkpoint): (usize, Checkpoint)| (checkpoint.id(), level);
            let once = (Vec::from_iter(logs), BTreeSet::from_iter(now.placed().map(place)));
            manifest.named(&shared.dir, &shared.cache).is_ok_and(|Named { logs, checkpoints }| {
                let logs = logs.iter().map(|log| (log.number, log.length)).collect();
                let again = (logs, checkpoints.into_iter().map(place).collect());
                propositions::recovery_is_idempotent(&once, &again)
            })
        });
    }
    Ok((shared, claim))
}

/// A log gets its first frame only after the MANIFEST has durably named it. So one with frames that
/// the MANIFEST never heard of shows that the MANIFEST has lost its end.
pub(super) fn check_directory<R: Runtime>(
    dir: &Location,
    manifest: &Manifest<R>,
    files: &BTreeSet<FileId>,
) -> Result<()> {
    for log in files.range(FileId::Log(manifest.last_log() + 1)..=FileId::Log(u64::MAX)) {
        if log.within(dir).open_named()?.size()? > header::LEN {
            return Err(dir.join(MANIFEST).corrupt(0, "it is older than the logs beside it"));
        }
    }
    Ok(())
}

/// The live level, and how much of each log is known to have been synced.
type Loaded<R> = (Vec<Arc<Live<R>>>, Vec<u64>);

pub(super) fn load_logs<R: Runtime>(
    dir: &Location,
    named: &Named,
    cache: &Cache,
    options: &Options,
) -> Result<Loaded<R>> {
    let open = |number| cache.making_way(|| FileId::Log(number).within(dir).open_named());
    let files = named.logs.iter().map(|log| open(log.number)).collect::<Result<Vec<_>>>()?;
    let stored = named.checkpoints.iter().map(|(_, checkpoint)| Checkpoint::high(checkpoint));
    let logs = Vec::from_iter(named.logs.iter().copied().zip(&files));
    let replayed = replay_logs(&logs, stored.fold(Timestamp::MIN, Ord::max), options)?;

    let pairs = named.logs.iter().zip(files).zip(replayed).map(|((log, file), replayed)| {
        let Replayed { memtable, window, length, synced } = replayed;
        let wal = PersistentJournal::finished(file, log.id, length, window.high);
        let pair = WalMemtable { wal, memtable };
        (Arc::new(Live { log: log.number, low: window.low, pair }), synced)
    });
    Ok(pairs.unzip())
}

impl<R: Runtime> Shared<R> {
    /// There is no room to checkpoint the logs, so they stay as sealed pairs until there is.
    fn keep_logs(&self, synced: &[u64], error: Error) -> Result<()> {
        let ended = self.levels().live.clone();
        for (live, &synced) in ended.iter().zip(synced) {
            let (file, unsure) = (live.pair.wal.file(), synced..live.pair.wal.length());
            // What can be read after a failed sync need not be on the disk, so it is written again.
            match file.location.try_open_writable()? {
                Some(same) => file.copy_to(&same, unsure)?,
                None => file.sync()?,
            }
        }
        let mut work = self.work.lock();
        work.sealed = ended.len() as u64;
        work.note(Duty::Flush, 0, Some(error), R::now());
        drop(work);
        self.install(&Edit { ended, ..Edit::default() })
    }
}
