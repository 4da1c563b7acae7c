//! Transactions and stores in lanes, over one axis of time, as SVG.
//!
//! The harness's reports have a column for each step, and the models' pictures one for each
//! timestamp. This crate serves those two, and has no public interface.
//!
//! ```text
//!   timestamp     1       2   ┊   3
//!   T1         |──●╮          ┊           a bar, with a mark on it
//!   T2             ╰─▶|───●   ┊           an arrow from the end of one to the start of another
//!   L0         [ +1      +2  ]┊           a box, with marks that are only labels
//! ```

#![doc(hidden)]

mod svg;

use std::fmt::{Display, Write};

use cobbledb_jsonl::Escaped;

/// Displays as an SVG element, in which no text can pass for markup.
pub struct Chart {
    /// What the columns are.
    pub axis: &'static str,
    /// Their headings.
    pub columns: Vec<String>,
    pub widths: Widths,
    pub lanes: Vec<Lane>,
    pub lines: Vec<Line>,
    /// From the end of one lane to the start of another, by index.
    pub arrows: Vec<(usize, usize)>,
    pub footnotes: Vec<String>,
}

/// In pixels, from left to right.
#[derive(Clone, Copy)]
pub struct Widths {
    pub names: usize,
    pub column: usize,
    pub notes: usize,
}

/// A place on the axis, by the index of a column.
#[derive(Clone, Copy)]
pub enum Place {
    Before(usize),
    At(usize),
}

/// What a colour says. Words beside it always say the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    Open,
    Pending,
    Settled,
    Gone,
    Wrong,
}

pub struct Lane {
    pub name: String,
    /// One line or two.
    pub note: String,
    pub tone: Tone,
    pub span: Option<Span>,
    pub marks: Vec<Mark>,
}

#[derive(Clone, Copy)]
pub enum Span {
    Bar(Place, Place),
    Box(Place, Place),
}

pub struct Mark {
    pub column: usize,
    pub tone: Tone,
    /// The label stands above the dot, cut to fit the column, or else in its place.
    pub dot: Option<Dot>,
    pub label: String,
    /// Where a click leads, and what hovering tells.
    pub link: Option<(String, String)>,
}

#[derive(Clone, Copy)]
pub enum Dot {
    Hollow,
    Solid,
}

/// A dashed line across all lanes.
pub struct Line {
    pub place: Place,
    pub tone: Tone,
    pub label: Option<String>,
}

impl Chart {
    pub fn new(axis: &'static str, columns: Vec<String>, widths: Widths) -> Self {
        let (lanes, lines, arrows, footnotes) = Default::default();
        Self { axis, columns, widths, lanes, lines, arrows, footnotes }
    }
}

/// `words`, safe between tags and in a quoted attribute. What would be invisible, or would reorder
/// its neighbours, is spelt out.
pub fn escape(words: impl Display) -> String {
    let mut markup = String::new();
    for c in words.to_string().chars() {
        let _ = match c {
            '&' | '<' | '>' | '"' | '\'' => write!(markup, "&#{};", u32::from(c)),
            ' '..='~' | '\n' | '\t' => markup.write_char(c),
            _ => write!(markup, "{}", Escaped::new(c.encode_utf8(&mut [0; 4]).as_bytes())),
        };
    }
    markup
}
