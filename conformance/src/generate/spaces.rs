//! The phase that creates and drops key spaces.

use super::script::Script;
use crate::protocol::Step;

/// The spaces are numbered up to this, so that a number soon comes back.
const SPACES: usize = 3;

impl Script<'_> {
    /// Creates a space, or drops one and often makes it again, with restarts and maintenance between.
    pub(super) fn respace(&mut self) {
        let space = self.dice.scale(1..=SPACES) as u64;
        let exists = self.spaces.contains(&space);
        self.toggle(space);
        if exists && self.dice.chance(75) {
            self.settle();
            self.toggle(space);
        }
        if self.dice.chance(50) {
            self.layer();
        }
        self.settle();
    }

    /// Creates `space` and goes on in it, or drops it if it exists.
    pub(super) fn toggle(&mut self, space: u64) {
        for txn in Vec::from_iter(self.running.keys().copied()) {
            self.end(txn);
        }
        self.begun.clear();
        let txn = self.number();
        if self.spaces.contains(&space) {
            self.spaces.retain(|&other| other != space);
            self.push_in(0, Step::DropSpace { txn, space });
            self.space = self.dice.pick(&self.spaces);
        } else {
            self.spaces.push(space);
            self.push_in(0, Step::CreateSpace { txn, space });
            self.space = space;
        }
    }

    fn settle(&mut self) {
        self.maintain(self.mix.flushes / 3, self.mix.compactions / 2);
        if self.dice.chance(35) {
            self.restart(None);
        }
    }

    /// Does `work` in each space, and stays there meanwhile.
    pub(super) fn in_each_space(&mut self, mut work: impl FnMut(&mut Self)) {
        let (home, hops) = (self.space, std::mem::take(&mut self.mix.hops));
        for space in self.spaces.clone() {
            self.space = space;
            work(self);
        }
        (self.space, self.mix.hops) = (home, hops);
    }
}
