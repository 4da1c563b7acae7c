//! What can happen around a crash, and how it is said.

use std::fmt;

use cobbledb_spec::Timestamp;

use super::disk::{FileId, Loss};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Durability {
    Sync,
    Buffered,
}

/// Who changes the set of files. A writer and a flush may both be at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Actor {
    Writer,
    Flush,
    Recovery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Choose(Durability),
    Append(FileId, Timestamp),
    Seal(FileId),
    SyncLog(FileId),
    Acknowledge(Timestamp),
    Install(Actor, Step),
    Rely(Timestamp),
    SyncRelied(FileId),
    Kill,
    CutPower,
    Lose(Loss),
    Restart,
}

/// The steps of every change to the set of files, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    Create(FileId),
    SyncFile(FileId),
    SyncDirectory,
    Commit(Timestamp),
    SyncManifest,
    Delete(FileId),
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Choose(Durability::Sync) => write!(f, "Commits will be synced."),
            Self::Choose(Durability::Buffered) => {
                write!(f, "Commits will be buffered, not synced.")
            }
            Self::Append(log, ct) => write!(f, "The writer appends commit {ct} to {log}."),
            Self::Seal(log) => write!(f, "The writer seals {log}."),
            Self::SyncLog(log) => write!(f, "The writer syncs {log}."),
            Self::Acknowledge(ct) => write!(f, "The writer acknowledges commit {ct}."),
            Self::Install(Actor::Writer, step) => write!(f, "The writer {step}."),
            Self::Install(Actor::Flush, step) => write!(f, "The flush {step}."),
            Self::Install(Actor::Recovery, step) => write!(f, "Recovery {step}."),
            Self::Rely(ct) => write!(f, "The flush's fold relies on commit {ct}, in a newer log."),
            Self::SyncRelied(log) => write!(f, "The flush syncs {log}."),
            Self::Kill => write!(f, "The process is killed."),
            Self::CutPower => write!(f, "The power fails."),
            Self::Lose(Loss::Name(file)) => write!(f, "The disk loses the name of {file}."),
            Self::Lose(Loss::LastWrite(file)) => {
                write!(f, "The disk loses the last write to {file}.")
            }
            Self::Lose(Loss::LastManifestCommit) => {
                write!(f, "The disk loses the MANIFEST's last commit.")
            }
            Self::Restart => write!(f, "Recovery reads the MANIFEST and replays the logs."),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Create(file) => write!(f, "creates {file}"),
            Self::SyncFile(file) => write!(f, "syncs {file}"),
            Self::SyncDirectory => write!(f, "syncs the directory"),
            Self::Commit(ct) => write!(f, "commits to the MANIFEST at timestamp {ct}"),
            Self::SyncManifest => write!(f, "syncs the MANIFEST"),
            Self::Delete(file) => write!(f, "deletes {file}"),
        }
    }
}
