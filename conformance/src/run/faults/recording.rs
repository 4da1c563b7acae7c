//! The file calls of a run, each with what had been promised by then.

use std::fmt;
use std::rc::Rc;

use super::story::Outcome;
use crate::disk::{Disk, Entry, Point, Replay};
use crate::oracle::Judge;

/// What a run is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Moment {
    Opening,
    /// The step with this index.
    Step(usize),
    Closing,
    /// It opens the store after a crash or an error.
    Recovering,
    /// It takes steps of the harness's own.
    Probing,
    /// It does that after the recovery.
    Resuming,
}

/// A place where a crash can strike, with the disk and the judge as it would find them.
#[derive(Clone)]
pub(super) struct CrashPoint {
    pub(super) disk: Disk,
    pub(super) judge: Rc<Judge>,
    /// The call that comes next, or `None` just after a reply.
    pub(super) call: Option<Point>,
    pub(super) moment: Moment,
    /// How many of the recording's calls come before it.
    pub(super) place: usize,
}

pub(super) struct Recording {
    pub(super) replay: Replay,
    pub(super) parts: Vec<Part>,
}

/// The calls on the way to one reply, or with `None` the rest that follows a reply.
pub(super) struct Part {
    pub(super) log: Option<Vec<Entry>>,
    pub(super) judge: Rc<Judge>,
    pub(super) moment: Moment,
}

impl Recording {
    /// Each line of the log, with its moment.
    pub(super) fn entries(&self) -> impl Iterator<Item = (&Entry, Moment)> {
        self.parts.iter().flat_map(|part| part.log.iter().flatten().map(|it| (it, part.moment)))
    }

    /// Shows `visit` each point in turn. Its disk moves on afterwards.
    pub(super) fn each_point(self, mut visit: impl FnMut(CrashPoint) -> Outcome) -> Outcome {
        let mut calls = 0;
        self.parts.into_iter().try_for_each(|Part { log, judge, moment }| {
            let mut visit = |call: Option<Point>, disk: &Disk| {
                let place = calls;
                calls += usize::from(call.is_some());
                visit(CrashPoint { disk: disk.clone(), judge: judge.clone(), call, moment, place })
            };
            match log {
                Some(log) => self.replay.each_call(log, |call, disk| visit(Some(call), disk)),
                None => visit(None, self.replay.disk()),
            }
        })
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Opening => f.write_str("the first open"),
            Self::Step(index) => write!(f, "step {}", index + 1),
            Self::Closing => f.write_str("the last close"),
            Self::Recovering => f.write_str("the recovery"),
            Self::Probing => f.write_str("a new commit"),
            Self::Resuming => f.write_str("the first commit since the recovery"),
        }
    }
}

impl fmt::Display for CrashPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.call {
            None => write!(f, "after {}", self.moment),
            Some(call) if call.is_midway => write!(f, "in {}, during {call}", self.moment),
            Some(call) => write!(f, "in {}, before {call}", self.moment),
        }
    }
}
