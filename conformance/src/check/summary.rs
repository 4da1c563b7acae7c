//! What a check says, while it runs and at its end.

use std::fmt;
use std::time::Duration;

use cobbledb_spec::Isolation;
use serde::Serialize;

use crate::oracle::{Situation, Tally};
use crate::protocol::{DiskKind, Transactions, show};
use crate::report::Failure;

/// A run needs this many commits to mean anything.
const MIN_COMMITS: u64 = 5;
/// Where there are transactions, it also needs one commit in this many to have overlapped another transaction.
const OVERLAP_ONE_IN: u64 = 100;

/// What a running check is doing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// It is this far through its search, from 0 to 1, and has done this much.
    Searching(f64, &'a Tally),
    /// It is shrinking a failure of this many steps.
    Shrinking(usize),
}

/// The outcome of a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    /// No case failed.
    Conforms,
    /// A case failed.
    Violation,
    /// No case failed, but next to nothing committed or overlapped.
    Inconclusive,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Conforms => "conforms",
            Self::Violation => "violation",
            Self::Inconclusive => "inconclusive",
        })
    }
}

/// What a check did and found.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use = "a check's verdict is in its summary"]
pub struct Summary {
    /// The subject's name.
    pub name: String,
    /// The level that it was held to.
    pub isolation: Isolation,
    /// The seed of the check.
    pub seed: u64,
    /// What the search exercised.
    pub tally: Tally,
    /// How long the search took.
    pub time: Duration,
    /// The violations, shrunk: at most one, unless the check was to keep going.
    pub failures: Vec<Failure>,
    /// The disk on which a program was tried under faults, if it was.
    pub disk: Option<DiskKind>,
    pub(super) transactions: Transactions,
    pub(super) within_reach: Vec<Situation>,
    pub(super) is_all_faults: bool,
}

impl Summary {
    /// The outcome.
    pub fn verdict(&self) -> Verdict {
        let (commits, overlapping) =
            (self.tally.commits, self.tally.count(Situation::OverlappingCommit));
        let needs_overlap =
            self.transactions != Transactions::None && !(self.is_all_faults && self.disk.is_some());
        if !self.failures.is_empty() {
            Verdict::Violation
        } else if commits < MIN_COMMITS || (needs_overlap && overlapping * OVERLAP_ONE_IN < commits)
        {
            Verdict::Inconclusive
        } else {
            Verdict::Conforms
        }
    }

    /// Those [situations](Tally::situations) that the subject and the check's settings allow, but that
    /// no case reached.
    pub fn not_reached(&self) -> impl Iterator<Item = &'static str> {
        self.within_reach.iter().filter(|&&it| self.tally.count(it) == 0).map(|it| it.name())
    }

    /// What a verdict of `conforms` leaves unsaid, if the subject was never asked to flush.
    pub fn caveat(&self) -> Option<&'static str> {
        let caveat = if self.within_reach.contains(&Situation::Flush) {
            "The run never reached a flush: give it more time or cases."
        } else {
            "The run never reached a flush, as it has neither `flush` nor `compact` to send. If the \
             store writes its memory out to files, offer one of them, or make its buffers small."
        };
        (self.failures.is_empty() && self.tally.count(Situation::Flush) == 0).then_some(caveat)
    }

    /// Panics, with the whole story, unless the subject conforms.
    #[track_caller]
    pub fn assert_conforms(&self) {
        assert!(self.verdict() == Verdict::Conforms, "{self}");
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.failures.iter().try_for_each(|failure| writeln!(f, "{failure}\n"))?;
        let Tally { cases, steps, commits, conflicts, .. } = self.tally;
        write!(
            f,
            "{} at {}: {}, after {cases} cases, {steps} steps, {commits} commits ({} of which \
             overlapped another transaction) and {conflicts} conflicts",
            show::text(&self.name),
            self.isolation,
            self.verdict(),
            self.tally.count(Situation::OverlappingCommit),
        )?;
        let images = self.tally.count(Situation::DistinctImage);
        self.disk
            .iter()
            .try_for_each(|disk| write!(f, ", and {images} images of the disk {disk}"))?;
        self.caveat().iter().try_for_each(|caveat| write!(f, ". {caveat}"))
    }
}
