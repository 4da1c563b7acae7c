//! Bytes that change behind the store's back: it gives right data, or an error that names the file.

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;

use cobbledb_spec::Proposition;

use super::breach::{Outcome, Stop, after, message};
use super::lab::{DIR, Lab, PROBE, read_all};
use super::ledger::{Contents, Ledger, difference};
use super::trial::Trial;
use crate::built_in::Ours;
use crate::sim::Disk;
use crate::tally::Situation;
use crate::{Begin, BuiltIn, Step, Subject, SubjectError, SubjectResult};

/// In a longer file, only this many offsets at each end are tried, and as many in between.
const OFFSETS: usize = 1024;

#[derive(Clone, Copy)]
enum Harm {
    Flip { offset: usize, bits: u8 },
    Cut(usize),
    Remove,
}

impl Harm {
    fn flip(lab: &mut Lab<'_>, offset: usize) -> Self {
        let bits = if lab.rng.bool() { 1 << lab.rng.u8(..8) } else { lab.rng.u8(1..) };
        Self::Flip { offset, bits }
    }

    /// A copy of `disk` in which this has befallen the file at `path`, which holds `bytes`.
    fn inflict(self, lab: &mut Lab<'_>, disk: &Disk, path: &Path, bytes: &[u8]) -> Disk {
        let mut bytes = bytes.to_vec();
        match self {
            Self::Flip { offset, bits } => bytes[offset] ^= bits,
            Self::Cut(length) => bytes.truncate(length),
            Self::Remove => {}
        }
        let copy = lab.killed(disk);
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

fn offsets(lab: &mut Lab<'_>, length: usize) -> BTreeSet<usize> {
    if length <= 3 * OFFSETS {
        return (0..length).collect();
    }
    let ends = (0..OFFSETS).chain(length - OFFSETS..length);
    ends.chain((0..OFFSETS).map(|_| lab.rng.usize(..length))).collect()
}

pub(super) fn damage_closed_store(lab: &mut Lab<'_>) -> Outcome {
    let disk = lab.blank_disk();
    let mut trial = Trial::new(lab, &disk);
    trial.run_to_the_end()?;
    let (lab, ledger, files) = (trial.lab, trial.ledger, disk.files());
    for (path, bytes) in &files {
        // Nothing tells a store that has lost its only file from one that was never made.
        let mut harms = Vec::from_iter((files.len() > 1).then_some(Harm::Remove));
        for offset in offsets(lab, bytes.len()) {
            harms.extend([Harm::flip(lab, offset), Harm::Cut(offset)]);
        }
        for harm in harms {
            let story = format_args!("the store is closed, and {} {harm}", path.display());
            lab.fault(Situation::DamagedFile, story, |lab| {
                let disk = harm.inflict(lab, &disk, path, bytes);
                inspect(lab, &disk, &ledger, path)
            })?;
        }
    }
    Ok(())
}

/// Uses a closed store of which the file at `path` is damaged. It must notice, sooner or later.
fn inspect(lab: &mut Lab<'_>, disk: &Disk, ledger: &Ledger, path: &Path) -> Outcome {
    let mut store = match lab.open(disk) {
        Ok(store) => store,
        Err(error) => return blames(&error, path),
    };
    let mut errors = read_everything(&mut store, ledger)?;
    if let Some(db) = store.db() {
        errors.extend(db.verify().err().map(SubjectError::from));
        // A compaction must not pass over what it cannot read.
        if lab.rng.u8(..8) == 0 {
            errors.extend(store.compact().err());
            errors.extend(after("it is compacted", || read_everything(&mut store, ledger))?);
        }
    }
    disk.kill();
    if errors.is_empty() {
        return Err(Stop::breach("unnoticed_damage", None, "nothing reports that"));
    }
    errors.iter().try_for_each(|error| blames(error, path))
}

/// Reads by a scan and by gets, and gives the errors. Whatever is read must be right.
fn read_everything(store: &mut Ours, ledger: &Ledger) -> Outcome<Vec<SubjectError>> {
    let mut errors = Vec::new();
    let mut check = |read: SubjectResult<Contents>, due: &Contents| match read {
        Ok(read) if read == *due => Ok(()),
        Ok(read) => {
            Err(Stop::wrong_recovery(Proposition::LookupEqualsValuation, difference(&read, due)))
        }
        Err(error) => {
            errors.push(error);
            Ok(())
        }
    };
    check(read_all(store), ledger.contents())?;
    let mut txn = store.begin(Begin::new(PROBE)).map_err(Stop::failed_recovery)?;
    for key in ledger.keys() {
        let entry = |value: Option<_>| Contents::from_iter(value.map(|value| (key.clone(), value)));
        check(store.get(&mut txn, key).map(entry), &entry(ledger.contents().get(key).cloned()))?;
    }
    Ok(errors)
}

fn blames(error: &SubjectError, path: &Path) -> Outcome {
    if error.to_string().contains(&*path.to_string_lossy()) {
        return Ok(());
    }
    let what = format_args!("the error does not name that file: {}", message(error));
    Err(Stop::breach("misplaced_blame", None, what))
}

/// Damage in a log must not pass for its end, once a later record has vouched for that part.
pub(super) fn damage_logs(lab: &mut Lab<'_>) -> Outcome {
    let (disk, last) = (lab.blank_disk(), fullest_moment(&lab.case.steps));
    let mut trial = Trial::new(lab, &disk);
    trial.open()?;
    // A commit's record vouches for what was synced before it.
    let mut vouched = 0;
    for index in 0..last {
        let (commits, durable) = (trial.commits(), trial.ledger.durable);
        trial.step(index)?;
        if trial.commits() > commits {
            vouched = durable;
        }
    }
    disk.kill();
    let (lab, ledger) = (trial.lab, trial.ledger);
    let is_levelled = lab.store() == BuiltIn::Levelled;
    for (path, bytes) in disk.files() {
        if path.extension().is_some_and(|extension| extension == "ckpt") {
            continue;
        }
        // A MANIFEST that has lost its last record is found out by a file that is then amiss.
        let blamed = if is_levelled && path.ends_with("MANIFEST") { DIR.as_ref() } else { &*path };
        for offset in offsets(lab, bytes.len()) {
            let (harm, name) = (Harm::flip(lab, offset), path.display());
            let story = format_args!("the store is killed after step {last}, and {name} {harm}");
            lab.fault(Situation::DamagedLog, story, |lab| {
                let disk = harm.inflict(lab, &disk, &path, &bytes);
                let recovered = lab.recover(&disk);
                disk.kill();
                match recovered {
                    Ok((_, contents)) => ledger.survivors(&contents, vouched).map(drop),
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
