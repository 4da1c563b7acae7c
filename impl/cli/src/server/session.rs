//! A client's transaction: running operations in it, and the memory that it and its replies take.

use axum::http::StatusCode;
use cobbledb::{Isolation, MAX_TRANSACTION_BYTES, Timestamp, Transaction, Value};
use cobbledb_jsonl::Json;
use serde::Serialize;

use super::{
    Server,
    memory::{Buffer, Lease},
    operations::{Operation, Operations},
    pages::Page,
    reply::{JSON, Reply},
};
use crate::{
    data::{self, Selection, check_size},
    failure::{Code, Failure, Result},
};

const MAX_REPLY_BYTES: usize = 128 << 20;

pub(super) struct Session {
    txn: Transaction,
    isolation: Isolation,
    /// For its updates and, if it is serializable, its note of what it has read.
    lease: Lease,
    updated_bytes: usize,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Outcome {
    Updated {},
    Read { value: Json<Option<Value>> },
    Scanned(Page),
}

/// A reply in the making. Results are written into it as they come, so that a reply for which there is
/// no memory is refused before the commit, and never after it.
pub(super) struct Results {
    /// Its JSON up to the results.
    head: String,
    body: Buffer,
    /// Whether a scan has further pages.
    pub(super) has_more: bool,
}

impl Session {
    pub(super) fn begin(
        server: &Server,
        isolation: Option<Isolation>,
        snapshot: Option<u64>,
    ) -> Result<Self> {
        let isolation = isolation.unwrap_or(server.isolation);
        let txn = server.begin(isolation, snapshot)?;
        Ok(Self { txn, isolation, lease: server.memory.lease(), updated_bytes: 0 })
    }

    pub(super) fn snapshot(&self) -> Timestamp {
        self.txn.timestamp()
    }

    /// Runs `ops` in order, for a reply that announces `id` if there is one. After a failure some have
    /// run, so the transaction must not go on.
    pub(super) fn run(
        &mut self,
        server: &Server,
        id: Option<&str>,
        ops: Operations,
    ) -> Result<Results> {
        let id = id.map(|id| format!(r#""id":"{id}","#)).unwrap_or_default();
        let head = format!(r#"{{{id}"snapshot":{}"#, self.snapshot().0);
        let (mut body, mut bytes, mut has_more) = (server.memory.buffer(), 0, false);
        body.push_text(&format!(r#"{head},"results":["#));
        for (index, op) in ops.0.into_iter().enumerate() {
            body.push_text(if index == 0 { "" } else { "," });
            let ran = server.memory.reading(|| {
                let outcome = self.run_one(op)?;
                has_more |= matches!(outcome, Outcome::Scanned(Page { more: true, .. }));
                bytes += outcome.size();
                check_size("reply", bytes, MAX_REPLY_BYTES)?;
                body.push_json(&outcome)
            });
            ran.map_err(|failure| aborted(failure.with("op", index)))?;
        }
        body.push_text("]");
        Ok(Results { head, body, has_more })
    }

    pub(super) fn commit(self, results: Results) -> Result<Reply> {
        let commit = self.txn.commit().map_err(|error| aborted(error.into()))?;
        Ok(results.end(&format!(r#","commit":{}"#, serde_json::json!(commit))))
    }

    fn run_one(&mut self, op: Operation) -> Result<Outcome> {
        self.lease_for(&op)?;
        let txn = &mut self.txn;
        match op {
            Operation::Get(key) => return Ok(Outcome::Read { value: Json(txn.get(key)?) }),
            Operation::Scan(wanted) => return wanted.read(txn).map(Outcome::Scanned),
            Operation::Put(key, value) => txn.put(key, value)?,
            Operation::Delete(key) => txn.delete(key)?,
            Operation::Incr(key, amount) => txn.incr(key, amount)?,
        }
        Ok(Outcome::Updated {})
    }

    fn lease_for(&mut self, op: &Operation) -> Result<()> {
        let notes_reads = self.isolation == Isolation::Serializable;
        let update = match op {
            Operation::Get(_) | Operation::Scan(_) if !notes_reads => return Ok(()),
            Operation::Get(key) => return self.lease.grow(data::size(key, None)),
            Operation::Scan(wanted) => {
                let Selection { prefix, from, to, after, .. } = &wanted.selection;
                let longest =
                    [prefix, from, to, after].into_iter().flatten().max_by_key(|k| k.len());
                return self.lease.grow(2 * data::size(longest.map_or(&[], Vec::as_slice), None));
            }
            Operation::Put(key, value) => data::size(key, Some(value)),
            Operation::Delete(key) | Operation::Incr(key, _) => data::size(key, None),
        };
        // A key that is updated again is counted again, but no transaction holds more than this.
        let update = update.min(MAX_TRANSACTION_BYTES - self.updated_bytes);
        self.updated_bytes += update;
        self.lease.grow(update)
    }
}

impl Outcome {
    fn size(&self) -> usize {
        match self {
            Self::Updated {} => 0,
            Self::Read { value } => data::size(&[], value.0.as_ref()),
            Self::Scanned(page) => page.bytes,
        }
    }
}

impl Results {
    pub(super) fn into_reply(self, status: StatusCode) -> Reply {
        self.end("").status(status)
    }

    fn end(mut self, last_fields: &str) -> Reply {
        let tail = format!("{last_fields}}}\n");
        self.body.push_text(&tail);
        let mut reply = Reply::ok(JSON, self.body);
        reply.brief = Some(self.head + &tail);
        reply
    }
}

fn aborted(failure: Failure) -> Failure {
    if failure.code == Code::OutcomeUnknown { failure } else { failure.with("aborted", true) }
}
