//! A position among the entries of a range.

use std::fmt;

use cobbledb_spec::KeyRange;

use super::pass::{Pass, View};
use crate::{
    Error, Result,
    store::{Direction, ValueRef, cursor::successor},
};

/// A key and its value, until the cursor moves.
type Entry<'c> = Option<(&'c [u8], ValueRef<'c>)>;

/// A position among the entries of a range, which lends their keys and values.
///
/// Each move gives the entry that it lands on, or `None` if it has left the range. From there, a move
/// the other way gives the last or the first entry again. A new cursor can set out either way.
///
/// Turning round costs as much as a seek. After an error, [`next`](Self::next) and
/// [`prev`](Self::prev) repeat it until another move has succeeded.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = cobbledb::Db::open(dir.path())?;
/// for (day, visits) in [("mon", 3), ("tue", 5), ("wed", 4)] {
///     db.put(day, visits)?;
/// }
/// let snapshot = db.snapshot()?;
/// let (mut cursor, mut total) = (snapshot.cursor(..), 0);
/// while let Some((_day, visits)) = cursor.next()? {
///     total += visits.as_counter().unwrap_or(0);
/// }
/// assert_eq!(total, 12);
///
/// assert_eq!(cursor.seek("t")?.unwrap().0, b"tue");
/// assert_eq!(cursor.prev()?.unwrap().0, b"mon");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a cursor reads nothing until it is moved"]
pub struct Cursor<'a> {
    position: Position<'a>,
    view: View<'a>,
}

enum Position<'a> {
    New,
    On(Pass<'a>),
    /// It has left the range in this direction.
    Past(Direction),
    Lost(Error),
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(view: View<'a>) -> Self {
        Self { position: Position::New, view }
    }

    /// The entry that it is on.
    #[inline]
    pub fn entry(&self) -> Entry<'_> {
        if let Position::On(pass) = &self.position { Some(pass.entry()) } else { None }
    }

    /// Moves to the least entry.
    pub fn first(&mut self) -> Result<Entry<'_>> {
        self.start(None, Direction::Forward)
    }

    /// Moves to the greatest entry.
    pub fn last(&mut self) -> Result<Entry<'_>> {
        self.start(None, Direction::Reverse)
    }

    /// Moves to the least entry whose key is not below `key`.
    pub fn seek(&mut self, key: impl AsRef<[u8]>) -> Result<Entry<'_>> {
        self.start(Some(key.as_ref().to_vec()), Direction::Forward)
    }

    /// Moves to the greatest entry whose key is not above `key`.
    pub fn seek_back(&mut self, key: impl AsRef<[u8]>) -> Result<Entry<'_>> {
        self.start(Some(successor(key.as_ref())), Direction::Reverse)
    }

    /// Moves to the next greater entry.
    #[inline]
    #[expect(clippy::should_implement_trait, reason = "an iterator cannot lend")]
    pub fn next(&mut self) -> Result<Entry<'_>> {
        self.step(Direction::Forward)
    }

    /// Moves to the next lesser entry.
    #[inline]
    pub fn prev(&mut self) -> Result<Entry<'_>> {
        self.step(Direction::Reverse)
    }

    #[inline]
    fn step(&mut self, direction: Direction) -> Result<Entry<'_>> {
        match &mut self.position {
            Position::On(pass) if pass.direction == direction => match pass.advance(&self.view) {
                Ok(true) => Ok(self.entry()),
                left => self.leave(left.err(), direction),
            },
            _ => self.turn(direction),
        }
    }

    fn turn(&mut self, direction: Direction) -> Result<Entry<'_>> {
        let bound = match &self.position {
            Position::On(pass) if direction == Direction::Forward => {
                Some(successor(pass.entry().0))
            }
            Position::On(pass) => Some(pass.entry().0.to_vec()),
            Position::Past(left) if *left == direction => return Ok(None),
            Position::Lost(error) => return Err(error.clone()),
            Position::Past(_) | Position::New => None,
        };
        self.start(bound, direction)
    }

    /// Begins a pass at `bound`, or at the end of the range if that is nearer.
    fn start(&mut self, bound: Option<Vec<u8>>, direction: Direction) -> Result<Entry<'_>> {
        let view @ View { range: KeyRange { from, to }, .. } = &self.view;
        let rest = bound.map(|bound| match direction {
            Direction::Forward => KeyRange { from: Some(bound).max(from.clone()), to: to.clone() },
            Direction::Reverse => {
                KeyRange { from: from.clone(), to: to.iter().cloned().chain([bound]).min() }
            }
        });
        let pass = Pass::new(view, rest.as_ref().unwrap_or(&view.range), direction);
        match pass {
            Ok(pass) => self.position = Position::On(pass),
            Err(error) => return self.leave(Some(error), direction),
        }
        self.step(direction)
    }

    fn leave(&mut self, error: Option<Error>, direction: Direction) -> Result<Entry<'_>> {
        self.position = error.clone().map_or(Position::Past(direction), Position::Lost);
        error.map_or(Ok(None), Err)
    }
}

impl fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.entry().map(|(key, _)| key);
        f.debug_struct("Cursor").field("range", &self.view.range).field("key", &key).finish()
    }
}
