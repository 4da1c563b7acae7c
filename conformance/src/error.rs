//! Why a check could not be made.

use std::io;

/// A check gave no verdict. A violation is not an error: it is a [`Failure`](crate::Failure).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The check was set up wrongly.
    #[error("{0}")]
    Usage(String),
    /// A scenario is malformed, or needs what the subject lacks.
    #[error(transparent)]
    Scenario(#[from] cobbledb_jsonl::Error),
    /// The subject does not start, or does not speak the protocol.
    #[error("{0}")]
    Subject(String),
    /// The harness could not use its own files.
    #[error("cannot {action}")]
    Io {
        /// What it tried.
        action: String,
        /// What the system said.
        source: io::Error,
    },
    /// The check was told to stop.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |source| Self::Io { action: action.into(), source }
    }
}
