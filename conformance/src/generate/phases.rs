//! Phases: stretches of a case that each work toward one kind of situation.

use cobbledb_spec::KeyRange;

use super::menu::Ingredient;
use super::mix::Theme;
use super::script::Script;

#[derive(Clone, Copy, Debug)]
pub(super) enum Phase {
    /// Random steps of several transactions.
    Interleave,
    /// A few transactions that are set up to conflict.
    Race,
    /// Blind updates, some of which commit long after they began.
    Overlap,
    /// Opens or closes a long snapshot.
    Pin,
    /// One transaction that reads a lot, among its own updates.
    Browse,
    /// A narrow or a wide set of keys, updated and flushed.
    Layer,
    Restart,
    /// Many small commits.
    Churn,
    /// A long run of keys, assigned or deleted.
    Load,
    /// Cursors that move about, while others commit, flush and compact.
    Roam,
    /// A range delete, often under a snapshot.
    Wipe,
    /// A space that is created, or dropped and made again.
    Respace,
}

impl Script<'_> {
    /// Writes the whole case.
    pub(super) fn compose(&mut self) {
        self.prelude();
        while !self.is_over() {
            match self.dice.weighted(&self.mix.phases) {
                Phase::Interleave => self.interleave(),
                Phase::Race => self.race(),
                Phase::Overlap => self.overlap(),
                Phase::Pin => self.pin(),
                Phase::Browse => self.browse(),
                Phase::Layer => self.layer(),
                Phase::Restart => self.restarts(),
                Phase::Churn => self.churn(),
                Phase::Load => self.load_somewhere(),
                Phase::Roam => self.roam(),
                Phase::Wipe => self.wipe(),
                Phase::Respace => self.respace(),
            }
            self.maybe_audit();
        }
        self.audit();
        if let Some(txn) = self.writer() {
            self.commit(txn);
            self.audit();
        }
        if self.mix.theme == Theme::Restarts || self.dice.chance(25) {
            self.restart(None);
            self.audit();
        }
    }

    /// Works on the empty store, or fills it.
    fn prelude(&mut self) {
        if self.mix.hops > 0 {
            self.toggle(1);
        }
        if self.dice.chance(25) {
            for _ in 0..self.dice.within(1..=3) {
                match self.dice.below(4) {
                    0 => self.pin(),
                    1 => self.maintain(60, 60),
                    2 => self.restart(None),
                    _ => self.audit(),
                }
            }
        }
        match self.mix.theme {
            Theme::Huge => self.fill_and_empty(),
            Theme::Crowd => self.overflow_counts(),
            Theme::Sizes => self.carry_through(),
            Theme::Bulk if self.dice.chance(30) => self.fill_and_empty(),
            theme if theme == Theme::Bulk || self.dice.chance(40) => {
                self.load(0..self.mix.keys.len(), false);
                // Data at the bottom keeps later tables from simply being moved down.
                self.maintain(self.mix.flushes, self.mix.flushes * 2 / 3);
            }
            _ => {}
        }
    }

    pub(super) fn pin(&mut self) {
        let pinned: Vec<u64> = self.running.keys().copied().collect();
        if pinned.len() > self.dice.below(5) {
            let txn = self.dice.pick(&pinned);
            self.sweep(txn);
            self.end(txn);
        } else if self.menu.allows(Ingredient::LongSnapshots) {
            // A twin shares the snapshot, and often ends first: releasing one must not release both.
            let twin = self.dice.chance(30).then(|| self.begin_at(None, false));
            let may_write = self.dice.chance(25);
            let txn = self.begin_at(None, may_write);
            let key = self.any_key();
            self.update(txn, key);
            if let Some(twin) = twin.filter(|_| self.dice.chance(70)) {
                self.end(twin);
            }
        } else {
            self.layer();
        }
    }

    fn browse(&mut self) {
        let may_write = self.dice.chance(60);
        let txn = self.begin(may_write);
        let mut key = self.any_key();
        for _ in 0..self.dice.scale(4..=24) {
            if self.dice.chance(60) {
                key = self.any_key();
            }
            match self.dice.below(5) {
                0 | 1 if may_write => self.update(txn, key.clone()),
                2 => {
                    let key = self.around(key.clone(), 30);
                    self.get(txn, key);
                }
                _ => self.scan_somewhere(txn),
            }
        }
        self.end(txn);
    }

    pub(super) fn maybe_audit(&mut self) {
        if self.dice.chance(self.mix.audits) {
            self.audit();
        }
    }

    /// Reads everything at a new snapshot, and at some of those that are still open.
    pub(super) fn audit(&mut self) {
        for txn in self.running.keys().copied().collect::<Vec<_>>() {
            if self.dice.chance(100 / self.running.len().max(2) + 20) {
                self.sweep(txn);
            }
        }
        let txn = self.begin_at(None, false);
        self.sweep(txn);
        self.end(txn);
        if self.dice.chance(self.mix.old_snapshots) {
            let txn = self.begin(false);
            self.sweep(txn);
            self.end(txn);
        }
    }

    /// Reads the keys by gets and by scans, which go through different code in most stores.
    pub(super) fn sweep(&mut self, txn: u64) {
        self.in_each_space(|script| script.sweep_space(txn));
    }

    fn sweep_space(&mut self, txn: u64) {
        let count = self.mix.keys.len();
        let affordable = (1200 / count).max(self.budget / count * 4).min(60);
        let reads_all =
            count <= 12 || self.mix.theme == Theme::Sizes || self.dice.chance(affordable);
        if reads_all {
            (0..count).for_each(|index| self.get(txn, self.mix.keys[index].clone()));
        } else {
            for age in 1..=8 {
                let recent = self.updated.len().checked_sub(age).map(|n| self.updated[n].clone());
                for key in recent.into_iter().chain([self.any_key()]) {
                    self.get(txn, key);
                }
            }
        }
        if self.dice.chance(40) {
            let key = self.any_key();
            let absent = self.around(key, 100);
            self.get(txn, absent);
        }
        for (reverse, percent) in [(false, 55), (true, 35)] {
            if count > 64 || self.dice.chance(percent) {
                self.scan(txn, KeyRange::default(), reverse);
            }
        }
        for _ in 0..self.dice.below(if self.is_big() { 6 } else { 2 }) {
            self.scan_somewhere(txn);
        }
    }
}
