//! Where each part of a chart goes.

use std::fmt::{self, Display, Formatter};

use crate::{Chart, Dot, Lane, Mark, Place, Span, Tone, escape};

const HEADER: usize = 26;
const LANE: usize = 44;
const TEXT_LINE: usize = 20;
/// Enough for any letter or digit of a heading or a label.
const LETTER: usize = 7;
/// So that a bar which has only begun still shows.
const SHORTEST_BAR: usize = 16;

impl Display for Chart {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let labels = self.lines.iter().filter(|line| line.label.is_some()).count();
        let bottom = top(self.lanes.len());
        let width = self.right() + self.widths.notes;
        let height = bottom + TEXT_LINE * (labels + self.footnotes.len()) + 8;
        write!(f, "<svg class='chart' role='img' width='{width}' viewBox='0 0 {width} {height}'")?;
        write!(f, " aria-label='Transactions over time'>")?;
        write!(f, "<style>{}</style>", include_str!("style.css"))?;
        self.draw_axis(f)?;
        let mut y = bottom;
        for line in &self.lines {
            y += TEXT_LINE * usize::from(line.label.is_some());
            let x = self.x(line.place);
            write!(f, "<g class='{}'><path class='dashed' d='M{x} {HEADER}V{y}'/>", line.tone)?;
            line.label.iter().try_for_each(|label| text(f, (x + 6, y - 6), "", label))?;
            write!(f, "</g>")?;
        }
        self.arrows.iter().try_for_each(|&(from, to)| self.draw_arrow(f, from, to))?;
        for (index, lane) in self.lanes.iter().enumerate() {
            self.draw_lane(f, middle(index), lane)?;
        }
        for footnote in &self.footnotes {
            y += TEXT_LINE;
            text(f, (0, y - 2), "", footnote)?;
        }
        write!(f, "</svg>")
    }
}

impl Chart {
    fn x(&self, place: Place) -> usize {
        let width = self.widths.column;
        match place {
            Place::Before(column) => self.widths.names + column * width,
            Place::At(column) => self.widths.names + column * width + width / 2,
        }
    }

    fn right(&self) -> usize {
        self.x(Place::Before(self.columns.len()))
    }

    fn draw_axis(&self, f: &mut Formatter<'_>) -> fmt::Result {
        text(f, (0, HEADER / 2), "", self.axis)?;
        let longest = self.columns.iter().map(String::len).max().unwrap_or(0);
        let every = (LETTER * (longest + 1)).div_ceil(self.widths.column);
        let (width, height) = (self.widths.column - 2, top(self.lanes.len()));
        for (column, heading) in self.columns.iter().enumerate() {
            let x = self.x(Place::Before(column)) + 1;
            write!(f, "<rect class='column' x='{x}' width='{width}' height='{height}'/>")?;
            if (self.columns.len() - 1 - column).is_multiple_of(every) {
                text(f, (self.x(Place::At(column)), HEADER / 2), "centred", heading)?;
            }
        }
        Ok(())
    }

    fn draw_lane(&self, f: &mut Formatter<'_>, y: usize, lane: &Lane) -> fmt::Result {
        write!(f, "<g class='{}'>", lane.tone)?;
        text(f, (0, y), if lane.tone == Tone::Wrong { "" } else { "ink" }, &lane.name)?;
        let first = if lane.note.contains('\n') { y - 8 } else { y };
        for (index, words) in lane.note.lines().enumerate() {
            text(f, (self.right() + 14, first + index * 16), "", words)?;
        }
        match lane.span {
            Some(Span::Bar(from, to)) => {
                let (start, end) = (self.x(from), self.x(to));
                let end = if end > start { end } else { start + SHORTEST_BAR };
                write!(f, "<path d='M{start} {}v14M{start} {y}H{end}'/>", y - 7)?;
            }
            Some(Span::Box(from, to)) => {
                let (x, width) = (self.x(from), self.x(to).saturating_sub(self.x(from)).max(6));
                write!(f, "<rect class='hollow' x='{x}' y='{}' width='{width}'", y - 16)?;
                write!(f, " height='32' rx='5'/>")?;
            }
            None => {}
        }
        write!(f, "</g>")?;
        lane.marks.iter().try_for_each(|mark| self.draw_mark(f, y, mark))
    }

    fn draw_mark(&self, f: &mut Formatter<'_>, y: usize, mark: &Mark) -> fmt::Result {
        let x = self.x(Place::At(mark.column));
        write!(f, "<a class='{}'", mark.tone)?;
        match &mark.link {
            Some((to, title)) => {
                write!(f, " href='{}'><title>{}</title>", escape(to), escape(title))
            }
            None => write!(f, ">"),
        }?;
        if let Some(dot) = mark.dot {
            let class = if matches!(dot, Dot::Solid) { "solid" } else { "hollow" };
            write!(f, "<circle class='{class}' cx='{x}' cy='{y}' r='6'/>")?;
            let label = String::from_iter(mark.label.chars().take(self.widths.column / LETTER));
            text(f, (x, y - 16), "centred small", label)?;
        } else {
            text(f, (x, y), "centred ink", &mark.label)?;
        }
        write!(f, "</a>")
    }

    fn draw_arrow(&self, f: &mut Formatter<'_>, from: usize, to: usize) -> fmt::Result {
        let spans = (self.lanes[from].span, self.lanes[to].span);
        let (Some(Span::Bar(_, end)), Some(Span::Bar(start, _))) = spans else { return Ok(()) };
        let (x, tip, y) = (self.x(end), self.x(start) - 4, middle(to));
        let tail = if from < to { middle(from) + 7 } else { middle(from) - 7 };
        write!(f, "<path class='arrow' d='M{x} {tail}Q{x} {y} {} {y}'/>", tip - 6)?;
        write!(f, "<path class='solid' d='M{tip} {y}l-6 -3v6z'/>")
    }
}

/// Its class in the style sheet.
impl Display for Tone {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

fn top(lane: usize) -> usize {
    HEADER + LANE * lane
}

fn middle(lane: usize) -> usize {
    top(lane) + LANE / 2 + 2
}

fn text(
    f: &mut Formatter<'_>,
    at: (usize, usize),
    class: &str,
    words: impl Display,
) -> fmt::Result {
    write!(f, "<text class='{class}' x='{}' y='{}'>{}</text>", at.0, at.1, escape(words))
}
