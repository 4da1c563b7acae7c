//! A violation under faults, with the faults that led to it.

use std::fmt;
use std::path::Path;

use cobbledb_spec::Proposition;

use crate::disk::Disk;
use crate::protocol::Cause;
use crate::subject::{Trouble, catch};

pub(super) type Outcome<T = ()> = Result<T, Trouble>;

/// The file that an error is about.
pub(super) fn path_of(error: &cobbledb::Error) -> Option<&Path> {
    use cobbledb::Error::*;
    match error {
        Io { path, .. } | Corrupt { path, .. } | NotFound { path, .. } => Some(path),
        NewerFormat { path, .. } | Occupied { path, .. } => Some(path),
        Stopped(cause) | OutcomeUnknown(cause) => path_of(cause),
        _ => None,
    }
}

/// The store did not recover from `disk`, although that was sound again.
pub(super) fn failed_recovery(disk: &Disk, error: &cobbledb::Error) -> Cause {
    // Only the MANIFEST can have told the store of a checkpoint, or of a file that is not there.
    let was_named = path_of(error).is_some_and(|path| {
        path.extension().is_some_and(|extension| extension == "ckpt")
            || disk.files().iter().all(|(file, _)| !file.starts_with(path))
    });
    let broken = match was_named {
        true => Proposition::ManifestNamesOnlySyncedFiles,
        false => Proposition::AcknowledgedCommitsSurvive,
    };
    Cause::FailedRecovery(error.to_string(), broken)
}

/// Runs `work`, in which a panic is a violation too, and tells any of the `fault` that came first.
pub(super) fn after<T>(fault: impl fmt::Display, work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    guarded(work).map_err(|trouble| told(format_args!("{fault}; then "), trouble))
}

pub(super) fn guarded<T>(work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    catch(work).unwrap_or_else(|exit| Err(Cause::Exit(exit).into()))
}

/// Puts `words` before the story of a violation.
pub(super) fn told(words: impl fmt::Display, trouble: Trouble) -> Trouble {
    trouble.map(|cause| Cause::UnderFaults(words.to_string(), cause.into()))
}
