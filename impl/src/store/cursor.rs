//! Ordered scans, and merging those of several ministores into one.

use std::{cmp::Ordering, ops::Bound};

use cobbledb_spec::{KeyRange, Timestamp, Window};
use smallvec::SmallVec;

use super::Walk;
use crate::{
    Result,
    format::{coding::EffectRef, versions::VersionRef},
};

/// The order of a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// Ascending keys.
    Forward,
    /// Descending keys.
    Reverse,
}

impl Direction {
    /// `Less` if a scan in this direction meets `a` first.
    #[inline]
    pub(crate) fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Forward => a.cmp(b),
            Self::Reverse => b.cmp(a),
        }
    }

    /// Takes the item of some ascending ones that a scan in this direction meets next.
    #[inline]
    pub(crate) fn take<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        match self {
            Self::Forward => items.next(),
            Self::Reverse => items.next_back(),
        }
    }
}

/// A position among a store's keys, which starts before the first.
///
/// Once `advance` has answered `false` or any call has failed, it is not used again.
pub trait Cursor: Send {
    /// Moves to the next key, and answers whether there is one.
    fn advance(&mut self) -> Result<bool>;

    /// The key that `advance` moved to.
    fn key(&self) -> &[u8];

    /// Feeds that key's versions to `walk`, as [`Store::lookup`](super::Store::lookup) would.
    fn feed(&mut self, walk: &mut Walk) -> Result<()>;

    /// That key, and its newest version if that is at hand. Most reads need no more.
    #[doc(hidden)]
    fn peek(&self) -> (&[u8], Option<VersionRef<'_>>) {
        (self.key(), None)
    }

    /// Moves to the next key, and tells what the snapshot `st` has there, if one look shows that.
    #[doc(hidden)]
    fn advance_in(&mut self, st: Timestamp) -> Result<Landing> {
        if !self.advance()? {
            return Ok(Landing::End);
        }
        let Some(newest) = self.peek().1 else { return Ok(Landing::Unknown) };
        Ok(match newest.effect {
            _ if newest.ct >= st => Landing::Unknown,
            // No increment changes bytes, but a concurrent one outlives a delete.
            EffectRef::Bytes(_) => Landing::Bytes,
            EffectRef::Delete if newest.st == newest.ct => Landing::Nothing,
            _ => Landing::Unknown,
        })
    }

    /// The value, after [`Landing::Bytes`].
    #[doc(hidden)]
    fn bytes(&self) -> &[u8] {
        match self.peek().1.map(|newest| newest.effect) {
            Some(EffectRef::Bytes(bytes)) => bytes,
            _ => unreachable!("it has landed on bytes"),
        }
    }
}

/// Where a move has taken a cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Landing {
    Bytes,
    Nothing,
    /// It takes a walk to learn what the key holds.
    Unknown,
    End,
}

/// The bounds of `range`, in a form that `BTreeMap::range` accepts even if they are inverted.
pub(crate) fn bounds(range: &KeyRange) -> (Bound<&[u8]>, Bound<&[u8]>) {
    let (from, to) = (range.from.as_deref(), range.to.as_deref());
    let to = to.map(|to| from.map_or(to, |from| from.max(to)));
    (from.map_or(Bound::Unbounded, Bound::Included), to.map_or(Bound::Unbounded, Bound::Excluded))
}

/// The least key above `key`.
pub(crate) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The least range that holds both.
pub(crate) fn hull(a: KeyRange, b: KeyRange) -> KeyRange {
    KeyRange { from: a.from.min(b.from), to: a.to.zip(b.to).map(|(a, b)| a.max(b)) }
}

/// The union of `sources`, which are newest first, each with the window in which it is read.
pub(crate) fn merge<'a>(
    mut sources: Vec<(Window, Box<dyn Cursor + 'a>)>,
    direction: Direction,
) -> Box<dyn Cursor + 'a> {
    match sources[..] {
        [(Window::ALL, _)] => sources.remove(0).1,
        _ => Box::new(Merge::new(sources, direction)),
    }
}

/// The union of several cursors. A key that some share gets the versions of them all.
pub(crate) struct Merge<'a> {
    /// Newest first, each with the window in which it is read.
    sources: Vec<(Window, Box<dyn Cursor + 'a>)>,
    direction: Direction,
    /// The sources at the current key, newest first.
    current: SmallVec<[usize; 8]>,
    /// The sources at later keys. The nearest is last, and at one key the newest is.
    waiting: SmallVec<[usize; 8]>,
}

impl<'a> Merge<'a> {
    pub(crate) fn new(sources: Vec<(Window, Box<dyn Cursor + 'a>)>, direction: Direction) -> Self {
        Self { current: (0..sources.len()).collect(), waiting: SmallVec::new(), sources, direction }
    }

    /// The sources that are at the current key, newest first.
    pub(crate) fn current(&self) -> &[usize] {
        &self.current
    }

    pub(crate) fn source(&mut self, source: usize) -> &mut dyn Cursor {
        &mut *self.sources[source].1
    }

    #[inline]
    fn compare(&self, a: usize, b: usize) -> Ordering {
        self.direction.compare(self.sources[a].1.key(), self.sources[b].1.key())
    }
}

impl Cursor for Merge<'_> {
    fn advance(&mut self) -> Result<bool> {
        // Most keys come from the largest source, which then stays ahead of all the others.
        let mut has_moved = None;
        if let [source] = self.current[..] {
            let has_key = self.sources[source].1.advance()?;
            if has_key && self.waiting.last().is_none_or(|&next| self.compare(source, next).is_lt())
            {
                return Ok(true);
            }
            has_moved = Some(has_key);
        }
        while let Some(source) = self.current.pop() {
            if !has_moved.map_or_else(|| self.sources[source].1.advance(), Ok)? {
                continue;
            }
            let is_later =
                |&other: &usize| self.compare(other, source).then(other.cmp(&source)).is_gt();
            self.waiting.insert(self.waiting.partition_point(is_later), source);
        }
        let Some(first) = self.waiting.pop() else { return Ok(false) };
        self.current.push(first);
        while self.waiting.last().is_some_and(|&next| self.compare(next, first).is_eq()) {
            self.current.extend(self.waiting.pop());
        }
        Ok(true)
    }

    #[inline]
    fn key(&self) -> &[u8] {
        self.sources[self.current[0]].1.key()
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        for &source in &self.current {
            let (window, cursor) = &mut self.sources[source];
            if walk.concerns(*window) {
                walk.within(*window, |walk| cursor.feed(walk))?;
            }
        }
        Ok(())
    }

    #[inline]
    fn peek(&self) -> (&[u8], Option<VersionRef<'_>>) {
        let (window, cursor) = &self.sources[self.current[0]];
        let (key, newest) = cursor.peek();
        // A walk would notice if a later source had a newer version, which only damage explains.
        let is_newest = |newest: &VersionRef<'_>| {
            let mut later = self.current[1..].iter().map(|&source| self.sources[source].0);
            window.contains(newest.ct) && later.all(|window| window.high <= newest.ct)
        };
        (key, newest.filter(is_newest))
    }

    fn bytes(&self) -> &[u8] {
        self.sources[self.current[0]].1.bytes()
    }
}
