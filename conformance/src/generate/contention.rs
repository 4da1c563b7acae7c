//! The phases in which transactions overlap.

use cobbledb_spec::{Key, KeyRange};

use super::menu::Ingredient;
use super::mix::Theme;
use super::script::Script;
use crate::protocol::Feature;

/// Well below the connections and reader slots that databases allow by default.
const MAX_RUNNING: usize = 34;

#[derive(Clone, Copy)]
enum Move {
    Get,
    Update,
    Scan,
    End,
    Maintain,
}

/// One step of a transaction in a race.
#[derive(Clone)]
enum Play {
    Begin,
    Read(Key),
    Update(Key),
    /// Updates and reads of other keys, which make it wide.
    Pad(usize),
    Commit,
}

impl Script<'_> {
    pub(super) fn interleave(&mut self) {
        let crowd = if self.dice.chance(4) { MAX_RUNNING } else { self.dice.within(2..=5) };
        let mut moves = vec![(Move::Update, 6), (Move::End, self.dice.pick(&[2, 4]))];
        moves.extend(self.dice.swarm(&[(Move::Get, 4), (Move::Scan, 2), (Move::Maintain, 1)]));
        let mut own: Vec<u64> = Vec::new();
        let mut key = self.any_key();
        for _ in 0..self.dice.scale(4..=24) * crowd {
            own.retain(|txn| self.running.contains_key(txn));
            let has_room = own.len() < crowd && self.running.len() < MAX_RUNNING;
            if self.is_over() {
                break;
            } else if own.is_empty() || (has_room && self.dice.chance(50)) {
                let is_taken = self.menu.has(Feature::SingleWriter) && self.writer().is_some();
                let may_write = !is_taken && self.dice.chance(85);
                own.push(self.begin(may_write));
                continue;
            }
            let txn = self.dice.pick(&own);
            if self.dice.chance(65) {
                key = self.any_key();
            }
            match self.dice.weighted(&moves) {
                Move::Update if self.running[&txn].may_write => self.update(txn, key.clone()),
                Move::Update | Move::Get => self.get(txn, key.clone()),
                Move::Scan => self.scan_somewhere(txn),
                Move::End => self.end(txn),
                Move::Maintain => self.maintain(self.mix.flushes, self.mix.compactions),
            }
        }
        self.dice.shuffle(&mut own);
        own.into_iter().for_each(|txn| self.end(txn));
    }

    /// Commits one update after another, in bursts during which up to two writers wait with an older
    /// snapshot. A memtable may fill, and a flush come, between such a snapshot and its commit.
    pub(super) fn overlap(&mut self) {
        let (fills, interludes) = (self.dice.pick(&[0, 40, 70, 70]), self.dice.pick(&[0, 0, 30]));
        let has_receipts = self.dice.chance(60);
        for _ in 0..self.dice.scale(2..=8) {
            let mut late = Vec::new();
            for _ in 0..self.dice.pick(&[1, 1, 2]) {
                late.push(self.begin(true));
                self.burst(2, has_receipts);
            }
            if self.dice.chance(fills) {
                self.fill_memtable();
            }
            if self.dice.chance(interludes) {
                self.interlude();
            }
            self.dice.shuffle(&mut late);
            late.into_iter().for_each(|txn| self.commit_an_update(txn, has_receipts));
            self.burst(4, has_receipts);
        }
    }

    /// Up to `most` commits, one after another.
    fn burst(&mut self, most: usize, has_receipts: bool) {
        for _ in 0..self.dice.within(1..=most) {
            let txn = self.begin_at(None, true);
            self.commit_an_update(txn, has_receipts);
        }
    }

    /// A receipt is a key of the transaction's own. Without receipts, a wrong value after a crash
    /// often passes for the value after fewer commits.
    fn commit_an_update(&mut self, txn: u64, has_receipt: bool) {
        let (key, receipt) = (self.any_key(), format!("~{txn}").into_bytes());
        self.update(txn, key);
        if has_receipt && receipt.len() <= self.menu.max_key() {
            self.assign_or_delete(txn, receipt, false);
        }
        self.commit(txn);
    }

    /// Each player updates one key and may read the next player's. With one key between them that is
    /// a lost update, and with several a write skew, which only that one read gives away.
    pub(super) fn race(&mut self) {
        let players = self.dice.pick(&[2, 2, 2, 3, 3, 4]);
        let first = self.dice.below(self.mix.keys.len());
        let stride = if self.dice.chance(45) { 0 } else { self.dice.within(1..=2) };
        let key_of = |player: usize| {
            &self.mix.keys[(first + player % players * stride) % self.mix.keys.len()]
        };
        let keys: Vec<(Key, Key)> = (0..players)
            .map(|player| (key_of(player).clone(), key_of(player + 1).clone()))
            .collect();
        let reads = if stride == 0 { 40 } else { 90 };
        let mut plays: Vec<Vec<Play>> =
            keys.into_iter().map(|(own, next)| self.plan(own, next, reads)).collect();

        // Mostly all begin before any commits. Otherwise they form chains, and not only rings.
        let mut order: Vec<usize> =
            (0..players).flat_map(|player| vec![player; plays[player].len() - 1]).collect();
        self.dice.shuffle(&mut order);
        let mut begins: Vec<usize> = (0..players).collect();
        if self.dice.chance(35) {
            order.append(&mut begins);
            self.dice.shuffle(&mut order);
        }
        let mut txns = vec![0; players];
        for player in begins.into_iter().chain(order) {
            let txn = txns[player];
            match plays[player].remove(0) {
                Play::Begin => txns[player] = self.begin(true),
                Play::Read(key) => self.read_somehow(txn, key),
                Play::Update(key) => self.update(txn, key),
                Play::Pad(count) => self.pad(txn, count),
                Play::Commit => {
                    self.end(txn);
                    self.interlude();
                }
            }
        }
    }

    fn plan(&mut self, own: Key, next: Key, reads: usize) -> Vec<Play> {
        let mut middle = vec![Play::Update(own.clone())];
        let extra = self.any_key();
        for (play, percent) in [
            (Play::Read(next), reads),
            (Play::Read(own.clone()), 15),
            (Play::Update(own), 15),
            (Play::Update(extra), 15),
        ] {
            middle.extend(self.dice.chance(percent).then_some(play));
        }
        let is_roomy = matches!(self.mix.theme, Theme::Churn | Theme::Bulk);
        if self.dice.chance(if is_roomy { 30 } else { 4 }) {
            middle.push(Play::Pad(self.dice.scale(4..=self.budget / 2)));
        }
        self.dice.shuffle(&mut middle);
        [vec![Play::Begin], middle, vec![Play::Commit]].concat()
    }

    /// Reads `key` by a get, or by a scan that has it at an edge or in its middle.
    fn read_somehow(&mut self, txn: u64, key: Key) {
        let scans = self.menu.has(Feature::Scan) || self.menu.has(Feature::ReverseScan);
        if self.dice.chance(self.mix.prefixes / 2) {
            return self.scan_prefix(txn, &key);
        } else if !(scans || self.mix.cursors > 0) || self.dice.chance(45) {
            return self.get(txn, key);
        }
        let index = self.mix.keys.partition_point(|other| *other < key);
        let [before, after] = [(); 2].map(|()| self.around(key.clone(), 100));
        let previous = index.checked_sub(1).map(|index| self.mix.keys[index].clone());
        let next = self.mix.keys.get(index + 1).cloned();
        let from =
            self.dice.pick(&[Some(key.clone()), Some(before.min(key.clone())), previous, None]);
        let to =
            self.dice.pick(&[Some(after).filter(|after| *after > key), next.clone(), next, None]);
        if self.dice.chance(self.mix.cursors) {
            return self.walk_over(txn, KeyRange { from, to });
        }
        let reverse = self.dice.chance(35);
        self.scan(txn, KeyRange { from, to }, reverse);
    }

    /// Touches keys of its own, on either side of the case's.
    pub(super) fn pad(&mut self, txn: u64, count: usize) {
        let (side, reads) = (self.dice.pick(&['!', '~']), self.dice.chance(25));
        let count = if self.menu.allows(Ingredient::Bulk) { count } else { count.min(8) };
        for n in 0..count {
            let key = format!("{side}{txn}.{n}").into_bytes();
            if key.len() > self.menu.max_key() || self.is_over() {
                break;
            } else if reads {
                self.get(txn, key);
            } else {
                let deletes = self.dice.chance(self.mix.deletes);
                self.assign_or_delete(txn, key, deletes);
            }
        }
    }

    /// What may come between two rival commits, and make a store forget the first.
    fn interlude(&mut self) {
        match self.dice.below(10) {
            0..=2 => self.maintain(self.mix.flushes, self.mix.compactions * 2),
            // An observer can close a cycle that the writers alone would not.
            3 => {
                let observer = self.begin(false);
                self.sweep(observer);
                self.commit(observer);
            }
            4..=6 if self.mix.theme == Theme::Churn => self.bystanders(self.budget / 5),
            4 => self.bystanders(12),
            _ => {}
        }
    }

    /// Up to `most` commits that conflict with nobody.
    fn bystanders(&mut self, most: usize) {
        let count = if self.dice.chance(30) { most } else { self.dice.scale(1..=most) };
        let distinct = self.dice.pick(&[1, usize::MAX]);
        for n in 0..count {
            let key = format!("~{}", n % distinct).into_bytes();
            if key.len() > self.menu.max_key() || self.is_over() {
                break;
            }
            let txn = self.begin_at(None, true);
            self.update(txn, key);
            self.commit(txn);
        }
    }

    /// Gives a key or two a long chain of versions, or one transaction a long chain of updates.
    pub(super) fn churn(&mut self) {
        let hot = [self.any_key(), self.any_key()];
        let hot = &hot[..self.dice.within(1..=2)];
        let most = self.budget / 5;
        let count = if self.dice.chance(30) { most } else { self.dice.scale(8..=most) };
        let (per_commit, reads) =
            (self.dice.pick(&[1, 1, 1, 2, count]), self.dice.pick(&[0, 5, 50]));
        for _ in 0..count / per_commit.max(1) {
            let txn = self.begin_at(None, true);
            for _ in 0..per_commit {
                let key = self.dice.pick(hot);
                self.update(txn, key.clone());
                if self.dice.chance(reads) {
                    self.get(txn, key);
                }
            }
            self.commit(txn);
        }
        self.maybe_audit();
        self.maintain(self.mix.flushes, self.mix.compactions * 2);
    }
}
