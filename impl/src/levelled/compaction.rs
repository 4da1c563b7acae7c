//! Flush and compaction: folding some ministores into new checkpoints.
//!
//! Unlike the paper's Algorithm 3, nothing is updated in place. The new files replace the old in one
//! MANIFEST transaction, so no lookup meets an increment in both.

use std::collections::BTreeSet;

use cobbledb_spec::{KeyRange, Window, propositions};

use super::{
    Shared,
    files::FileId,
    levels::{Around, Edit, Levels},
    picker::Job,
};
use crate::{
    Error, Result,
    env::Runtime,
    format::table_writer::{Layout, TableWriter},
    mirror::mirror,
    store::{
        Checkpoint, Cursor, Direction, Snapshots,
        checkpoint::{Folding, RunCursor},
        cursor::Merge,
    },
};

impl<R: Runtime> Shared<R> {
    /// Checkpoints the `count` oldest pairs of `levels` to L0. They must be sealed.
    pub(super) fn flush(&self, count: usize, levels: &Levels<R>, kept: &Snapshots) -> Result<()> {
        let (flushed, newer) = levels.live.split_at(count);
        let totals = || Vec::from_iter(flushed.iter().map(|live| live.pair.memtable.totals()));
        let when_sealed = cfg!(debug_assertions).then(totals);

        let around = Around {
            newer: Levels::new(newer.to_vec(), []),
            older: Levels { live: Vec::new(), levels: levels.levels.clone() },
        };
        let keys = Levels::new(flushed.to_vec(), []).scan(
            &KeyRange::default(),
            Direction::Forward,
            Window::ALL,
        );
        let added = self.write_checkpoints(Folding::new(keys, Window::ALL, kept, &around), 0)?;
        mirror!(
            sealed_store_never_changes,
            propositions::sealed_store_never_changes(&when_sealed, &Some(totals()))
        );
        self.install(&Edit { flushed: flushed.to_vec(), added, ..Edit::default() })
    }

    /// Carries out a `job` that was picked from `levels`.
    pub(super) fn compact(&self, job: &Job, levels: &Levels<R>, kept: &Snapshots) -> Result<()> {
        let removed = job.runs.concat();
        let added = if job.is_move {
            removed.iter().map(|checkpoint| (job.target, checkpoint.clone())).collect()
        } else {
            let inputs = BTreeSet::from_iter(removed.iter().map(Checkpoint::id));
            let above = levels
                .placed()
                .filter(|(level, c)| *level < job.target && !inputs.contains(&c.id()));
            let around = Around {
                newer: Levels::new(levels.live.clone(), above),
                older: Levels::new(
                    Vec::new(),
                    levels.placed().filter(|(level, _)| *level > job.target),
                ),
            };
            let runs = job
                .runs
                .iter()
                .map(|run| Box::new(RunCursor::whole(run.clone())) as Box<dyn Cursor>);
            let keys = Merge::new(runs.map(|run| (Window::ALL, run)).collect(), Direction::Forward);
            self.write_checkpoints(
                Folding::new(Box::new(keys), Window::ALL, kept, &around),
                job.target,
            )?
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
                keys.write_to(&mut table)?;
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
