//! Opening a directory: replay the MANIFEST, replay the live logs, checkpoint them to L0, and commit
//! that to the MANIFEST.
//!
//! Nothing is changed until everything has been read, and nothing is deleted until that commit. So
//! a recovery that fails or crashes can simply be run again.

use std::{any::Any, collections::BTreeSet, sync::Arc};

use cobbledb_spec::{Timestamp, Window, propositions};

use super::{
    Shared,
    files::{FileId, MANIFEST, MANIFEST_TMP},
    levels::{Levels, Live},
    live::{Head, new_memtable},
    maintenance::Work,
    manifest::Manifest,
};
use crate::{
    Error, Options, Result,
    env::{Atomic, Condvar, Handle, Location, Mutex, Runtime, RwLock},
    format::{
        coding::EffectRef,
        event::Record,
        header,
        log_reader::Ending,
        versions::{VersionRef, widen},
    },
    mirror::mirror,
    store::{
        PersistentJournal, Snapshots, Store, WalMemtable, checkpoint::Cache,
        persistent_journal::read_records,
    },
};

/// Gives the recovered store, and the lock on its directory.
pub(super) fn recover<R: Runtime>(
    dir: Location,
    options: Options,
) -> Result<(Shared<R>, Box<dyn Any + Send + Sync>)> {
    let may_create = options.create && !options.read_only;
    if may_create {
        dir.create_dir()?;
    }
    let lock = dir.lock(options.read_only)?;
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

    let cache = Arc::new(Cache::new(options.cache_bytes, options.max_open_files));
    let named = manifest.named(&dir, &cache)?;
    check_directory(&dir, &manifest, &files)?;
    let missing =
        named.checkpoints.iter().find(|(_, c)| !files.contains(&FileId::Checkpoint(c.id())));
    if let Some((_, checkpoint)) = missing {
        return Err(checkpoint.location().missing());
    }
    let (live, recovered) = replay_logs(&dir, &named.logs, manifest.high(), &options)?;
    let levels = Arc::new(Levels::new(live, named.checkpoints));
    if !levels.key_ranges_are_disjoint() {
        return Err(manifest.malformed());
    }

    // Each open moves time on, so that no snapshot from before it can be begun.
    let high = if is_new { recovered } else { recovered.next() };
    if !options.read_only {
        manifest.start_at(high);
    }
    let kept = Snapshots::new([], high, high);
    let next_file = files.iter().map(|file| file.number()).fold(manifest.last_file(), u64::max) + 1;
    let shared = Shared::<R> {
        head: Mutex::new(Head::new(high, options.read_only)),
        manifest: Mutex::new(manifest),
        work: Mutex::new(Work::new(kept.clone(), next_file)),
        work_changed: Condvar::new(),
        is_stopping: Atomic::new(0),
        levels: RwLock::new(levels.clone()),
        dir,
        options,
        shape,
        cache,
    };
    if !shared.options.read_only {
        let manifest = shared.manifest.lock();
        let orphans = Vec::from_iter(files.into_iter().filter(|&file| !manifest.names(file)));
        drop(manifest);
        shared.flush(&levels.live, &kept)?;
        orphans.iter().for_each(|file| file.within(&shared.dir).discard());
        // Another recovery would find no log to replay a second time.
        mirror!(recovery_is_idempotent, {
            let manifest = shared.manifest.lock();
            named.logs.iter().all(|&log| !manifest.names(FileId::Log(log)))
        });
    }
    Ok((shared, lock))
}

/// A log gets its first frame only after the MANIFEST has durably named it. So one with frames that
/// the MANIFEST never heard of shows that the MANIFEST has lost its end.
fn check_directory<R: Runtime>(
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

/// A log, as a first reading finds it.
struct Survey {
    file: Handle,
    ending: Ending,
    /// Holds the `ct` of every commit, if it has any.
    window: Option<Window>,
}

/// Rebuilds the live level from `logs`, whose commits are all at or above `low`. Also gives a
/// timestamp above them all.
fn replay_logs<R: Runtime>(
    dir: &Location,
    logs: &[u64],
    low: Timestamp,
    options: &Options,
) -> Result<(Vec<Arc<Live<R>>>, Timestamp)> {
    // Every log is read before any is folded, to learn which assignments reach back how far.
    let mut horizons = BTreeSet::new();
    let surveys = logs.iter().map(|&log| survey(dir, log, &mut horizons));
    let surveys = surveys.collect::<Result<Vec<Survey>>>()?;

    // Buffered logs reach the disk in any order. What follows a torn one is not part of the prefix.
    let torn = surveys.iter().position(|survey| !survey.ending.sealed).unwrap_or(logs.len());
    if surveys.iter().skip(torn + 1).any(|later| later.ending.was_synced) {
        let Survey { file, ending, .. } = &surveys[torn];
        return Err(file.location.corrupt(ending.length, "the end of a synced log is missing"));
    }

    // No snapshot is left but those of the assignments still to be replayed.
    let kept = Snapshots::new(horizons, Timestamp::MAX, Timestamp::MAX);
    let (mut live, mut high, mut is_whole) = (Vec::new(), low, true);
    for (index, Survey { file, ending, window }) in surveys.into_iter().enumerate() {
        let memtable = new_memtable(options);
        if let Some(window) = window.filter(|_| index <= torn) {
            if window.low < high {
                return Err(file.location.corrupt(header::LEN, "its commits are older than it is"));
            }
            mirror!(survivors_are_a_prefix, is_whole);
            high = window.high;
            let mut inserted = Ok(());
            read_records(&file, Some(ending.length), |record| {
                if let Record::Whole { st, ct, updates } = record
                    && inserted.is_ok()
                {
                    let versions =
                        updates.iter().map(|&(key, effect)| (key, VersionRef { st, ct, effect }));
                    inserted = memtable.insert(versions, &kept).map(drop);
                }
            })?;
            inserted?;
        }
        mirror!(acknowledged_commits_survive, !ending.was_synced || index <= torn);
        is_whole &= ending.sealed;
        memtable.seal();
        let pair = WalMemtable { wal: PersistentJournal::finished(file, ending), memtable };
        live.push(Arc::new(Live { log: logs[index], pair }));
    }
    mirror!(timestamps_resume_above_recovered, {
        let newest = live.iter().map(|live| live.pair.memtable.high());
        propositions::timestamps_resume_above_recovered(high.next(), newest)
    });
    Ok((live, high))
}

/// Reads a log through, and adds the snapshot of each concurrent assignment to `horizons`.
fn survey(dir: &Location, log: u64, horizons: &mut BTreeSet<Timestamp>) -> Result<Survey> {
    let file = FileId::Log(log).within(dir).open_named()?;
    let (mut window, mut is_sound) = (None::<Window>, true);
    let ending = read_records(&file, None, |record| {
        let Record::Whole { st, ct, updates } = record else { return is_sound = false };
        if st < ct && updates.iter().any(|(_, effect)| !matches!(effect, EffectRef::Incr(_))) {
            horizons.insert(st);
        }
        // A commit that arrived late must not find its neighbours already folded over its place.
        if window.is_some_and(|so_far| ct < so_far.high) {
            horizons.extend([ct, ct.next()]);
        }
        window = Some(widen(window, ct));
    })?;
    if !is_sound || ending.header.id != log {
        return Err(file.location.corrupt(0, "it is not the file that the MANIFEST describes"));
    }
    Ok(Survey { file, ending, window })
}
