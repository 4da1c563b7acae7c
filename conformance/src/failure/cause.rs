//! The ways in which a subject can break its terms.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use cobbledb_spec::{Key, Value};

use crate::faults::Breach;
use crate::{Reply, Step, show};

/// What was wrong with the last step of a run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    WrongRead(Box<WrongRead>),
    /// A scan gave a key outside its range, out of order or twice.
    Disorder,
    /// The commit of `other` updated `key` after this transaction's snapshot.
    WriteConflict {
        other: u64,
        key: Key,
    },
    /// Each of these transactions must precede the next, and the last the first.
    Cycle(Vec<u64>),
    LoneRefusal,
    /// A subject with `exact_conflicts` refused what the commit rule allows.
    NeedlessRefusal,
    /// The oracle allows the reply, but the scenario expects this one.
    Unexpected(Reply),
    /// The subject answered with this error.
    Error(String),
    /// The subject exited or panicked, as described.
    Exit(String),
    Hang(Duration),
    /// Every step passed, and then closing the store went wrong.
    AtClose(Box<Cause>),
    /// Every step passed, and then the case's campaign of faults found this.
    UnderFaults(Breach),
}

/// A get that read the wrong value, or the first key at which a scan did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct WrongRead {
    pub(crate) key: Key,
    pub(crate) read: Option<Value>,
    pub(crate) due: Option<Value>,
    /// Whether the value due is the transaction's own assignment.
    pub(crate) is_own: bool,
    /// Whether the read would be right had the last restart lost the key's newest commits.
    pub(crate) is_rolled_back: bool,
}

/// What stays the same while a failure shrinks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Kind {
    pub(crate) cause: &'static str,
    /// The failing step's op, where a different one would point to a different bug.
    pub(crate) op: &'static str,
    /// For an exit, a hash of its status and of the place of its panic.
    pub(crate) origin: u64,
}

impl Cause {
    /// The key that it is about, if it is about one.
    pub(crate) fn key(&self) -> Option<&Key> {
        match self {
            Self::WrongRead(wrong) => Some(&wrong.key),
            Self::WriteConflict { key, .. } => Some(key),
            _ => None,
        }
    }

    /// The kind of this failure at `step`, or in opening the store if there is none.
    pub(crate) fn kind(&self, step: Option<&Step>) -> Kind {
        let op = step.map_or("open", Step::op);
        let (cause, op) = match self {
            Self::WrongRead(wrong) if wrong.is_own => ("own_update_not_read", op),
            Self::WrongRead(_) => ("wrong_read", op),
            Self::Disorder => ("disordered_scan", op),
            Self::WriteConflict { .. } => ("write_conflict", op),
            Self::Cycle(_) => ("dependency_cycle", op),
            Self::LoneRefusal => ("lone_refusal", ""),
            Self::NeedlessRefusal => ("needless_refusal", ""),
            Self::Unexpected(_) => ("unexpected_reply", op),
            Self::Error(_) => ("error", op),
            // A background thread can end the process at any step.
            Self::Exit(_) if step.is_some() => ("exit", ""),
            Self::Exit(_) => ("exit", op),
            Self::Hang(_) => ("hang", op),
            Self::AtClose(cause) => (cause.kind(None).cause, "close"),
            Self::UnderFaults(breach) => (breach.kind, "faults"),
        };
        Kind { cause, op, origin: self.origin() }
    }

    fn origin(&self) -> u64 {
        let Self::Exit(how) = self else { return 0 };
        // A panic's message may hold keys and sizes, which change as a case shrinks.
        let place = how.find("panicked at ").and_then(|at| Some(at + how[at..].find(": ")?));
        BuildHasherDefault::<DefaultHasher>::default().hash_one(&how[..place.unwrap_or(how.len())])
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WrongRead(wrong) => write!(
                f,
                "at the key {} it read {}, but the value due is {}",
                show::bytes(&wrong.key),
                show::value(wrong.read.as_ref()),
                show::value(wrong.due.as_ref()),
            ),
            Self::Disorder => f.write_str("it gave keys outside the range, out of order or twice"),
            Self::WriteConflict { other, key } => write!(
                f,
                "it committed, although T{other} committed an update of {} that it did not see",
                show::bytes(key),
            ),
            Self::Cycle(txns) => {
                f.write_str("it committed, and no serial order is left: ")?;
                txns.iter().try_for_each(|txn| write!(f, "T{txn} must precede "))?;
                txns.iter().take(1).try_for_each(|txn| write!(f, "T{txn}"))
            }
            Self::LoneRefusal => f.write_str("it was refused, although it overlapped nothing"),
            Self::NeedlessRefusal => {
                f.write_str("it was refused, although the commit rule lets it commit")
            }
            Self::Unexpected(reply) => write!(f, "the scenario expects {reply}"),
            Self::Error(error) => write!(f, "the subject answered: {}", show::text(error)),
            Self::Exit(how) => write!(f, "the subject {}", show::text(how)),
            Self::Hang(waited) => write!(f, "the subject gave no reply in {waited:?}"),
            Self::AtClose(cause) => write!(f, "in closing the store, {cause}"),
            Self::UnderFaults(breach) => breach.fmt(f),
        }
    }
}
