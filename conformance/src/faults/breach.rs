//! A violation under faults, with the faults that led to it.

use std::fmt;

use cobbledb_spec::Proposition;

use crate::driver::catch;
use crate::failure::Cause;
use crate::{SubjectError, show};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Breach {
    /// What stays the same while it shrinks.
    pub(crate) kind: &'static str,
    pub(crate) proposition: Option<Proposition>,
    /// The faults in the order in which they struck, and then what went wrong.
    story: Vec<String>,
}

/// Why a campaign ends early.
pub(super) enum Stop {
    Breach(Breach),
    OutOfTime,
}

pub(super) type Outcome<T = ()> = Result<T, Stop>;

impl Stop {
    pub(super) fn breach(
        kind: &'static str,
        proposition: Option<Proposition>,
        what: impl fmt::Display,
    ) -> Self {
        Self::Breach(Breach { kind, proposition, story: vec![what.to_string()] })
    }

    /// The store recovered to a state that it must not have.
    pub(super) fn wrong_recovery(broken: Proposition, what: impl fmt::Display) -> Self {
        Self::breach("wrong_recovery", Some(broken), what)
    }

    /// The store did not recover, although the disk was sound again.
    pub(super) fn failed_recovery(error: SubjectError) -> Self {
        let error = message(&error);
        let broken = if error.contains(".ckpt") || error.contains("the file is missing") {
            Proposition::ManifestNamesOnlySyncedFiles
        } else {
            Proposition::AcknowledgedCommitsSurvive
        };
        let what = format_args!("the store does not recover: {error}");
        Self::breach("failed_recovery", Some(broken), what)
    }

    /// The judge refused a reply.
    pub(super) fn misjudged(step: impl fmt::Display, cause: &Cause) -> Self {
        let broken =
            matches!(cause, Cause::WrongRead(_)).then_some(Proposition::LookupEqualsValuation);
        Self::breach(cause.kind(None).cause, broken, format_args!("{step}: {cause}"))
    }
}

/// An error in the store's own words.
pub(super) fn message(error: &SubjectError) -> String {
    match error {
        SubjectError::Failed(message) => show::text(message),
        other => other.to_string(),
    }
}

/// Runs `work`, in which a panic is a breach too.
pub(super) fn guarded<T>(work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    catch(work).unwrap_or_else(|panic| {
        // The engine's mirrors panic with the name of their proposition.
        let broken = Proposition::ALL.iter().copied().find(|p| panic.contains(p.name()));
        Err(Stop::breach("exit", broken, format_args!("the store {}", show::text(&panic))))
    })
}

/// Runs `work`, and tells any breach in it of the `fault` that came first.
pub(super) fn after<T>(fault: impl fmt::Display, work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    guarded(work).map_err(|mut stop| {
        if let Stop::Breach(breach) = &mut stop {
            breach.story.insert(0, fault.to_string());
        }
        stop
    })
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.story.join("; then "))
    }
}
