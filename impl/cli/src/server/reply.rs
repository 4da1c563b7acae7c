//! Results and failures as HTTP responses.

use axum::{
    body::{Body, Bytes},
    http::{HeaderValue, StatusCode},
    response::{IntoResponse, Response},
};
use serde::Serialize;

use crate::failure::{Code, Failure};

pub(super) const JSON: &str = "application/json";

#[derive(Clone)]
pub(super) struct Reply {
    pub(super) status: StatusCode,
    headers: Vec<(&'static str, HeaderValue)>,
    pub(super) body: Bytes,
    /// The body without what was read, for when the whole is too large to keep.
    pub(super) brief: Option<String>,
}

impl Reply {
    pub(super) fn empty(status: StatusCode) -> Self {
        Self { status, headers: Vec::new(), body: Bytes::new(), brief: None }
    }

    pub(super) fn done() -> Self {
        Self::empty(StatusCode::NO_CONTENT)
    }

    pub(super) fn ok(content_type: &'static str, body: impl Into<Bytes>) -> Self {
        let headers = vec![("content-type", HeaderValue::from_static(content_type))];
        Self { headers, body: body.into(), ..Self::empty(StatusCode::OK) }
    }

    /// For what is short whatever the request. A [`Buffer`](super::memory::Buffer) takes the rest.
    pub(super) fn json(value: &impl Serialize) -> Self {
        Self::ok(JSON, serde_json::to_string(value).expect("every reply has a JSON form") + "\n")
    }

    pub(super) fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub(super) fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.parse().expect("our headers are ASCII")));
        self
    }
}

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Self {
        let reply = Self::json(&failure).status(status(failure.code));
        match failure.code {
            Code::Unauthorized => reply.header("www-authenticate", "Bearer"),
            Code::UnsupportedEncoding => reply.header("accept-encoding", "identity"),
            Code::Overloaded | Code::TooManyTransactions => reply.header("retry-after", "1"),
            Code::TooManyConnections => {
                reply.header("retry-after", "1").header("connection", "close")
            }
            _ => reply,
        }
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let mut response = (self.status, Body::from(self.body)).into_response();
        for (name, value) in self.headers {
            response.headers_mut().insert(name, value);
        }
        response
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        Reply::from(self).into_response()
    }
}

fn status(code: Code) -> StatusCode {
    match code {
        Code::Invalid | Code::SnapshotInFuture => StatusCode::BAD_REQUEST,
        Code::Unauthorized => StatusCode::UNAUTHORIZED,
        Code::Forbidden => StatusCode::FORBIDDEN,
        Code::KeyNotFound | Code::RouteNotFound | Code::TransactionNotFound => {
            StatusCode::NOT_FOUND
        }
        Code::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
        Code::NotAcceptable => StatusCode::NOT_ACCEPTABLE,
        Code::Timeout => StatusCode::REQUEST_TIMEOUT,
        Code::Conflict | Code::BackupExists => StatusCode::CONFLICT,
        Code::SnapshotTooOld => StatusCode::GONE,
        Code::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
        Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Code::UnsupportedEncoding => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        Code::RangeNotSatisfiable => StatusCode::RANGE_NOT_SATISFIABLE,
        Code::ExpectationFailed => StatusCode::EXPECTATION_FAILED,
        Code::Misdirected => StatusCode::MISDIRECTED_REQUEST,
        Code::WrongType | Code::IdempotencyKeyReused => StatusCode::UNPROCESSABLE_ENTITY,
        Code::TooManyTransactions => StatusCode::TOO_MANY_REQUESTS,
        Code::NotImplemented => StatusCode::NOT_IMPLEMENTED,
        Code::TooManyConnections | Code::Overloaded | Code::Unavailable => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
