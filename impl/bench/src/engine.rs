//! What the driver asks of an engine.

use std::{panic, thread};

use anyhow::{Context, Result};

use crate::{Client, Plan};

/// An open store.
pub trait Engine {
    /// Runs all `clients` at once until each has finished, and hands them back.
    /// [`on_threads`] is the usual way.
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>>;

    /// Whether it honours [`Plan::age`].
    fn has_older_snapshots(&self) -> bool {
        false
    }
}

/// The operations of a running transaction.
pub trait Transaction {
    /// Reads the value of `key`, and says whether there is one.
    fn get(&mut self, key: &[u8]) -> Result<bool>;

    /// Sets `key` to bytes.
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()>;

    /// Reads up to `limit` keys and values from `from` upward, and says how many there were.
    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize>;

    /// Reads the counter at `key`.
    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>>;

    /// Sets `key` to a counter: by default, to the eight bytes that [`counter_from`] reads.
    fn put_counter(&mut self, key: &[u8], counter: i64) -> Result<()> {
        self.put(key, &counter.to_le_bytes())
    }

    /// Adds one to the counter at `key`: by default, by reading and writing it.
    fn increment(&mut self, key: &[u8]) -> Result<()> {
        let counter = self.get_counter(key)?.unwrap_or(0);
        self.put_counter(key, counter + 1)
    }
}

/// How a transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is durable, as configured, and visible.
    Committed,
    /// It was refused for a conflict, and has no effect.
    Aborted,
}

/// Decodes a counter, for an engine that has only bytes.
pub fn counter_from(bytes: &[u8]) -> Result<i64> {
    Ok(i64::from_le_bytes(bytes.try_into().context("a counter is not eight bytes long")?))
}

/// Gives each client a thread. There it calls `connect` once, for the function that runs a plan as
/// one transaction.
pub fn on_threads<F: FnMut(&mut Plan) -> Result<Outcome>>(
    clients: Vec<Client>,
    connect: impl Fn() -> Result<F> + Sync,
) -> Result<Vec<Client>> {
    let run = |mut client: Client| {
        let mut transact = connect()?;
        while let Some(plan) = client.next_plan() {
            let outcome = transact(plan)?;
            client.record(outcome);
        }
        Ok(client)
    };
    thread::scope(|scope| {
        let threads: Vec<_> =
            clients.into_iter().map(|client| scope.spawn(move || run(client))).collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results.map(|result| result.unwrap_or_else(|panic| panic::resume_unwind(panic))).collect()
    })
}
