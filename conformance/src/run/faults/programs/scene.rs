//! What a report shows of a violation under faults: the calls, the crash, and what that left.

use std::path::Path;
use std::{fs, io};

use crate::disk::{Disk, Entry, Point};
use crate::protocol::{Campaign, DiskKind};
use crate::run::faults::recording::{Moment, Recording};

#[derive(Clone, Debug, Default)]
pub(crate) struct Scene {
    pub(crate) campaign: Option<Campaign>,
    pub(crate) disk: DiskKind,
    /// The calls of the run that the first fault struck.
    pub(crate) calls: Vec<MadeCall>,
    /// How many of them came before the first crash, if there was one.
    pub(crate) crash: Option<usize>,
    /// What each power loss took.
    pub(crate) losses: Vec<String>,
    /// The directory that the store was last given.
    pub(crate) image: Option<Disk>,
    /// The end of what the process logged that was given it.
    pub(crate) log: String,
    /// The class of the first fault.
    pub(crate) focus: Option<String>,
    /// Whether a commit had been acknowledged.
    pub(super) has_commits: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct MadeCall {
    pub(crate) call: Point,
    pub(crate) moment: Moment,
    /// How it failed, if it did.
    pub(crate) fault: Option<&'static str>,
}

impl Scene {
    /// The index of the last step that had made a call by the time of the crash, or of the last fault.
    pub(crate) fn last_step(&self) -> Option<usize> {
        let failed = self.calls.iter().rposition(|made| made.fault.is_some());
        let last = self.crash.map(|place| place.saturating_sub(1)).or(failed)?;
        self.calls.iter().take(last + 1).rev().find_map(|made| match made.moment {
            Moment::Step(index) => Some(index),
            _ => None,
        })
    }

    /// Writes the image as the directory `crashed`, in place of any that is there, and lists the calls.
    pub(crate) fn save(&self, crashed: &Path, calls: &Path) -> io::Result<()> {
        if crashed.symlink_metadata().is_ok() {
            fs::remove_dir_all(crashed)?;
        }
        fs::create_dir(crashed)?;
        self.image.iter().try_for_each(|image| image.write_to(crashed))?;
        let line = |MadeCall { call, moment, fault }: &MadeCall| {
            let goes_on = if call.is_midway { " goes on" } else { "" };
            let fault = fault.map(|fault| format!(": {fault}")).unwrap_or_default();
            format!("in {moment}, {call}{goes_on}{fault}\n")
        };
        let mut lines = Vec::from_iter(self.calls.iter().map(line));
        self.crash.iter().for_each(|&place| lines.insert(place.min(lines.len()), "crash\n".into()));
        fs::write(calls, lines.concat())
    }
}

impl MadeCall {
    pub(super) fn all(recording: &Recording) -> Vec<Self> {
        let mut calls = Vec::<Self>::new();
        for (entry, moment) in recording.entries() {
            match (entry, calls.last_mut()) {
                (Entry::Call(call), _) => {
                    calls.push(Self { call: call.clone(), moment, fault: None })
                }
                (Entry::Fault(what), Some(last)) => last.fault = Some(what),
                _ => {}
            }
        }
        calls
    }
}
