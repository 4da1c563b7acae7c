//! The trace: a bar for each transaction from its `st` to its `ct`, and an arrow to each that sees it.

use std::collections::BTreeSet;

use cobbledb_chart::{Chart, Lane, Place, Span, Widths};

use super::focus::Focus;
use super::html::{Html, figure};

const MAX_TRANSACTIONS: usize = 10;

pub(super) fn section(focus: &Focus) -> Html {
    let txns = focus.transactions(MAX_TRANSACTIONS);
    if txns.is_empty() {
        return Html::default();
    }
    let times = BTreeSet::from_iter(txns.iter().flat_map(|txn| [Some(txn.st), txn.ct()]).flatten());
    let column = |t| times.range(..t).count();
    let widths = Widths { names: 84, column: (740 / times.len()).min(110), notes: 130 };
    let mut chart = Chart::new("timestamp", times.iter().map(|t| t.to_string()).collect(), widths);
    for txn in &txns {
        let ct = txn.ct().map(|ct| format!(", ct {ct}")).unwrap_or_default();
        let note = format!("st {}{ct}\n{}", txn.st, focus.life(txn.id).fate);
        let start = Place::Before(column(txn.st));
        let span = Some(Span::Bar(start, txn.ct().map_or(start, |ct| Place::At(column(ct)))));
        let (name, tone) = (format!("T{}", txn.id), focus.tone(txn.id));
        chart.lanes.push(Lane { name, note, tone, span, marks: Vec::new() });
    }
    // Only the edges that no path implies.
    let (nodes, sees) = (|| 0..txns.len(), |a: usize, b: usize| txns[a].is_visible_at(txns[b].st));
    let edges = nodes().flat_map(|a| nodes().map(move |b| (a, b))).filter(|&(a, b)| sees(a, b));
    chart.arrows.extend(edges.filter(|&(a, b)| !nodes().any(|via| sees(a, via) && sees(via, b))));

    let legend = "A path from A to B means that B's snapshot holds A: A's ct is below B's st. \
                  Commits with no path between them are concurrent.";
    let shown = [txns.len(), focus.failure.trace.transactions.len()];
    figure("Trace", legend, &chart, "transactions", shown)
}
