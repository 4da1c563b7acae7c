//! The routes under `/v1/keys`, each a transaction of its own.

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use cobbledb::{Isolation, Timestamp, Transaction, Value};
use percent_encoding::percent_decode_str;
use serde::Serialize;

use super::{
    Server,
    operations::{Page, PageRequest},
    reply,
    request::{Parameter, Request},
    transactions,
};
use crate::{
    data::{Selection, check_key, increment, parse_counter},
    failure::{Failure, Result},
};

pub(super) fn get(server: &Server, request: Request) -> Result<Response> {
    let (key, [snapshot]) = (key(&request)?, request.parameters(["snapshot"])?);
    let (kind, content_type, body) = match reader(server, &snapshot)?.get(&key)? {
        Some(Value::Bytes(bytes)) => ("bytes", "application/octet-stream", bytes),
        Some(Value::Counter(count)) => ("counter", "text/plain", count.to_string().into()),
        None => return Err(Failure::key_not_found(&key)),
    };
    Ok(([("cobbledb-type", kind), ("content-type", content_type)], body).into_response())
}

pub(super) fn put(server: &Server, request: Request) -> Result<Response> {
    let (key, [kind]) = (key(&request)?, request.parameters(["type"])?);
    let value = match kind.bytes.as_deref() {
        None | Some(b"bytes") => Value::Bytes(request.body),
        Some(b"counter") => Value::Counter(parse_counter(&request.body)?),
        Some(_) => return Err(kind.refusal("bytes or counter")),
    };
    server.db.put(key, value)?;
    Ok(reply::done())
}

pub(super) fn incr(server: &Server, request: Request) -> Result<Response> {
    let (key, [amount]) = (key(&request)?, request.parameters(["incr"])?);
    let Some(amount) = amount.parse("a signed 64-bit integer")? else {
        return Err(Failure::invalid(
            "POST adds to a counter and needs ?incr=N; PUT stores a value",
        ));
    };
    increment(&server.db, &key, amount)?;
    Ok(reply::done())
}

pub(super) fn delete(server: &Server, request: Request) -> Result<Response> {
    let (key, []) = (key(&request)?, request.parameters([])?);
    server.db.delete(key)?;
    Ok(reply::done())
}

pub(super) fn scan(server: &Server, request: Request) -> Result<Response> {
    #[derive(Serialize)]
    struct Reply {
        #[serde(flatten)]
        page: Page,
        snapshot: Timestamp,
    }

    let [prefix, from, to, after, reverse, limit, snapshot] =
        request.parameters(["prefix", "from", "to", "after", "reverse", "limit", "snapshot"])?;
    let selection = Selection {
        prefix: prefix.bytes,
        from: from.bytes,
        to: to.bytes,
        after: after.bytes,
        reverse: reverse.parse("true or false")?.unwrap_or(false),
    };
    let wanted = PageRequest::new(selection, limit.parse("a number of entries")?)?;
    let txn = reader(server, &snapshot)?;
    Ok(reply::json(StatusCode::OK, &Reply { page: wanted.read(&txn)?, snapshot: txn.timestamp() }))
}

fn key(request: &Request) -> Result<Vec<u8>> {
    // Otherwise a key that ends in an unescaped `?` would silently stand for another.
    if request.uri.query() == Some("") {
        return Err(Failure::invalid("the query is empty: write a `?` in a key as %3F"));
    }
    let encoded = request.uri.path().strip_prefix("/v1/keys/").unwrap_or_default();
    let key = Vec::from_iter(percent_decode_str(encoded));
    check_key(&key).map(|()| key)
}

fn reader(server: &Server, snapshot: &Parameter) -> Result<Transaction> {
    transactions::start(server, Some(Isolation::Causal), snapshot.parse("a timestamp")?)
}
