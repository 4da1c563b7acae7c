//! One transaction's operations, drawn before it begins.

use std::sync::Arc;

use anyhow::Result;

use crate::{
    Transaction,
    data::{Key, Values},
};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    Get,
    /// Of the value at this offset.
    Put(usize),
    GetThenPut(usize),
    Scan(usize),
    GetCounter,
    PutCounter(i64),
    Increment,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Operation {
    pub(crate) record: u64,
    pub(crate) key: Key,
    pub(crate) action: Action,
}

/// The operations of one transaction. It is known beforehand whether they write, so an engine can
/// use its read-only transactions where they don't.
#[derive(Debug)]
pub struct Plan {
    pub(crate) operations: Vec<Operation>,
    pub(crate) values: Arc<Values>,
    pub(crate) age: u64,
    /// What the last [`apply`](Self::apply) saw: how many reads found nothing, and the counters.
    pub(crate) misses: u64,
    pub(crate) counters: Vec<i64>,
}

impl Plan {
    pub(crate) fn new(values: Arc<Values>) -> Self {
        Self { operations: Vec::new(), values, age: 0, misses: 0, counters: Vec::new() }
    }

    /// How many commits before the newest snapshot the transaction is to begin.
    pub fn age(&self) -> u64 {
        self.age
    }

    /// Whether it updates anything.
    pub fn writes(&self) -> bool {
        let reads = |action| matches!(action, Action::Get | Action::GetCounter | Action::Scan(_));
        !self.operations.iter().all(|operation| reads(operation.action))
    }

    /// Runs the operations, and leaves it to the caller to commit.
    pub fn apply(&mut self, txn: &mut impl Transaction) -> Result<()> {
        self.misses = 0;
        self.counters.clear();
        for Operation { key, action, .. } in &self.operations {
            let found = match *action {
                Action::Get => txn.get(key)?,
                Action::Put(value) => txn.put(key, self.values.at(value)).map(|()| true)?,
                Action::GetThenPut(value) => {
                    let found = txn.get(key)?;
                    txn.put(key, self.values.at(value))?;
                    found
                }
                Action::Scan(limit) => txn.scan(key, limit)? > 0,
                Action::GetCounter => {
                    let counter = txn.get_counter(key)?;
                    self.counters.push(counter.unwrap_or(0));
                    counter.is_some()
                }
                Action::PutCounter(counter) => txn.put_counter(key, counter).map(|()| true)?,
                Action::Increment => txn.increment(key).map(|()| true)?,
            };
            self.misses += u64::from(!found);
        }
        Ok(())
    }
}
