//! One pass over a transaction's view of a range: its snapshot, with its own updates on top.

use std::{cmp::Ordering, collections::btree_map, mem, ops::Range};

use cobbledb_spec::{Effect, KeyRange, Timestamp, Value, Window, propositions};

use crate::{
    Error, Result,
    mirror::mirror,
    store::{
        Cursor, Direction, Found, Key, Store, Updates, ValueRef, Walk,
        cursor::{self, Landing},
        effect,
    },
};

/// After each this many deleted keys in a row, a pass asks whether it can jump.
const STEPS_TO_LOOK: usize = 16;
/// It reports a run of deleted keys if it had to step over this many of them.
const STEPS_TO_REPORT: usize = 3 * STEPS_TO_LOOK;

/// A store, and the [gaps](super::gaps) that are known in it.
pub(crate) trait Source: Sync {
    fn store(&self) -> &dyn Store;
    fn far_end(&self, key: &[u8], direction: Direction, st: Timestamp) -> Option<Vec<u8>>;
    fn report_gap(&self, range: Range<Vec<u8>>, st: Timestamp);
}

/// A snapshot of a store whose cursors borrow nothing.
pub(crate) trait OwnedSource: Send + Sync {
    fn source(&self) -> &dyn Source;
    fn scan(&self, range: &KeyRange, direction: Direction, seen: Window)
    -> Result<Box<dyn Cursor>>;
}

pub(super) enum Origin<'a> {
    Borrowed(&'a dyn Source),
    Owned(Box<dyn OwnedSource>),
}

/// What a transaction sees of a range.
pub(crate) struct View<'a> {
    pub(super) origin: Origin<'a>,
    pub(super) st: Timestamp,
    pub(super) updates: &'a Updates,
    pub(super) range: KeyRange,
    /// Why nothing can be read.
    pub(super) refusal: Option<Error>,
}

impl<'a> View<'a> {
    fn source(&self) -> &dyn Source {
        match &self.origin {
            Origin::Borrowed(source) => *source,
            Origin::Owned(owned) => owned.source(),
        }
    }

    fn stored(&self, range: &KeyRange, direction: Direction) -> Result<Box<dyn Cursor + 'a>> {
        let seen = Window::new(Timestamp::MIN, self.st);
        match &self.origin {
            Origin::Borrowed(source) => source.store().scan(range, direction, seen),
            Origin::Owned(owned) => owned.scan(range, direction, seen),
        }
    }
}

/// The value of a key on which the transaction has the effect `own`.
#[inline]
pub(super) fn read_through(
    own: Option<&Effect>,
    snapshot: impl FnOnce() -> Result<Option<Found>>,
) -> Result<Option<Found>> {
    match own {
        None => snapshot(),
        Some(Effect::Assign(value)) => Ok(value.clone().map(Found::from)),
        Some(own @ &Effect::Incr(amount)) => {
            let mut value = snapshot()?.map(Value::from);
            let before = cfg!(debug_assertions).then(|| value.clone()).flatten();
            effect::add_to_value(&mut value, amount);
            mirror!(own_updates_are_read, value == own.applied_to(before));
            Ok(value.map(Found::from))
        }
    }
}

pub(super) struct Pass<'a> {
    pub(super) direction: Direction,
    stored: Box<dyn Cursor + 'a>,
    /// Where `stored` is, if that has not been dealt with yet.
    landing: Option<Landing>,
    updates: btree_map::Range<'a, Key, Effect>,
    update: Option<(&'a Key, &'a Effect)>,
    entry: Entry<'a>,
    /// How many deleted keys in a row it has stepped over, and their range from the first look on.
    steps: usize,
    gap: Range<Vec<u8>>,
    /// For the mirror: the key that it gave last.
    last: Option<Vec<u8>>,
}

/// Where the current key and value are.
enum Entry<'a> {
    /// Both are those of the stored cursor.
    Stored,
    Own(&'a Key, &'a Value),
    /// The key is that of an update, or else of the stored cursor.
    Found(Option<&'a Key>, Found),
}

impl<'a> Pass<'a> {
    /// A pass over `range`, which lies within the view's.
    pub(super) fn new(view: &View<'a>, range: &KeyRange, direction: Direction) -> Result<Self> {
        view.refusal.clone().map_or(Ok(()), Err)?;
        let mut updates = view.updates.range::<[u8], _>(cursor::bounds(range));
        Ok(Self {
            direction,
            stored: view.stored(range, direction)?,
            landing: None,
            update: direction.take(&mut updates),
            updates,
            entry: Entry::Stored,
            steps: 0,
            gap: Range::default(),
            last: None,
        })
    }

    /// What `advance` has moved to.
    #[inline]
    pub(super) fn entry(&self) -> (&[u8], ValueRef<'_>) {
        match &self.entry {
            Entry::Stored => (self.stored.key(), ValueRef::Bytes(self.stored.bytes())),
            Entry::Own(key, value) => (key, (*value).into()),
            Entry::Found(key, found) => {
                (key.map_or_else(|| self.stored.key(), |key| key), found.as_ref())
            }
        }
    }

    /// Moves to the next key that holds a value, and answers whether there is one.
    #[inline]
    pub(super) fn advance(&mut self, view: &View<'a>) -> Result<bool> {
        let landing = self.land(view)?;
        let has_entry = match (landing, self.update, &self.entry) {
            (Landing::Bytes, None, Entry::Stored) => true,
            _ => self.find_value(view, landing)?,
        };
        mirror!(scans_are_ordered, !has_entry || self.is_in_order(&view.range));
        Ok(has_entry)
    }

    #[inline]
    fn land(&mut self, view: &View<'a>) -> Result<Landing> {
        if let Some(landing) = self.landing.take() {
            return Ok(landing);
        }
        let landing = self.stored.advance_in(view.st)?;
        mirror!(lookup_equals_valuation, {
            let value = (landing == Landing::Bytes).then(|| Value::from(self.stored.bytes()));
            matches!(landing, Landing::Unknown | Landing::End)
                || self.walk(view.st).ok().is_none_or(|found| found.map(Value::from) == value)
        });
        Ok(landing)
    }

    fn is_in_order(&mut self, range: &KeyRange) -> bool {
        let last = self.last.replace(self.entry().0.to_vec());
        let mut keys = Vec::from_iter([&last, &self.last].into_iter().filter_map(Option::as_deref));
        if self.direction == Direction::Reverse {
            keys.reverse();
        }
        propositions::scans_are_ordered(range, &keys)
    }

    fn find_value(&mut self, view: &View<'a>, mut landing: Landing) -> Result<bool> {
        loop {
            let stored_is = match (self.update, landing) {
                (None, Landing::End) => break,
                (None, _) => Ordering::Less,
                (Some(_), Landing::End) => Ordering::Greater,
                (Some((own, _)), _) => self.direction.compare(self.stored.key(), own),
            };
            self.landing = stored_is.is_gt().then_some(landing);
            self.entry = Entry::Stored;
            let has_value = match (landing, stored_is) {
                (Landing::Bytes, Ordering::Less) => true,
                (Landing::Nothing, Ordering::Less) => false,
                _ => self.read(view, stored_is)?,
            };
            match (has_value, stored_is) {
                (false, Ordering::Less) => self.step_over(view)?,
                // Where the transaction deletes, the snapshot may still hold a value.
                _ => self.end_gap(view),
            }
            if has_value {
                return Ok(true);
            }
            landing = self.land(view)?;
        }
        self.end_gap(view);
        Ok(false)
    }

    /// Reads the nearer of the stored key and the next update, and answers whether it holds a value.
    fn read(&mut self, view: &View<'a>, stored_is: Ordering) -> Result<bool> {
        let own = self.update.filter(|_| stored_is.is_ge());
        if own.is_some() {
            self.update = self.direction.take(&mut self.updates);
        }
        self.entry = match own {
            Some((key, Effect::Assign(Some(value)))) => Entry::Own(key, value),
            _ => {
                let snapshot = || if stored_is.is_le() { self.walk(view.st) } else { Ok(None) };
                match read_through(own.map(|(_, effect)| effect), snapshot)? {
                    Some(found) => Entry::Found(own.map(|(key, _)| key), found),
                    None => return Ok(false),
                }
            }
        };
        Ok(true)
    }

    fn end_gap(&mut self, view: &View<'a>) {
        if mem::take(&mut self.steps) >= STEPS_TO_REPORT {
            view.source().report_gap(mem::take(&mut self.gap), view.st);
        }
    }

    fn walk(&mut self, st: Timestamp) -> Result<Option<Found>> {
        let mut walk = Walk::at(st);
        self.stored.feed(&mut walk).map(|()| walk.into_found())
    }

    /// Leaves a stored key that holds nothing, and any gap that is known to follow.
    fn step_over(&mut self, view: &View<'a>) -> Result<()> {
        self.steps += 1;
        if self.steps < STEPS_TO_LOOK {
            return Ok(());
        }
        let (key, gap) = (self.stored.key(), &mut self.gap);
        let (is_first, is_forward) =
            (self.steps == STEPS_TO_LOOK, self.direction == Direction::Forward);
        if is_first || !is_forward {
            key.clone_into(&mut gap.start);
        }
        if is_first || is_forward {
            key.clone_into(&mut gap.end);
            gap.end.push(0);
        }
        if self.steps.is_multiple_of(STEPS_TO_LOOK)
            && let Some(far) = view.source().far_end(key, self.direction, view.st)
        {
            let mut rest = view.range.clone();
            let (edge, bound) = if is_forward {
                (&mut gap.end, &mut rest.from)
            } else {
                (&mut gap.start, &mut rest.to)
            };
            (*edge, *bound) = (far.clone(), Some(far));
            self.stored = view.stored(&rest, self.direction)?;
        }
        Ok(())
    }
}
