//! The value of a key, given its versions.
//!
//! An assignment overwrites only what it saw, as in a replicated counter with observed reset:
//!
//! ```text
//!              ┌──▶ [2,2] +10      the reset has no path from the increment,
//!   [1,1] =50 ─┤                   so the increment survives it:
//!              └──▶ [2,3] =0       the value is 0 + 10
//! ```

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Effect, Timestamp, Value};

/// One committed transaction's effect on one key. Versions sort by `ct`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version {
    /// The transaction's commit timestamp.
    pub ct: Timestamp,
    /// The transaction's snapshot timestamp.
    pub st: Timestamp,
    /// All its updates of the key, applied into one.
    pub effect: Effect,
}

impl Version {
    /// The version `[st, ct] effect`.
    pub fn new(st: impl Into<Timestamp>, ct: impl Into<Timestamp>, effect: Effect) -> Self {
        Self { st: st.into(), ct: ct.into(), effect }
    }
}

/// How concurrent versions combine. Where no two are concurrent, the rules agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MergeRule {
    /// An assignment overwrites the versions that it saw. CobbleDB's stores use this rule.
    #[default]
    ObservedReset,
    /// Versions apply in `ct` order, as under a merge operator.
    CommitOrder,
}

impl MergeRule {
    /// The versions that make up the value at `t`, in the order in which they apply: the winning
    /// assignment, if there is one, and then the surviving increments.
    pub fn contributors(self, versions: &[Version], t: Timestamp) -> Vec<Version> {
        let visible = versions.iter().filter(|v| v.ct < t).cloned();
        let (assignments, increments) = visible.partition(|v| v.effect.is_assignment());
        let left = self.merge(&assignments, &increments);
        let winner = left.iter().rfind(|v| v.effect.is_assignment());
        let increments = left.iter().filter(|v| !v.effect.is_assignment());
        winner.into_iter().chain(increments).cloned().collect()
    }

    /// An assignment `[st, ct]` overwrites the versions below this timestamp.
    #[doc(hidden)]
    pub fn overwrites_below(self, st: Timestamp, ct: Timestamp) -> Timestamp {
        match self {
            Self::ObservedReset => st,
            Self::CommitOrder => ct,
        }
    }

    /// The union, less each version that has a path to an assignment. Visibility is transitive, so
    /// where there is a path there is an edge.
    fn merge(self, a: &BTreeSet<Version>, b: &BTreeSet<Version>) -> BTreeSet<Version> {
        let assignments = Vec::from_iter(a.union(b).filter(|v| v.effect.is_assignment()));
        let is_overwritten = |v: &Version| {
            assignments.iter().rev().any(|by| v.ct < self.overwrites_below(by.st, by.ct))
        };
        a.union(b).filter(|v| !is_overwritten(v)).cloned().collect()
    }
}

/// The value that a snapshot at `t` must read from a key with these versions.
pub fn valuation(versions: &[Version], t: Timestamp, rule: MergeRule) -> Option<Value> {
    rule.contributors(versions, t).iter().fold(None, |value, v| v.effect.applied_to(value))
}

/// The paper's merge: the union, less every version that an assignment saw and overwrote.
///
/// It works on versions because merging values would count a shared ancestor twice.
pub fn merge(a: &BTreeSet<Version>, b: &BTreeSet<Version>) -> BTreeSet<Version> {
    MergeRule::ObservedReset.merge(a, b)
}
