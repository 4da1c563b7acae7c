//! Checking a model, and saying what came of it.

use std::fmt;

use cobbledb_spec::Proposition;
use stateright::{Checker, Model as _};

use crate::Model;
use crate::protocol::{Checked, Protocol, is_invariant};

/// What checking one [`Model`] found. It displays as text for a person, whose form may change.
#[derive(Clone, Debug)]
pub struct Report {
    model: &'static Model,
    pub(crate) states: usize,
    /// The number of steps to the farthest state.
    pub(crate) depth: usize,
    pub(crate) verdicts: Vec<(&'static str, Verdict)>,
}

#[derive(Clone, Debug)]
pub(crate) enum Verdict {
    Holds,
    Broken(Counterexample),
    Reached,
    Unreached,
}

/// A shortest way to break a proposition.
#[derive(Clone, Debug)]
pub(crate) struct Counterexample {
    pub(crate) steps: Vec<String>,
    pub(crate) diagnosis: Option<String>,
    /// The path, as the explorer writes it in an address.
    pub(crate) route: String,
}

impl Counterexample {
    /// Searches for the one property alone: among others, stateright reports the last discovery
    /// that it made and not the first.
    pub(crate) fn shortest<P: Protocol>(protocol: P, property: &'static str) -> Option<Self> {
        Self::found_by(&Checked::new(protocol, Some(property)).search(), property)
    }

    fn found_by<P: Protocol>(
        search: &impl Checker<Checked<P>>,
        property: &'static str,
    ) -> Option<Self> {
        let path = search.discovery(property)?;
        Some(Self {
            route: path.encode(search.model()),
            diagnosis: search.model().protocol.diagnose(path.last_state()),
            steps: path.into_actions().iter().map(ToString::to_string).collect(),
        })
    }
}

impl Report {
    pub(crate) fn new<P: Protocol>(model: &'static Model, protocol: P) -> Self {
        let only = model.breaks.map(Proposition::name);
        let search = Checked::new(protocol, only).search();
        let discoveries = search.discoveries();
        let verdicts = search.model().properties().into_iter().map(|property| {
            let name = property.name;
            let verdict = match (is_invariant(&property), discoveries.contains_key(name)) {
                (true, false) => Verdict::Holds,
                (true, true) => {
                    let shortest = match only {
                        Some(_) => Counterexample::found_by(&search, name),
                        None => Counterexample::shortest(protocol, name),
                    };
                    Verdict::Broken(shortest.expect("searches are deterministic"))
                }
                (false, true) => Verdict::Reached,
                (false, false) => Verdict::Unreached,
            };
            (name, verdict)
        });
        Self {
            model,
            states: search.unique_state_count(),
            depth: search.max_depth() - 1,
            verdicts: verdicts.collect(),
        }
    }

    /// Whether the model behaved as it should: every proposition held and every situation arose,
    /// or, in a variant with a fault, the fault was found.
    pub fn passed(&self) -> bool {
        self.verdicts.iter().all(|(_, verdict)| match verdict {
            Verdict::Holds => self.model.breaks.is_none(),
            Verdict::Broken(_) => self.model.breaks.is_some(),
            Verdict::Reached => true,
            Verdict::Unreached => false,
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { model, states, depth, verdicts } = self;
        write!(f, "{}: {states} states, depth {depth}\n  {}", model.name(), model.summary())?;
        for (name, verdict) in verdicts {
            let (word, remark) = match (verdict, model.breaks) {
                (Verdict::Holds, None) => ("holds", ""),
                (Verdict::Holds, Some(_)) => ("HOLDS", ", but this variant must break it"),
                (Verdict::Broken(_), None) => ("BROKEN", ""),
                (Verdict::Broken(_), Some(_)) => ("broken", ", as expected"),
                (Verdict::Reached, _) => ("reached", ""),
                (Verdict::Unreached, _) => ("MISSED", ", which no state shows"),
            };
            write!(f, "\n  {word:<8} {name}{remark}")?;
            if let Verdict::Broken(Counterexample { steps, diagnosis, .. }) = verdict {
                for (number, step) in (1..).zip(steps) {
                    write!(f, "\n  {number:>4}. {step}")?;
                }
                if let Some(diagnosis) = diagnosis {
                    write!(f, "\n  {diagnosis}")?;
                }
            }
        }
        Ok(())
    }
}
