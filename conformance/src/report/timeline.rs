//! The transactions on a timeline: a bar for each, and a mark for each step.

use super::focus::Focus;
use super::html::{Html, html};
use super::{number, outcome};
use crate::Step;

const MAX_TRANSACTIONS: usize = 16;
const MAX_STEPS: usize = 48;

const WIDTH: usize = 960;
/// The margins for a transaction's name and for its fate.
const LEFT: usize = 64;
const RIGHT: usize = 84;
const TOP: usize = 24;
const ROW: usize = 38;
/// The narrowest column in which a step's name fits.
const NAMED: usize = 42;

pub(super) fn section(focus: &Focus) -> Html {
    let events = &focus.failure.events;
    let mut txns = focus.transactions(MAX_TRANSACTIONS);
    let places = focus.steps(MAX_STEPS, |id| txns.iter().any(|txn| txn.id == id));
    txns.retain(|txn| places.iter().any(|&place| events[place].step.txn() == Some(txn.id)));
    if txns.is_empty() {
        return Html::default();
    }
    let row_of = |id: u64| txns.iter().position(|txn| txn.id == id);
    let column = ((WIDTH - LEFT - RIGHT) / places.len()).min(96);
    // A step that is not drawn lies on the border between its neighbours that are.
    let x = |place: usize| match places.binary_search(&place) {
        Ok(index) => LEFT + index * column + column / 2,
        Err(index) => LEFT + index * column,
    };
    let y = |row: usize| TOP + row * ROW + ROW / 2 + 4;
    let (bottom, right) = (TOP + txns.len() * ROW + 4, LEFT + places.len() * column);

    let mut drawing = Html::default();
    for (row, txn) in txns.iter().enumerate() {
        let life = focus.life(txn.id);
        let (fate, start) = (life.fate.name(), x(life.first) - 8);
        drawing += html!(
            r#"<g class="{0} {1}"><line class="lane" x1="{2}" x2="{3}" y1="{4}" y2="{4}"/>
            <rect class="bar" x="{5}" y="{6}" width="{7}" height="16" rx="8"/>
            <text class="name" x="{2}" dx="-8" y="{4}">T{8}</text>
            <text class="fate" x="{3}" dx="10" y="{4}">{0}</text></g>"#,
            fate,
            if focus.is_suspect(txn.id) { "suspect" } else { "" },
            LEFT,
            right,
            y(row),
            start,
            y(row) - 8,
            x(life.last) + 8 - start,
            txn.id,
        );
    }
    for (index, &place) in places.iter().enumerate() {
        let (event, x) = (&events[place], x(place));
        let step = &*event.step;
        let row = step.txn().and_then(row_of);
        let mut mark = html!("<title>{}. {} {}</title>", number(event), step, outcome(event));
        if row.is_none() || step.restarts() {
            mark += html!(
                r#"<line class="whole" x1="{0}" x2="{0}" y1="{1}" y2="{2}"/>"#,
                x,
                TOP - 4,
                bottom
            );
        }
        if let Some(row) = row {
            let radius = if focus.has_failed(place) { 7 } else { 5 };
            mark += html!(r#"<circle cx="{}" cy="{}" r="{}"/>"#, x, y(row), radius);
        }
        let name =
            if matches!(step, Step::Commit { crash: true, .. }) { "crash" } else { step.op() };
        if column >= NAMED || focus.has_failed(place) {
            let above = row.map_or(TOP - 12, |row| y(row) - 16);
            mark += html!(r#"<text x="{}" y="{}">{}</text>"#, x, above, name);
        } else if row.is_none() {
            mark += html!(r#"<text x="{}" y="{}">{}</text>"#, x, TOP - 12, name[..2]);
        }
        if (places.len() - 1 - index).is_multiple_of(NAMED.div_ceil(column)) {
            mark += html!(r#"<text x="{}" y="{}">{}</text>"#, x, bottom + 12, number(event));
        }
        let class = match step {
            _ if focus.has_failed(place) => "failed",
            Step::Get { .. } | Step::Scan { .. } => "read",
            _ if step.updated_key().is_some() => "update",
            _ => "other",
        };
        drawing += html!(r##"<a href="#step-{}" class="step {}">{}</a>"##, place, class, mark);
    }

    let mut legend = html!(
        r#"Steps run left to right. <i class="dot read"></i>read <i class="dot update"></i>update
        <i class="dot other"></i>begin or end <i class="dot failed"></i>failed. A dashed line is a
        <b>fl</b>ush, <b>co</b>mpact, <b>re</b>open or <b>cr</b>ash."#
    );
    if places.len() < events.len() {
        legend += html!(
            " These are the {} steps of {} that bear most on the failure.",
            places.len(),
            events.len()
        );
    }
    html!(
        r#"<section><h2>Timeline</h2><p class="aside">{0}</p><div class="figure">
        <svg role="img" aria-label="The transactions over time" width="{1}" viewBox="0 0 {1} {2}">{3}</svg>
        </div></section>"#,
        legend,
        right + RIGHT,
        bottom + 24,
        drawing,
    )
}
