//! Folds each key of a cursor on its way into a checkpoint.

use std::mem;

use cobbledb_spec::{Effect, Timestamp, Version, Window};

use crate::{
    Result,
    format::table_writer::TableWriter,
    store::{Cursor, Snapshots, Store, Walk, fold::Folder, walk::Assignments},
};

/// How much of one key is read at a time, so that a key with any number of versions fits in memory.
pub(crate) const BATCH_BYTES: usize = 1 << 20;

/// The ministores that are not being folded.
pub(crate) trait Surroundings {
    /// Takes `walk` through the versions of `key` in the newer ones. The fold relies on the answer.
    fn newer_assignments(&self, key: &[u8], walk: Walk) -> Result<Assignments>;

    /// Whether an older one may hold `key`.
    fn older_may_hold(&self, key: &[u8]) -> bool;
}

/// The surroundings of a store that may be any ministore of a composition.
pub(super) struct Alone<'a, S: ?Sized>(pub(super) &'a S);

impl<S: Store + ?Sized> Surroundings for Alone<'_, S> {
    fn newer_assignments(&self, key: &[u8], mut walk: Walk) -> Result<Assignments> {
        self.0.lookup(key, &mut walk).map(|()| walk.into_assignments())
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
    /// A cursor from outside this crate need not be able to feed a key twice, so by default there is
    /// one batch.
    pub(crate) batch_bytes: usize,
    /// Whether to drop what the newer ministores overwrite, too. That takes a lookup for each key.
    pub(crate) is_thorough: bool,
    batch: Vec<Version>,
    folder: Folder<'a>,
    key: Progress,
}

/// How far the current key has come.
#[derive(Default)]
struct Progress {
    /// Its versions that are still to be read.
    rest: Option<Window>,
    newest: Option<Timestamp>,
    has_horizons: bool,
    /// What the newer ministores overwrite in every snapshot that sees its newest version.
    overwritten_below: Timestamp,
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
        Self {
            keys,
            window,
            kept,
            surroundings,
            batch_bytes: usize::MAX,
            is_thorough: false,
            batch: Vec::new(),
            folder: Folder::new(kept),
            key: Progress::default(),
        }
    }

    /// Moves to the next key of which something is left. The last one must have been taken.
    pub(crate) fn advance(&mut self) -> Result<bool> {
        while self.keys.advance()? {
            self.key = Progress { rest: Some(self.window), ..Progress::default() };
            while self.folder.settled() == 0 && self.fold_batch()? {}
            if !self.folder.folded.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Takes what is left of the key, newest first, and gives the oldest version last.
    pub(crate) fn take(&mut self, mut newer: impl FnMut(Version) -> Result<()>) -> Result<Version> {
        loop {
            let all_but_one = self.folder.settled() - 1;
            self.folder.drain(all_but_one).try_for_each(&mut newer)?;
            if !self.fold_batch()? {
                return Ok(self.folder.folded.remove(0));
            }
        }
    }

    /// `is_bottom` promises that no older ministore holds any key.
    pub(crate) fn write_to(&mut self, table: &mut TableWriter<'_>, is_bottom: bool) -> Result<()> {
        let oldest = self.take(|version| table.add_version((&version).into()))?;
        // Nobody can tell when an assignment was made if all see it and nothing came before it.
        let ageless = is_bottom && oldest.effect.is_assignment() && oldest.ct < self.kept.oldest();
        table.add_key(self.keys.key(), (&oldest).into(), ageless)
    }

    /// No snapshot below this is kept.
    pub(crate) fn folded_below(&self) -> Timestamp {
        self.kept.oldest().min(self.window.high)
    }

    /// Folds the key's next versions, and answers whether any were still to be read.
    fn fold_batch(&mut self) -> Result<bool> {
        let Some(window) = self.key.rest else { return Ok(false) };
        let mut walk =
            Walk::collecting_up_to(window, self.batch_bytes).reusing(mem::take(&mut self.batch));
        self.keys.feed(&mut walk)?;
        let cut = walk.last_met().filter(|_| walk.is_cut_short());
        self.key.rest = cut.map(|high| Window { high, ..window });
        let mut batch = walk.into_versions();

        let is_alone = self.key.newest.is_none() && batch.len() == 1 && cut.is_none();
        if let Some(first) = batch.first() {
            let newest = self.note_newest(first.ct)?;
            let has_increments = || batch.iter().any(|version| !version.effect.is_assignment());
            if !is_alone && !self.key.has_horizons && has_increments() {
                // The snapshots of the key's newer assignments matter only to increments.
                let walk = Walk::assignments_in(Window::new(newest.next(), Timestamp::MAX));
                let newer = self.surroundings.newer_assignments(self.keys.key(), walk)?;
                self.folder.add_horizons(newer.snapshots);
                self.key.has_horizons = true;
            }
            let (kept, below) = (self.kept, self.key.overwritten_below);
            let is_needed = |v: &Version| v.ct >= below || kept.separates(v.ct, newest);
            batch.drain(..).filter(is_needed).for_each(|version| self.folder.push(version));
        }
        self.batch = batch;

        if cut.is_none() {
            self.folder.finish();
            if self.folder.folded.last().is_some_and(|oldest| self.deletes_nothing(oldest)) {
                self.folder.folded.pop();
            }
        }
        Ok(true)
    }

    /// Gives the `ct` of the key's newest version, which is `ct` if this is its first batch.
    fn note_newest(&mut self, ct: Timestamp) -> Result<Timestamp> {
        if self.key.newest.is_none() && self.is_thorough {
            let walk = Walk::horizon_in(Window::new(ct.next(), self.kept.first_above(ct)));
            let newer = self.surroundings.newer_assignments(self.keys.key(), walk)?;
            self.key.overwritten_below = newer.horizon;
        }
        Ok(*self.key.newest.get_or_insert(ct))
    }

    /// A delete must stay while it hides something, or while a commit may yet conflict with it.
    fn deletes_nothing(&self, oldest: &Version) -> bool {
        oldest.effect == Effect::DELETE
            && oldest.ct < self.kept.oldest()
            && !self.surroundings.older_may_hold(self.keys.key())
    }
}
