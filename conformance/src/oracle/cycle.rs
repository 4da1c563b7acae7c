//! The search for a cycle of dependencies.

use std::collections::VecDeque;

use super::graph::{Edge, Graph};
use super::order::Order;
use super::table::{Table, TxnIndex};

/// The edges of a short cycle, or none.
pub(crate) fn any(table: &Table, order: &Order) -> Vec<Edge> {
    // A depth-first search may go far round. Every cycle has an edge that goes back in time, out of
    // its last commit, so a short way round is likely to pass there.
    let cycle = depth_first(Graph::new(table, order), order).into_iter().flatten();
    let last = cycle.max_by_key(|&index| table.txn(index).ct());
    last.map_or(Vec::new(), |last| through(table, order, last))
}

/// It has a stack of its own, because a path may be millions long.
fn depth_first(mut graph: Graph, order: &Order) -> Option<Vec<TxnIndex>> {
    let mut entered = vec![false; order.seen.len()];
    let mut finished = entered.clone();
    let mut path = Vec::new();
    // Nearly all edges go forward in time, so starting from the end keeps paths short.
    for &root in order.commits.iter().rev() {
        if !std::mem::replace(&mut entered[root as usize], true) {
            path.push(root);
        }
        while let Some(&last) = path.last() {
            match graph.next_edge(last, &finished) {
                Some(Edge { to, .. }) if entered[to as usize] => {
                    return Some(path.into_iter().skip_while(|&index| index != to).collect());
                }
                Some(Edge { to, .. }) => {
                    entered[to as usize] = true;
                    path.push(to);
                }
                None => {
                    finished[last as usize] = true;
                    path.pop();
                }
            }
        }
    }
    None
}

/// The edges of a shortest cycle that starts at `start`, or none.
pub(crate) fn through(table: &Table, order: &Order, start: TxnIndex) -> Vec<Edge> {
    let mut graph = Graph::new(table, order);
    let mut reached = vec![false; order.seen.len()];
    let mut reached_by: Vec<Option<Edge>> = vec![None; reached.len()];
    let mut queue = VecDeque::from([start]);
    while let Some(from) = queue.pop_front()
        && !reached[start as usize]
    {
        while let Some(edge) = graph.next_edge(from, &reached) {
            reached[edge.to as usize] = true;
            reached_by[edge.to as usize] = Some(edge);
            queue.push_back(edge.to);
        }
    }
    let last = reached_by[start as usize].take();
    let back = std::iter::successors(last, |edge| reached_by[edge.from as usize].take());
    Vec::from_iter(back).into_iter().rev().collect()
}
