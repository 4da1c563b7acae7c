//! What flushes and compactions share: who is doing what, and what has gone wrong.

use std::{sync::Weak, time::Duration};

use super::garbage::Survey;
use crate::{
    Error,
    store::{Checkpoint, Keeper, Snapshots},
};

const FIRST_DELAY: Duration = Duration::from_millis(50);
const MAX_DELAY: Duration = Duration::from_secs(4);

/// One thread at a time has each role.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Flusher,
    Compactor,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Duty {
    /// Making the next log.
    Prepare,
    Flush,
    /// Making fewer of the newest checkpoints in L0, when the compactor cannot get to them.
    Merge,
    Compact,
    /// Looking for garbage that no compaction is about to meet, and dropping it.
    Collect,
}

impl Role {
    /// The most urgent first.
    pub(super) fn duties(self) -> &'static [Duty] {
        match self {
            Self::Flusher => &[Duty::Prepare, Duty::Flush, Duty::Merge],
            Self::Compactor => &[Duty::Compact, Duty::Collect],
        }
    }
}

impl Duty {
    pub(super) fn role(self) -> Role {
        if Role::Flusher.duties().contains(&self) { Role::Flusher } else { Role::Compactor }
    }
}

pub(super) struct Work {
    /// The latest that the store has been told. It is read before the levels are.
    pub(super) kept: Snapshots,
    pub(super) keeper: Option<Weak<dyn Keeper>>,
    pub(super) next_file: u64,
    /// How many pairs have been sealed since the open. They are flushed in that order.
    pub(super) sealed: u64,
    /// For each role that is taken, the checkpoints that it is folding.
    pub(super) inputs: [Option<Vec<Checkpoint>>; 2],
    /// How many callers wait to compact something themselves.
    pub(super) callers: usize,
    setbacks: [Option<Setback>; 5],
    /// How often someone has asked for all that failed to be tried again at once.
    pub(super) round: u64,
    /// After this nothing more is written, and so nothing is deleted, until the next open.
    pub(super) failure: Option<Error>,
    pub(super) spare: Spare,
    pub(super) survey: Survey,
    pub(super) counts: Counts,
}

/// How things stand with the log for the next rotation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spare {
    NotAsked,
    Awaited,
    /// It has been made, or else the rotation will make it.
    Settled,
}

impl Spare {
    /// Answers whether that is news.
    pub(super) fn ask(&mut self) -> bool {
        (*self == Self::NotAsked).then(|| *self = Self::Awaited).is_some()
    }

    pub(super) fn is_awaited(self) -> bool {
        self == Self::Awaited
    }
}

/// A failure that may pass.
struct Setback {
    error: Error,
    /// The round in which the attempt began.
    round: u64,
    delay: Duration,
    retry_at: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Counts {
    pub(super) flushes: u64,
    pub(super) compactions: u64,
    pub(super) stalls: u64,
    pub(super) bytes_written: u64,
}

impl Work {
    pub(super) fn new(kept: Snapshots, next_file: u64) -> Self {
        Self {
            kept,
            keeper: None,
            next_file,
            sealed: 0,
            inputs: [None, None],
            callers: 0,
            setbacks: Default::default(),
            round: 0,
            failure: None,
            spare: Spare::NotAsked,
            survey: Survey::default(),
            counts: Counts::default(),
        }
    }

    pub(super) fn unflushed(&self) -> usize {
        (self.sealed - self.counts.flushes) as usize
    }

    pub(super) fn is_taken(&self, role: Role) -> bool {
        self.inputs[role as usize].is_some()
    }

    /// Callers come first, but while they wait for a long compaction, commits must not have to.
    pub(super) fn may_start(&self, duty: Duty) -> bool {
        let is_in_turn = self.callers == 0
            || matches!(duty, Duty::Prepare | Duty::Flush)
            || duty == Duty::Merge && self.is_taken(Role::Compactor);
        is_in_turn && self.failure.is_none() && !self.is_taken(duty.role())
    }

    /// The checkpoints that are being folded in the other role than `role`.
    pub(super) fn claimed_beside(&self, role: Role) -> &[Checkpoint] {
        self.inputs[1 - role as usize].as_deref().unwrap_or_default()
    }

    /// Why `duty` last failed, if that attempt began in `round` or later.
    pub(super) fn setback(&self, duty: Duty, round: u64) -> Option<&Error> {
        let setback = self.setbacks[duty as usize].as_ref();
        setback.filter(|setback| setback.round >= round).map(|setback| &setback.error)
    }

    /// When to try `duty` again, unless it may be tried at once.
    pub(super) fn retry_at(&self, duty: Duty) -> Option<Duration> {
        let setback = self.setbacks[duty as usize].as_ref();
        setback.filter(|setback| setback.round == self.round).map(|setback| setback.retry_at)
    }

    /// Notes how an attempt at `duty` has ended, that began in `round`.
    pub(super) fn note(&mut self, duty: Duty, round: u64, error: Option<Error>, now: Duration) {
        let setback = &mut self.setbacks[duty as usize];
        let delay = setback.as_ref().map_or(FIRST_DELAY, |last| (2 * last.delay).min(MAX_DELAY));
        *setback = error.map(|error| Setback { error, round, delay, retry_at: now + delay });
    }
}
