//! The phases that shape what a store keeps on disk.

use std::ops::Range;

use cobbledb_spec::Value;

use super::mix::Theme;
use super::script::Script;
use super::values;
use crate::protocol::Step;

impl Script<'_> {
    /// Updates some keys and flushes them. Narrow layers make tables that lie side by side, and wide
    /// ones make tables that overlap them all.
    pub(super) fn layer(&mut self) {
        let count = self.mix.keys.len();
        let start = self.dice.below(count);
        let mut indices: Vec<usize> = match self.dice.below(12) {
            0..=2 => vec![start],
            3..=5 => (start..count.min(start + self.dice.within(2..=4))).collect(),
            6 | 7 => vec![0, start, count - 1],
            8..=10 => (0..self.dice.scale(2..=8)).map(|_| self.dice.below(count)).collect(),
            _ => (0..count).step_by(count.div_ceil(48)).collect(),
        };
        // Going back to a recent key puts its versions in neighbouring tables.
        if !self.updated.is_empty() && self.dice.chance(20) {
            let age = self.dice.scale(1..=self.updated.len().min(16));
            let recent = self.mix.keys.binary_search(&self.updated[self.updated.len() - age]);
            indices = recent.map_or(indices, |index| vec![index]);
        }
        let wipes = self.mix.deletes > 0 && self.dice.chance(10);
        let per_commit = if self.dice.chance(20) { 1 } else { indices.len() };
        for chunk in indices.chunks(per_commit) {
            let txn = self.begin_at(None, true);
            for &index in chunk {
                let deletes = wipes || self.dice.chance(self.mix.deletes);
                self.assign_or_delete(txn, self.mix.keys[index].clone(), deletes);
            }
            // A flush must leave out what has not committed yet.
            self.maintain(self.mix.flushes / 20, 0);
            self.end(txn);
        }
        self.maintain(self.mix.flushes, 0);
        if self.dice.chance(self.mix.compactions) {
            self.maybe_audit();
            self.maintain(0, 100);
        }
    }

    /// Restarts once or several times, with or without commits between, and often with one pending.
    pub(super) fn restarts(&mut self) {
        for _ in 0..self.dice.pick(&[1, 1, 2, 3]) {
            for _ in 0..self.dice.pick(&[0, 1, 1, 3]) {
                let txn = self.begin_at(None, true);
                self.update_several(txn, 3);
                self.end(txn);
            }
            let pending = self.dice.chance(55).then(|| self.begin(true));
            if let Some(txn) = pending {
                self.update_several(txn, 12);
                // A wide commit takes longer, so a kill is likelier to land inside it.
                if self.dice.chance(25) {
                    let width = self.dice.scale(8..=200);
                    self.pad(txn, width);
                }
            }
            self.maintain(self.mix.flushes / 4, self.mix.compactions / 2);
            self.restart(pending);
            if self.dice.chance(50) {
                self.maybe_audit();
            }
        }
    }

    fn update_several(&mut self, txn: u64, most: usize) {
        for _ in 0..self.dice.within(1 + most / 8..=most) {
            let key = self.any_key();
            self.update(txn, key);
        }
    }

    pub(super) fn load_somewhere(&mut self) {
        let count = self.mix.keys.len();
        let most = if self.mix.theme == Theme::Volume { 64 } else { count };
        let length = self.dice.scale(most / 16..=most).min(count);
        let start = self.dice.pick(&[0, 1, 1, 2]) * (count - length) / 2;
        let deletes = self.dice.chance(self.mix.deletes * 3 / 2);
        self.load(start..start + length, deletes);
        self.maintain(self.mix.flushes, self.mix.compactions);
    }

    /// Assigns or deletes a run of the keys, in transactions as wide as the subject allows or narrower.
    pub(super) fn load(&mut self, run: Range<usize>, deletes: bool) {
        let mut indices: Vec<usize> = run.collect();
        match self.dice.below(4) {
            0 => indices.reverse(),
            1 => self.dice.rng.shuffle(&mut indices),
            _ => {}
        }
        let width = self.dice.pick(&[5000, 5000, 1100, 300, 20]).max(indices.len() / 50);
        let headroom = (self.menu.hello.max_txn_bytes / 4).max(size_of::<i64>());
        let is_unbounded = matches!(self.mix.theme, Theme::Huge | Theme::Sizes | Theme::Crowd);
        let mut indices = indices.into_iter().peekable();
        while indices.peek().is_some() && (is_unbounded || !self.is_over()) {
            let txn = self.begin_at(None, true);
            for index in indices.by_ref().take(width) {
                self.assign_or_delete(txn, self.mix.keys[index].clone(), deletes);
                if self.running[&txn].room < headroom {
                    break;
                }
            }
            if self.dice.chance(if indices.peek().is_none() { 25 } else { 2 }) {
                self.sweep(txn);
            }
            self.commit(txn);
        }
    }

    /// Assigns every key, and reads them all from each place where a store may keep them.
    pub(super) fn carry_through(&mut self) {
        self.load(0..self.mix.keys.len(), false);
        self.audit();
        if self.dice.chance(60) {
            self.restart(None);
            self.audit();
        }
        for (flush, compact) in [(100, 0), (0, 100)] {
            self.maintain(flush, compact);
            self.audit();
        }
    }

    /// Has one page, block, batch or table hold more entries than 16 bits can count. A value that is
    /// large and then shrinks leaves room for them in one page.
    pub(super) fn overflow_counts(&mut self) {
        let (count, first) = (self.mix.keys.len(), self.mix.keys[0].clone());
        // A limit that is far above the default was set on purpose, and can be taken at its word.
        if self.menu.hello.max_txn_bytes >= 2 << 20 {
            self.overhead = 16;
        }
        // Or else it is the versions of one key that are so many, and now and then the commits.
        let (is_one_key, commits_each) = (self.dice.chance(20), self.dice.chance(10));
        let mut txn = self.begin_at(None, true);
        if self.dice.chance(80) {
            let room = self.running[&txn].room / 2;
            let value = Value::Bytes(values::giant(&mut self.dice, self.menu, room));
            self.push_update(txn, Step::Put { txn, key: first, value });
        }
        for index in 0..count {
            if commits_each || self.running[&txn].room < 64 {
                self.commit(txn);
                txn = self.begin_at(None, true);
            }
            self.assign_or_delete(
                txn,
                self.mix.keys[if is_one_key { 0 } else { index }].clone(),
                false,
            );
        }
        self.commit(txn);
        if self.dice.chance(50) {
            self.restart(None);
        }
        self.audit();
        self.maintain(100, 50);
    }

    /// Fills the store, deletes a long run, and reads across it in memory and on disk.
    pub(super) fn fill_and_empty(&mut self) {
        let count = self.mix.keys.len();
        let margin = self.dice.pick(&[0, 1, 1, count / 20]).min(count / 2);
        // The longest runs are of keys that were never there, which halves their cost.
        if count <= 20_000 || self.dice.chance(25) {
            self.load(0..count, false);
            self.audit();
            self.maintain(50, 20);
        } else {
            self.load(0..margin, false);
            self.load(count - margin..count, false);
        }
        if self.mix.audits < 50 {
            self.pin();
        }
        self.load(margin..count - margin, true);
        self.audit();
        for (flush, compact) in [(100, 0), (0, 100)] {
            self.maintain(flush, compact);
            self.audit();
        }
    }
}
