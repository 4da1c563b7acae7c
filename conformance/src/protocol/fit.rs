//! Whether a subject can take a scenario.

use std::collections::{BTreeMap, BTreeSet};

use cobbledb_spec::Isolation;

use super::{Begin, Error, Feature, Hello, Scenario, Step, Transactions};

impl Hello {
    /// Why it can never be sent `step`, if its size is no obstacle.
    pub(crate) fn objection(&self, step: &Step) -> Option<Objection> {
        let has_cursors = self.has(Feature::Iterators) || self.has(Feature::Cursors);
        let why = match (step.bare(), self.transactions) {
            (Step::Begin(_), Transactions::None) => "has no transactions",
            (_, Transactions::ReadOnly) if step.is_update() && !step.stands_alone() => {
                "has only transactions that read"
            }
            (Step::Begin(Begin { isolation: Some(level @ Isolation::ReadCommitted), .. }), _)
                if self.isolation != *level =>
            {
                "does not offer `read_committed`"
            }
            (Step::Cursor { .. }, _) if !has_cursors => {
                "lacks the features `iterators` and `cursors`, one of which this step needs"
            }
            (Step::Cursor { .. }, _) if self.reads_latest() => "reads latest, so it has no cursors",
            _ => return step.needs().find(|&need| !self.has(need)).map(Objection::Lacks),
        };
        Some(Objection::Other(why))
    }

    /// Whether each `begin` tells it if the transaction may update.
    pub(crate) fn is_told_of_writers(&self) -> bool {
        self.has(Feature::SingleWriter) || self.has(Feature::ReadOnlyBegin)
    }
}

/// Words that follow a subject's name.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Objection {
    #[error("lacks the feature `{0}`, which this step needs")]
    Lacks(Feature),
    #[error("{0}")]
    Other(&'static str),
}

impl Scenario {
    /// Checks that a subject can take these steps, and marks the writers if it must be told of them.
    pub(crate) fn fit(&mut self, hello: &Hello) -> Result<(), Error> {
        if self.clients.is_some() && !hello.has(Feature::Clients) {
            let cause = format!("{} lacks the feature `clients`, which a race needs", hello.name);
            return Err(self.error(usize::MAX, cause));
        }
        let updates = self.steps.iter().filter(|step| step.is_update());
        let writers: BTreeSet<u64> = updates.filter_map(Step::txn).collect();
        for step in &mut self.steps {
            if let Step::Begin(begin) = step {
                begin.write |= hello.is_told_of_writers() && writers.contains(&begin.txn);
                begin.write &= hello.transactions == Transactions::ReadWrite;
            }
        }
        let (mut writer, mut sizes) = (None, BTreeMap::new());
        for (index, step) in self.steps.iter().enumerate() {
            let unfit = |cause: String| Err(self.error(index, format!("{} {cause}", hello.name)));
            if let Some(objection) = hello.objection(step) {
                return unfit(objection.to_string());
            }
            let size = sizes.entry(step.txn()).or_insert(0);
            *size += step.updated_bytes();
            let key = step.keys().map(Vec::len).max();
            let value = step.values().filter_map(|value| Some(value.as_bytes()?.len())).max();
            for (what, bytes, limit) in [
                ("key", key.unwrap_or_default(), hello.max_key_bytes),
                ("value", value.unwrap_or_default(), hello.max_value_bytes),
                ("transaction", *size, hello.max_txn_bytes),
            ] {
                if bytes > limit {
                    return unfit(format!(
                        "limits a {what} to {limit} bytes, and this has {bytes}"
                    ));
                }
            }
            let begins = matches!(step, Step::Begin(Begin { write: true, .. }));
            if let Some(other) =
                writer.filter(|_| begins || (step.stands_alone() && step.commits()))
            {
                return unfit(format!("is `single_writer`, and {other} is still running"));
            }
            match step {
                _ if begins && hello.has(Feature::SingleWriter) => writer = step.txn(),
                _ if step.restarts() => writer = None,
                Step::Commit { txn, .. } | Step::Abort { txn } => _ = writer.take_if(|w| w == txn),
                _ => {}
            }
        }
        Ok(())
    }
}
