//! The headers that change what any request means. Each is honoured or refused, and never ignored.
//!
//! hyper has already refused bad framing. `conditions` and `ranges` see to the headers that depend on
//! a key's value.

use axum::http::{HeaderMap, Request, Uri, Version, uri::Authority};

use crate::failure::{Code, Failure, Result, quoted};

const MAX_IDEMPOTENCY_KEY_BYTES: usize = 255;

/// Headers that ask for what no route does.
const REFUSED: [(&str, &str); 5] = [
    ("content-range", "a value is written whole"),
    ("if", "use If-Match or If-None-Match"),
    ("x-http-method-override", "use the method itself"),
    ("x-http-method", "use the method itself"),
    ("x-method-override", "use the method itself"),
];

/// Runs before the body is read, so a client that awaits `100 Continue` need not send it.
pub(super) fn check<Body>(request: &Request<Body>) -> Result<()> {
    check_host(request)?;
    let headers = request.headers();
    if let Some((name, advice)) = REFUSED.iter().find(|(name, _)| headers.contains_key(*name)) {
        return Err(Failure::invalid(format!("the header {name} is not supported: {advice}")));
    }
    for (name, supported, code) in [
        ("transfer-encoding", "chunked", Code::NotImplemented),
        ("content-encoding", "identity", Code::UnsupportedEncoding),
        ("expect", "100-continue", Code::ExpectationFailed),
    ] {
        let is_other = |item: &&[u8]| !item.eq_ignore_ascii_case(supported.as_bytes());
        if let Some(item) = items(headers, name).find(is_other) {
            let message = format!("{name} {} is not supported: only {supported} is", quoted(item));
            return Err(Failure::new(code, message));
        }
    }
    if items(headers, "transfer-encoding").count() > 1 {
        return Err(Failure::invalid("a body may be chunked only once"));
    }
    if weight(headers, "identity").or_else(|| weight(headers, "*")) == Some(0.0) {
        let message = "replies are never compressed, and accept-encoding rules that out";
        return Err(Failure::new(Code::NotAcceptable, message));
    }
    Ok(())
}

/// A trailer comes too late to change what a request means (RFC 9110 §6.5.1).
pub(super) fn check_trailers(trailers: &HeaderMap) -> Result<()> {
    let has_meaning = |name: &&str| {
        name.starts_with("if-")
            || ["range", "content-encoding", "idempotency-key"].contains(name)
            || REFUSED.iter().any(|(refused, _)| refused == name)
    };
    match trailers.keys().map(|name| name.as_str()).find(has_meaning) {
        Some(name) => {
            let name = quoted(name.as_bytes());
            Err(Failure::invalid(format!("{name} must be a header, and not a trailer")))
        }
        None => Ok(()),
    }
}

pub(super) fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>> {
    let Some(key) = single(headers, "idempotency-key")? else { return Ok(None) };
    match str::from_utf8(key) {
        Ok(key) if (1..=MAX_IDEMPOTENCY_KEY_BYTES).contains(&key.len()) => Ok(Some(key.to_owned())),
        _ => Err(Failure::invalid(format!(
            "an idempotency-key must be 1 to {MAX_IDEMPOTENCY_KEY_BYTES} bytes of text"
        ))),
    }
}

/// The value of a header that may come only once.
pub(super) fn single<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a [u8]>> {
    let mut lines = headers.get_all(name).into_iter();
    match (lines.next(), lines.next()) {
        (line, None) => Ok(line.map(|line| line.as_bytes())),
        _ => Err(Failure::invalid(format!("the header {name} is given twice"))),
    }
}

/// Each name by which a request calls this server, or `None` for one that is not a host and a port.
pub(super) fn authorities(
    target: &Uri,
    headers: &HeaderMap,
) -> impl Iterator<Item = Option<Authority>> {
    let is_plain = |authority: &Authority| {
        let port = authority.as_str().strip_prefix(authority.host());
        let port = port.and_then(|port| port.strip_prefix(':').or(port.is_empty().then_some("")));
        !authority.host().is_empty() && port.is_some_and(|p| p.bytes().all(|b| b.is_ascii_digit()))
    };
    let hosts = headers.get_all("host").iter().map(|host| host.as_bytes().try_into().ok());
    hosts.chain(target.authority().cloned().map(Some)).map(move |name| name.filter(is_plain))
}

/// RFC 9112 §3.2.
fn check_host<Body>(request: &Request<Body>) -> Result<()> {
    if single(request.headers(), "host")?.is_none() && request.version() != Version::HTTP_10 {
        return Err(Failure::invalid("an HTTP/1.1 request needs a Host header"));
    }
    if authorities(request.uri(), request.headers()).any(|name| name.is_none()) {
        return Err(Failure::invalid("the Host must be a name or an address, with a port or none"));
    }
    if request.uri().scheme_str().is_some_and(|scheme| !scheme.eq_ignore_ascii_case("http")) {
        return Err(Failure::new(Code::Misdirected, "this server answers only for http:// URLs"));
    }
    Ok(())
}

/// The members of a list, which may be spread over several lines.
fn items<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(name).into_iter();
    let items = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// The weight that `Accept-Encoding` gives a coding, if it names it.
fn weight(headers: &HeaderMap, coding: &str) -> Option<f32> {
    items(headers, "accept-encoding").find_map(|item| {
        let item = str::from_utf8(item).ok()?.to_ascii_lowercase();
        let (name, weight) = item.split_once(';').unwrap_or((&item, "q=1"));
        weight.trim().strip_prefix("q=")?.parse().ok().filter(|_| name.trim() == coding)
    })
}
