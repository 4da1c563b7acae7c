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
    /// Whether a damaged file is the cause, even of a failure with another code.
    #[serde(skip)]
    is_damage: bool,
    #[serde(flatten)]
    details: serde_json::Map<String, serde_json::Value>,
}

impl Failure {
    pub(crate) fn new(code: Code, message: impl fmt::Display) -> Self {
        let (message, is_damage) = (message.to_string(), code == Code::Corrupt);
        Self { code, message, is_damage, details: serde_json::Map::new() }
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

    /// As the tool reports it: whatever damage has caused is damage, and has one remedy.
    pub(crate) fn with_remedy(self) -> Self {
        if !self.is_damage {
            return self;
        }
        let remedy = "restore a backup, or copy what is readable with `cobbledb salvage DB NEW_DB`";
        Self { code: Code::Corrupt, ..self }.and(remedy)
    }

    /// The end of a salvage that has lost something, for which there is no further remedy.
    pub(crate) fn loss(message: impl fmt::Display) -> Self {
        Self { is_damage: false, ..Self::new(Code::Corrupt, message) }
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
        match &error {
            // Its own words advise reopening, which mends no damage.
            Error::Stopped(cause) if matches!(**cause, Error::Corrupt { .. }) => {
                Self { is_damage: true, ..Self::new(code, format!("nothing was written: {cause}")) }
            }
            _ => Self::new(code, error),
        }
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
