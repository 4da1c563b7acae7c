//! What each model provides, and the one adapter that makes it a stateright model.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::sync::Arc;

use cobbledb_spec::Proposition;
use stateright::{Checker, Expectation, Model as _, Path, Property};

use crate::page::Page;
use crate::picture::Picture;

/// A state machine. The implementing value holds the settings in which its variants differ.
pub(crate) trait Protocol: Copy + Send + Sync + 'static {
    /// The default is the initial state.
    type State: Clone + Debug + Default + Eq + Hash + Send + Sync;
    /// Displays as a sentence.
    type Action: Clone + Debug + Display + Eq + Send + Sync;

    /// What is going on, for a reader who does not know the paper.
    const STORY: &'static str;

    /// Every action that can happen next. The order must depend on the state alone.
    fn actions(self, state: &Self::State) -> Vec<Self::Action>;

    /// Carries out one of the state's `actions`.
    fn perform(self, state: &mut Self::State, action: &Self::Action);

    /// The propositions that must always hold, and the situations that must sometimes arise.
    fn properties() -> Vec<Property<Checked<Self>>>;

    /// What is wrong with a state that breaks a proposition, where more can be said than its name.
    fn diagnose(self, state: &Self::State) -> Option<String>;

    /// A picture of the state.
    fn draw(self, state: &Self::State) -> Picture;
}

/// A proposition of the spec, as an invariant.
///
/// Liveness is stated as an invariant of final states too: `eventually` misses violations.
pub(crate) fn always<P: Protocol>(
    proposition: Proposition,
    holds: fn(&Checked<P>, &P::State) -> bool,
) -> Property<Checked<P>> {
    Property::always(proposition.name(), holds)
}

/// A protocol as stateright sees it.
#[derive(Clone)]
pub(crate) struct Checked<P> {
    pub(crate) protocol: P,
    /// The one property to check, or `None` for all.
    pub(crate) only: Option<&'static str>,
    /// What the explorer shows around each picture.
    pub(crate) page: Option<Arc<Page>>,
}

impl<P: Protocol> Checked<P> {
    pub(crate) fn new(protocol: P, only: Option<&'static str>) -> Self {
        Self { protocol, only, page: None }
    }

    /// Visits every state, or stops once each property has had its discovery.
    ///
    /// One thread keeps the search breadth-first, and so keeps the depth the same on every run.
    pub(crate) fn search(self) -> impl Checker<Self> {
        self.checker().spawn_bfs().join()
    }

    /// The propositions that do not hold in `state`.
    pub(crate) fn broken(&self, state: &P::State) -> Vec<&'static str> {
        let invariants = P::properties().into_iter().filter(is_invariant);
        invariants.filter(|p| !(p.condition)(self, state)).map(|p| p.name).collect()
    }
}

pub(crate) fn is_invariant<M: stateright::Model>(property: &Property<M>) -> bool {
    property.expectation == Expectation::Always
}

impl<P: Protocol> stateright::Model for Checked<P> {
    type State = P::State;
    type Action = P::Action;

    fn init_states(&self) -> Vec<P::State> {
        vec![P::State::default()]
    }

    fn actions(&self, state: &P::State, actions: &mut Vec<P::Action>) {
        actions.extend(self.protocol.actions(state));
    }

    fn next_state(&self, state: &P::State, action: P::Action) -> Option<P::State> {
        let mut next = state.clone();
        self.protocol.perform(&mut next, &action);
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let is_wanted = |p: &Property<Self>| self.only.is_none_or(|only| only == p.name);
        P::properties().into_iter().filter(is_wanted).collect()
    }

    fn format_action(&self, action: &P::Action) -> String {
        action.to_string()
    }

    fn format_step(&self, _: &P::State, _: P::Action) -> Option<String> {
        Some("Tick “Complete State?” to see every field of this state.".to_owned())
    }

    fn as_svg(&self, path: Path<P::State, P::Action>) -> Option<String> {
        Some(self.page.as_ref()?.render(self, &path))
    }
}
