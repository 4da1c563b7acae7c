//! Bytes that change behind the store's back: it gives right data, or an error that names the file.

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;

use cobbledb_spec::machine::{Crash, Request};
use cobbledb_spec::{Key, Op};

use super::faulty_run::{FaultyRun, observe};
use super::injector::Injector;
use super::simulation::{DIR, PROBE};
use super::story::{Outcome, after, failed_recovery, path_of};
use crate::disk::Disk;
use crate::oracle::{Judge, Situation};
use crate::protocol::{Cause, Step};
use crate::subject::built_in::{BuiltIn, Ours};

/// In a longer file, only this many offsets at each end are tried, and as many in between.
const OFFSETS: usize = 1024;

#[derive(Clone, Copy)]
enum Harm {
    Flip { offset: usize, bits: u8 },
    Cut(usize),
    Remove,
}

impl Harm {
    fn flip(injector: &mut Injector<'_>, offset: usize) -> Self {
        let bits =
            if injector.rng.bool() { 1 << injector.rng.u8(..8) } else { injector.rng.u8(1..) };
        Self::Flip { offset, bits }
    }

    /// A copy of `disk` in which this has befallen the file at `path`, which holds `bytes`.
    fn inflict(self, injector: &mut Injector<'_>, disk: &Disk, path: &Path, bytes: &[u8]) -> Disk {
        let mut bytes = bytes.to_vec();
        match self {
            Self::Flip { offset, bits } => bytes[offset] ^= bits,
            Self::Cut(length) => bytes.truncate(length),
            Self::Remove => {}
        }
        let copy = injector.crashed(disk, Crash::Kill);
        let contents = (!matches!(self, Self::Remove)).then_some(&bytes[..]);
        copy.tamper(path, contents).expect("the file's directory exists");
        copy
    }
}

impl fmt::Display for Harm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flip { offset, bits } => {
                write!(f, "has bits {bits:#04x} of byte {offset} flipped")
            }
            Self::Cut(length) => write!(f, "is cut to {length} bytes"),
            Self::Remove => f.write_str("is removed"),
        }
    }
}

fn offsets(injector: &mut Injector<'_>, length: usize) -> BTreeSet<usize> {
    if length <= 3 * OFFSETS {
        return (0..length).collect();
    }
    let ends = (0..OFFSETS).chain(length - OFFSETS..length);
    ends.chain((0..OFFSETS).map(|_| injector.rng.usize(..length))).collect()
}

pub(super) fn damage_closed_store(injector: &mut Injector<'_>) -> Outcome {
    let mut run = FaultyRun::new(injector);
    run.run_to_the_end()?;
    let (disk, judge) = run.finish();
    let (files, keys) =
        (disk.files(), injector.case.steps.iter().filter_map(Step::updated_key).collect());
    for (path, bytes) in &files {
        // Nothing tells a store that has lost its only file from one that was never made.
        let mut harms = Vec::from_iter((files.len() > 1).then_some(Harm::Remove));
        for offset in offsets(injector, bytes.len()) {
            harms.extend([Harm::flip(injector, offset), Harm::Cut(offset)]);
        }
        for harm in harms {
            let story = format_args!("the store is closed, and {} {harm}", path.display());
            injector.inject(Situation::DamagedFile, story, |injector| {
                let disk = harm.inflict(injector, &disk, path, bytes);
                inspect(injector, &disk, &judge, &keys, path)
            })?;
        }
    }
    Ok(())
}

/// Uses a closed store of which the file at `path` is damaged. It must notice, sooner or later.
fn inspect(
    injector: &mut Injector<'_>,
    disk: &Disk,
    judge: &Judge,
    keys: &BTreeSet<&Key>,
    path: &Path,
) -> Outcome {
    let store = match injector.open(disk, DIR) {
        Ok(store) => store,
        Err(error) => return blames(&error, path),
    };
    let mut errors = read_everything(&store, disk, judge.clone(), keys)?;
    if let Some(db) = store.db() {
        errors.extend(db.verify().err());
        // A compaction must not pass over what it cannot read.
        if injector.rng.u8(..8) == 0 {
            errors.extend(db.compact().err());
            errors.extend(after("it is compacted", || {
                read_everything(&store, disk, judge.clone(), keys)
            })?);
        }
    }
    disk.kill();
    if errors.is_empty() {
        return Err(Cause::UnnoticedDamage.into());
    }
    errors.iter().try_for_each(|error| blames(error, path))
}

/// Reads by a scan and by gets, and gives the errors. Whatever is read must be right.
fn read_everything(
    store: &Ours,
    disk: &Disk,
    mut judge: Judge,
    keys: &BTreeSet<&Key>,
) -> Outcome<Vec<cobbledb::Error>> {
    let mut errors = Vec::new();
    let contents = store.read_all().map_err(|error| errors.push(error)).ok();
    observe(&mut judge, Request::Open(contents).into())?;
    observe(&mut judge, Request::Begin { txn: PROBE, isolation: None, snapshot_of: None }.into())?;
    let txn = store.start(None, None).map_err(|error| failed_recovery(disk, &error))?;
    for &key in keys {
        match txn.read(key) {
            Ok(read) => observe(&mut judge, Request::Op(PROBE, Op::Get(key.clone(), read)).into())?,
            Err(error) => errors.push(error),
        }
    }
    Ok(errors)
}

/// The error must be about `path`, or if that is a directory about a file in it.
fn blames(error: &cobbledb::Error, path: &Path) -> Outcome {
    match path_of(error) {
        Some(blamed) if blamed.starts_with(path) => Ok(()),
        _ => Err(Cause::MisplacedBlame(error.to_string()).into()),
    }
}

/// Damage in a log must not pass for its end, once a later record has vouched for that part.
pub(super) fn damage_logs(injector: &mut Injector<'_>) -> Outcome {
    let (last, mut run) = (fullest_moment(&injector.case.steps), FaultyRun::new(injector));
    run.run(last)?;
    run.crash(Crash::DamagedLog)?;
    let (disk, judge) = run.finish();
    let is_levelled = injector.store() == BuiltIn::Levelled;
    for (path, bytes) in disk.files() {
        if path.extension().is_some_and(|extension| extension == "ckpt") {
            continue;
        }
        // A MANIFEST that has lost its last record is found out by a file that is then amiss.
        let blamed = if is_levelled && path.ends_with("MANIFEST") { DIR.as_ref() } else { &*path };
        for offset in offsets(injector, bytes.len()) {
            let (harm, name) = (Harm::flip(injector, offset), path.display());
            let story = format_args!("the store is killed after step {last}, and {name} {harm}");
            injector.inject(Situation::DamagedLog, story, |injector| {
                let disk = harm.inflict(injector, &disk, &path, &bytes);
                let recovered =
                    injector.open(&disk, DIR).and_then(|store| Ok((store.read_all()?, store)));
                disk.kill();
                match recovered {
                    Ok((held, _)) => observe(&mut judge.clone(), Request::Open(Some(held)).into()),
                    Err(error) => blames(&error, blamed),
                }
            })?;
        }
    }
    Ok(())
}

/// After how many steps the most updates have been committed since a flush or a restart.
fn fullest_moment(steps: &[Step]) -> usize {
    let writers =
        BTreeSet::from_iter(steps.iter().filter(|s| s.updated_key().is_some()).map(Step::txn));
    let logged = steps.iter().scan(0, |logged, step| {
        *logged = match step {
            _ if step.restarts() => 0,
            Step::Flush | Step::Compact => 0,
            Step::Commit { .. } => *logged + usize::from(writers.contains(&step.txn())),
            _ => *logged,
        };
        Some(*logged)
    });
    logged.zip(1..).max().map_or(0, |(_, count)| count)
}
