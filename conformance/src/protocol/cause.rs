//! The ways in which a subject can break its terms.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use cobbledb_spec::machine::{Violation, WrongRead};
use cobbledb_spec::{Key, Proposition};

use super::{Reply, Step, show};

/// What was wrong with a run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The oracle allows no such reply. The spec names the proposition once it has confirmed that.
    Violation(Violation, Option<Proposition>),
    /// The oracle allows the reply, but the scenario expects this one.
    Unexpected(Reply),
    /// The subject answered with this error.
    Error(String),
    Exit(Exit),
    Hang(Duration),
    /// Every step passed, and then closing the store went wrong.
    AtClose(Box<Cause>),
    /// Every step passed, and then the case's campaign found this, after the faults that the text tells.
    UnderFaults(String, Box<Cause>),
    /// The store gave this error in a recovery, although the disk was sound again.
    FailedRecovery(String, Proposition),
    /// No read, open or verification reported that a file is damaged.
    UnnoticedDamage,
    /// This error does not name the file that is damaged.
    MisplacedBlame(String),
    BadBackup(Box<Cause>),
    Race(Box<Raced>),
}

/// What went wrong while clients raced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Raced {
    /// Its kind, as a word for scripts.
    pub(crate) name: &'static str,
    pub(crate) broken: Option<Proposition>,
    pub(crate) story: String,
    /// The history file that shows it, if one can.
    pub(crate) history: Option<Vec<u8>>,
}

/// The subject exited or panicked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Exit {
    /// How it exited, if it is a process.
    pub(crate) status: Option<String>,
    /// The place and the message of its panic.
    pub(crate) panic: Option<(String, String)>,
}

/// What stays the same while a failure shrinks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Kind {
    pub(crate) name: &'static str,
    pub(crate) stage: Stage,
    /// For an exit, a hash of its status and of the place of its panic.
    origin: u64,
}

/// Where a run failed, if failing elsewhere would point to a different bug.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Open,
    /// A step with this op.
    Step(&'static str),
    AnyStep,
    Close,
    Faults,
    Race,
}

impl Cause {
    pub(crate) fn violation(&self) -> Option<&Violation> {
        if let Self::Violation(violation, _) = self { Some(violation) } else { None }
    }

    /// The key that it is about, if it is about one.
    pub(crate) fn key(&self) -> Option<&Key> {
        self.violation()?.key()
    }

    /// The most specific proposition that is false.
    pub(crate) fn proposition(&self) -> Option<Proposition> {
        match self {
            Self::Violation(_, broken) => *broken,
            Self::Race(raced) => raced.broken,
            Self::FailedRecovery(_, broken) => Some(*broken),
            // A mirror's message holds the name of its proposition, from another process too.
            Self::Exit(Exit { panic: Some((_, message)), .. }) => {
                Proposition::ALL.iter().copied().find(|it| message.contains(it.name()))
            }
            Self::AtClose(cause) | Self::UnderFaults(_, cause) | Self::BadBackup(cause) => {
                cause.proposition()
            }
            _ => None,
        }
    }

    /// Its kind, as a word for scripts.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Violation(violation, _) => match violation {
                Violation::WrongRead(wrong) if wrong.is_own => "own_update_not_read",
                Violation::WrongRead(_) => "wrong_read",
                Violation::Disorder(_) => "disordered_scan",
                Violation::WriteConflict { .. } => "write_conflict",
                Violation::Cycle(_) => "dependency_cycle",
                Violation::LoneRefusal => "lone_refusal",
                Violation::NeedlessRefusal => "needless_refusal",
                Violation::MissedRefusal => "missed_refusal",
                Violation::Failed => "error",
                Violation::CommitAfterUnknown | Violation::WrongRecovery { .. } => "wrong_recovery",
            },
            Self::Unexpected(_) => "unexpected_reply",
            Self::Error(_) => "error",
            Self::Exit(_) => "exit",
            Self::Hang(_) => "hang",
            Self::AtClose(cause) | Self::UnderFaults(_, cause) => cause.name(),
            Self::FailedRecovery(..) => "failed_recovery",
            Self::UnnoticedDamage => "unnoticed_damage",
            Self::MisplacedBlame(_) => "misplaced_blame",
            Self::BadBackup(_) => "bad_backup",
            Self::Race(raced) => raced.name,
        }
    }

    /// The kind of this failure at `step`, or in opening the store if there is none.
    pub(crate) fn kind(&self, step: Option<&Step>) -> Kind {
        let stage = match (self, step) {
            (Self::AtClose(_), _) => Stage::Close,
            (Self::UnderFaults(..), _) => Stage::Faults,
            (Self::Race(_), _) => Stage::Race,
            (_, None) => Stage::Open,
            // A background thread can end the process at any step.
            (Self::Exit(_), _) => Stage::AnyStep,
            (Self::Violation(Violation::LoneRefusal | Violation::NeedlessRefusal, _), _) => {
                Stage::AnyStep
            }
            (_, Some(step)) => Stage::Step(step.op()),
        };
        // A panic's message may hold keys and sizes, which change as a case shrinks.
        let origin = match self {
            Self::Exit(Exit { status, panic }) => Some((status, panic.as_ref().map(|it| &it.0))),
            _ => None,
        };
        let origin = BuildHasherDefault::<DefaultHasher>::default().hash_one(origin);
        Kind { name: self.name(), stage, origin }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Violation(violation, _) => f.write_str(&describe(violation)),
            Self::Unexpected(reply) => write!(f, "the scenario expects {reply}"),
            Self::Error(error) => write!(f, "the subject answered: {}", show::text(error)),
            Self::Exit(Exit { status: None, panic: None }) => f.write_str("the subject panicked"),
            Self::Exit(Exit { status, panic }) => {
                let panic = panic.iter().map(|(place, why)| format!("panicked at {place}: {why}"));
                let clauses = Vec::from_iter(status.iter().cloned().chain(panic));
                write!(f, "the subject {}", show::text(&clauses.join(", having ")))
            }
            Self::Hang(waited) => write!(f, "the subject gave no reply in {waited:?}"),
            Self::AtClose(cause) => write!(f, "in closing the store, {cause}"),
            Self::UnderFaults(faults, cause) => write!(f, "{faults}{cause}"),
            Self::FailedRecovery(error, _) => {
                write!(f, "the store does not recover: {}", show::text(error))
            }
            Self::UnnoticedDamage => f.write_str("nothing reports that"),
            Self::MisplacedBlame(error) => {
                write!(f, "the error does not name that file: {}", show::text(error))
            }
            Self::Race(raced) => write!(f, "as clients raced, {}", raced.story),
            Self::BadBackup(cause) => write!(f, "in the backup, {cause}"),
        }
    }
}

fn describe(violation: &Violation) -> String {
    let words = |WrongRead { key, read, due, .. }: &WrongRead| {
        (show::bytes(key), show::value(read.as_ref()), show::value(due.as_ref()))
    };
    match violation {
        Violation::WrongRead(wrong) => {
            let (key, read, due) = words(wrong);
            format!("at the key {key} it read {read}, but the value due is {due}")
        }
        Violation::Disorder(_) => "it gave keys outside the range, out of order or twice".into(),
        Violation::WriteConflict { other, key } => format!(
            "it committed, although T{other} committed an update of {} that it did not see",
            show::bytes(key),
        ),
        Violation::Cycle(txns) => {
            let round =
                Vec::from_iter(txns.iter().chain(txns.first()).map(|txn| format!("T{txn}")));
            format!("it committed, and no serial order is left: {}", round.join(" must precede "))
        }
        Violation::LoneRefusal => "it was refused, although it overlapped nothing".into(),
        Violation::NeedlessRefusal => {
            "it was refused, although the commit rule lets it commit".into()
        }
        Violation::MissedRefusal => "it committed, although the commit rule refuses it".into(),
        Violation::Failed => "it failed, and no fault excuses that".into(),
        Violation::CommitAfterUnknown => "it follows a commit whose outcome is unknown".into(),
        Violation::WrongRecovery { lost, difference } => {
            let (key, read, due) = words(difference);
            let what = lost.map_or("no prefix of the commits is left".into(), |txn| {
                format!("the commit of T{txn} is lost")
            });
            format!("{what}: {key} reads {read}, and is due {due} after all commits")
        }
    }
}
