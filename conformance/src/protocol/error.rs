//! Why a check could not be made, and why a subject did not take a step.

use std::{error, fmt, io};

use super::show;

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
    /// A program's file calls cannot be intercepted, or do not tell all that it does to its files.
    #[error("cannot check under faults: {0}")]
    Unobservable(String),
    /// The check was told to stop.
    #[error("interrupted")]
    Interrupted,
    /// The harness's fast judge and the specification gave different verdicts.
    #[error("the fast judge and the specification disagree, so one of them is wrong: {0}")]
    Disagreement(String),
    /// A history could not be judged with the work that is allowed for it.
    #[error("could not check: {0}")]
    Undecided(String),
}

impl Error {
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |source| Self::Io { action: action.into(), source }
    }

    /// From what each of the two found, if anything.
    pub(crate) fn disagreement(
        fast: Option<impl fmt::Debug>,
        spec: Option<impl fmt::Debug>,
    ) -> Self {
        Self::Disagreement(show::text(&format!("they find {fast:?} and {spec:?}")))
    }
}

/// What a [`Subject`](crate::Subject)'s methods return.
pub type SubjectResult<T = ()> = Result<T, SubjectError>;

/// Why a subject did not carry out a step. `?` turns any other error into `Failed`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SubjectError {
    /// The transaction is refused, and has ended as aborted.
    Conflict,
    /// The old snapshot that a `begin` asked for is no longer kept.
    SnapshotTooOld,
    /// Anything else. To a valid step, this is a violation.
    Failed(String),
    /// The bounds of a scan or a range delete are equal or the wrong way round, and the engine turns
    /// them down. The transaction goes on.
    Invalid,
}

impl SubjectError {
    /// A failure with this message.
    pub fn failed(message: impl fmt::Display) -> Self {
        Self::Failed(message.to_string())
    }
}

impl<E: error::Error> From<E> for SubjectError {
    fn from(error: E) -> Self {
        let mut message = error.to_string();
        for cause in std::iter::successors(error.source(), |cause| cause.source()) {
            message = format!("{message}: {cause}");
        }
        Self::Failed(message)
    }
}

impl fmt::Display for SubjectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Conflict => f.write_str("conflict"),
            Self::SnapshotTooOld => f.write_str("snapshot too old"),
            Self::Invalid => f.write_str("invalid"),
            Self::Failed(message) => write!(f, "failed: {message}"),
        }
    }
}
