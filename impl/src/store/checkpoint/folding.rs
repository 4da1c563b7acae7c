//! Folds each key of a cursor on its way into a checkpoint.

use std::mem;

use cobbledb_spec::{Effect, Timestamp, Version, Window};

use crate::{
    Result,
    format::table_writer::TableWriter,
    store::{Cursor, Snapshots, Store, Walk, fold::fold},
};

/// The ministores that are not being folded.
pub(crate) trait Surroundings {
    /// Feeds `walk` the versions of `key` in the newer ones.
    fn lookup_newer(&self, key: &[u8], walk: &mut Walk) -> Result<()>;

    /// Whether an older one may hold `key`.
    fn older_may_hold(&self, key: &[u8]) -> bool;
}

/// The surroundings of a store that may be any ministore of a composition.
pub(super) struct Alone<'a, S: ?Sized>(pub(super) &'a S);

impl<S: Store + ?Sized> Surroundings for Alone<'_, S> {
    fn lookup_newer(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.0.lookup(key, walk)
    }

    fn older_may_hold(&self, _: &[u8]) -> bool {
        true
    }
}

pub(crate) struct Folding<'a> {
    keys: Box<dyn Cursor + 'a>,
    window: Window,
    kept: &'a Snapshots,
    surroundings: &'a dyn Surroundings,
    /// The folded versions of the current key, oldest first.
    pub(crate) versions: Vec<Version>,
}

impl<'a> Folding<'a> {
    /// Folds the versions in `window`. `kept` must be from before `surroundings` was looked at, so
    /// that each later assignment is either still pinned or already to be found there.
    pub(crate) fn new(
        keys: Box<dyn Cursor + 'a>,
        window: Window,
        kept: &'a Snapshots,
        surroundings: &'a dyn Surroundings,
    ) -> Self {
        Self { keys, window, kept, surroundings, versions: Vec::new() }
    }

    /// Moves to the next key of which something is left.
    pub(crate) fn advance(&mut self) -> Result<bool> {
        while self.keys.advance()? {
            let mut walk = Walk::collecting(self.window).reusing(mem::take(&mut self.versions));
            self.keys.feed(&mut walk)?;
            self.versions = walk.into_versions();
            if self.versions.len() > 1 {
                self.versions.reverse();
                let horizons = self.horizons()?;
                let left_over = fold(&mut self.versions, self.kept, &horizons);
                self.versions.drain(..left_over);
            }
            if self.versions.first().is_some_and(|oldest| self.deletes_nothing(oldest)) {
                self.versions.remove(0);
            }
            if !self.versions.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `is_bottom` promises that no older ministore holds any key.
    pub(crate) fn write_to(&self, table: &mut TableWriter<'_>, is_bottom: bool) -> Result<()> {
        // Nobody can tell when an assignment was made if all see it and nothing came before it.
        let oldest = &self.versions[0];
        let ageless = is_bottom && oldest.effect.is_assignment() && oldest.ct < self.kept.oldest();
        table.add(self.keys.key(), self.versions.iter().rev().map(Into::into), ageless)
    }

    /// No snapshot below this is kept.
    pub(crate) fn folded_below(&self) -> Timestamp {
        self.kept.oldest().min(self.window.high)
    }

    /// The snapshots of the key's newer assignments. They matter only to increments.
    fn horizons(&self) -> Result<Vec<Timestamp>> {
        let newest = self.versions[self.versions.len() - 1].ct;
        let mut walk = Walk::horizons_in(Window::new(newest.next(), Timestamp::MAX));
        if self.versions.iter().any(|version| !version.effect.is_assignment()) {
            self.surroundings.lookup_newer(self.keys.key(), &mut walk)?;
        }
        Ok(walk.into_horizons())
    }

    /// A delete must stay while it hides something, or while a commit may yet conflict with it.
    fn deletes_nothing(&self, oldest: &Version) -> bool {
        oldest.effect == Effect::DELETE
            && oldest.ct < self.kept.oldest()
            && !self.surroundings.older_may_hold(self.keys.key())
    }
}
