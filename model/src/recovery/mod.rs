//! Logging, flushing and recovery, with a kill or a power loss possible between any two I/O calls.
//!
//! Starting a log, flushing one, and recovery all change the set of files in the same steps:
//!
//! ```text
//!   create ─▶ sync the file ─▶ sync the directory ─▶ commit to the MANIFEST ─▶ sync it ─▶ delete
//! ```
//!
//! A flush may fold its log in the light of an assignment in a newer one. It then syncs the logs up to
//! that commit before its checkpoint counts.
//!
//! A kill leaves unsynced writes readable, for a later power loss to take. Removing a file is
//! durable at once: one that came back would be the same orphan as one not yet removed.

mod action;
mod disk;
mod draw;
mod properties;
#[cfg(test)]
mod recorder;
#[cfg(test)]
mod replay;
#[cfg(test)]
mod tests;

use cobbledb_spec::Timestamp;
use stateright::Property;

use self::action::{Action, Actor, Durability, Step};
use self::disk::{Disk, File, FileId, Loss, Manifest, Write};
use crate::picture::Picture;
use crate::protocol::{Checked, Protocol};
use crate::versions::FIRST;

/// The first is in the log from the start.
const COMMITS: usize = 3;
const CRASHES: u8 = 2;
const ACTORS: [Actor; 3] = [Actor::Writer, Actor::Flush, Actor::Recovery];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recovery {
    Repaired,
    /// Recovery commits to the MANIFEST at the highest timestamp that it found. The paper gives no
    /// timestamps for the MANIFEST's other transactions, so only recoveries run, each to its end.
    RepeatedTimestamp,
    /// A flush does not sync the commit that its fold relies on.
    UnsyncedFold,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct State {
    durability: Option<Durability>,
    disk: Disk,
    /// What a crash wipes out, or how the crash came.
    process: Result<Process, Crash>,
    crashes: u8,
    /// How many commits have been appended, lost ones included.
    appended: usize,
    /// The commits since the last restart, after those that it found.
    commit_order: Vec<Timestamp>,
    /// The commits that must survive.
    acknowledged: Vec<Timestamp>,
    /// What the last restart found, for as long as another would have the same logs to read.
    found: Option<Vec<Timestamp>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Crash {
    Kill,
    PowerLoss,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Process {
    next: Timestamp,
    /// The log that takes commits, or whose seal is being synced.
    active: Option<FileId>,
    unacknowledged: Option<Timestamp>,
    /// The logs to flush, oldest first.
    sealed: Vec<FileId>,
    /// Each actor's change, if it has one under way.
    changes: [Option<Change>; ACTORS.len()],
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Change {
    /// The next step. The timestamp of a `Commit` and the file of a `Delete` are chosen late.
    step: Step,
    created: Option<FileId>,
    /// The commits that go into its checkpoint.
    commits: Vec<Timestamp>,
    /// The files that it takes out of the MANIFEST and then deletes.
    retired: Vec<FileId>,
    high: Timestamp,
    /// The commit in a newer log that its fold relies on.
    relied: Option<Timestamp>,
}

impl Default for State {
    fn default() -> Self {
        let log = FileId::Log(1);
        let writes = vec![Write::Base(Vec::new()), Write::Commit(FIRST)];
        let file = File { synced: writes.len(), writes, is_name_synced: true };
        let manifest = Manifest { named: [log].into(), ..Manifest::default() };
        Self {
            durability: None,
            disk: Disk { files: [(log, file)].into(), manifests: vec![manifest] },
            process: Ok(Process { next: FIRST.next(), active: Some(log), ..Process::default() }),
            crashes: 0,
            appended: 1,
            commit_order: vec![FIRST],
            acknowledged: vec![FIRST],
            found: None,
        }
    }
}

impl State {
    fn writer_actions(&self, process: &Process, actions: &mut Vec<Action>) {
        let may_commit = self.appended < COMMITS;
        let Some(id) = process.active else {
            let create = Step::Create(FileId::Log(self.disk.next_number()));
            return actions.extend(may_commit.then_some(Action::Install(Actor::Writer, create)));
        };
        let log = &self.disk.files[&id];
        if self.durability == Some(Durability::Sync) && log.synced < log.writes.len() {
            actions.push(Action::SyncLog(id));
        } else if let Some(ct) = process.unacknowledged {
            actions.push(Action::Acknowledge(ct));
        } else {
            actions.extend(may_commit.then_some(Action::Append(id, process.next)));
            actions.extend(log.commits().next().map(|_| Action::Seal(id)));
        }
    }

    /// The newest commit, if a `flush` that is still folding can come to rely on it. Unless commits are
    /// buffered, all that a fold can see is durable.
    fn reliance(&self, flush: &Change) -> Option<Timestamp> {
        let is_folding = matches!(flush.step, Step::SyncFile(_)) && flush.relied.is_none();
        let newest = self.acknowledged.last().copied().filter(|&ct| ct >= flush.high);
        newest.filter(|_| is_folding && self.durability == Some(Durability::Buffered))
    }

    /// The first log that a `flush` must sync before it commits. A torn log takes later ones with it.
    fn unsynced_log(&self, flush: &Change) -> Option<FileId> {
        let relied = flush.relied.filter(|_| matches!(flush.step, Step::Commit(_)))?;
        self.disk.logs().filter(|id| !flush.retired.contains(id)).find(|id| {
            let log = &self.disk.files[id];
            log.synced < log.writes.len() && log.commits().any(|ct| ct <= relied)
        })
    }

    fn restart(&mut self) {
        if self.process == Err(Crash::PowerLoss) {
            self.disk.settle();
        }
        self.commit_order = self.disk.survivors();
        self.found = Some(self.commit_order.clone());

        let (manifest, commits) = (self.disk.manifest(), self.disk.replay());
        // Each open moves time on, so that no snapshot from before it can be begun.
        let high = commits.iter().map(|ct| ct.next()).fold(manifest.high, Timestamp::max).next();
        let orphans = self.disk.files.keys().copied().filter(|id| !manifest.named.contains(id));
        let retired = self.disk.logs().chain(orphans).collect();
        let step = match commits.is_empty() {
            true => Step::SyncDirectory,
            false => Step::Create(FileId::Checkpoint(self.disk.next_number())),
        };
        let change = Change { step, created: None, commits, retired, high, relied: None };
        let changes = [None, None, Some(change)];
        self.process = Ok(Process { next: high.next(), changes, ..Process::default() });
    }

    fn crash(&mut self, crash: Crash) {
        (self.process, self.crashes) = (Err(crash), self.crashes + 1);
        if (crash, self.durability) == (Crash::PowerLoss, Some(Durability::Buffered)) {
            // All that buffering promises is what was synced before, or has been flushed since.
            let high = self.disk.manifests[0].high;
            self.acknowledged.retain(|&ct| ct == FIRST || ct < high);
        }
    }
}

impl Process {
    fn install(&mut self, disk: &mut Disk, actor: Actor, step: Step) {
        let change = self.changes[actor as usize].get_or_insert_with(|| {
            let retired = Vec::from_iter((actor == Actor::Flush).then(|| self.sealed.remove(0)));
            let commits: Vec<_> = retired.iter().flat_map(|id| disk.files[id].commits()).collect();
            let high = commits.last().map_or(Timestamp::MIN, |ct| ct.next());
            Change { step, created: None, commits, retired, high, relied: None }
        });
        let next = match step {
            Step::Create(id) => {
                let writes = vec![Write::Base(std::mem::take(&mut change.commits))];
                disk.files.insert(id, File { writes, synced: 0, is_name_synced: false });
                change.created = Some(id);
                Some(Step::SyncFile(id))
            }
            Step::SyncFile(id) => {
                disk.file(id).sync();
                Some(Step::SyncDirectory)
            }
            Step::SyncDirectory => {
                disk.sync_directory();
                Some(Step::Commit(Timestamp::MIN))
            }
            Step::Commit(ct) => {
                let mut manifest = disk.manifest().clone();
                manifest.named.retain(|id| !change.retired.contains(id));
                manifest.named.extend(change.created);
                manifest.high = manifest.high.max(change.high);
                manifest.relied = manifest.relied.max(change.relied.take());
                manifest.relied.take_if(|ct| *ct < manifest.high);
                manifest.cts.push(ct);
                disk.manifests.push(manifest);
                Some(Step::SyncManifest)
            }
            Step::SyncManifest => {
                disk.sync_manifest();
                self.active = change.created.filter(|_| actor == Actor::Writer).or(self.active);
                change.retired.first().copied().map(Step::Delete)
            }
            Step::Delete(id) => {
                disk.files.remove(&id);
                change.retired.retain(|&retired| retired != id);
                change.retired.first().copied().map(Step::Delete)
            }
        };
        match next {
            Some(next) => change.step = next,
            None => self.changes[actor as usize] = None,
        }
    }

    /// Hands the active log to the flush once it is sealed as durably as its commits.
    fn finish_seal(&mut self, disk: &Disk) {
        self.sealed.extend(self.active.take_if(|id| disk.files[id].is_sealed()));
    }

    fn is_recovering(&self) -> bool {
        self.changes[Actor::Recovery as usize].is_some()
    }
}

impl Recovery {
    fn manifest_timestamp(self, state: &State) -> Timestamp {
        let latest = state.disk.manifest().cts.last().copied();
        match self {
            Self::Repaired | Self::UnsyncedFold => latest.map_or(FIRST, Timestamp::next),
            Self::RepeatedTimestamp => {
                latest.max(state.commit_order.last().copied()).unwrap_or(FIRST)
            }
        }
    }

    fn process_actions(self, state: &State, process: &Process) -> Vec<Action> {
        let mut actions = Vec::new();
        let holds_manifest = |change: &Change| change.step == Step::SyncManifest;
        for (actor, change) in ACTORS.into_iter().zip(&process.changes) {
            if let Some(change) = change.as_ref().filter(|_| actor == Actor::Flush) {
                actions.extend(state.reliance(change).map(Action::Rely));
                if let Some(log) = state.unsynced_log(change).filter(|_| self == Self::Repaired) {
                    actions.push(Action::SyncRelied(log));
                    continue;
                }
            }
            let mut allow = |step| actions.push(Action::Install(actor, step));
            match change {
                Some(change) => match change.step {
                    Step::Commit(_) if process.changes.iter().flatten().any(holds_manifest) => {}
                    Step::Commit(_) => allow(Step::Commit(self.manifest_timestamp(state))),
                    Step::Delete(_) => {
                        change.retired.iter().for_each(|&id| allow(Step::Delete(id)))
                    }
                    step => allow(step),
                },
                None if process.is_recovering() || self == Self::RepeatedTimestamp => {}
                None if actor == Actor::Writer => state.writer_actions(process, &mut actions),
                None if actor == Actor::Flush && !process.sealed.is_empty() => {
                    allow(Step::Create(FileId::Checkpoint(state.disk.next_number())));
                }
                None => {}
            }
        }
        if state.crashes < CRASHES && (self != Self::RepeatedTimestamp || !process.is_recovering())
        {
            actions.extend([Action::Kill, Action::CutPower]);
        }
        actions
    }
}

impl Protocol for Recovery {
    type State = State;
    type Action = Action;

    const STORY: &'static str = "Commits are appended to a log, and a flush turns a sealed log into \
        a checkpoint. The MANIFEST, a journal with transactions of its own, names the files that \
        count. The process may be killed at any step, or the power may fail and take whatever was \
        not synced. Recovery then replays the logs into a checkpoint, and may crash in turn.";

    fn actions(self, state: &State) -> Vec<Action> {
        match &state.process {
            _ if state.durability.is_none() => {
                [Durability::Sync, Durability::Buffered].map(Action::Choose).into()
            }
            Ok(process) => self.process_actions(state, process),
            Err(Crash::Kill) => vec![Action::Restart],
            Err(Crash::PowerLoss) => {
                state.disk.losses().map(Action::Lose).chain([Action::Restart]).collect()
            }
        }
    }

    fn perform(self, state: &mut State, &action: &Action) {
        match (action, &mut state.process) {
            (Action::Choose(durability), _) => state.durability = Some(durability),
            (Action::Kill, _) => state.crash(Crash::Kill),
            (Action::CutPower, _) => state.crash(Crash::PowerLoss),
            (Action::Restart, _) => state.restart(),
            (Action::Lose(loss), _) => {
                state.disk.lose(loss);
                state.found.take_if(|_| matches!(loss, Loss::LastWrite(FileId::Log(_))));
            }
            (_, Err(_)) => unreachable!("a dead process does nothing"),
            (Action::Install(actor, step), Ok(process)) => {
                process.install(&mut state.disk, actor, step);
                if actor == Actor::Recovery && !process.is_recovering() {
                    // Whatever a finished recovery shows, clients may build on.
                    state.acknowledged.clone_from(&state.commit_order);
                }
            }
            (Action::Append(log, ct), Ok(process)) => {
                state.disk.file(log).writes.push(Write::Commit(ct));
                (process.unacknowledged, process.next) = (Some(ct), ct.next());
                state.commit_order.push(ct);
                (state.appended, state.found) = (state.appended + 1, None);
            }
            (Action::Seal(log), Ok(process)) => {
                state.disk.file(log).writes.push(Write::Seal);
                if state.durability == Some(Durability::Buffered) {
                    process.finish_seal(&state.disk);
                }
            }
            (Action::Rely(ct), Ok(process)) => {
                process.changes[Actor::Flush as usize]
                    .iter_mut()
                    .for_each(|it| it.relied = Some(ct));
            }
            (Action::SyncLog(log) | Action::SyncRelied(log), Ok(process)) => {
                state.disk.file(log).sync();
                process.finish_seal(&state.disk);
            }
            (Action::Acknowledge(ct), Ok(process)) => {
                process.unacknowledged = None;
                state.acknowledged.push(ct);
            }
        }
    }

    fn properties() -> Vec<Property<Checked<Self>>> {
        properties::all()
    }

    fn diagnose(self, state: &State) -> Option<String> {
        if let Some(ct) = state.disk.manifest().relied.filter(|_| self == Self::UnsyncedFold) {
            return Some(format!(
                "A power loss can now keep the checkpoint and take commit {ct}. What that commit \
                 overwrote is then due again, but has been folded as if it never would be."
            ));
        }
        let [ct, _] = state.disk.manifest().cts.array_windows().find(|[a, b]| a == b)?;
        Some(format!("Two MANIFEST transactions have timestamp {ct}, so neither is the later one."))
    }

    fn draw(self, state: &State) -> Picture {
        draw::picture(state)
    }
}
