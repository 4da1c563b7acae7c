//! The picture of a state: a chart of transactions and ministores, with a column for each timestamp.
//!
//! A commit sits in the middle of its timestamp's column. A snapshot is a line between two columns,
//! and sees exactly what is to its left.

use std::fmt::Display;

pub(crate) use cobbledb_chart::Tone;
use cobbledb_chart::{Chart, Dot, Lane, Line, Mark, Place, Span, Widths};
use cobbledb_spec::{Dag, Timestamp, Window};

pub(crate) enum Shape {
    Transaction { st: Timestamp, ct: Option<Timestamp> },
    Ministore { window: Window, versions: Vec<(Timestamp, String)> },
}

pub(crate) struct Picture {
    axis: Window,
    chart: Chart,
    /// For each lane, the `st` of its transaction, and the `ct` if others can see it.
    timestamps: Vec<(Option<Timestamp>, Option<Timestamp>)>,
}

impl Picture {
    pub(crate) fn new(axis: Window) -> Self {
        let columns = Vec::from_iter((axis.low.0..axis.high.0).map(|t| t.to_string()));
        let widths = Widths { names: 130, column: 400 / columns.len(), notes: 330 };
        Self { axis, chart: Chart::new("timestamp", columns, widths), timestamps: Vec::new() }
    }

    pub(crate) fn row(&mut self, name: impl Display, shape: Shape, tone: Tone, note: impl Display) {
        let mark = |t, dot, label| Mark { column: self.column(t), tone, dot, label, link: None };
        let before = |t| Place::Before(self.column(t));
        let (span, marks, timestamps) = match shape {
            Shape::Transaction { st, ct } => {
                let dot = if tone == Tone::Settled { Dot::Solid } else { Dot::Hollow };
                let end = ct.map_or(before(st), |ct| Place::At(self.column(ct)));
                let marks = Vec::from_iter(ct.map(|ct| mark(ct, Some(dot), String::new())));
                (Span::Bar(before(st), end), marks, (Some(st), ct.filter(|_| tone != Tone::Gone)))
            }
            Shape::Ministore { window, versions } => {
                let marks = versions.into_iter().map(|(ct, label)| mark(ct, None, label)).collect();
                (Span::Box(before(window.low), before(window.high)), marks, (None, None))
            }
        };
        let (name, note) = (name.to_string(), note.to_string());
        self.chart.lanes.push(Lane { name, note, tone, span: Some(span), marks });
        self.timestamps.push(timestamps);
    }

    pub(crate) fn snapshot(&mut self, at: Timestamp, tone: Tone, label: impl Display) {
        let place = Place::Before(self.column(at));
        self.chart.lines.push(Line { place, tone, label: Some(label.to_string()) });
    }

    pub(crate) fn footnote(&mut self, text: impl Display) {
        self.chart.footnotes.push(text.to_string());
    }

    /// Adds the trace: an arrow from each commit to the snapshots that see it.
    pub(crate) fn finish(mut self) -> Chart {
        let trace = Dag::new(&self.timestamps, |a, b| a.1.zip(b.0).is_some_and(|(ct, st)| ct < st));
        self.chart.arrows.extend(trace.edges());
        self.chart
    }

    fn column(&self, t: Timestamp) -> usize {
        (t.clamp(self.axis.low, self.axis.high).0 - self.axis.low.0) as usize
    }
}

/// The items with commas between them, or "nothing".
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "nothing".to_owned() } else { items.join(", ") }
}
