//! Writes the result of a fold to new checkpoints.

use std::sync::Arc;

use super::{files::FileId, levels::LAST, space::Space};
use crate::{
    Error, Options, Result,
    env::Location,
    format::table_writer::{Layout, TableWriter},
    store::{
        Checkpoint,
        checkpoint::{BATCH_BYTES, Cache, Description, Folding},
    },
};

pub(super) struct Output<'a> {
    pub(super) dir: &'a Location,
    pub(super) options: &'a Options,
    pub(super) cache: &'a Arc<Cache>,
    pub(super) space: Space,
    pub(super) new_file_number: &'a dyn Fn() -> u64,
    pub(super) is_stopping: &'a dyn Fn() -> bool,
}

impl Output<'_> {
    /// Writes and syncs the checkpoints for `level`. If that fails, none of them is left behind.
    pub(super) fn write(
        &self,
        mut keys: Folding<'_>,
        level: usize,
    ) -> Result<Vec<(usize, Checkpoint)>> {
        let shape = self.options.shape();
        // Tiny blocks are for tests, which then get tiny batches too.
        keys.batch_bytes = BATCH_BYTES.min(shape.block_bytes.pow(2) / 16).max(1);
        let mut written = Vec::new();
        let mut write_all = || {
            let mut has_key = keys.advance()?;
            while has_key {
                let id = (self.new_file_number)();
                let location = FileId::Checkpoint(id).within(self.dir);
                let description;
                (description, has_key) = self
                    .fill(&location, id, &mut keys, level)
                    .inspect_err(|_| location.discard())?;
                written.push((level, Checkpoint::named(location, description, self.cache.clone())));
            }
            Ok(())
        };
        match write_all() {
            Ok(()) => Ok(written),
            Err(error) => {
                written.iter().for_each(|(_, checkpoint)| checkpoint.location().discard());
                Err(error)
            }
        }
    }

    /// Writes one checkpoint, from the key at hand on. Also answers whether any key is left.
    fn fill(
        &self,
        location: &Location,
        id: u64,
        keys: &mut Folding<'_>,
        level: usize,
    ) -> Result<(Description, bool)> {
        let (shape, is_bottom) = (self.options.shape(), level == LAST);
        // L0 is divided by time alone. Below it, a key's versions are never split over two files.
        let limit = if level == 0 { u64::MAX } else { shape.checkpoint_bytes };
        let layout = Layout { block_size: shape.block_bytes, compress: self.options.compression };
        let file = self.cache.making_way(|| location.create())?;
        let mut table = TableWriter::new(&file, id, layout)?;
        let (mut has_key, mut next_look) = (true, 0);
        while has_key && (table.is_empty() || table.size() < limit) {
            if table.size() >= next_look {
                let space = self.space.again(self.dir);
                if (self.is_stopping)() {
                    return Err(Error::Closed);
                } else if space.above_floor() <= table.unwritten() {
                    return Err(location.full());
                }
                next_look = table.size() + space.stride();
            }
            keys.write_to(&mut table, is_bottom)?;
            has_key = keys.advance()?;
        }
        let (summary, size) = table.finish(keys.folded_below())?;
        file.sync()?;
        Ok((Description { id, size, summary, is_bottom }, has_key))
    }
}
