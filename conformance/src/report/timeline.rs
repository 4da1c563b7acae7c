//! The transactions on a timeline: a bar for each, and a mark for each step.

use cobbledb_chart::{Chart, Dot, Lane, Line, Mark, Place, Span, Tone, Widths};

use super::focus::Focus;
use super::html::{Html, figure};
use super::{number, outcome};

const MAX_TRANSACTIONS: usize = 16;
const MAX_STEPS: usize = 48;

pub(super) fn section(focus: &Focus) -> Html {
    let events = &focus.failure.events;
    let mut txns = Vec::from_iter(focus.transactions(MAX_TRANSACTIONS).iter().map(|txn| txn.id));
    let places = focus.steps(MAX_STEPS, |id| txns.contains(&id));
    txns.retain(|&id| places.iter().any(|&place| events[place].step.txn() == Some(id)));
    if txns.is_empty() {
        return Html::default();
    }
    let columns = places.iter().map(|&place| number(&events[place])).collect();
    let widths = Widths { names: 64, column: (800 / places.len()).min(96), notes: 90 };
    let mut chart = Chart::new("step", columns, widths);
    chart.lanes.extend(txns.iter().map(|&id| lane(focus, id, &places)));

    let mut store_marks = Vec::new();
    for (column, &place) in places.iter().enumerate() {
        let (step, mark) = (&events[place].step, mark(focus, column, place));
        let lane = txns.iter().position(|&id| step.txn() == Some(id));
        if lane.is_none() || step.restarts() {
            chart.lines.push(Line { place: Place::At(column), tone: mark.tone, label: None });
        }
        lane.map_or(&mut store_marks, |lane| &mut chart.lanes[lane].marks).push(mark);
    }
    if !store_marks.is_empty() {
        let (name, note) = ("store".to_owned(), String::new());
        chart.lanes.push(Lane { name, note, tone: Tone::Gone, span: None, marks: store_marks });
    }

    let legend = "Steps run left to right. A hollow dot is a read, a blue one an update, and a red one \
                  failed.";
    figure("Timeline", legend, &chart, "steps", [places.len(), events.len()])
}

fn lane(focus: &Focus, txn: u64, places: &[usize]) -> Lane {
    // A step that is not drawn lies on the border between its neighbours that are.
    let at = |place| places.binary_search(&place).map_or_else(Place::Before, Place::At);
    let life = focus.life(txn);
    let tone = focus.tone(txn);
    let (name, note) = (format!("T{txn}"), life.fate.name().to_owned());
    Lane { name, note, tone, span: Some(Span::Bar(at(life.first), at(life.last))), marks: vec![] }
}

fn mark(focus: &Focus, column: usize, place: usize) -> Mark {
    let event = &focus.failure.events[place];
    let step = &*event.step;
    let (tone, dot) = match () {
        _ if focus.has_failed(place) => (Tone::Wrong, Dot::Solid),
        _ if step.is_read() => (Tone::Open, Dot::Hollow),
        _ if step.is_update() => (Tone::Open, Dot::Solid),
        _ => (Tone::Gone, Dot::Solid),
    };
    let label = if step.crashes() { "crash" } else { step.op() };
    let link = (format!("#step-{place}"), format!("{}. {step} {}", number(event), outcome(event)));
    Mark { column, tone, dot: Some(dot), label: label.to_owned(), link: Some(link) }
}
