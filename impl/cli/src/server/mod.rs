//! The HTTP server.
//!
//! ```text
//!   connections ─▶ routes ─▶ access ─▶ headers ─▶ request ─┬─▶ keys, pages ──┬─▶ Db
//!                                                          ├─▶ transactions ─┤
//!                                                          └─▶ upkeep ───────┘
//!   ╰───────────────── tokio's threads ─────────────────╯  ╰─ blocking threads ─╯
//! ```
//!
//! Only `connections`, `routes` and reading a body are asynchronous. A handler is a plain function
//! from a whole request to a whole reply, so it may wait for the disk.
//!
//! All that a client can make the server hold has a bound, kept by one module: `descriptors`,
//! `memory`, open transactions (`registry`), snapshots (`pages`) and past `answers`.

mod access;
mod answers;
mod command;
mod conditions;
mod connections;
mod descriptors;
mod headers;
mod in_memory;
mod keys;
mod limits;
mod memory;
mod metrics;
mod operations;
mod pages;
mod ranges;
mod registry;
mod reply;
mod request;
mod routes;
mod session;
mod socket;
mod transactions;
mod upkeep;

use std::sync::Arc;

use cobbledb::{Db, Isolation, Transaction};
use parking_lot::Mutex;

pub(crate) use self::command::Serve;
pub use self::in_memory::exchange;
use self::{
    access::Access, answers::Answers, keys::KeyLocks, limits::Limits, memory::Memory,
    metrics::Metrics, pages::Pages, registry::Registry, upkeep::Backups,
};
use crate::{
    failure::{Code, Failure, Result},
    output,
};

/// What all requests share.
struct Server {
    db: Db,
    isolation: Isolation,
    limits: Limits,
    access: Access,
    backups: Backups,
    memory: Arc<Memory>,
    locks: KeyLocks,
    transactions: Registry,
    pages: Pages,
    /// By the transaction's id.
    commit_answers: Answers,
    /// By the request's `Idempotency-Key`.
    keyed_answers: Answers,
    metrics: Metrics,
    last_logged: Mutex<String>,
}

impl Server {
    fn new(db: Db, limits: Limits) -> Self {
        let timeout = limits.transaction_timeout;
        Self {
            db,
            isolation: Isolation::default(),
            limits,
            access: Access::default(),
            backups: Backups::default(),
            memory: Memory::new(limits.client_memory()),
            locks: KeyLocks::new(),
            transactions: Registry::new(limits.max_transactions, timeout),
            pages: Pages::new(timeout),
            commit_answers: Answers::new(timeout),
            keyed_answers: Answers::new(timeout),
            metrics: Metrics::default(),
            last_logged: Mutex::default(),
        }
    }

    /// Begins a transaction at `snapshot`, or else at the newest.
    fn begin(&self, isolation: Isolation, snapshot: Option<u64>) -> Result<Transaction> {
        Ok(match snapshot {
            Some(snapshot) => self.db.begin_at(snapshot.into(), isolation)?,
            None => self.db.begin_with(isolation)?,
        })
    }

    /// Lets go of all that has been kept for a client for long enough.
    fn expire(&self) {
        self.transactions.expire();
        self.pages.expire();
        self.commit_answers.expire();
        self.keyed_answers.expire();
    }

    /// Tells the operator of a failure that is not the client's fault, unless it was the last one too.
    fn log(&self, failure: &Failure) {
        use Code::{Corrupt, Failed, OutcomeUnknown, Unavailable};
        if matches!(failure.code, OutcomeUnknown | Unavailable | Corrupt | Failed) {
            let last = std::mem::replace(&mut *self.last_logged.lock(), failure.message.clone());
            if last != failure.message {
                output::warn(&failure.message, false);
            }
        }
    }
}
