//! A directed graph, which the propositions require to be acyclic.

use std::collections::{BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

/// A directed graph on the nodes `0..n`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dag {
    successors: Vec<Vec<usize>>,
}

impl Dag {
    /// The graph on the indices of `nodes`, with an edge from `a` to `b` wherever `edge(a, b)`.
    pub fn new<T>(nodes: &[T], edge: impl Fn(&T, &T) -> bool) -> Self {
        let successors = |a: &T| (0..nodes.len()).filter(|&b| edge(a, &nodes[b])).collect();
        Self { successors: nodes.iter().map(successors).collect() }
    }

    /// Every edge, as a pair of nodes.
    pub fn edges(&self) -> impl Iterator<Item = (usize, usize)> {
        self.successors.iter().enumerate().flat_map(|(a, to)| to.iter().map(move |&b| (a, b)))
    }

    /// Whether one or more edges lead from `from` to `to`.
    pub fn has_path(&self, from: usize, to: usize) -> bool {
        self.path(from, to).is_some()
    }

    /// The nodes of a shortest cycle, in order, if the graph has one.
    pub fn cycle(&self) -> Option<Vec<usize>> {
        (0..self.successors.len()).filter_map(|node| self.path(node, node)).min_by_key(Vec::len)
    }

    fn path(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        shortest_path(from, to, |node| self.successors[node].clone())
    }
}

/// A shortest path of one or more edges, without its last node.
pub(crate) fn shortest_path(
    from: usize,
    to: usize,
    successors: impl Fn(usize) -> Vec<usize>,
) -> Option<Vec<usize>> {
    let mut seen = BTreeSet::new();
    let mut paths = VecDeque::from([(from, vec![from])]);
    while let Some((last, path)) = paths.pop_front() {
        let successors = successors(last);
        if successors.contains(&to) {
            return Some(path);
        }
        for next in successors.into_iter().filter(|&next| seen.insert(next)) {
            paths.push_back((next, [&path[..], &[next]].concat()));
        }
    }
    None
}
