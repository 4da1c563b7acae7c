//! Bugs of logs and of syncing that real engines have shipped, planted under the levelled store.
//!
//! Only recovery opens a log for reading, so a bug in `open` is a bug in recovery.

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use cobbledb::env::{File, Fs};
use cobbledb_conformance::{BuiltIn, Campaign, Failure, Isolation, Proposition};
use xxhash_rust::xxh3::xxh3_64;

use crate::buggy_fs::{Bug, BuggyFs, Created, Loaded};
use crate::support::has_extension;
use crate::under;

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;

/// The first violation that `campaign` finds in a store with this bug.
fn catch<B: Bug>(campaign: Campaign) -> Failure {
    // Few faults in each of many cases find a bug sooner than the reverse.
    let check =
        BuiltIn::Levelled.check_mounted(Isolation::Causal, 7, |d| BuggyFs::<B>::over(d.fs()));
    let mut summary = under(campaign, check).cases(400).shrink_time(Duration::ZERO).run().unwrap();
    summary.failures.pop().unwrap_or_else(|| panic!("the bug went unnoticed: {summary}"))
}

/// Asserts that `campaign` finds the bug by what the store recovers to, or fails to.
fn assert_spoils_recovery<B: Bug>(campaign: Campaign) {
    let failure = catch::<B>(campaign);
    assert!(failure.kind().ends_with("_recovery"), "{failure}");
}

/// Opens a file, and if it is a log lets `change` decide what recovery reads.
fn open_changed(
    fs: &dyn Fs,
    path: &Path,
    change: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
) -> io::Result<Box<dyn File>> {
    let file = fs.open(path)?;
    if !has_extension(path, "wal") {
        return Ok(file);
    }
    let mut log = Loaded::of(&*file)?;
    change(&mut log.0)?;
    Ok(Box::new(log))
}

/// Where a log's lengths say that its frames are. The last may run past the end.
fn frames(log: &[u8]) -> Vec<Range<usize>> {
    let at = |start: usize| {
        let length = u32::from_le_bytes(*log.get(start..)?.first_chunk()?);
        Some(start..start + FRAME_HEADER + length as usize).filter(|_| length > 0)
    };
    std::iter::successors(at(HEADER), |frame| at(frame.end)).collect()
}

#[test]
fn replaying_only_the_newest_log_is_caught() {
    #[derive(Debug, Default)]
    struct NewestOnly;
    impl Bug for NewestOnly {
        fn open(&self, fs: &dyn Fs, path: &Path) -> io::Result<Box<dyn File>> {
            open_changed(fs, path, |log| {
                let is_newer = |name: &OsString| {
                    has_extension(name.as_ref(), "wal") && Some(&**name) > path.file_name()
                };
                if fs.list(path.parent().unwrap())?.iter().any(is_newer) {
                    log.truncate(HEADER);
                }
                Ok(())
            })
        }
    }
    assert_spoils_recovery::<NewestOnly>(Campaign::PowerLoss);
}

#[test]
fn a_length_field_that_overflows_is_caught() {
    #[derive(Debug, Default)]
    struct TwelveBits;
    impl Bug for TwelveBits {
        fn write(&self, file: &Created<Self>, bytes: &[u8], offset: u64) -> io::Result<()> {
            let mut bytes = bytes.to_vec();
            if has_extension(&file.path, "wal") && offset > 0 {
                bytes[1] &= 0x0f;
                bytes[2..4].fill(0);
            }
            file.real.write_at(&bytes, offset)
        }
    }
    assert_spoils_recovery::<TwelveBits>(Campaign::PowerLoss);
}

#[test]
fn a_torn_tail_that_blocks_opening_is_caught() {
    #[derive(Debug, Default)]
    struct Strict;
    impl Bug for Strict {
        fn open(&self, fs: &dyn Fs, path: &Path) -> io::Result<Box<dyn File>> {
            open_changed(fs, path, |log| match frames(log).last() {
                Some(last) if last.end > log.len() => Err(io::Error::other("a torn record")),
                _ => Ok(()),
            })
        }
    }
    assert_eq!(catch::<Strict>(Campaign::PowerLoss).kind(), "failed_recovery");
}

#[test]
fn taking_damage_in_mid_log_for_its_end_is_caught() {
    #[derive(Debug, Default)]
    struct Lenient;
    impl Bug for Lenient {
        fn open(&self, fs: &dyn Fs, path: &Path) -> io::Result<Box<dyn File>> {
            open_changed(fs, path, |log| {
                if let Some(torn) = frames(log).pop().filter(|last| last.end > log.len()) {
                    log.truncate(torn.start);
                }
                Ok(())
            })
        }
    }
    let failure = catch::<Lenient>(Campaign::LogDamage);
    assert_eq!(failure.proposition(), Some(Proposition::AcknowledgedCommitsSurvive), "{failure}");
}

#[test]
fn a_batch_that_is_half_durable_is_caught() {
    #[derive(Debug, Default)]
    struct FirstUpdateOnly;
    impl Bug for FirstUpdateOnly {
        /// Keeps only the first update of a log's last commit, if that is a short put.
        fn open(&self, fs: &dyn Fs, path: &Path) -> io::Result<Box<dyn File>> {
            open_changed(fs, path, |log| {
                let Some(frame) = frames(log).pop() else { return Ok(()) };
                let id = u64::from_le_bytes(*log[16..].first_chunk().unwrap());
                let place = id.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ frame.start as u64;
                let checksum = |bytes: &[u8]| xxh3_64(bytes) ^ xxh3_64(&place.to_le_bytes());
                let whole = log.get(frame.clone()).and_then(|f| f.split_at_checked(FRAME_HEADER));
                let intact =
                    whole.filter(|(head, body)| head[12..20] == checksum(body).to_le_bytes());
                if let Some((head, body @ [5, ..128, ..128, 2..128, key @ ..128, ..])) = intact
                    && let Some([1, value @ ..128, ..]) = body.get(5 + usize::from(*key)..)
                {
                    let mut body = body[..7 + usize::from(*key) + usize::from(*value)].to_vec();
                    body[3] = 1;
                    let length = (body.len() as u32).to_le_bytes();
                    let head = [&length, &head[4..12], &checksum(&body).to_le_bytes()].concat();
                    let check = (checksum(&head) as u32).to_le_bytes().to_vec();
                    log.splice(frame.start.., [head, check, body].concat());
                }
                Ok(())
            })
        }
    }
    let failure = catch::<FirstUpdateOnly>(Campaign::PowerLoss);
    assert_eq!(failure.proposition(), Some(Proposition::CommitsAreAtomic), "{failure}");
}

#[test]
fn removing_a_log_before_its_recovery_is_durable_is_caught() {
    #[derive(Debug, Default)]
    struct Hasty(Mutex<Vec<PathBuf>>);
    impl Bug for Hasty {
        fn open(&self, fs: &dyn Fs, path: &Path) -> io::Result<Box<dyn File>> {
            self.0.lock().unwrap().extend(has_extension(path, "wal").then(|| path.into()));
            fs.open(path)
        }

        fn rename(&self, fs: &dyn Fs, from: &Path, to: &Path) -> io::Result<()> {
            self.0.lock().unwrap().drain(..).for_each(|log| drop(fs.remove(&log)));
            fs.rename(from, to)
        }
    }
    let failure = catch::<Hasty>(Campaign::Recovery);
    assert!(failure.summary().contains("the power fails in the recovery"), "{failure}");
}

#[test]
fn replacing_the_manifest_in_two_steps_is_caught() {
    #[derive(Debug, Default)]
    struct RemoveFirst;
    impl Bug for RemoveFirst {
        fn rename(&self, fs: &dyn Fs, from: &Path, to: &Path) -> io::Result<()> {
            let _ = fs.remove(to);
            fs.rename(from, to)
        }
    }
    assert_spoils_recovery::<RemoveFirst>(Campaign::PowerLoss);
}

#[test]
fn going_on_after_a_failed_sync_is_caught() {
    #[derive(Debug, Default)]
    struct Retry;
    impl Bug for Retry {
        fn sync(&self, file: &Created<Self>) -> io::Result<()> {
            let is_log = has_extension(&file.path, "wal");
            file.real.sync().or_else(|error| if is_log { file.real.sync() } else { Err(error) })
        }
    }
    assert_spoils_recovery::<Retry>(Campaign::FailedCalls);
}

#[test]
fn going_on_behind_a_half_written_record_is_caught() {
    #[derive(Debug, Default)]
    struct Careless;
    impl Bug for Careless {
        fn write(&self, file: &Created<Self>, bytes: &[u8], offset: u64) -> io::Result<()> {
            let is_record = has_extension(&file.path, "wal") && offset > 0;
            file.real.write_at(bytes, offset).or_else(|e| if is_record { Ok(()) } else { Err(e) })
        }
    }
    assert_spoils_recovery::<Careless>(Campaign::FailedCalls);
    assert_spoils_recovery::<Careless>(Campaign::FullDisk);
}

#[test]
fn cleaning_up_after_a_manifest_write_that_took_effect_is_caught() {
    #[derive(Debug, Default)]
    struct Tidy(Mutex<Vec<PathBuf>>);
    impl Bug for Tidy {
        fn sync(&self, file: &Created<Self>) -> io::Result<()> {
            let (mut unnamed, synced) = (self.0.lock().unwrap(), file.real.sync());
            if has_extension(&file.path, "ckpt") {
                unnamed.push(file.path.clone());
            } else if file.path.ends_with("MANIFEST.tmp") {
                let unwanted = unnamed.drain(..).filter(|_| synced.is_err());
                unwanted.for_each(|checkpoint| drop(file.fs.remove(&checkpoint)));
            }
            synced
        }
    }
    let failure = catch::<Tidy>(Campaign::FailedCalls);
    assert_eq!(failure.proposition(), Some(Proposition::ManifestNamesOnlySyncedFiles), "{failure}");
}

#[test]
fn taking_a_read_error_for_the_end_of_the_data_is_caught() {
    #[derive(Debug, Default)]
    struct Quiet;
    impl Bug for Quiet {
        fn open(&self, fs: &dyn Fs, path: &Path) -> io::Result<Box<dyn File>> {
            open_changed(fs, path, |_| Ok(())).or_else(|error| {
                if !has_extension(path, "wal") {
                    return Err(error);
                }
                open_changed(fs, path, |log| {
                    log.truncate(HEADER);
                    Ok(())
                })
            })
        }
    }
    assert_spoils_recovery::<Quiet>(Campaign::FailedCalls);
}

#[test]
fn starting_afresh_when_the_manifest_has_no_header_is_caught() {
    #[derive(Debug, Default)]
    struct Forgetful;
    impl Bug for Forgetful {
        fn list(&self, fs: &dyn Fs, dir: &Path) -> io::Result<Vec<OsString>> {
            let size = fs.open(&dir.join("MANIFEST")).and_then(|file| file.size());
            if size.is_ok_and(|size| size < HEADER as u64) { Ok(Vec::new()) } else { fs.list(dir) }
        }
    }
    let failure = catch::<Forgetful>(Campaign::Damage);
    assert!(failure.summary().contains("MANIFEST is cut to"), "{failure}");
}

#[test]
fn a_backup_that_is_not_synced_is_caught() {
    #[derive(Debug, Default)]
    struct PlainCopy;
    impl Bug for PlainCopy {
        fn sync(&self, file: &Created<Self>) -> io::Result<()> {
            let is_copy = file.path.starts_with("/backups") && has_extension(&file.path, "ckpt");
            if is_copy { Ok(()) } else { file.real.sync() }
        }
    }
    assert_eq!(catch::<PlainCopy>(Campaign::Backup).kind(), "bad_backup");
}
