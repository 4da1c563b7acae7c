//! SurrealKV, with each client as a tokio task.
//!
//! A group of commits is written to the operating system before any of them returns, and with
//! `sync` it is synced too.

use std::{hint::black_box, path::Path, sync::Arc};

use anyhow::{Result, ensure};
use cobbledb_bench::{
    Client, Durability, Engine, Isolation, Job, Outcome, Transaction, counter_from,
};
use surrealkv::{CompressionType, Error, LSMIterator, Mode, Options, Tree, TreeBuilder};
use tokio::{runtime::Runtime, task::coop};

use crate::BLOCK_BYTES;

pub(crate) fn open(job: &Job, dir: &Path) -> Result<Box<dyn Engine>> {
    ensure!(job.isolation() != Isolation::Serializable, "SurrealKV has no serializable level");
    let is_sync = job.settings.durability == Durability::Sync;
    let mut options = Options::new()
        .with_path(dir.to_owned())
        .with_block_cache_capacity(job.settings.cache_bytes() as u64)
        // Writing into zeros makes a sync cheaper, and is wasted without one.
        .with_wal_preallocation(is_sync);
    // Its tables have no LZ4, and Snappy is the nearest.
    options.compression_per_level =
        vec![CompressionType::SnappyCompression; options.level_count.into()];
    options.block_size = BLOCK_BYTES;
    options.max_memtable_size = job.settings.memtable_bytes();
    options.flush_on_close = false;

    let runtime = Runtime::new()?;
    let tree = runtime.block_on(async { TreeBuilder::with_options(options).build() })?;
    let durability =
        if is_sync { surrealkv::Durability::Immediate } else { surrealkv::Durability::Eventual };
    Ok(Box::new(SurrealKv { tree: tree.into(), runtime, durability }))
}

struct SurrealKv {
    tree: Arc<Tree>,
    runtime: Runtime,
    durability: surrealkv::Durability,
}

impl Engine for SurrealKv {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        let spawn = |client| self.runtime.spawn(run(self.tree.clone(), self.durability, client));
        let tasks: Vec<_> = clients.into_iter().map(spawn).collect();
        tasks.into_iter().map(|task| self.runtime.block_on(task)?).collect()
    }
}

impl Drop for SurrealKv {
    fn drop(&mut self) {
        // The store is about to be deleted, so a failure loses nothing.
        let _ = self.runtime.block_on(self.tree.close());
    }
}

async fn run(
    tree: Arc<Tree>,
    durability: surrealkv::Durability,
    mut client: Client,
) -> Result<Client> {
    while let Some(plan) = client.next_plan() {
        let writes = plan.writes();
        let mode = if writes { Mode::ReadWrite } else { Mode::ReadOnly };
        let mut txn = Txn(tree.begin_with_mode(mode)?.with_durability(durability));
        plan.apply(&mut txn)?;
        let committed = if writes { txn.0.commit().await } else { Ok(()) };
        drop(txn);
        client.record(match committed {
            Ok(()) => Outcome::Committed,
            Err(Error::TransactionWriteConflict | Error::TransactionRetry) => Outcome::Aborted,
            Err(error) => return Err(error.into()),
        });
        // A client that only reads would otherwise never let another task have its thread.
        coop::consume_budget().await;
    }
    Ok(client)
}

struct Txn(surrealkv::Transaction);

impl Transaction for Txn {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(black_box(self.0.get(key)?).is_some())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.0.set(key, value)?)
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        let mut entries = self.0.scan(from..)?;
        let (mut count, mut is_valid) = (0, entries.seek_first()?);
        while is_valid {
            black_box((entries.key().user_key(), entries.value_ref()?));
            count += 1;
            is_valid = count < limit && entries.next()?;
        }
        Ok(count)
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        self.0.get(key)?.as_deref().map(counter_from).transpose()
    }
}
