//! The toy's cursors, which guard only what they have passed over.

use cobbledb_conformance::{EngineCursor, Key, KeyRange, SubjectResult, Value, Way};

use super::Bug::*;
use super::front::FrontTxn;

/// Its keys are the stored ones, which begin with their space.
pub(super) struct Cursor<'a> {
    txn: &'a FrontTxn<'a>,
    space: u8,
    bounds: KeyRange,
    /// The last keys that were taken from the front and from the back.
    taken: [Option<Key>; 2],
    on: Option<Key>,
    has_descended: bool,
    has_run_off: bool,
    /// How many compactions there had been at its last move.
    compactions: u64,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(txn: &'a FrontTxn<'a>, space: u8, bounds: KeyRange) -> Self {
        let (taken, on, has_descended, has_run_off) = Default::default();
        let compactions = txn.front.compactions.get();
        Self { txn, space, bounds, taken, on, has_descended, has_run_off, compactions }
    }

    /// The keys among which it looks.
    fn ahead(&self, way: &Way, descends: bool) -> KeyRange {
        let has = |bug| self.txn.front.has(bug);
        let above = |key: &Key| [key, &[0][..]].concat();
        let KeyRange { mut from, mut to } = self.bounds.clone();
        let is_own = |key: &Key| self.txn.txn.borrow().updates.contains_key(key);
        let stalls = descends != self.has_descended && has(TurnOnOwnUpdateRepeatsIt);
        match (way, &self.on) {
            (Way::Front | Way::Back, _) => {
                let [front, back] = &self.taken;
                let is_heeded = |is_own_end: bool| is_own_end || !has(IteratorEndsCross);
                from = front.as_ref().filter(|_| is_heeded(!descends)).map(above).or(from);
                to = back.clone().filter(|_| is_heeded(descends)).or(to);
            }
            (Way::Next, Some(on)) => {
                from = Some(if stalls && is_own(on) { on.clone() } else { above(on) })
            }
            (Way::Prev, Some(on)) => {
                to = Some(if stalls && is_own(on) { above(on) } else { on.clone() })
            }
            (Way::Seek(key), _) => {
                let key = [&[self.space], &key[..]].concat();
                let stays = has(SeekNeverGoesBack) && self.on.as_ref() > Some(&key);
                from = if stays { self.on.clone() } else { Some(key) };
            }
            _ => {}
        }
        KeyRange { from, to }
    }
}

impl EngineCursor for Cursor<'_> {
    fn go(&mut self, way: &Way) -> SubjectResult<Option<(Key, Value)>> {
        let (front, descends) = (self.txn.front, matches!(way, Way::Back | Way::Last | Way::Prev));
        let compactions = std::mem::replace(&mut self.compactions, front.compactions.get());
        if compactions < self.compactions && front.has(CompactionRewindsCursor) {
            (self.on, self.taken) = Default::default();
        }
        let mut passed = self.ahead(way, descends);
        let (mut toy, mut txn) = (front.toy.borrow_mut(), self.txn.txn.borrow_mut());
        let mut keys = toy.tree.keys(&passed);
        keys.extend(txn.updates.keys().filter(|key| passed.contains(key)).cloned());
        keys.sort_by(|a, b| if descends { b.cmp(a) } else { a.cmp(b) });
        if *way == Way::Last && self.has_run_off && toy.has(LastIsLostAfterRunningOff) {
            keys.clear();
        }
        let snapshot = txn.st;
        if way.takes() && toy.has(IteratorSeesLaterCommits) {
            txn.st = u64::MAX;
        }
        let entry =
            keys.into_iter().find_map(|key| Some((key.clone(), toy.read(&mut txn, &key, false)?)));
        txn.st = snapshot;

        self.on = entry.as_ref().map(|(key, _)| key.clone());
        match &self.on {
            Some(key) if descends => passed.from = Some(key.clone()),
            Some(key) => passed.to = Some([key, &[0][..]].concat()),
            None => self.has_run_off = !descends,
        }
        if let (Some(key), true) = (&self.on, way.takes()) {
            self.taken[usize::from(descends)] = Some(key.clone());
        }
        if entry.is_some() || !toy.has(CursorAtItsEndProtectsNothing) {
            txn.reads.push(passed);
        }
        self.has_descended = descends;
        Ok(entry.map(|(key, value)| (key[1..].to_vec(), value)))
    }
}
