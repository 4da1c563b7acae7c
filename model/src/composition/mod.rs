//! The composed store: ministores with windows, write all, read one.
//!
//! Every list of up to three windows is tried. Commits then reach the ministores one at a time, and
//! at any point the history so far may be folded into a checkpoint, which is read in its place.

#[cfg(test)]
mod tests;

use std::fmt;

use cobbledb_spec::{Effect, Proposition, Timestamp, Value, Version, Window, propositions};
use stateright::Property;

use crate::clients::{Clients, Request, Update};
use crate::picture::{Picture, Shape, Tone};
use crate::protocol::{Checked, Protocol, always};
use crate::versions::{FIRST, X, fold, horizons, lookup, statement};

const MINISTORES: [&str; 3] = ["A", "B", "C"];
/// Where a window can begin or end: before, between and after the three commits.
const EDGES: [Timestamp; 4] = [Timestamp::MIN, Timestamp(2), Timestamp(3), Timestamp::MAX];
const UPDATES: &[Update] = &[Update::Add(X), Update::Set(X)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Composition {
    Repaired,
    /// A checkpoint keeps only the value at the end of its window. As in the paper, no transaction
    /// runs across a checkpoint, but a later one may ask for an old snapshot.
    OneVersion,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct State {
    /// The one preferred for reads comes first.
    ministores: Vec<Ministore>,
    is_composed: bool,
    /// Preferred to them all.
    checkpoint: Option<Ministore>,
    clients: Clients,
    /// The commit under way, and the index of the first ministore that it has yet to visit.
    writing: Option<(Version, usize)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Ministore {
    window: Window,
    /// Oldest first.
    versions: Vec<Version>,
    /// Its versions at the moment when its window closed.
    when_sealed: Option<Vec<Version>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Compose,
    Add(usize, Window),
    Client(Request),
    Write(usize),
    Checkpoint(Timestamp),
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Compose => write!(f, "The ministores leave no gap, and are composed."),
            Self::Add(index, window) => {
                write!(f, "Ministore {} is given the window {window}.", MINISTORES[index])
            }
            Self::Client(ref request) => request.fmt(f),
            Self::Write(index) => write!(f, "The commit reaches ministore {}.", MINISTORES[index]),
            Self::Checkpoint(high) => write!(f, "The history below {high} is checkpointed."),
        }
    }
}

impl State {
    /// Disjoint stretches, oldest first, each with the ministore that is read there. `None` if the
    /// windows leave a gap.
    fn stretches(&self) -> Option<Vec<(Window, &Ministore)>> {
        let all: Vec<_> = self.checkpoint.iter().chain(&self.ministores).collect();
        let (mut stretches, mut low) = (Vec::new(), Timestamp::MIN);
        while low < Timestamp::MAX {
            let chosen = all.iter().position(|ministore| ministore.window.contains(low))?;
            // The choice stands until it ends, or until one that is preferred to it begins.
            let starts = all[..chosen].iter().map(|preferred| preferred.window.low);
            let high = starts.filter(|&t| t > low).fold(all[chosen].window.high, Timestamp::min);
            stretches.push((Window::new(low, high), all[chosen]));
            low = high;
        }
        Some(stretches)
    }

    /// The versions that a lookup meets, oldest first.
    fn versions(&self) -> Vec<Version> {
        let stretches = self.stretches().into_iter().flatten();
        let within = stretches.flat_map(|(stretch, ministore)| {
            ministore.versions.iter().filter(move |version| stretch.contains(version.ct))
        });
        within.cloned().collect()
    }

    fn read(&self, key: usize, t: Timestamp) -> Option<Value> {
        (key == X).then(|| lookup(self.versions().iter().rev(), t))?
    }

    fn next_holder(&self) -> Option<usize> {
        let (version, next) = self.writing.as_ref()?;
        (*next..self.ministores.len()).find(|&i| self.ministores[i].window.contains(version.ct))
    }

    fn write(&mut self, index: usize) {
        let Some((version, next)) = &mut self.writing else { return };
        self.ministores[index].versions.push(version.clone());
        *next = index + 1;
        if self.next_holder().is_none()
            && let Some((version, _)) = self.writing.take()
        {
            let newest = version.ct.next();
            self.clients.record(&Request::Commit(X, version));
            for closed in self.ministores.iter_mut().filter(|m| m.window.high == newest) {
                closed.when_sealed = Some(closed.versions.clone());
            }
        }
    }

    /// The ministores' pairs, each once.
    fn pairs(&self) -> impl Iterator<Item = (&Ministore, &Ministore)> {
        let all = &self.ministores;
        (0..all.len()).flat_map(move |a| all[a + 1..].iter().map(move |b| (&all[a], b)))
    }
}

impl Composition {
    fn requests(self, state: &State) -> Vec<Request> {
        let newest = state.clients.newest();
        match (self, &state.checkpoint, state.clients.slow) {
            (Self::Repaired, ..) => state.clients.requests(UPDATES),
            (Self::OneVersion, None, _) => state.clients.commits(UPDATES, newest).collect(),
            (Self::OneVersion, Some(_), None) => {
                (FIRST.0..newest.0).map(|st| Request::Begin(Timestamp(st))).collect()
            }
            (Self::OneVersion, Some(_), Some(_)) => Vec::new(),
        }
    }

    fn checkpoint(self, state: &State, high: Timestamp) -> Ministore {
        let (older, newer): (Vec<_>, _) = state.versions().into_iter().partition(|v| v.ct < high);
        let versions = match (self, older.last()) {
            (Self::OneVersion, Some(last)) => {
                vec![Version::new(last.ct, last.ct, Effect::Assign(state.read(X, high)))]
            }
            _ => fold(&older, state.clients.kept(), horizons(newer.iter())),
        };
        Ministore { window: Window::new(Timestamp::MIN, high), versions, when_sealed: None }
    }
}

impl Protocol for Composition {
    type State = State;
    type Action = Action;

    const STORY: &'static str = "A store is composed of smaller ones, each of which holds the \
        commits of one window of time. A commit is written to every ministore whose window holds \
        it. A read takes each stretch of time from the first ministore that covers it. A \
        checkpoint sums up the past in fewer versions, and must still answer every snapshot in use.";

    fn actions(self, state: &State) -> Vec<Action> {
        let mut actions = Vec::new();
        if !state.is_composed {
            actions.extend(state.stretches().map(|_| Action::Compose));
            let index = state.ministores.len();
            let from = |&low| EDGES.into_iter().rev().map(move |high| Window::new(low, high));
            let windows = EDGES.iter().flat_map(from);
            let windows = windows.filter(|window| !window.is_empty() && index < MINISTORES.len());
            actions.extend(windows.map(|window| Action::Add(index, window)));
            return actions;
        }
        match state.next_holder() {
            Some(index) => actions.push(Action::Write(index)),
            None => actions.extend(self.requests(state).into_iter().map(Action::Client)),
        }
        let folded = state.checkpoint.as_ref().map_or(FIRST, |checkpoint| checkpoint.window.high);
        if folded < state.clients.newest() {
            actions.push(Action::Checkpoint(state.clients.newest()));
        }
        actions
    }

    fn perform(self, state: &mut State, action: &Action) {
        match *action {
            Action::Compose => state.is_composed = true,
            Action::Add(_, window) => {
                state.ministores.push(Ministore { window, versions: vec![], when_sealed: None });
            }
            Action::Client(Request::Commit(_, ref version)) => {
                state.writing = Some((version.clone(), 0));
            }
            Action::Client(ref request) => state.clients.record(request),
            Action::Write(index) => state.write(index),
            Action::Checkpoint(high) => state.checkpoint = Some(self.checkpoint(state, high)),
        }
    }

    fn properties() -> Vec<Property<Checked<Self>>> {
        let always = always::<Self>;
        vec![
            always(Proposition::LookupEqualsValuation, |m, s| m.protocol.diagnose(s).is_none()),
            always(Proposition::WindowsCoverHistory, |_, s| {
                let windows: Vec<_> = s.ministores.iter().map(|m| m.window).collect();
                !s.is_composed || propositions::windows_cover_history(&windows, Window::ALL)
            }),
            always(Proposition::UpdateReachesEveryMinistore, |_, s| {
                let committed = s.clients.versions(X);
                s.ministores.iter().all(|m| {
                    propositions::update_reaches_every_ministore(&committed, m.window, &m.versions)
                })
            }),
            always(Proposition::OverlappingMinistoresAgree, |_, s| {
                // The commit under way has reached only some of them, and no snapshot sees it.
                let visible = Window::new(Timestamp::MIN, s.clients.newest());
                s.pairs().all(|(a, b)| {
                    let a = (a.window.intersection(visible), &a.versions[..]);
                    propositions::overlapping_ministores_agree(a, (b.window, &b.versions))
                })
            }),
            always(Proposition::SealedStoreNeverChanges, |_, s| {
                let mut sealed = s
                    .ministores
                    .iter()
                    .filter_map(|m| Some((m.when_sealed.as_ref()?, &m.versions)));
                sealed.all(|(then, now)| propositions::sealed_store_never_changes(then, now))
            }),
            Property::sometimes("a list of windows is refused for a gap", |_, s: &State| {
                s.ministores.len() == MINISTORES.len() && s.stretches().is_none()
            }),
            Property::sometimes("a read crosses three ministores", |_, s: &State| {
                s.clients.committed.len() == 3
                    && s.ministores.iter().map(|m| m.versions.len()).eq([1, 1, 1])
            }),
            Property::sometimes("a commit has reached one of two ministores", |_, s: &State| {
                s.writing.as_ref().is_some_and(|(_, next)| *next > 0)
            }),
            Property::sometimes("a checkpoint answers a snapshot inside it", |_, s: &State| {
                let mut inside = s.checkpoint.iter().zip(s.clients.kept().pinned);
                inside.any(|(checkpoint, st)| FIRST < st && checkpoint.window.contains(st))
            }),
        ]
    }

    fn diagnose(self, state: &State) -> Option<String> {
        state.clients.misread(|key, t| state.read(key, t))
    }

    fn draw(self, state: &State) -> Picture {
        let mut picture = state.clients.picture(|key, t| state.read(key, t));
        let stretches = state.stretches().unwrap_or_default();
        let names = MINISTORES.map(|name| format!("ministore {name}"));
        let checkpoint =
            state.checkpoint.iter().map(|checkpoint| ("checkpoint".into(), checkpoint));
        for (name, ministore) in checkpoint.chain(names.into_iter().zip(&state.ministores)) {
            let label = |version: &Version| (version.ct, statement(X, &version.effect));
            let (window, versions) = (ministore.window, ministore.versions.iter().map(label));
            let read = stretches.iter().filter(|(_, chosen)| std::ptr::eq(*chosen, ministore));
            let read: Vec<_> = read.map(|(stretch, _)| stretch.to_string()).collect();
            let (tone, reads) = match read.is_empty() {
                true => (Tone::Gone, "not read".to_owned()),
                false => (Tone::Open, format!("read for {}", read.join(" and "))),
            };
            let shape = Shape::Ministore { window, versions: versions.collect() };
            picture.row(name, shape, tone, format!("window {window}\n{reads}"));
        }
        if stretches.is_empty() {
            picture.footnote("The windows leave a gap, so they cannot be composed.");
        }
        picture
    }
}
