//! The paper's Algorithm 3 from L0 into L1, with a lookup possible between any two of its lines.
//!
//! Each variant has one of its two faults. No transaction is concurrent with another, and every read
//! is at the newest snapshot, so that nothing else can be to blame.

use std::fmt;

use cobbledb_spec::{Proposition, Version, Window};
use stateright::Property;

use super::UPDATES;
use super::levels::{Level, Levels, Ministore};
use crate::clients::{Clients, Request};
use crate::picture::{Picture, Tone};
use crate::protocol::{Checked, Protocol, always};
use crate::versions::then;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Algorithm3 {
    /// A checkpoint is applied to L1 in one step, and removed from L0 in the next.
    DoubleCount,
    /// The two happen at once, but all the overflowing checkpoints are removed.
    EarlyRemoval,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct State {
    clients: Clients,
    levels: Levels,
    /// The loop's own list of what it has yet to compact, oldest last.
    overflowing: Vec<Ministore>,
    /// Whether the oldest of those has been applied to L1.
    is_applied: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Client(Request),
    Start,
    Apply(Window),
    Remove(Window),
    ApplyAndRemoveAll(Window),
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(request) => write!(f, "{request} It is flushed to L0."),
            Self::Start => write!(f, "A compaction lists L0's checkpoints as overflowing."),
            Self::Apply(window) => write!(f, "It applies checkpoint {window} to L1."),
            Self::Remove(window) => write!(f, "It removes checkpoint {window} from L0."),
            Self::ApplyAndRemoveAll(window) => {
                write!(
                    f,
                    "It applies checkpoint {window} to L1, and removes the whole list from L0."
                )
            }
        }
    }
}

impl State {
    /// Updates in place each key that L1 holds, and puts the rest into a new checkpoint.
    fn apply_oldest(&mut self) {
        let Some(upper) = self.overflowing.last() else { return };
        let mut rest = Vec::new();
        for (key, version) in &upper.versions {
            let lower = self.levels.0.iter_mut().filter(|ministore| ministore.level == Level::L1);
            match lower.flat_map(|ministore| &mut ministore.versions).find(|(of, _)| of == key) {
                Some((_, low)) => *low = Version { effect: then(low, version), ..*version },
                None => rest.push((*key, version.clone())),
            }
        }
        if !rest.is_empty() {
            self.levels.replace(&[], &[Ministore { level: Level::L1, versions: rest }]);
        }
    }
}

impl Protocol for Algorithm3 {
    type State = State;
    type Action = Action;

    const STORY: &'static str = "Commits are flushed to checkpoints in level L0. When L0 overflows, \
        a compaction moves its checkpoints down into L1, one at a time. A read goes on meanwhile, \
        and adds up what it finds from the top down. So it must meet each update exactly once.";

    fn actions(self, state: &State) -> Vec<Action> {
        let commits = state.clients.commits(UPDATES, state.clients.newest());
        let compaction = match (state.overflowing.last().map(Ministore::window), self) {
            (None, _) => state.levels.at(Level::L0).next().map(|_| Action::Start),
            (Some(window), Self::EarlyRemoval) => Some(Action::ApplyAndRemoveAll(window)),
            (Some(window), Self::DoubleCount) if state.is_applied => Some(Action::Remove(window)),
            (Some(window), Self::DoubleCount) => Some(Action::Apply(window)),
        };
        commits.map(Action::Client).chain(compaction).collect()
    }

    fn perform(self, state: &mut State, action: &Action) {
        match action {
            Action::Client(request) => {
                if let Request::Commit(key, version) = request {
                    let versions = vec![(*key, version.clone())];
                    state.levels.replace(&[], &[Ministore { level: Level::L0, versions }]);
                }
                state.clients.record(request);
            }
            Action::Start => state.overflowing = state.levels.at(Level::L0).cloned().collect(),
            Action::Apply(_) => {
                state.apply_oldest();
                state.is_applied = true;
            }
            Action::Remove(_) => {
                state.levels.replace(state.overflowing.pop().as_slice(), &[]);
                state.is_applied = false;
            }
            Action::ApplyAndRemoveAll(_) => {
                state.apply_oldest();
                state.levels.replace(&state.overflowing, &[]);
                state.overflowing.pop();
            }
        }
    }

    fn properties() -> Vec<Property<Checked<Self>>> {
        let reads_are_right = |m: &Checked<Self>, s: &State| m.protocol.diagnose(s).is_none();
        vec![always(Proposition::LookupEqualsValuation, reads_are_right)]
    }

    fn diagnose(self, state: &State) -> Option<String> {
        state.clients.misread(|key, t| state.levels.read(key, t))
    }

    fn draw(self, state: &State) -> Picture {
        let mut picture = state.clients.picture(|key, t| state.levels.read(key, t));
        for removed in state.overflowing.iter().filter(|m| !state.levels.0.contains(m)) {
            removed.draw(
                &mut picture,
                Tone::Wrong,
                "removed, but not yet in L1:\nno read finds it",
            );
        }
        for ministore in &state.levels.0 {
            let (tone, note) = if state.is_applied && state.overflowing.last() == Some(ministore) {
                (Tone::Wrong, "already in L1, but still here:\na read meets it twice")
            } else if state.overflowing.contains(ministore) {
                (Tone::Pending, "overflowing")
            } else {
                (Tone::Open, "checkpoint")
            };
            ministore.draw(&mut picture, tone, note);
        }
        picture
    }
}
