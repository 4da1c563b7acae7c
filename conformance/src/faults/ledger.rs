//! The commits of a run in their order, and how many of them a crash must leave.
//!
//! ```text
//!   commits   │ survive a power loss │ survive a kill │ may survive │
//!             0                   durable         written          len
//! ```

use std::collections::{BTreeMap, BTreeSet};

use cobbledb_spec::propositions::acknowledged_commits_survive;
use cobbledb_spec::{Key, Proposition, Timestamp, Value};

use super::breach::{Outcome, Stop};
use crate::show;

/// All that a new snapshot reads.
pub(super) type Contents = BTreeMap<Key, Value>;

/// Each key that a commit updates, with the judge's valuation `[without, with]` that commit.
pub(super) type Stakes = Vec<(Key, [Option<Value>; 2])>;

#[derive(Default)]
pub(super) struct Ledger {
    /// Each commit's transaction and stakes.
    commits: Vec<(u64, Stakes)>,
    /// The contents after all of them.
    contents: Contents,
    pub(super) durable: usize,
    pub(super) written: usize,
    /// Whether the last commit ended with an unknown outcome.
    pub(super) is_in_doubt: bool,
}

impl Ledger {
    pub(super) fn contents(&self) -> &Contents {
        &self.contents
    }

    /// Every key that has ever been updated.
    pub(super) fn keys(&self) -> BTreeSet<&Key> {
        self.commits.iter().flat_map(|(_, stakes)| stakes).map(|(key, _)| key).collect()
    }

    pub(super) fn last_key(&self) -> Option<&Key> {
        Some(&self.commits.last()?.1.first()?.0)
    }

    /// Adds a commit, which need not survive anything yet.
    pub(super) fn push(&mut self, txn: u64, stakes: Stakes) {
        stakes.iter().for_each(|(key, [_, with])| set(&mut self.contents, key, with));
        self.commits.push((txn, stakes));
    }

    /// Every acknowledged commit must survive a kill from now on.
    pub(super) fn mark_written(&mut self) {
        self.written = self.commits.len() - usize::from(self.is_in_doubt);
    }

    /// Every acknowledged commit must survive a power loss from now on.
    pub(super) fn mark_durable(&mut self) {
        self.mark_written();
        self.durable = self.written;
    }

    /// Carries on from a recovery that left these `contents`, of this many `survivors`.
    pub(super) fn resume(&mut self, survivors: usize, contents: Contents) {
        self.commits.truncate(survivors);
        (self.contents, self.is_in_doubt) = (contents, false);
    }

    /// The longest prefix of the commits that gives `recovered`. It must hold the first `promised`.
    pub(super) fn survivors(&self, recovered: &Contents, promised: usize) -> Outcome<usize> {
        if *recovered == self.contents {
            return Ok(self.commits.len());
        }
        let mut due = self.contents.clone();
        let survivors = self.commits.iter().rposition(|(_, stakes)| {
            stakes.iter().for_each(|(key, [without, _])| set(&mut due, key, without));
            due == *recovered
        });
        let Some(survivors) = survivors else { return Err(self.no_prefix(recovered)) };
        let first = |count: usize| Vec::from_iter((0..count as u64).map(Timestamp));
        if acknowledged_commits_survive(&first(promised), &first(survivors)) {
            return Ok(survivors);
        }
        let lost = self.commits[survivors].0;
        let what = format_args!("the commit of T{lost} is lost: {}", self.contrast(recovered));
        Err(Stop::wrong_recovery(Proposition::AcknowledgedCommitsSurvive, what))
    }

    /// Says which proposition is broken by contents that no prefix gives.
    fn no_prefix(&self, recovered: &Contents) -> Stop {
        let stakes = || self.commits.iter().flat_map(|(_, stakes)| stakes);
        let never_held = recovered.iter().find(|&(key, value)| {
            !stakes().any(|(other, [_, with])| other == key && with.as_ref() == Some(value))
        });
        let halved = self.commits.iter().find(|(_, stakes)| {
            let telling = || stakes.iter().filter(|(_, [without, with])| without != with);
            let shows = |side: usize| telling().any(|(k, v)| recovered.get(k) == v[side].as_ref());
            shows(0) && shows(1)
        });
        let (broken, what) = match (never_held, halved) {
            (Some((key, value)), _) => {
                let (key, value) = (show::bytes(key), show::value(Some(value)));
                (Proposition::LookupEqualsValuation, format!("{key} never held {value}"))
            }
            (_, Some((txn, _))) => {
                (Proposition::CommitsAreAtomic, format!("only part of T{txn} is there"))
            }
            _ => (Proposition::SurvivorsAreAPrefix, "no prefix of the commits is left".to_owned()),
        };
        Stop::wrong_recovery(broken, format_args!("{what}: {}", self.contrast(recovered)))
    }

    fn contrast(&self, recovered: &Contents) -> String {
        format!("{} after all commits", difference(recovered, &self.contents))
    }
}

/// The first key at which two contents differ, in words.
pub(super) fn difference(read: &Contents, due: &Contents) -> String {
    let key = read.keys().chain(due.keys()).filter(|&key| read.get(key) != due.get(key)).min();
    key.map_or_else(String::new, |key| {
        let [read, due] = [read, due].map(|contents| show::value(contents.get(key)));
        format!("{} reads {read}, and is due {due}", show::bytes(key))
    })
}

fn set(contents: &mut Contents, key: &Key, value: &Option<Value>) {
    match value {
        Some(value) => contents.insert(key.clone(), value.clone()),
        None => contents.remove(key),
    };
}
