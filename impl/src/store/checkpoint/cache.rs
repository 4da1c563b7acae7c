//! The bounded caches that all checkpoints of a store share: blocks, and open files.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use foldhash::fast::FixedState;
use quick_cache::{OptionsBuilder, Weighter, sync};

use crate::{Error, Result, env::Handle, format::block::Block};

/// A shard much smaller than this would turn large blocks away.
const SHARD_BYTES: usize = 4 << 20;
const TYPICAL_BLOCK_BYTES: usize = 4 << 10;

// The hasher is fixed so that a simulated run evicts the same entries every time. The caches' own
// locks are never held across I/O, so the model checkers need not see them.
pub(crate) struct Cache {
    blocks: sync::Cache<(u64, usize), Arc<Block>, ByMemory, FixedState>,
    files: sync::Cache<u64, Arc<Handle>, quick_cache::UnitWeighter, FixedState>,
    is_closed: AtomicBool,
}

#[derive(Clone, Default)]
struct ByMemory;

impl Weighter<(u64, usize), Arc<Block>> for ByMemory {
    fn weight(&self, _: &(u64, usize), block: &Arc<Block>) -> u64 {
        block.memory() as u64
    }
}

impl Cache {
    pub(crate) fn new(bytes: usize, open_files: usize) -> Self {
        let shards = (bytes / SHARD_BYTES).clamp(1, 64);
        let blocks = sized(bytes, bytes / TYPICAL_BLOCK_BYTES, shards);
        Self { blocks, files: sized(open_files, open_files, 1), is_closed: AtomicBool::new(false) }
    }

    #[inline]
    pub(super) fn block(
        &self,
        file: u64,
        index: usize,
        read: impl FnOnce() -> Result<Block>,
    ) -> Result<Arc<Block>> {
        if let Some(block) = self.blocks.get(&(file, index)) {
            return Ok(block);
        }
        let block = Arc::new(read()?);
        self.blocks.insert((file, index), block.clone());
        Ok(block)
    }

    pub(super) fn file(
        &self,
        id: u64,
        open: impl FnOnce() -> Result<Handle>,
    ) -> Result<Arc<Handle>> {
        if let Some(file) = self.files.get(&id) {
            return Ok(file);
        }
        let file = open();
        if self.is_closed.load(SeqCst) {
            return Err(Error::Closed);
        }
        let file = Arc::new(file?);
        self.keep_file(id, file.clone());
        Ok(file)
    }

    pub(super) fn keep_file(&self, id: u64, file: Arc<Handle>) {
        self.files.insert(id, file);
    }

    pub(super) fn forget(&self, file: u64, blocks: usize) {
        self.files.remove(&file);
        (0..blocks).for_each(|index| drop(self.blocks.remove(&(file, index))));
    }

    /// Lets go of everything, and opens no more files.
    pub(crate) fn close(&self) {
        self.is_closed.store(true, SeqCst);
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
