//! The table of routes, and what happens to every request on its way to a handler.

use std::{
    io::{self, Write},
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use axum::{
    Router,
    extract::{self, State},
    http::{HeaderValue, Method, StatusCode, Uri, header},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{any, get, post},
};

use super::{Server, keys, metrics, reply, request::Request, transactions};
use crate::{
    composition::Composition,
    failure::{Code, Failure, Result, quoted},
};

type Handler = fn(&Server, Request) -> Result<Response>;
type Answer = Pin<Box<dyn Future<Output = Result<Response>> + Send>>;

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
        .route("/v1/keys", get(run(keys::scan)))
        .route("/v1/keys/", key.clone())
        .route("/v1/keys/{*key}", key)
        .route("/v1/transact", post(run(transactions::transact)))
        .route("/v1/transactions", post(run(transactions::begin)))
        .route(
            "/v1/transactions/{id}",
            post(run(transactions::proceed)).delete(run(transactions::abort)),
        )
        .route("/v1/transactions/{id}/commit", post(run(transactions::commit)))
        .route("/v1/flush", post(run(flush)))
        .route("/v1/compact", post(run(compact)))
        .route("/v1/stats", get(run(stats)))
        .route(HEALTH, get(run(health)))
        .route("/metrics", get(run(metrics::report)))
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(from_fn_with_state(server.clone(), admit))
}

/// Answers every request on a connection that is over the limit.
pub(super) fn refuser(server: &Arc<Server>, limit: usize) -> Router {
    let refuse = move || async move {
        let message = format!("the limit of {limit} connections is reached");
        ([(header::CONNECTION, "close")], Failure::new(Code::TooManyConnections, message))
    };
    Router::new().fallback(any(refuse)).layer(from_fn_with_state(server.clone(), admit))
}

async fn admit(
    State(server): State<Arc<Server>>,
    request: extract::Request,
    next: Next,
) -> Response {
    let start = Instant::now();
    let admitted = server.access.check_origin(request.headers()).and_then(|()| {
        // Probes rarely can carry a token, and health gives nothing away.
        if request.uri().path() == HEALTH {
            return Ok(());
        }
        server.access.check_token(request.headers())
    });
    let mut response = match admitted {
        Ok(()) => next.run(request).await,
        Err(failure) => failure.into_response(),
    };
    // A stored value must never be cached, or taken by a browser for a page or a script.
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    server.metrics.record(response.status(), start.elapsed());
    response
}

async fn run_blocking(
    server: Arc<Server>,
    handler: Handler,
    request: extract::Request,
) -> Result<Response> {
    let request = Request::receive(request, server.max_body_bytes).await?;
    let work = move || handler(&server, request).inspect_err(|failure| note(&server, failure));
    let answer = tokio::task::spawn_blocking(work).await;
    answer.unwrap_or_else(|error| Err(Failure::cannot("finish the request", error)))
}

/// Tells the operator of failures that are not the client's fault.
fn note(server: &Server, failure: &Failure) {
    let is_news = match failure.code {
        Code::OutcomeUnknown | Code::Unavailable => !server.is_stopped.swap(true, Relaxed),
        code => matches!(code, Code::Corrupt | Code::Failed),
    };
    if is_news {
        let _ = writeln!(io::stderr(), "cobbledb: {}", failure.message);
    }
}

fn flush(server: &Server, request: Request) -> Result<Response> {
    request.parameters([])?;
    server.db.flush()?;
    Ok(reply::done())
}

fn compact(server: &Server, request: Request) -> Result<Response> {
    request.parameters([])?;
    server.db.compact()?;
    Ok(reply::done())
}

fn stats(server: &Server, request: Request) -> Result<Response> {
    request.parameters([])?;
    Ok(reply::json(StatusCode::OK, &Composition::of(&server.db.stats())))
}

fn health(server: &Server, _: Request) -> Result<Response> {
    if let Err(error) = server.db.health() {
        note(server, &error.into());
        let message = "the database takes no more writes; the server's log says why";
        return Err(Failure::new(Code::Unavailable, message));
    }
    Ok(reply::json(StatusCode::OK, &serde_json::json!({ "status": "ok" })))
}

async fn no_route(uri: Uri) -> Failure {
    let message = format!(
        "there is no route {}; the routes are /v1/keys, /v1/keys/KEY, /v1/transact, \
         /v1/transactions, /v1/transactions/ID, /v1/transactions/ID/commit, /v1/flush, \
         /v1/compact, /v1/stats, /health and /metrics",
        quoted(uri.path().as_bytes())
    );
    Failure::new(Code::RouteNotFound, message)
}

async fn wrong_method(method: Method) -> Failure {
    let message = format!("this route does not take {method}; the Allow header says what it takes");
    Failure::new(Code::MethodNotAllowed, message)
}
