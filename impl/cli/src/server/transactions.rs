//! The routes that run transactions, in one request or over several.

use axum::{http::StatusCode, response::Response};
use cobbledb::{Isolation, Timestamp, Transaction};
use serde::{Deserialize, Serialize};

use super::{
    Server,
    operations::{Operations, Outcome},
    reply,
    request::Request,
};
use crate::failure::{Code, Failure, Result};

/// The body of a transaction's first request.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Beginning {
    isolation: Option<Isolation>,
    snapshot: Option<u64>,
    #[serde(default)]
    ops: Operations,
}

/// The body of a later one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Continuation {
    #[serde(default)]
    ops: Operations,
}

#[derive(Serialize)]
struct Reply {
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    snapshot: Timestamp,
    results: Vec<Outcome>,
    /// There once it has committed, and `null` if it had no updates.
    #[serde(skip_serializing_if = "Option::is_none")]
    commit: Option<Option<Timestamp>>,
}

pub(super) fn transact(server: &Server, request: Request) -> Result<Response> {
    let Beginning { isolation, snapshot, ops } = request.json()?;
    finish(start(server, isolation, snapshot)?, ops)
}

pub(super) fn begin(server: &Server, request: Request) -> Result<Response> {
    let Beginning { isolation, snapshot, ops } = request.json()?;
    let mut txn = start(server, isolation, snapshot)?;
    let ran = run(&mut txn, ops)?;
    let id = server.transactions.insert(txn)?;
    Ok(reply::json(StatusCode::CREATED, &Reply { id: Some(id), ..ran }))
}

pub(super) fn proceed(server: &Server, request: Request) -> Result<Response> {
    let Continuation { ops } = request.json()?;
    let ran = server.transactions.with(id(&request), |txn| run(txn, ops))?;
    Ok(reply::json(StatusCode::OK, &ran))
}

pub(super) fn commit(server: &Server, request: Request) -> Result<Response> {
    let Continuation { ops } = request.json()?;
    finish(server.transactions.remove(id(&request))?, ops)
}

pub(super) fn abort(server: &Server, request: Request) -> Result<Response> {
    request.parameters([])?;
    server.transactions.remove(id(&request))?.abort();
    Ok(reply::done())
}

pub(super) fn start(
    server: &Server,
    isolation: Option<Isolation>,
    snapshot: Option<u64>,
) -> Result<Transaction> {
    let isolation = isolation.unwrap_or(server.isolation);
    Ok(match snapshot {
        Some(snapshot) => server.db.begin_at(snapshot.into(), isolation)?,
        None => server.db.begin_with(isolation)?,
    })
}

fn run(txn: &mut Transaction, ops: Operations) -> Result<Reply> {
    let results = ops.run(txn).map_err(aborted)?;
    Ok(Reply { id: None, snapshot: txn.timestamp(), results, commit: None })
}

fn finish(mut txn: Transaction, ops: Operations) -> Result<Response> {
    let ran = run(&mut txn, ops)?;
    let commit = txn.commit().map_err(|error| aborted(error.into()))?;
    Ok(reply::json(StatusCode::OK, &Reply { commit: Some(commit), ..ran }))
}

fn aborted(failure: Failure) -> Failure {
    if failure.code == Code::OutcomeUnknown { failure } else { failure.with("aborted", true) }
}

/// The ID of `/v1/transactions/ID`, and of the paths below it.
fn id(request: &Request) -> &str {
    request.uri.path().split('/').nth(3).unwrap_or_default()
}
