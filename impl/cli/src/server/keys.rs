//! The routes that read one key, or update one key or a range. Each is a transaction of its own.

use std::{
    hash::{BuildHasher, RandomState},
    mem,
    time::Instant,
};

use cobbledb::{Error, Isolation, Transaction, Value};
use parking_lot::{Mutex, RwLock};
use percent_encoding::percent_decode_str;

use super::{Server, conditions::tag, reply::Reply, request::Request};
use crate::{
    data::{Selection, check_key, counter, parse_counter},
    failure::{Failure, Result},
};

pub(super) const PATH: &str = "/v1/keys/";

pub(super) fn get(server: &Server, request: Request) -> Result<Reply> {
    let (key, [snapshot]) = (key(&request)?, request.parameters(["snapshot"])?);
    let txn = server.begin(Isolation::Causal, snapshot.parse("a timestamp")?)?;
    server.memory.reading(|| {
        let value = txn.get(&key)?.ok_or_else(|| Failure::key_not_found(&key))?;
        let tag = tag(&value);
        let whole = match value {
            Value::Counter(count) => counter_reply(count),
            Value::Bytes(bytes) => {
                let body = server.memory.buffer().holding(bytes)?;
                Reply::ok("application/octet-stream", body).header("cobbledb-type", "bytes")
            }
        };
        request.conditions.apply_to_read(&tag, whole)
    })
}

pub(super) fn put(server: &Server, mut request: Request) -> Result<Reply> {
    let (key, [kind]) = (key(&request)?, request.parameters(["type"])?);
    let value = match kind.bytes.as_deref() {
        None | Some(b"bytes") => Value::Bytes(mem::take(&mut request.body)),
        Some(b"counter") => Value::Counter(parse_counter(&request.body)?),
        Some(_) => return Err(kind.refusal("bytes or counter")),
    };
    // A tag tells the client that it has the stored bytes, which `+07` is not (RFC 9110 §9.3.4).
    let is_verbatim = value.as_counter().is_none_or(|n| n.to_string().as_bytes() == request.body);
    let reply = Reply::done();
    let reply = if is_verbatim { reply.header("etag", &tag(&value)) } else { reply };
    if request.conditions.tests_tags() {
        read_and_update(server, &key, &request, |txn, _| Ok(txn.put(&key, value.clone())?))?;
    } else {
        let _shared = server.locks.of(&key).read();
        server.db.put(&key, value)?;
    }
    Ok(reply)
}

pub(super) fn incr(server: &Server, request: Request) -> Result<Reply> {
    let (key, [amount, sum]) = (key(&request)?, request.parameters(["incr", "sum"])?);
    let Some(amount) = amount.parse("a signed 64-bit integer")? else {
        return Err(Failure::invalid(
            "POST adds to a counter and needs ?incr=N; PUT stores a value",
        ));
    };
    let wants_sum = sum.parse("true or false")?.unwrap_or(false);
    if !wants_sum && !request.conditions.tests_tags() {
        server.memory.reading(|| counter(&key, server.db.get(&key)?.as_ref()))?;
        let _shared = server.locks.of(&key).read();
        server.db.incr(&key, amount)?;
        return Ok(Reply::done());
    }
    let sum = read_and_update(server, &key, &request, |txn, held| {
        txn.incr(&key, amount)?;
        Ok(counter(&key, held)?.wrapping_add(amount))
    })?;
    let reply = if wants_sum { counter_reply(sum) } else { Reply::done() };
    Ok(reply.header("etag", &tag(&sum.into())))
}

pub(super) fn delete(server: &Server, request: Request) -> Result<Reply> {
    let (key, []) = (key(&request)?, request.parameters([])?);
    if request.conditions.tests_tags() {
        read_and_update(server, &key, &request, |txn, _| Ok(txn.delete(&key)?))?;
    } else {
        let _shared = server.locks.of(&key).read();
        server.db.delete(&key)?;
    }
    Ok(Reply::done())
}

pub(super) fn delete_range(server: &Server, request: Request) -> Result<Reply> {
    request.refuse_body()?;
    let bounds = request.parameters(["prefix", "from", "to"])?;
    let range = Selection::for_deletion(bounds.map(|bound| bound.bytes))?;
    let _alone = server.locks.ranges.lock();
    Ok(Reply::json(&serde_json::json!({ "deleted": range.delete(&server.db)? })))
}

/// Tests the request's conditions and runs `update` on what the key holds, as one atomic step.
fn read_and_update<T>(
    server: &Server,
    key: &[u8],
    request: &Request,
    mut update: impl FnMut(&mut Transaction, Option<&Value>) -> Result<T>,
) -> Result<T> {
    let _alone = server.locks.of(key).write();
    let (start, mut is_retry) = (Instant::now(), false);
    server.db.transact_with(Isolation::Snapshot, |txn| {
        if mem::replace(&mut is_retry, true) && start.elapsed() > server.limits.client_timeout {
            return Err(Error::Conflict.into());
        }
        server.memory.reading(|| {
            let held = txn.get(key)?;
            request.conditions.check_update(held.as_ref())?;
            update(txn, held.as_ref())
        })
    })
}

/// Correctness never rests on these. An update that reads its key would lose to a steady stream of
/// blind ones for ever, so it holds them off for the length of one commit.
pub(super) struct KeyLocks {
    stripes: [RwLock<()>; 1024],
    hasher: RandomState,
    /// Ranges are deleted one at a time, which bounds the memory of their batches.
    ranges: Mutex<()>,
}

impl KeyLocks {
    pub(super) fn new() -> Self {
        let stripes = [const { RwLock::new(()) }; _];
        Self { stripes, hasher: RandomState::new(), ranges: Mutex::new(()) }
    }

    fn of(&self, key: &[u8]) -> &RwLock<()> {
        &self.stripes[self.hasher.hash_one(key) as usize % self.stripes.len()]
    }
}

fn counter_reply(count: i64) -> Reply {
    Reply::ok("text/plain", count.to_string()).header("cobbledb-type", "counter")
}

fn key(request: &Request) -> Result<Vec<u8>> {
    // Otherwise a key that ends in an unescaped `?` would silently stand for another.
    if request.uri.query() == Some("") {
        return Err(Failure::invalid("the query is empty: write a `?` in a key as %3F"));
    }
    let encoded = request.uri.path().strip_prefix(PATH).unwrap_or_default();
    let key = Vec::from_iter(percent_decode_str(encoded));
    check_key(&key).map(|()| key)
}
