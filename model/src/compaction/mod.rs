//! Flush and compaction, as the engine does them.
//!
//! ```text
//!   note the kept snapshots ─▶ fold some ministores into new checkpoints ─▶ switch to those
//! ```
//!
//! Anything may happen between these steps: commits, the other role's job, and the beginning or end
//! of a slow transaction. Any job may be picked, whatever the levels' sizes.

mod algorithm3;
mod levels;
mod properties;
#[cfg(test)]
mod replay;
#[cfg(test)]
mod tests;

use std::fmt;

use cobbledb_spec::{Effect, Timestamp, Version};
use stateright::Property;

pub(crate) use self::algorithm3::Algorithm3;
use self::levels::{Level, Levels, Ministore, newest_first};
use crate::clients::{Clients, Request, Update};
use crate::picture::{Picture, Tone, list};
use crate::protocol::{Checked, Protocol};
use crate::versions::{KEYS, Kept, X, Y, fold, horizons};

const UPDATES: &[Update] = &[Update::Add(X), Update::Set(X), Update::Delete(X), Update::Add(Y)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compaction {
    Repaired,
    /// A fold minds the kept snapshots, but not the assignments in newer ministores.
    BlindFold,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct State {
    clients: Clients,
    levels: Levels,
    /// Whether the newest memtable takes commits. The others are sealed.
    is_active: bool,
    /// The kept snapshots as the store last heard of them.
    noted: Kept,
    /// What each role has folded, and has yet to switch to.
    edits: [Option<Edit>; 2],
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Edit {
    removed: Vec<Ministore>,
    added: Vec<Ministore>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Flush,
    Compact,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Job {
    /// The oldest memtable goes to L0.
    Flush,
    /// All of L0 goes to L1, into one file for each key if `split`.
    L0 {
        split: bool,
    },
    /// The checkpoint of L1 that begins with this key goes to L2.
    L1 {
        key: usize,
    },
    Everything,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Client(Request),
    Seal,
    Note(Kept),
    Fold(Job),
    Switch(Role),
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(request) => request.fmt(f),
            Self::Seal => write!(f, "The memtable is sealed."),
            Self::Note(kept) => {
                write!(f, "The store notes the snapshots in use: {}.", list(kept.snapshots()))
            }
            Self::Fold(Job::Flush) => write!(f, "A flush folds the oldest memtable for L0."),
            Self::Fold(Job::L0 { split: false }) => write!(f, "A compaction folds L0 into L1."),
            Self::Fold(Job::L0 { split: true }) => {
                write!(f, "A compaction folds L0 into L1, with a file for each key.")
            }
            Self::Fold(Job::L1 { key }) => {
                write!(f, "A compaction folds L1's checkpoint of {} into L2.", KEYS[*key])
            }
            Self::Fold(Job::Everything) => write!(f, "A compaction folds every level into L2."),
            Self::Switch(Role::Flush) => write!(f, "The store switches to the flush's output."),
            Self::Switch(Role::Compact) => {
                write!(f, "The store switches to the compaction's output.")
            }
        }
    }
}

impl Job {
    fn role(self) -> Role {
        if self == Self::Flush { Role::Flush } else { Role::Compact }
    }

    fn target(self) -> Level {
        match self {
            Self::Flush => Level::L0,
            Self::L0 { .. } => Level::L1,
            Self::L1 { .. } | Self::Everything => Level::L2,
        }
    }

    /// The ministores that it folds, in the order of a lookup.
    fn inputs(self, levels: &Levels) -> Vec<Ministore> {
        let upper: Vec<_> = match self {
            Self::Flush => return Vec::from_iter(levels.at(Level::Live).last().cloned()),
            Self::L0 { .. } => levels.at(Level::L0).collect(),
            Self::L1 { key } => levels.at(Level::L1).filter(|m| m.keys().0 == key).collect(),
            Self::Everything => {
                return levels.0.iter().filter(|m| m.level > Level::Live).cloned().collect();
            }
        };
        let overlaps = |lower: &&Ministore| {
            upper.iter().any(|m| m.keys().0 <= lower.keys().1)
                && upper.iter().any(|m| m.keys().1 >= lower.keys().0)
        };
        upper.iter().copied().chain(levels.at(self.target()).filter(overlaps)).cloned().collect()
    }
}

impl State {
    fn commit(&mut self, key: usize, version: Version) {
        if !self.is_active {
            self.levels.0.insert(0, Ministore { level: Level::Live, versions: Vec::new() });
            self.is_active = true;
        }
        self.levels.0[0].versions.push((key, version));
    }

    fn is_due(&self, job: Job) -> bool {
        let count = |level| self.levels.at(level).count();
        let holds = |key| self.levels.at(Level::L0).any(|ministore| ministore.spans(key));
        self.edits[job.role() as usize].is_none()
            && match job {
                Job::Flush => count(Level::Live) > usize::from(self.is_active),
                Job::L0 { split: false } => count(Level::L0) > 0,
                Job::L0 { split: true } => holds(X) && holds(Y),
                Job::L1 { key } => self.levels.at(Level::L1).any(|m| m.keys().0 == key),
                Job::Everything => {
                    count(Level::L0) + count(Level::L1) > 0
                        || self.levels.at(Level::L2).any(Ministore::has_garbage)
                }
            }
    }
}

impl Compaction {
    fn fold(self, state: &State, job: Job) -> Edit {
        let (level, removed) = (job.target(), job.inputs(&state.levels));
        let others = || state.levels.0.iter().filter(|ministore| !removed.contains(ministore));
        let mut versions = Vec::new();
        for key in 0..KEYS.len() {
            let newer = others().filter(|m| m.level < level && self == Self::Repaired);
            let mut folded: Vec<_> = newest_first(&removed, key).cloned().collect();
            folded.reverse();
            folded = fold(&folded, state.noted, horizons(newest_first(newer, key)));
            // A delete must stay while it hides something, or while a commit may yet conflict with it.
            let hides_nothing = !others().any(|older| older.level >= level && older.spans(key));
            let is_spent = |v: &Version| v.effect == Effect::DELETE && v.ct < state.noted.oldest();
            let dropped = usize::from(hides_nothing && folded.first().is_some_and(is_spent));
            folded.drain(..dropped);
            // The last level does not record when a first assignment was made, once all see it.
            if let Some(first) = folded.first_mut().filter(|_| job.target() == Level::L2)
                && first.effect.is_assignment()
                && first.ct < state.noted.oldest()
            {
                (first.st, first.ct) = (Timestamp::MIN, Timestamp::MIN);
            }
            versions.extend(folded.into_iter().map(|version| (key, version)));
        }
        let files = versions.chunk_by(|a, b| a.0 == b.0 || job != Job::L0 { split: true });
        let added = files.map(|file| Ministore { level, versions: file.to_vec() }).collect();
        Edit { removed, added }
    }
}

impl Protocol for Compaction {
    type State = State;
    type Action = Action;

    const STORY: &'static str = "Commits land in a memtable. A flush folds a sealed memtable into a \
        checkpoint in level L0, and compactions fold checkpoints into lower levels. Folding adds \
        up increments and drops what is overwritten, but no snapshot in use may notice. An \
        assignment overwrites only what its transaction saw, so the increments that a slow \
        transaction missed survive it.";

    fn actions(self, state: &State) -> Vec<Action> {
        let mut actions: Vec<_> =
            state.clients.requests(UPDATES).into_iter().map(Action::Client).collect();
        actions.extend(state.is_active.then_some(Action::Seal));
        let kept = state.clients.kept();
        let has_work = state.levels.0.len() > usize::from(state.is_active);
        actions.extend((has_work && kept != state.noted).then_some(Action::Note(kept)));
        let jobs = [
            Job::Flush,
            Job::L0 { split: false },
            Job::L0 { split: true },
            Job::L1 { key: X },
            Job::L1 { key: Y },
            Job::Everything,
        ];
        actions.extend(jobs.into_iter().filter(|&job| state.is_due(job)).map(Action::Fold));
        let is_ready = |role: &Role| state.edits[*role as usize].is_some();
        actions
            .extend([Role::Flush, Role::Compact].into_iter().filter(is_ready).map(Action::Switch));
        actions
    }

    fn perform(self, state: &mut State, action: &Action) {
        match *action {
            Action::Client(ref request) => {
                if let Request::Commit(key, version) = request {
                    state.commit(*key, version.clone());
                }
                state.clients.record(request);
            }
            Action::Seal => (state.is_active, state.noted) = (false, state.clients.kept()),
            Action::Note(kept) => state.noted = kept,
            Action::Fold(job) => state.edits[job.role() as usize] = Some(self.fold(state, job)),
            Action::Switch(role) => {
                if let Some(Edit { removed, added }) = state.edits[role as usize].take() {
                    state.levels.replace(&removed, &added);
                }
            }
        }
    }

    fn properties() -> Vec<Property<Checked<Self>>> {
        properties::all()
    }

    fn diagnose(self, state: &State) -> Option<String> {
        state.clients.misread(|key, t| state.levels.read(key, t))
    }

    fn draw(self, state: &State) -> Picture {
        let mut picture = state.clients.picture(|key, t| state.levels.read(key, t));
        let edits = || state.edits.iter().flatten();
        for (index, ministore) in state.levels.0.iter().enumerate() {
            let (tone, note) = match ministore.level {
                _ if edits().any(|edit| edit.removed.contains(ministore)) => {
                    (Tone::Gone, "folded, but still read")
                }
                Level::Live if index == 0 && state.is_active => (Tone::Open, "takes commits"),
                Level::Live => (Tone::Open, "sealed"),
                _ => (Tone::Open, "checkpoint"),
            };
            ministore.draw(&mut picture, tone, note);
        }
        for output in edits().flat_map(|edit| &edit.added) {
            output.draw(&mut picture, Tone::Pending, "written, but not yet read");
        }
        picture
    }
}
