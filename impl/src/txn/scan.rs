//! The entries of a range, as an iterator.

use std::{fmt, iter::FusedIterator};

use cobbledb_spec::Value;

use super::pass::{Pass, View};
use crate::{Result, store::Direction};

/// The entries of a range in key order, read as they are asked for. [`Iterator::rev`] reverses it.
/// It ends after its first error.
///
/// It copies each key and value, which a [`Cursor`](crate::Cursor) does not.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan<'a> {
    /// From the front and from the back, each begun on first use.
    passes: [Option<Pass<'a>>; 2],
    view: View<'a>,
    is_done: bool,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(view: View<'a>) -> Self {
        Self { passes: [None, None], view, is_done: false }
    }

    #[inline]
    fn step(&mut self, direction: Direction) -> Option<Result<(Vec<u8>, Value)>> {
        if self.is_done {
            return None;
        }
        let entry = self.try_step(direction).transpose();
        self.is_done = !matches!(entry, Some(Ok(_)));
        entry
    }

    #[inline]
    fn try_step(&mut self, direction: Direction) -> Result<Option<(Vec<u8>, Value)>> {
        let [front, back] = &mut self.passes;
        let (this, other) =
            if direction == Direction::Forward { (front, back) } else { (back, front) };
        let pass = match this {
            Some(pass) => pass,
            None => this.insert(Pass::new(&self.view, &self.view.range, direction)?),
        };
        if !pass.advance(&self.view)? {
            return Ok(None);
        }
        let (key, value) = pass.entry();
        let has_met = |other: &Pass<'_>| direction.compare(key, other.entry().0).is_ge();
        Ok((!other.as_ref().is_some_and(has_met)).then(|| (key.to_vec(), value.into())))
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<(Vec<u8>, Value)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.step(Direction::Forward)
    }
}

impl DoubleEndedIterator for Scan<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(Direction::Reverse)
    }
}

impl FusedIterator for Scan<'_> {}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("range", &self.view.range).finish_non_exhaustive()
    }
}
