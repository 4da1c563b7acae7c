//! The phases that work on ranges of keys: prefixes, range deletes and cursors.

use cobbledb_spec::{Key, KeyRange};

use super::script::Script;
use crate::protocol::{Feature, Step, Way};

/// A cursor that is open, and where it is heading.
struct Walk {
    txn: u64,
    cursor: u64,
    space: u64,
    range: KeyRange,
    is_iterator: bool,
    is_placed: bool,
    ascends: bool,
}

impl Script<'_> {
    /// Bounds on, between and beyond the keys, and with this chance the wrong way round.
    pub(super) fn any_range(&mut self, inverted: usize) -> KeyRange {
        let mut bounds = [self.any_key(), self.any_key()];
        if self.dice.chance(15) {
            bounds[1] = bounds[0].clone();
        }
        let mut bounds = bounds.map(|key| self.around(key, 40));
        bounds.sort();
        let is_inverted = self.dice.chance(inverted);
        if is_inverted {
            bounds.reverse();
        }
        let [from, to] = bounds.map(|key| (is_inverted || self.dice.chance(75)).then_some(key));
        KeyRange { from, to }
    }

    /// Scans some range, in any of the ways that the subject has.
    pub(super) fn scan_somewhere(&mut self, txn: u64) {
        if self.dice.chance(self.mix.prefixes) {
            let key = self.any_key();
            self.scan_prefix(txn, &key);
        } else if self.dice.chance(self.mix.cursors) {
            let range = self.any_range(0);
            self.walk_over(txn, range);
        } else {
            let (range, reverse) = (self.any_range(20), self.dice.chance(40));
            self.scan(txn, range, reverse);
        }
    }

    /// Scans a prefix of `key`. The end of one that ends in 0xff takes a carry, or does not exist.
    pub(super) fn scan_prefix(&mut self, txn: u64, key: &[u8]) {
        let last_ff = key.iter().rposition(|&byte| byte == 0xff).filter(|_| self.dice.chance(50));
        let cut = if self.dice.chance(40) { 0 } else { self.dice.scale(1..=key.len()) };
        let prefix = key[..last_ff.map_or((key.len() - cut).max(1), |last| last + 1)].to_vec();
        let prefix = self.around(prefix, 20);
        let reverse = self.menu.has(Feature::ReverseScan) && self.dice.chance(35);
        self.push(Step::PrefixScan { txn, prefix, reverse });
    }

    /// Deletes a range, which is mostly a narrow one from `key` up.
    pub(super) fn delete_range(&mut self, txn: u64, key: Key) {
        let index = self.mix.keys.partition_point(|other| *other <= key) + self.dice.below(3);
        let range = match self.mix.keys.get(index).cloned() {
            _ if self.dice.chance(35) => self.any_range(10),
            to => {
                KeyRange { from: Some(self.around(key, 20)), to: to.map(|to| self.around(to, 20)) }
            }
        };
        if !range.is_inverted() || self.allows_inverted() {
            self.push_update(txn, Step::DeleteRange { txn, range });
        }
    }

    /// Deletes a range under a snapshot, puts some of it back, and has both go down the levels.
    pub(super) fn wipe(&mut self) {
        let reader = self.dice.chance(60).then(|| self.begin_at(None, false));
        let (txn, key) = (self.begin_at(None, true), self.recent_key());
        for is_before in [true, false] {
            if self.dice.chance(25) {
                self.assign_or_delete(txn, key.clone(), false);
            }
            if is_before {
                self.delete_range(txn, key.clone());
            }
        }
        if self.dice.chance(30) {
            self.sweep(txn);
        }
        self.end(txn);
        self.maintain(self.mix.flushes, self.mix.compactions);
        if self.dice.chance(50) {
            self.layer();
        }
        if let Some(reader) = reader {
            self.sweep(reader);
            self.end(reader);
        }
    }

    /// Walks one cursor or two, over their transaction's own updates, while the store changes under them.
    pub(super) fn roam(&mut self) {
        let may_write = self.dice.chance(45);
        let txn = self.begin(may_write);
        for _ in 0..self.dice.scale(1..=6) {
            let key = self.any_key();
            self.update(txn, key);
        }
        let mut walks = Vec::new();
        for _ in 0..self.dice.pick(&[1, 1, 1, 2]) {
            let range = if self.dice.chance(30) { KeyRange::default() } else { self.any_range(0) };
            walks.extend(self.open(txn, range));
        }
        for _ in 0..self.dice.within(1..=4) {
            walks.iter_mut().for_each(|walk| self.stroll(walk));
            match self.dice.below(6) {
                0 => self.maintain(80, 80),
                1 | 2 if !may_write || !self.menu.has(Feature::SingleWriter) => {
                    self.layer();
                    self.maintain(50, 50);
                }
                3 => {
                    let key = self.any_key();
                    self.get(txn, key);
                }
                _ => {}
            }
        }
        for mut walk in walks {
            self.stroll(&mut walk);
            self.push(Step::Close { txn, cursor: walk.cursor });
        }
        self.end(txn);
    }

    /// Opens a cursor, moves it about and closes it.
    pub(super) fn walk_over(&mut self, txn: u64, range: KeyRange) {
        if let Some(mut walk) = self.open(txn, range) {
            (0..self.dice.within(1..=3)).for_each(|_| self.stroll(&mut walk));
            self.push(Step::Close { txn, cursor: walk.cursor });
        }
    }

    fn open(&mut self, txn: u64, range: KeyRange) -> Option<Walk> {
        let [iterators, cursors] =
            [Feature::Iterators, Feature::Cursors].map(|it| self.menu.has(it));
        let is_iterator = iterators && (!cursors || self.dice.chance(35));
        self.last_cursor += 1;
        let (cursor, ascends) = (self.last_cursor, self.dice.chance(60));
        let is_open =
            !range.is_inverted() && self.push(Step::Cursor { txn, cursor, range: range.clone() });
        let space = self.space;
        is_open.then_some(Walk {
            txn,
            cursor,
            space,
            range,
            is_iterator,
            is_placed: false,
            ascends,
        })
    }

    /// Makes a run of moves. It may go straight on, often to the end, or keep turning round.
    fn stroll(&mut self, walk: &mut Walk) {
        let Walk { txn, cursor, space, .. } = *walk;
        let turns = self.dice.pick(&[0, 0, 15, 50]);
        let most = if turns == 0 { self.mix.keys.len().min(self.budget / 4) + 2 } else { 8 };
        for moved in 0..self.dice.scale(1..=most) {
            walk.ascends ^= self.dice.chance(if moved == 0 { 40 } else { turns });
            // It may have run off an end, after which only placing it moves it.
            let places =
                !walk.is_placed || self.dice.chance(if moved == 0 { 60 } else { turns / 2 });
            let way = match (walk.is_iterator, walk.ascends) {
                (true, false) if self.menu.has(Feature::ReverseScan) => Way::Back,
                (true, _) => Way::Front,
                (false, true) if !places => Way::Next,
                (false, false) if !places => Way::Prev,
                (false, ascends) => {
                    let key = self.any_key();
                    match self.around(key, 40) {
                        key if walk.range.contains(&key) && self.dice.chance(50) => Way::Seek(key),
                        _ if ascends => Way::First,
                        _ => Way::Last,
                    }
                }
            };
            walk.is_placed = true;
            self.push_in(space, Step::Move { txn, cursor, way });
        }
    }
}
