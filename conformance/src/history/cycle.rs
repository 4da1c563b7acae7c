//! Serializability: the search for a cycle of dependencies.

use std::collections::VecDeque;

use cobbledb_spec::Proposition;

use super::Violation;
use super::graph::{Edge, Graph, Reason};
use super::order::Order;
use super::table::{Table, TxnIndex};

/// How many transactions of a cycle are described.
const DESCRIBED: usize = 40;

pub(super) fn check(table: &Table, order: &Order) -> Result<(), Violation> {
    let Some(cycle) = any_cycle(Graph::new(table, order), order) else { return Ok(()) };
    // A depth-first search may go far round. Every cycle has an edge that goes back in time, out of
    // its last commit, so a short way round is likely to pass there.
    let last = cycle.into_iter().max_by_key(|&index| table.txn(index).ct());
    let start = last.expect("a cycle has two transactions");
    let edges = shortest_cycle(Graph::new(table, order), order, start);

    let message = format!(
        "each of {} transactions must precede the next, and the last the first",
        edges.len()
    );
    let mut violation = Violation::new(Proposition::Serializable, message, []);
    let mut from = start;
    for edge in edges.iter().take(DESCRIBED) {
        let (key, next) = (table.show_key(edge.key), table.txn(edge.to).id);
        let role = match edge.reason {
            Reason::Seen => format!("updated {key} before txn {next} read it"),
            Reason::Missed => format!("read {key} without seeing the update of txn {next}"),
            Reason::Overwritten => format!("updated {key} before txn {next} did"),
        };
        violation.involve(table.txn(from), &role);
        from = edge.to;
    }
    if edges.len() > DESCRIBED {
        violation.note(format!("and {} more", edges.len() - DESCRIBED));
    }
    Err(violation)
}

/// A depth-first search, on a stack of its own because a path may be millions long.
fn any_cycle(mut graph: Graph, order: &Order) -> Option<Vec<TxnIndex>> {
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

/// The edges of a shortest cycle through `start`, which must lie on one.
fn shortest_cycle(mut graph: Graph, order: &Order, start: TxnIndex) -> Vec<Edge> {
    let mut reached = vec![false; order.seen.len()];
    let mut reached_by: Vec<Option<(TxnIndex, Edge)>> = vec![None; reached.len()];
    let mut queue = VecDeque::from([start]);
    while let Some(from) = queue.pop_front()
        && !reached[start as usize]
    {
        while let Some(edge) = graph.next_edge(from, &reached) {
            reached[edge.to as usize] = true;
            reached_by[edge.to as usize] = Some((from, edge));
            queue.push_back(edge.to);
        }
    }
    let mut edges = Vec::new();
    let mut at = start;
    while let Some((from, edge)) = reached_by[at as usize].take() {
        edges.push(edge);
        at = from;
    }
    edges.reverse();
    edges
}
