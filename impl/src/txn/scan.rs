//! A transaction's view of a range: its snapshot, with its own updates on top.

use std::{cmp::Ordering, collections::btree_map, fmt, iter::FusedIterator, mem, ops::Range};

use cobbledb_spec::{Effect, KeyRange, Timestamp, Value, Window, propositions};

use super::descriptor::Descriptor;
use crate::{
    Error, Result,
    mirror::mirror,
    store::{Cursor, Direction, Key, Store, Walk, cursor, effect},
};

/// After each this many deleted keys in a row, a scan asks whether it can jump.
const STEPS_TO_LOOK: usize = 16;
/// It reports a run of deleted keys if it had to step over this many of them.
const STEPS_TO_REPORT: usize = 3 * STEPS_TO_LOOK;

/// A store, and the [gaps](super::gaps) that are known in it.
pub(super) trait Source: Sync {
    fn store(&self) -> &dyn Store;
    fn far_end(&self, key: &[u8], direction: Direction, st: Timestamp) -> Option<Vec<u8>>;
    fn report_gap(&self, range: Range<Vec<u8>>, st: Timestamp);
}

/// The value of a key on which the transaction has the effect `own`.
pub(super) fn read_through(
    own: Option<&Effect>,
    snapshot: impl FnOnce() -> Result<Option<Value>>,
) -> Result<Option<Value>> {
    match own {
        None => snapshot(),
        Some(Effect::Assign(value)) => Ok(value.clone()),
        Some(own @ &Effect::Incr(amount)) => {
            let mut value = snapshot()?;
            let before = cfg!(debug_assertions).then(|| value.clone()).flatten();
            effect::add_to_value(&mut value, amount);
            mirror!(own_updates_are_read, value == own.applied_to(before));
            Ok(value)
        }
    }
}

/// The entries of a range in key order, read as they are asked for. [`Iterator::rev`] reverses it.
/// It ends after its first error.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan<'a> {
    source: &'a dyn Source,
    txn: &'a Descriptor,
    range: KeyRange,
    /// The front and the back, each opened on first use.
    ends: [Option<End<'a>>; 2],
    refusal: Option<Error>,
    is_done: bool,
}

struct End<'a> {
    source: &'a dyn Source,
    st: Timestamp,
    direction: Direction,
    stored: Box<dyn Cursor + 'a>,
    /// Whether `stored` is at a key that has not been given yet; `None` if it must advance first.
    is_at_key: Option<bool>,
    updates: btree_map::Range<'a, Key, Effect>,
    update: Option<(&'a Key, &'a Effect)>,
    /// The last key given from this end. No key is empty.
    last: Vec<u8>,
    /// How many deleted keys in a row it has stepped over, and their range from the first look on.
    steps: usize,
    gap: Range<Vec<u8>>,
}

impl<'a> Scan<'a> {
    pub(super) fn new(
        source: &'a dyn Source,
        txn: &'a Descriptor,
        range: KeyRange,
        refusal: Option<Error>,
    ) -> Self {
        Self { source, txn, range, ends: [None, None], refusal, is_done: false }
    }

    fn step(&mut self, direction: Direction) -> Option<Result<(Vec<u8>, Value)>> {
        if self.is_done {
            return None;
        }
        let entry = self.try_step(direction).transpose();
        self.is_done = !matches!(entry, Some(Ok(_)));
        entry
    }

    fn try_step(&mut self, direction: Direction) -> Result<Option<(Vec<u8>, Value)>> {
        self.refusal.take().map_or(Ok(()), Err)?;
        let [front, back] = &mut self.ends;
        let (this, other) =
            if direction == Direction::Forward { (front, back) } else { (back, front) };
        let end = match this {
            Some(end) => end,
            None => this.insert(End::open(self.source, self.txn, &self.range, direction)?),
        };
        let Some((key, value)) = end.next(&self.range)? else { return Ok(None) };
        if other.as_ref().is_some_and(|other| direction.compare(&key, &other.last).is_ge()) {
            return Ok(None);
        }
        mirror!(scans_are_ordered, {
            let mut keys =
                Vec::from_iter([&end.last[..], &key].into_iter().filter(|k| !k.is_empty()));
            if direction == Direction::Reverse {
                keys.reverse();
            }
            propositions::scans_are_ordered(&self.range, &keys)
        });
        end.last.clone_from(&key);
        Ok(Some((key, value)))
    }
}

impl<'a> End<'a> {
    fn open(
        source: &'a dyn Source,
        txn: &'a Descriptor,
        range: &KeyRange,
        direction: Direction,
    ) -> Result<Self> {
        let mut end = Self {
            source,
            st: txn.st,
            direction,
            stored: source.store().scan(range, direction, Window::new(Timestamp::MIN, txn.st))?,
            is_at_key: None,
            updates: txn.updates.range::<[u8], _>(cursor::bounds(range)),
            update: None,
            last: Vec::new(),
            steps: 0,
            gap: Range::default(),
        };
        end.take_update();
        Ok(end)
    }

    fn take_update(&mut self) -> Option<(&'a Key, &'a Effect)> {
        let next = match self.direction {
            Direction::Forward => self.updates.next(),
            Direction::Reverse => self.updates.next_back(),
        };
        mem::replace(&mut self.update, next)
    }

    /// The next key that holds a value.
    fn next(&mut self, range: &KeyRange) -> Result<Option<(Vec<u8>, Value)>> {
        loop {
            let is_at_key = self.is_at_key.map_or_else(|| self.stored.advance(), Ok)?;
            let stored_is = match self.update {
                None if !is_at_key => {
                    self.end_gap();
                    return Ok(None);
                }
                None => Ordering::Less,
                Some(_) if !is_at_key => Ordering::Greater,
                Some((key, _)) => self.direction.compare(self.stored.key(), key),
            };
            self.is_at_key = stored_is.is_gt().then_some(is_at_key);
            let own = if stored_is.is_ge() { self.take_update() } else { None };
            let value = read_through(own.map(|(_, effect)| effect), || {
                let mut walk = Walk::at(self.st);
                if stored_is.is_le() {
                    self.stored.feed(&mut walk)?;
                }
                Ok(walk.into_value())
            })?;
            match (own, value) {
                (None, None) => self.step_over(range)?,
                (own, value) => {
                    self.end_gap();
                    if let Some(value) = value {
                        let key = own.map_or_else(|| self.stored.key(), |(key, _)| key);
                        return Ok(Some((key.to_vec(), value)));
                    }
                }
            }
        }
    }

    /// Leaves a stored key that holds nothing, and any gap that is known to follow.
    fn step_over(&mut self, range: &KeyRange) -> Result<()> {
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
            && let Some(far) = self.source.far_end(key, self.direction, self.st)
        {
            let mut rest = range.clone();
            let (edge, bound) = if is_forward {
                (&mut gap.end, &mut rest.from)
            } else {
                (&mut gap.start, &mut rest.to)
            };
            (*edge, *bound) = (far.clone(), Some(far));
            let seen = Window::new(Timestamp::MIN, self.st);
            self.stored = self.source.store().scan(&rest, self.direction, seen)?;
        }
        Ok(())
    }

    #[inline]
    fn end_gap(&mut self) {
        if mem::take(&mut self.steps) >= STEPS_TO_REPORT {
            self.source.report_gap(mem::take(&mut self.gap), self.st);
        }
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<(Vec<u8>, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(Direction::Forward)
    }
}

impl DoubleEndedIterator for Scan<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(Direction::Reverse)
    }
}

impl FusedIterator for Scan<'_> {}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("range", &self.range).finish_non_exhaustive()
    }
}
