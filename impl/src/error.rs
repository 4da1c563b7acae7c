//! The one error type.

use std::{io, path::PathBuf, sync::Arc};

use cobbledb_spec::Timestamp;

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in the order of what to do about it: retry, mend the call, mend the directory,
/// reopen, restore.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The commit was refused by its isolation level, and nothing was written. Run the transaction
    /// again.
    #[error("the transaction conflicts with one that committed after its snapshot")]
    Conflict,

    /// The snapshot is no longer kept, or is from before the database was opened.
    #[error("snapshot {requested} is no longer kept; the oldest that can be begun is {oldest}")]
    #[non_exhaustive]
    SnapshotTooOld {
        /// The snapshot asked for.
        requested: Timestamp,
        /// The start of the retained snapshots.
        oldest: Timestamp,
    },
    /// The snapshot does not exist yet.
    #[error("snapshot {requested} is in the future; the newest is {newest}")]
    #[non_exhaustive]
    SnapshotInFuture {
        /// The snapshot asked for.
        requested: Timestamp,
        /// The newest snapshot.
        newest: Timestamp,
    },
    /// A key, value or transaction is past its limit. The call changed nothing.
    #[error("the {what} of {size} bytes is over the limit of {limit} bytes")]
    #[non_exhaustive]
    TooLarge {
        /// `"key"`, `"value"` or `"transaction"`.
        what: &'static str,
        /// Its size in bytes.
        size: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// A key was read as a counter and holds bytes, or the reverse.
    #[error("key \"{}\" does not hold {expected}", key.escape_ascii())]
    #[non_exhaustive]
    WrongType {
        /// The key.
        key: Vec<u8>,
        /// `"a counter"` or `"bytes"`.
        expected: &'static str,
    },
    /// The call makes no sense, for the reason given. It changed nothing.
    #[error("{0}")]
    InvalidInput(String),
    /// The store is sealed, or was opened read-only.
    #[error("the store is read-only")]
    ReadOnly,
    /// The database has been closed.
    #[error("the database is closed")]
    Closed,

    /// There is nothing to open at this path.
    #[error("there is no database at {}", path.display())]
    #[non_exhaustive]
    NotFound {
        /// The path.
        path: PathBuf,
    },
    /// The directory is already open, in this process or another.
    #[error("{} is locked: the database is already open", path.display())]
    #[non_exhaustive]
    Locked {
        /// The directory.
        path: PathBuf,
    },
    /// A new store would go where something else already is. Nothing there was changed.
    #[error("cannot create a database here: {} is in the way", path.display())]
    #[non_exhaustive]
    Occupied {
        /// The file that is in the way.
        path: PathBuf,
    },
    /// A later release wrote this file. Nothing was changed.
    #[error("{} has format version {version}, which needs a later release", path.display())]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its format version.
        version: u32,
    },

    /// The operating system refused an operation.
    #[error("cannot {action} {}: {error}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was tried, such as `"write"`.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The operating system's answer.
        error: Arc<io::Error>,
    },
    /// Writing this commit failed, so it may or may not have taken effect. Reopen the database, and
    /// it is there whole or not at all.
    #[error("the commit's outcome is unknown until the database is reopened: {0}")]
    OutcomeUnknown(Arc<Error>),
    /// This call did nothing, because a failure has stopped writing. Reads still work.
    ///
    /// Writing goes on by itself once the cause is gone, as when a full disk has room again. Only a
    /// failed sync of a log, a failed write that cannot be taken back, or a panic takes a reopen.
    #[error("the database takes no more writes {}: {}", .0.remedy(), .0)]
    Stopped(Arc<Error>),

    /// A file is damaged or missing. Restore a backup, or [salvage](crate::Db::salvage) the rest.
    #[error("{} is corrupt at offset {offset}: {reason}", path.display())]
    #[non_exhaustive]
    Corrupt {
        /// The file.
        path: PathBuf,
        /// Where the damaged part begins.
        offset: u64,
        /// What is wrong there.
        reason: &'static str,
    },

    /// A failure in a store from outside this crate, or a panic in a thread that was writing.
    #[error("{0}")]
    Other(Arc<dyn std::error::Error + Send + Sync>),
}

const GO_ON: &str = "go on writing";

impl Error {
    /// Wraps any error or message, for implementations of [`Store`](crate::store::Store).
    pub fn other(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Other(error.into().into())
    }

    /// The error for calls that come after this failure.
    pub(crate) fn stopped(&self) -> Self {
        match self {
            Self::Stopped(_) | Self::Closed | Self::ReadOnly => self.clone(),
            Self::OutcomeUnknown(cause) => Self::Stopped(Arc::new(cause.lasting())),
            cause => Self::Stopped(Arc::new(cause.clone())),
        }
    }

    /// The same failure, where it has left a file that nothing more may be written to.
    pub(crate) fn lasting(&self) -> Self {
        match self.clone() {
            Self::Io { path, error, .. } if self.may_pass() => {
                Self::Io { action: GO_ON, path, error }
            }
            other => other,
        }
    }

    /// Whether a store that answers a commit with this says that it has written nothing.
    pub(crate) fn wrote_nothing(&self) -> bool {
        matches!(self, Self::Stopped(_) | Self::ReadOnly | Self::Closed)
    }

    /// Whether it also says that it may take a later one.
    pub(crate) fn is_passing_stop(&self) -> bool {
        matches!(self, Self::Stopped(cause) if cause.may_pass())
    }

    /// Whether it is safe to try again what failed in this way.
    pub(crate) fn may_pass(&self) -> bool {
        match self {
            Self::Io { action: GO_ON, .. } => false,
            // A second sync can succeed although the first one lost the data.
            Self::Io { action, path, .. } => {
                *action != "sync" || path.extension().is_none_or(|extension| extension != "wal")
            }
            Self::Corrupt { .. } | Self::NewerFormat { .. } => true,
            _ => false,
        }
    }

    fn remedy(&self) -> &'static str {
        if self.may_pass() { "for now" } else { "until it is reopened" }
    }

    pub(crate) fn io_error(&self) -> Option<&io::Error> {
        if let Self::Io { error, .. } = self { Some(error) } else { None }
    }

    pub(crate) fn is_lack_of_space(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        self.io_error().is_some_and(|error| matches!(error.kind(), StorageFull | QuotaExceeded))
    }

    pub(crate) fn is_lack_of_descriptors(&self) -> bool {
        use rustix::io::Errno;
        matches!(self.io_error().and_then(Errno::from_io_error), Some(Errno::MFILE | Errno::NFILE))
    }
}

impl std::panic::UnwindSafe for Error {}
impl std::panic::RefUnwindSafe for Error {}
