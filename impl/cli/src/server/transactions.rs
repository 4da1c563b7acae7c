//! The routes that run transactions, in one request or over several.

use axum::http::StatusCode;
use cobbledb::Isolation;
use serde::Deserialize;

use super::{
    Server, answers::Turn, operations::Operations, registry::Registry, reply::Reply,
    request::Request, session::Session,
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

pub(super) fn transact(server: &Server, request: Request) -> Result<Reply> {
    let Beginning { isolation, snapshot, ops } = request.json()?;
    let mut session = Session::begin(server, isolation, snapshot)?;
    let results = session.run(server, None, ops)?;
    if results.has_more {
        server.pages.keep(&server.db, session.snapshot(), snapshot.is_some())?;
    }
    session.commit(results)
}

pub(super) fn begin(server: &Server, request: Request) -> Result<Reply> {
    let Beginning { isolation, snapshot, ops } = request.json()?;
    let (id, mut session) = (Registry::new_id()?, Session::begin(server, isolation, snapshot)?);
    let results = session.run(server, Some(&id), ops)?;
    let location = format!("/v1/transactions/{id}");
    server.transactions.insert(id, session)?;
    Ok(results.into_reply(StatusCode::CREATED).header("location", &location))
}

pub(super) fn proceed(server: &Server, request: Request) -> Result<Reply> {
    let Continuation { ops } = request.json()?;
    let results = server.transactions.with(id(&request), |session| session.run(server, None, ops));
    Ok(results?.into_reply(StatusCode::OK))
}

pub(super) fn commit(server: &Server, request: Request) -> Result<Reply> {
    let Continuation { ops } = request.json()?;
    let fingerprint = request.fingerprint();
    match server.commit_answers.turn(id(&request)) {
        Turn::First(claim) => {
            let mut session = server.transactions.remove(id(&request))?;
            let answer = session.run(server, None, ops).and_then(|results| session.commit(results));
            // A forgotten commit is not found, which misleads nobody.
            server.commit_answers.make_room();
            claim.keep(fingerprint, answer)
        }
        Turn::Repeat(first) if ops.0.is_empty() || first.request == fingerprint => Ok(first.reply),
        Turn::Repeat(_) => Err(Failure::new(
            Code::TransactionNotFound,
            "this transaction has ended, and these ops were not run; a commit with none tells how",
        )),
    }
}

pub(super) fn abort(server: &Server, request: Request) -> Result<Reply> {
    request.parameters([])?;
    drop(server.transactions.remove(id(&request))?);
    Ok(Reply::done())
}

/// The ID of `/v1/transactions/ID`, and of the paths below it.
fn id(request: &Request) -> &str {
    request.uri.path().split('/').nth(3).unwrap_or_default()
}
