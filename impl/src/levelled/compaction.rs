//! Flush and compaction: folding some ministores into new checkpoints.
//!
//! Unlike the paper's Algorithm 3, nothing is updated in place. The new files replace the old in one
//! MANIFEST transaction, so no lookup meets an increment in both.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use cobbledb_spec::{Window, propositions};

use super::{
    Shared,
    files::FileId,
    levels::{self, Edit, LAST, LEVELS, Live},
    picker::Job,
};
use crate::{
    Error, Result,
    env::Runtime,
    format::table_writer::{Layout, TableWriter},
    mirror::mirror,
    store::{
        Checkpoint, Cursor, Direction, Snapshots, Walk,
        checkpoint::{Folding, RunCursor, Surroundings},
        cursor,
    },
};

/// The ministores above and below those that are being folded. It looks at the levels afresh each
/// time, because holding on to them would keep flushed memtables in memory.
struct Around<'a, R: Runtime> {
    store: &'a Shared<R>,
    /// The checkpoints that are being folded.
    inputs: BTreeSet<u64>,
    newer: Range<usize>,
    older: Range<usize>,
}

impl<R: Runtime> Surroundings for Around<'_, R> {
    fn lookup_newer(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        let levels = self.store.levels();
        levels::lookup(levels.pairs(), key, walk)?;
        let newer = levels.candidates(key, self.newer.clone());
        levels::lookup(
            newer.filter(|checkpoint| !self.inputs.contains(&checkpoint.id())),
            key,
            walk,
        )
    }

    fn older_may_hold(&self, key: &[u8]) -> bool {
        self.store
            .levels()
            .candidates(key, self.older.clone())
            .any(|checkpoint| checkpoint.spans(key))
    }
}

impl<R: Runtime> Shared<R> {
    /// Checkpoints the oldest pairs, which must be sealed, to L0.
    pub(super) fn flush(&self, pairs: &[Arc<Live<R>>], kept: &Snapshots) -> Result<()> {
        let memtables = || pairs.iter().rev().map(|live| &live.pair.memtable);
        let extents =
            || Vec::from_iter(memtables().map(|map| map.totals()).map(|t| (t.window, t.keys)));
        let when_sealed = cfg!(debug_assertions).then(extents);

        let keys = cursor::merge(memtables().map(|map| map.sorted()), Direction::Forward);
        let around = Around { store: self, inputs: BTreeSet::new(), newer: 0..0, older: 0..LEVELS };
        let added = self.write_checkpoints(Folding::new(keys, Window::ALL, kept, &around), 0)?;
        mirror!(
            sealed_store_never_changes,
            propositions::sealed_store_never_changes(&when_sealed, &Some(extents()))
        );
        self.install(&Edit { flushed: pairs.to_vec(), added, ..Edit::default() })
    }

    pub(super) fn compact(&self, job: &Job, kept: &Snapshots) -> Result<()> {
        let (removed, target) = (job.runs.concat(), job.target);
        let added = if job.is_move {
            removed.iter().map(|checkpoint| (target, checkpoint.clone())).collect()
        } else {
            let runs = job
                .runs
                .iter()
                .map(|run| Box::new(RunCursor::whole(run.clone())) as Box<dyn Cursor>);
            let keys = cursor::merge(runs, Direction::Forward);
            let inputs = removed.iter().map(Checkpoint::id).collect();
            let around =
                Around { store: self, inputs, newer: 0..target, older: target + 1..LEVELS };
            self.write_checkpoints(Folding::new(keys, Window::ALL, kept, &around), target)?
        };
        self.install(&Edit { removed, added, ..Edit::default() })
    }

    /// Writes and syncs the checkpoints for `level`. If that fails, none of them is left behind.
    fn write_checkpoints(
        &self,
        mut keys: Folding<'_>,
        level: usize,
    ) -> Result<Vec<(usize, Checkpoint)>> {
        let mut files = Vec::new();
        let written = self.fill(&mut keys, level, &mut files);
        if written.is_err() {
            files.iter().for_each(|file| file.within(&self.dir).discard());
        }
        written
    }

    fn fill(
        &self,
        keys: &mut Folding<'_>,
        level: usize,
        files: &mut Vec<FileId>,
    ) -> Result<Vec<(usize, Checkpoint)>> {
        let layout =
            Layout { block_size: self.shape.block_bytes, compress: self.options.compression };
        // L0 is divided by time alone. Below it, a key's versions are never split over two files.
        let limit = if level == 0 { u64::MAX } else { self.shape.checkpoint_bytes };
        let mut written = Vec::new();
        let mut has_key = keys.advance()?;
        while has_key {
            if self.is_stopping() {
                return Err(Error::Closed);
            }
            let id = self.new_file_number();
            files.push(FileId::Checkpoint(id));
            let file = FileId::Checkpoint(id).within(&self.dir).create()?;
            let mut table = TableWriter::new(&file, id, layout)?;
            loop {
                keys.write_to(&mut table, level == LAST)?;
                has_key = keys.advance()?;
                if !has_key || table.size() >= limit {
                    break;
                }
            }
            let (summary, size) = table.finish(keys.folded_below())?;
            file.sync()?;
            self.work.lock().counts.bytes_written += size;
            written.push((
                level,
                Checkpoint::named(file.location, id, size, summary, self.cache.clone()),
            ));
        }
        Ok(written)
    }
}
