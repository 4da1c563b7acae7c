//! The bounded caches that all checkpoints of a store share: blocks, and open files.

use std::sync::Arc;

use foldhash::fast::FixedState;
use quick_cache::{OptionsBuilder, Weighter, sync};

use crate::{Result, env::Handle, format::block::Block};

/// A shard much smaller than this would turn large blocks away.
const SHARD_BYTES: usize = 4 << 20;
const TYPICAL_BLOCK_BYTES: usize = 4 << 10;

/// A file's number, and where in it a block or a piece begins.
type Section = (u64, u64);

// The hasher is fixed so that a simulated run evicts the same entries every time. The caches' own
// locks are never held across I/O, so the model checkers need not see them.
pub(crate) struct Cache {
    blocks: sync::Cache<Section, Arc<Block>, ByMemory, FixedState>,
    files: sync::Cache<u64, Arc<Handle>, quick_cache::UnitWeighter, FixedState>,
}

#[derive(Clone, Default)]
struct ByMemory;

impl Weighter<Section, Arc<Block>> for ByMemory {
    fn weight(&self, _: &Section, block: &Arc<Block>) -> u64 {
        block.memory() as u64
    }
}

impl Cache {
    pub(crate) fn new(bytes: usize, open_files: usize) -> Self {
        let shards = (bytes / SHARD_BYTES).clamp(1, 64);
        let blocks = sized(bytes, bytes / TYPICAL_BLOCK_BYTES, shards);
        Self { blocks, files: sized(open_files, open_files, 1) }
    }

    #[inline]
    pub(super) fn block(
        &self,
        section: Section,
        read: impl FnOnce() -> Result<Block>,
    ) -> Result<Arc<Block>> {
        if let Some(block) = self.blocks.get(&section) {
            return Ok(block);
        }
        let block = Arc::new(read()?);
        self.blocks.insert(section, block.clone());
        Ok(block)
    }

    pub(super) fn file(&self, id: u64, open: impl Fn() -> Result<Handle>) -> Result<Arc<Handle>> {
        if let Some(file) = self.files.get(&id) {
            return Ok(file);
        }
        let file = Arc::new(self.making_way(open)?);
        self.keep_file(id, file.clone());
        Ok(file)
    }

    /// Runs `open`. If the process has no descriptor left for that, gives up ours and tries again.
    pub(crate) fn making_way<T>(&self, open: impl Fn() -> Result<T>) -> Result<T> {
        match open() {
            Err(error) if error.is_lack_of_descriptors() => {
                self.files.clear();
                open()
            }
            opened => opened,
        }
    }

    pub(super) fn keep_file(&self, id: u64, file: Arc<Handle>) {
        self.files.insert(id, file);
    }

    pub(super) fn forget(&self, file: u64, offsets: impl Iterator<Item = u64>) {
        self.files.remove(&file);
        offsets.for_each(|offset| drop(self.blocks.remove(&(file, offset))));
    }

    pub(crate) fn clear(&self) {
        self.files.clear();
        self.blocks.clear();
    }

    pub(crate) fn memory(&self) -> u64 {
        self.blocks.weight()
    }
}

fn sized<K, V, W>(weight: usize, items: usize, shards: usize) -> sync::Cache<K, V, W, FixedState>
where
    K: Eq + std::hash::Hash,
    V: Clone,
    W: Weighter<K, V> + Clone + Default,
{
    let options = OptionsBuilder::new()
        .weight_capacity(weight as u64)
        .estimated_items_capacity(items.clamp(1, 1 << 20))
        .shards(shards)
        .build()
        .expect("every required option is set");
    sync::Cache::with_options(options, W::default(), FixedState::default(), Default::default())
}
