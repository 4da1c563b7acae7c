//! The search for a cycle of dependencies, one commit at a time.

use std::collections::VecDeque;

use super::history::{self, History};
use super::txn::Txn;

/// The commits of a history in which every commit is serializable. Their graph has no cycle.
#[derive(Clone, Debug, Default)]
pub(super) struct Dependencies {
    commits: Vec<Txn>,
    /// Until a writer commits with a stale read, every edge follows one order: writers at their
    /// commit timestamps and readers at their snapshots. Most stores never let one, and need no search.
    has_stale_writer: bool,
}

impl Dependencies {
    /// Adds a commit, whose versions `history` holds. Returns the shortest cycle that it closes.
    pub(super) fn add(&mut self, txn: Txn, is_stale: bool, history: &History) -> Option<Vec<u64>> {
        self.has_stale_writer |= is_stale && txn.ct.is_some();
        self.commits.push(txn);
        // Only a stale read gives an edge from the newest commit back to an earlier one.
        if is_stale && self.has_stale_writer { self.cycle_through_newest(history) } else { None }
    }

    fn cycle_through_newest(&self, history: &History) -> Option<Vec<u64>> {
        let newest = self.commits.len() - 1;
        let mut came_from = vec![None; self.commits.len()];
        let mut queue = VecDeque::from([newest]);
        while let Some(a) = queue.pop_front() {
            for (b, later) in self.commits.iter().enumerate() {
                if a == b || came_from[b].is_some() || !precedes(&self.commits[a], later, history) {
                    continue;
                } else if b == newest {
                    let back = std::iter::successors(Some(a), |&node| came_from[node]);
                    let mut cycle: Vec<u64> = back.map(|node| self.commits[node].id).collect();
                    cycle.reverse();
                    return Some(cycle);
                }
                came_from[b] = Some(a);
                queue.push_back(b);
            }
        }
        None
    }
}

/// Whether `a` must come before `b` in any serial order.
fn precedes(a: &Txn, b: &Txn, history: &History) -> bool {
    let missed = b.ct.is_some_and(|ct| ct >= a.st) && b.updates.keys().any(|key| a.read(key));
    let Some(ct) = a.ct else { return missed };
    let fed = |key: &[u8]| {
        let since = history::split(history::split(history.versions(key), b.st).0, ct + 1).1;
        ct < b.st && !since.iter().any(|version| version.effect.is_assignment())
    };
    missed
        || a.updates.iter().any(|(key, first)| {
            let clashes = b.updates.get(key).is_some_and(|second| {
                first.effect.is_assignment() || second.effect.is_assignment()
            });
            (clashes && a.ct < b.ct) || (b.read(key) && fed(key))
        })
}
