//! Why a command or a request failed, as a code for programs and a message for people.

use std::fmt;

use cobbledb::Error;
use cobbledb_jsonl::Escaped;
use serde::Serialize;

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

/// The tool and the server share these, and both promise their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Code {
    Invalid,
    TooLarge,
    WrongType,
    KeyNotFound,
    Conflict,
    SnapshotTooOld,
    SnapshotInFuture,

    DatabaseNotFound,
    Locked,
    Interrupted,
    /// Whoever read our output has had enough. It ends a command, but is not reported.
    ClosedPipe,

    Unauthorized,
    Forbidden,
    RouteNotFound,
    MethodNotAllowed,
    TransactionNotFound,
    TooManyTransactions,
    TooManyConnections,
    Timeout,
    Overloaded,
    PreconditionFailed,
    RangeNotSatisfiable,
    ExpectationFailed,
    UnsupportedEncoding,
    NotAcceptable,
    NotImplemented,
    Misdirected,
    IdempotencyKeyReused,
    BackupExists,

    OutcomeUnknown,
    Unavailable,
    Corrupt,
    Failed,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Failure {
    #[serde(rename = "error")]
    pub(crate) code: Code,
    pub(crate) message: String,
    #[serde(flatten)]
    details: serde_json::Map<String, serde_json::Value>,
}

impl Failure {
    pub(crate) fn new(code: Code, message: impl fmt::Display) -> Self {
        Self { code, message: message.to_string(), details: serde_json::Map::new() }
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(Code::Invalid, message)
    }

    /// The operating system refused to `action`.
    pub(crate) fn cannot(action: impl fmt::Display, error: impl fmt::Display) -> Self {
        Self::new(Code::Failed, format_args!("cannot {action}: {error}"))
    }

    pub(crate) fn key_not_found(key: &[u8]) -> Self {
        Self::new(Code::KeyNotFound, format_args!("there is no key {}", quoted(key)))
    }

    /// Adds a field to its JSON form.
    pub(crate) fn with(mut self, field: &str, value: impl Into<serde_json::Value>) -> Self {
        self.details.insert(field.to_owned(), value.into());
        self
    }

    /// Adds a clause to its message.
    pub(crate) fn and(self, clause: impl fmt::Display) -> Self {
        Self { message: format!("{}; {clause}", self.message), ..self }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Conflict => Code::Conflict,
            Error::SnapshotTooOld { .. } => Code::SnapshotTooOld,
            Error::SnapshotInFuture { .. } => Code::SnapshotInFuture,
            Error::TooLarge { .. } => Code::TooLarge,
            Error::WrongType { .. } => Code::WrongType,
            Error::InvalidInput(_) | Error::Occupied { .. } => Code::Invalid,
            Error::NotFound { .. } => Code::DatabaseNotFound,
            Error::Locked { .. } => Code::Locked,
            Error::OutcomeUnknown(_) => Code::OutcomeUnknown,
            Error::Stopped(_) | Error::Closed => Code::Unavailable,
            Error::Corrupt { .. } => Code::Corrupt,
            _ => Code::Failed,
        };
        Self::new(code, error)
    }
}

impl From<cobbledb_jsonl::Error> for Failure {
    fn from(error: cobbledb_jsonl::Error) -> Self {
        match error.line() {
            Some(line) => Self::invalid(error).with("line", line),
            None => Self::invalid(error),
        }
    }
}

/// A user's input, fit to stand in a message.
pub(crate) fn quoted(input: &[u8]) -> Escaped<'_> {
    Escaped::new(input).quoted().limit(80)
}
