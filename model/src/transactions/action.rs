//! What can happen in the transaction protocol, and how it is said.

use std::fmt;

use cobbledb_spec::{Isolation, Timestamp, Value, Version};

use super::programs::Program;
use crate::versions::{KEYS, describe, statement};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Choose(Isolation),
    Begin(usize, Program, Timestamp),
    Run(usize, Step),
    /// Takes the waiting commits up to this one.
    Lead(Timestamp),
    Apply(usize, Version),
    /// Makes this the newest snapshot.
    Publish(Timestamp),
}

/// A step of one transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Read(usize, Option<Value>),
    Hold(Timestamp),
    Ask,
    Lease(Timestamp),
    Refuse,
    /// Commits without updates, and so without a timestamp.
    Commit,
    Abort,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Choose(level) => write!(f, "Every transaction will run at {level}."),
            Self::Begin(index, program, st) => {
                let program = program.describe(*index);
                write!(f, "T{} begins at snapshot {st}, to run: {program}.", index + 1)
            }
            Self::Run(index, step) => write!(f, "T{} {step}.", index + 1),
            Self::Lead(last) => write!(f, "The leader takes the waiting commits up to {last}."),
            Self::Apply(key, Version { ct, effect, .. }) => {
                write!(f, "The leader stores {} for commit {ct}.", statement(*key, effect))
            }
            Self::Publish(newest) => write!(f, "The leader publishes snapshot {newest}."),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Read(key, value) => {
                write!(f, "reads {} and gets {}", KEYS[*key], describe(value.as_ref()))
            }
            Self::Hold(from) => write!(f, "must ask the store, and holds the queue from {from}"),
            Self::Ask => write!(f, "finds no conflict in the store"),
            Self::Lease(ct) => write!(f, "passes validation, and joins the queue as commit {ct}"),
            Self::Refuse => write!(f, "finds a conflict, and is refused"),
            Self::Commit => write!(f, "commits, with nothing to write"),
            Self::Abort => write!(f, "aborts"),
        }
    }
}
