//! The trace DAG, in columns: each transaction stands one column after the last one that it sees.

use cobbledb_spec::Transaction;

use super::focus::Focus;
use super::html::{Html, html};

const MAX_TRANSACTIONS: usize = 10;

const NODE_WIDTH: usize = 96;
const NODE_HEIGHT: usize = 58;
const COLUMN: usize = NODE_WIDTH + 36;
const ROW: usize = NODE_HEIGHT + 16;
const MARGIN: usize = 4;

pub(super) fn section(focus: &Focus) -> Html {
    let txns = focus.transactions(MAX_TRANSACTIONS);
    if txns.is_empty() {
        return Html::default();
    }
    let edges = direct_edges(&txns);
    let cells = lay_out(txns.len(), &edges);
    let corner = |node: usize| (MARGIN + cells[node].0 * COLUMN, MARGIN + cells[node].1 * ROW);

    let mut drawing = Html::default();
    for &(from, to) in &edges {
        let ((x1, y1), (x2, y2)) = (corner(from), corner(to));
        let gap = COLUMN - NODE_WIDTH;
        drawing += html!(
            r#"<path class="edge" d="M{0} {1} H{2} C{3} {1} {3} {5} {4} {5}" marker-end="url(#arrow)"/>"#,
            x1 + NODE_WIDTH,
            y1 + NODE_HEIGHT / 2,
            x2 - gap,
            x2 - gap * 2 / 3,
            x2 - 7,
            y2 + NODE_HEIGHT / 2,
        );
    }
    for (node, txn) in txns.iter().enumerate() {
        let (x, y) = corner(node);
        let ct = txn.ct().map(|ct| format!(", ct {ct}")).unwrap_or_default();
        drawing += html!(
            r#"<g class="node {0} {1}" transform="translate({2} {3})"><rect width="{4}" height="{5}" rx="8"/>
            <text class="id" x="{6}" y="15">T{7}</text><text x="{6}" y="32">st {8}{9}</text>
            <text x="{6}" y="46">{0}</text></g>"#,
            focus.life(txn.id).fate.name(),
            if focus.is_suspect(txn.id) { "suspect" } else { "" },
            x,
            y,
            NODE_WIDTH,
            NODE_HEIGHT,
            NODE_WIDTH / 2,
            txn.id,
            txn.st,
            ct,
        );
    }

    let total = focus.failure.trace.transactions.len();
    let mut legend = html!(
        "A path from A to B means that B's snapshot holds A: A's <code>ct</code> is below B's \
         <code>st</code>. Commits with no path between them are concurrent."
    );
    if txns.len() < total {
        legend += html!(
            " These are the {} transactions of {} that bear most on the failure.",
            txns.len(),
            total
        );
    }
    let (right, bottom) =
        (0..txns.len()).map(corner).fold((0, 0), |a, b| (a.0.max(b.0), a.1.max(b.1)));
    html!(
        r#"<section><h2>Trace</h2><p class="aside">{0}</p><div class="figure">
        <svg role="img" aria-label="Which transaction sees which" width="{1}" viewBox="0 0 {1} {2}">
        <marker id="arrow" markerWidth="7" markerHeight="8" refY="4" markerUnits="userSpaceOnUse">
        <path d="M0 0 L7 4 L0 8"/></marker>{3}</svg></div></section>"#,
        legend,
        right + NODE_WIDTH + MARGIN,
        bottom + NODE_HEIGHT + MARGIN,
        drawing,
    )
}

/// The edges of the trace that no path implies, by their source.
fn direct_edges(txns: &[&Transaction]) -> Vec<(usize, usize)> {
    let sees = |a: usize, b: usize| txns[a].is_visible_at(txns[b].st);
    let nodes = || 0..txns.len();
    let pairs = nodes().flat_map(|a| nodes().map(move |b| (a, b)));
    pairs.filter(|&(a, b)| sees(a, b) && !nodes().any(|via| sees(a, via) && sees(via, b))).collect()
}

/// A column and a row for each node. A node keeps its row until its last edge turns off, so that no edge
/// runs through a node.
///
/// Nodes are in the order in which they began, so every edge leads to a later one.
fn lay_out(nodes: usize, edges: &[(usize, usize)]) -> Vec<(usize, usize)> {
    let mut cells = vec![(0, 0); nodes];
    for &(from, to) in edges {
        cells[to].0 = cells[to].0.max(cells[from].0 + 1);
    }
    let mut by_column = Vec::from_iter(0..nodes);
    by_column.sort_by_key(|&node| cells[node].0);
    let mut free_from = vec![0; nodes];
    for node in by_column {
        let column = cells[node].0;
        let targets = edges.iter().filter(|edge| edge.0 == node).map(|edge| cells[edge.1].0);
        let row = free_from.iter().position(|&free| free <= column).expect("each node has a row");
        free_from[row] = targets.max().unwrap_or(column + 1);
        cells[node].1 = row;
    }
    cells
}
