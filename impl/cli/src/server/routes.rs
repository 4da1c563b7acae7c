//! The table of routes, and what happens to every request on its way to a handler.

use std::{pin::Pin, sync::Arc, time::Instant};

use axum::{
    Extension, Router,
    body::HttpBody,
    extract::{self, State},
    http::{HeaderValue, Method, Uri, header},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{any, get, post},
};
use cobbledb_jsonl::Escaped;

use super::{
    Server, headers, keys, metrics, pages, reply::Reply, request::Request, transactions, upkeep,
};
use crate::failure::{Code, Failure, Result, quoted};

type Handler = fn(&Server, Request) -> Result<Reply>;
type Answer = Pin<Box<dyn Future<Output = Result<Response>> + Send>>;

/// Marks the reply to a request that was read to its end.
#[derive(Clone)]
struct WasRead;

const HEALTH: &str = "/health";

pub(super) fn router(server: &Arc<Server>) -> Router {
    let run = |handler: Handler| {
        let server = server.clone();
        move |request: extract::Request| -> Answer {
            Box::pin(run_blocking(server, handler, request))
        }
    };
    let key =
        get(run(keys::get)).put(run(keys::put)).post(run(keys::incr)).delete(run(keys::delete));
    Router::new()
        .route("/v1/keys", get(run(pages::scan)).delete(run(keys::delete_range)))
        .route("/v1/keys/", key.clone())
        .route("/v1/keys/{*key}", key)
        .route("/v1/transact", post(run(transactions::transact)))
        .route("/v1/transactions", post(run(transactions::begin)))
        .route(
            "/v1/transactions/{id}",
            post(run(transactions::proceed)).delete(run(transactions::abort)),
        )
        .route("/v1/transactions/{id}/commit", post(run(transactions::commit)))
        .route("/v1/flush", post(run(upkeep::flush)))
        .route("/v1/compact", post(run(upkeep::compact)))
        .route("/v1/backup", post(run(upkeep::backup)))
        .route("/v1/stats", get(run(upkeep::stats)))
        .route(HEALTH, get(run(upkeep::health)))
        .route("/metrics", get(run(metrics::report)))
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(from_fn_with_state(server.clone(), admit))
}

/// Answers every request on a connection that is over the limit.
pub(super) fn refuser(server: &Arc<Server>, limit: usize) -> Router {
    let message = format!("the limit of {limit} connections is reached");
    let refuse = move || async move { Failure::new(Code::TooManyConnections, message) };
    Router::new().fallback(any(refuse)).layer(from_fn_with_state(server.clone(), admit))
}

async fn admit(
    State(server): State<Arc<Server>>,
    request: extract::Request,
    next: Next,
) -> Response {
    let (start, has_body) = (Instant::now(), !request.body().is_end_stream());
    let mut response = match check(&server, &request) {
        Ok(()) => next.run(request).await,
        Err(failure) => failure.into_response(),
    };
    // hyper would skip an unread body only if all of it has come, and may then put its answer to the
    // next request in the middle of this one.
    if has_body && response.extensions().get::<WasRead>().is_none() {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    // A stored value must never be cached, or taken by a browser for a page or a script.
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    server.metrics.record(response.status(), start.elapsed());
    response
}

fn check(server: &Server, request: &extract::Request) -> Result<()> {
    server.access.check_origin(request.uri(), request.headers())?;
    headers::check(request)?;
    // Probes rarely can carry a token, and health gives nothing away. But a body would take memory.
    if request.uri().path() == HEALTH && request.body().is_end_stream() {
        return Ok(());
    }
    server.access.check_token(request.headers())
}

async fn run_blocking(
    server: Arc<Server>,
    handler: Handler,
    request: extract::Request,
) -> Result<Response> {
    let request = Request::receive(request, &server).await?;
    let work = move || handle(&server, handler, request).inspect_err(|failure| server.log(failure));
    let answer = tokio::task::spawn_blocking(work).await;
    let answer = answer.unwrap_or_else(|error| Err(Failure::cannot("finish the request", error)));
    Ok((Extension(WasRead), answer).into_response())
}

fn handle(server: &Server, handler: Handler, mut request: Request) -> Result<Reply> {
    if !request.uri.path().starts_with(keys::PATH) {
        request.conditions.check_untagged()?;
    }
    match request.idempotency_key.take() {
        Some(key) if !request.method.is_safe() => {
            server.keyed_answers.at_most_once(&key, request, |request| handler(server, request))
        }
        _ => handler(server, request),
    }
}

async fn no_route(uri: Uri) -> Failure {
    let message = format!(
        "there is no route {}; the routes are /v1/keys, /v1/keys/KEY, /v1/transact, \
         /v1/transactions, /v1/transactions/ID, /v1/transactions/ID/commit, /v1/flush, \
         /v1/compact, /v1/backup, /v1/stats, /health and /metrics",
        quoted(uri.path().as_bytes())
    );
    Failure::new(Code::RouteNotFound, message)
}

async fn wrong_method(method: Method) -> Failure {
    let method = Escaped::new(method.as_str().as_bytes()).limit(80);
    let message = format!("this route does not take {method}; the Allow header says what it takes");
    Failure::new(Code::MethodNotAllowed, message)
}
