//! Flush and compaction: folding some ministores into new checkpoints.
//!
//! Unlike the paper's Algorithm 3, nothing is updated in place. The new files replace the old in one
//! MANIFEST transaction, so no lookup meets an increment in both.

use std::{cell::Cell, collections::BTreeSet, sync::Arc};

use cobbledb_spec::{Timestamp, Window, propositions};

use super::{
    Shared,
    levels::{Edit, Live},
    output::Output,
    picker::{Job, Method},
};
use crate::{
    Result,
    env::{Location, Runtime},
    mirror::mirror,
    store::{
        Checkpoint, Cursor, Direction, Map, Snapshots, Store, Walk,
        checkpoint::{Folding, RunCursor, Surroundings},
        cursor,
        walk::Assignments,
    },
};

/// The ministores above and below those that are being folded. It looks at the levels afresh each
/// time, because holding on to them would keep flushed memtables in memory.
pub(super) struct Around<'a, R: Runtime> {
    store: &'a Shared<R>,
    /// The checkpoints that are being folded, the level that they go to, and their oldest commit.
    inputs: BTreeSet<u64>,
    target: usize,
    low: Timestamp,
    /// The newest commit of the live level that the fold relies on.
    relied: Cell<Option<Timestamp>>,
}

impl<'a, R: Runtime> Around<'a, R> {
    pub(super) fn new(store: &'a Shared<R>, inputs: &[Checkpoint], target: usize) -> Self {
        let low = inputs.iter().map(|input| input.window().low).min().unwrap_or(Timestamp::MAX);
        let inputs = inputs.iter().map(Checkpoint::id).collect();
        Self { store, inputs, target, low, relied: Cell::new(None) }
    }
}

impl<R: Runtime> Surroundings for Around<'_, R> {
    fn newer_assignments(&self, key: &[u8], mut walk: Walk) -> Result<Assignments> {
        let levels = self.store.levels();
        levels.in_memory().lookup_any(key, &mut walk)?;
        self.relied.set(self.relied.get().max(walk.newest_assignment()));
        for checkpoint in levels.candidates(key, ..=self.target) {
            if !self.inputs.contains(&checkpoint.id()) {
                checkpoint.lookup(key, &mut walk)?;
            }
        }
        Ok(walk.into_assignments())
    }

    fn older_may_hold(&self, key: &[u8]) -> bool {
        let levels = self.store.levels();
        let beside = levels.candidates(key, self.target..=0).filter(|c| c.window().low < self.low);
        let mut older = beside.chain(levels.candidates(key, self.target + 1..));
        older.any(|checkpoint| checkpoint.may_hold(key))
    }
}

impl<R: Runtime> Shared<R> {
    /// Checkpoints the oldest pairs, which must be sealed, to L0. A thorough flush leaves out what the
    /// newer pairs overwrite.
    pub(super) fn flush(
        &self,
        pairs: &[Arc<Live<R>>],
        kept: &Snapshots,
        is_thorough: bool,
    ) -> Result<()> {
        let (keys, around) =
            (in_order(pairs.iter().map(|live| &live.pair.memtable)), Around::new(self, &[], 0));
        let added = self.fold(keys, &around, kept, is_thorough)?;
        self.install_fold(&Edit { flushed: pairs.to_vec(), added, ..Edit::default() }, &around)
    }

    pub(super) fn compact(&self, job: &Job, kept: &Snapshots) -> Result<()> {
        let (removed, target) = (job.runs.concat(), job.target);
        let around = Around::new(self, &removed, target);
        let added = if job.method == Method::Move {
            removed.iter().map(|checkpoint| (target, checkpoint.clone())).collect()
        } else {
            let whole = |run: &Vec<_>| Box::new(RunCursor::whole(run.clone())) as Box<dyn Cursor>;
            let runs = job.runs.iter().map(|run| (Window::ALL, whole(run)));
            let keys = cursor::merge(runs.collect(), Direction::Forward);
            self.fold(keys, &around, kept, job.method == Method::Shrink)?
        };
        self.install_fold(&Edit { removed, added, ..Edit::default() }, &around)
    }

    fn fold(
        &self,
        keys: Box<dyn Cursor>,
        around: &Around<'_, R>,
        kept: &Snapshots,
        is_thorough: bool,
    ) -> Result<Vec<(usize, Checkpoint)>> {
        let mut keys = Folding::new(keys, Window::ALL, kept, around);
        keys.is_thorough = is_thorough;
        let output = Output {
            dir: &self.dir,
            options: &self.options,
            cache: &self.cache,
            space: self.space(),
            new_file_number: &|| self.new_file_number(),
            is_stopping: &|| self.is_stopping(),
        };
        output.write(keys, around.target)
    }

    /// A memtable forgets an assignment that a later one overwrites. If a power loss then takes the
    /// later one, the first is due again, and with it all that it spared. So whatever a fold has learnt
    /// from the live level must be durable before its result is.
    fn install_fold(&self, edit: &Edit<R>, around: &Around<'_, R>) -> Result<()> {
        let relied = around.relied.get();
        if let Some(relied) = relied.filter(|&relied| relied >= self.durable()) {
            let synced = self.sync_logs(|live| live.low <= relied);
            synced.inspect_err(|_| edit.new_files().for_each(Location::discard))?;
        }
        mirror!(
            folds_rely_only_on_durable_commits,
            propositions::folds_rely_only_on_durable_commits(relied, self.durable())
        );
        self.install(edit)?;
        self.work.lock().counts.bytes_written += edit.written().map(Checkpoint::size).sum::<u64>();
        Ok(())
    }
}

/// All keys of some sealed memtables, which are oldest first.
pub(super) fn in_order<'a, R: Runtime>(
    memtables: impl DoubleEndedIterator<Item = &'a Map<R>>,
) -> Box<dyn Cursor> {
    let sources = memtables.rev().map(|memtable| (Window::ALL, memtable.sorted()));
    cursor::merge(sources.collect(), Direction::Forward)
}
