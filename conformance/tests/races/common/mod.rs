//! What both binaries share: clients that race on the real transaction manager, and record what they
//! are told for the harness's judge.
//!
//! Everything that records uses `std`'s locks, which the model checkers cannot see, and never holds
//! one across a call into the engine. So recording adds no schedule and hides none.

#![allow(dead_code, reason = "each binary uses a part")]

pub(crate) mod clients;
pub(crate) mod generator;
pub(crate) mod history;
pub(crate) mod levelled;
pub(crate) mod planted;
mod recording;
pub(crate) mod runtime;
pub(crate) mod script;

use std::{collections::BTreeMap, env, str::FromStr};

/// A failure begins with the name of the broken proposition, if there is one.
pub(crate) type Verdict<T = ()> = Result<T, String>;

/// The situations that a search has been in, with the number of executions for each.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reached(BTreeMap<&'static str, usize>);

impl Reached {
    pub(crate) fn note(&mut self, situation: &'static str, was_reached: bool) {
        if was_reached {
            self.0.insert(situation, 1);
        }
    }

    pub(crate) fn has(&self, situation: &str) -> bool {
        self.0.contains_key(situation)
    }

    pub(crate) fn add(&mut self, other: Self) {
        for (situation, count) in other.0 {
            *self.0.entry(situation).or_default() += count;
        }
    }

    /// A search that passes says nothing about the situations that it missed.
    #[track_caller]
    pub(crate) fn expect(&self, situations: &[&str]) {
        let missed = Vec::from_iter(situations.iter().filter(|situation| !self.has(situation)));
        assert!(missed.is_empty(), "never reached {missed:?}, only {self:#?}");
    }
}

/// The value of an environment variable, if it is set.
pub(crate) fn setting<T: FromStr>(name: &str) -> Option<T> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} cannot be {text:?}")))
}
