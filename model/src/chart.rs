//! The picture of a state: transactions and ministores in rows, over one axis of timestamps.
//!
//! A commit sits in the middle of its timestamp's column. A snapshot is a line between two columns,
//! and sees exactly what is to its left.
//!
//! ```text
//!   timestamp     1       2   ┊   3
//!   T1         |──●╮          ┊           a bar from snapshot to commit
//!   T2             ╰─▶|───●   ┊           an edge of the trace: T2 sees T1
//!   L0         [ +1      +2  ]┊           a window, and the versions in it
//! ```

use std::fmt::{self, Display, Formatter};

use cobbledb_spec::{Dag, Timestamp, Window};

const WIDTH: u64 = 860;
/// Where the axis begins and ends. Names are to its left, and notes to its right.
const LEFT: u64 = 130;
const RIGHT: u64 = 530;
const HEADER: u64 = 26;
const ROW: u64 = 44;
const LINE: u64 = 20;
const INK: &str = "#1f2933";
const GREY: &str = "#66727f";

/// What a colour says. The row's note always says the same in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tone {
    Open,
    Pending,
    Settled,
    Gone,
    Wrong,
}

impl Tone {
    /// The colours of lines and of areas.
    fn colours(self) -> (&'static str, &'static str) {
        match self {
            Self::Open => ("#1d5fa8", "#e3eefb"),
            Self::Pending => ("#a35f00", "#fff1d6"),
            Self::Settled => ("#1e7b3c", "#e6f4ea"),
            Self::Gone => (GREY, "#eef1f4"),
            Self::Wrong => ("#c0271b", "#fde8e6"),
        }
    }
}

pub(crate) enum Shape {
    Transaction { st: Timestamp, ct: Option<Timestamp> },
    Ministore { window: Window, versions: Vec<(Timestamp, String)> },
}

struct Row {
    name: String,
    shape: Shape,
    tone: Tone,
    /// One line or two.
    note: String,
}

/// Displays as an SVG element.
pub(crate) struct Chart {
    axis: Window,
    rows: Vec<Row>,
    snapshots: Vec<(Timestamp, Tone, String)>,
    footnotes: Vec<String>,
}

impl Chart {
    /// An empty chart with a column for each timestamp of `axis`.
    pub(crate) fn new(axis: Window) -> Self {
        Self { axis, rows: Vec::new(), snapshots: Vec::new(), footnotes: Vec::new() }
    }

    pub(crate) fn row(&mut self, name: impl Display, shape: Shape, tone: Tone, note: impl Display) {
        self.rows.push(Row { name: name.to_string(), shape, tone, note: note.to_string() });
    }

    pub(crate) fn snapshot(&mut self, at: Timestamp, tone: Tone, label: impl Display) {
        self.snapshots.push((at, tone, label.to_string()));
    }

    pub(crate) fn footnote(&mut self, text: impl Display) {
        self.footnotes.push(text.to_string());
    }

    fn column_width(&self) -> u64 {
        (RIGHT - LEFT) / (self.axis.high.0 - self.axis.low.0)
    }

    /// The left edge of a timestamp's column.
    fn edge(&self, t: Timestamp) -> u64 {
        LEFT + (t.clamp(self.axis.low, self.axis.high).0 - self.axis.low.0) * self.column_width()
    }

    fn centre(&self, t: Timestamp) -> u64 {
        self.edge(t) + self.column_width() / 2
    }

    fn draw_axis(&self, f: &mut Formatter<'_>) -> fmt::Result {
        text(f, (0, 17), "start", GREY, "timestamp")?;
        for t in (self.axis.low.0..self.axis.high.0).map(Timestamp) {
            let (x, width) = (self.edge(t) + 1, self.column_width() - 2);
            let height = top(self.rows.len());
            write!(f, "<rect x='{x}' width='{width}' height='{height}' fill='#f5f7f9'/>")?;
            text(f, (self.centre(t), 17), "middle", GREY, t)?;
        }
        Ok(())
    }

    fn draw_row(&self, f: &mut Formatter<'_>, y: u64, row: &Row) -> fmt::Result {
        let (line, area) = row.tone.colours();
        text(f, (0, y + 5), "start", INK, &row.name)?;
        let first = if row.note.contains('\n') { y - 3 } else { y + 5 };
        for (index, words) in (0..).zip(row.note.lines()) {
            text(f, (RIGHT + 14, first + index * 16), "start", line, words)?;
        }
        write!(f, "<g stroke='{line}' stroke-width='2'>")?;
        match &row.shape {
            Shape::Transaction { st, ct } => {
                let start = self.edge(*st);
                let end = ct.map_or(start + 16, |ct| self.centre(ct));
                write!(f, "<path d='M{start} {}v18M{start} {y}H{end}'/>", y - 9)?;
                if ct.is_some() {
                    let fill = if row.tone == Tone::Settled { line } else { area };
                    write!(f, "<circle cx='{end}' cy='{y}' r='8' fill='{fill}'/>")?;
                }
                write!(f, "</g>")
            }
            Shape::Ministore { window, versions } => {
                let x = self.edge(window.low);
                let width = self.edge(window.high).saturating_sub(x).max(6);
                let y_top = y - 16;
                write!(f, "<rect x='{x}' y='{y_top}' width='{width}' height='32' rx='5'")?;
                write!(f, " fill='{area}'/></g>")?;
                let label =
                    |(ct, words): &_| text(f, (self.centre(*ct), y + 5), "middle", INK, words);
                versions.iter().try_for_each(label)
            }
        }
    }

    /// Draws the trace: an arrow from each commit to the snapshots that see it.
    fn draw_trace(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let ends = |row: &Row| match (&row.shape, row.tone) {
            (Shape::Transaction { st, .. }, Tone::Gone) => (Some(*st), None),
            (Shape::Transaction { st, ct }, _) => (Some(*st), *ct),
            (Shape::Ministore { .. }, _) => (None, None),
        };
        let ends: Vec<_> = self.rows.iter().map(ends).collect();
        let trace = Dag::new(&ends, |a, b| a.1.zip(b.0).is_some_and(|(ct, st)| ct < st));
        for (a, b) in trace.edges() {
            let (Some(ct), Some(st)) = (ends[a].1, ends[b].0) else { continue };
            let (x, tip, y) = (self.centre(ct), self.edge(st) - 2, middle(b));
            let from = if a < b { middle(a) + 9 } else { middle(a) - 9 };
            write!(f, "<path d='M{x} {from}Q{x} {y} {} {y}'", tip - 7)?;
            write!(f, " fill='none' stroke='{GREY}'/>")?;
            write!(f, "<path d='M{tip} {y}l-8 -4v8z' fill='{GREY}'/>")?;
        }
        Ok(())
    }
}

impl Display for Chart {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let bottom = top(self.rows.len());
        let height = bottom + LINE * (self.snapshots.len() + self.footnotes.len()) as u64 + 8;
        write!(f, "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}'")?;
        write!(f, " font-family='sans-serif' font-size='13'>")?;
        self.draw_axis(f)?;
        let mut y = bottom;
        for (at, tone, label) in &self.snapshots {
            y += LINE;
            let (x, colour) = (self.edge(*at), tone.colours().0);
            write!(f, "<path d='M{x} 0V{y}' stroke='{colour}' stroke-width='2'")?;
            write!(f, " stroke-dasharray='5 4'/>")?;
            text(f, (x + 6, y - 2), "start", colour, label)?;
        }
        self.draw_trace(f)?;
        for (index, row) in self.rows.iter().enumerate() {
            self.draw_row(f, middle(index), row)?;
        }
        for footnote in &self.footnotes {
            y += LINE;
            text(f, (0, y + 2), "start", GREY, footnote)?;
        }
        write!(f, "</svg>")
    }
}

fn top(row: usize) -> u64 {
    HEADER + ROW * row as u64
}

fn middle(row: usize) -> u64 {
    top(row) + ROW / 2
}

fn text(
    f: &mut Formatter<'_>,
    (x, y): (u64, u64),
    anchor: &str,
    colour: &str,
    words: impl Display,
) -> fmt::Result {
    let words = escape(words);
    write!(f, "<text x='{x}' y='{y}' text-anchor='{anchor}' fill='{colour}'>{words}</text>")
}

/// `words` as the content of an HTML or SVG element.
pub(crate) fn escape(words: impl Display) -> String {
    words.to_string().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// The items with commas between them, or "nothing".
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "nothing".to_owned() } else { items.join(", ") }
}
