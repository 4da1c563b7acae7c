//! A header that changes what a request means is honoured or refused.

use std::thread;

use serde_json::json;

use crate::{
    client::{Reply, Server},
    sandbox::Sandbox,
};

const DATE: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

/// A server on which `a` holds `old`, and the tag of that value.
fn with_one_key(sandbox: &Sandbox) -> (Server, String) {
    let server = Server::start(sandbox, "--durability buffered");
    let tag = server.send("PUT /v1/keys/a", "old").header("etag");
    (server, tag)
}

#[test]
fn an_update_with_a_header_that_cannot_be_honoured_changes_nothing() {
    let sandbox = Sandbox::new();
    let (server, tag) = with_one_key(&sandbox);
    for (header, status) in [
        (r#"If-Match: "stale""#.to_owned(), 412),
        (format!("If-Match: W/{tag}"), 412),
        ("If-Match: unquoted".to_owned(), 400),
        ("If-None-Match:".to_owned(), 400),
        ("If-None-Match: *".to_owned(), 412),
        (format!("If-None-Match: \"x\"\r\nIf-None-Match: \"y,z\", W/{tag}"), 412),
        (format!("If-Match: {tag}\r\nIf-None-Match: {tag}"), 412),
        (format!("If-Unmodified-Since: {DATE}"), 412),
        (format!("If-Modified-Since: {DATE}"), 412),
        (format!("If-Range: {tag}"), 400),
        ("Range: bytes=0-0".to_owned(), 400),
        ("Content-Range: bytes 0-0/3".to_owned(), 400),
        ("Content-Encoding: identity, gzip".to_owned(), 415),
        ("Expect: 100-continue, miracles".to_owned(), 417),
        ("Accept-Encoding: gzip, *;q=0".to_owned(), 406),
        ("X-HTTP-Method-Override: GET".to_owned(), 400),
        ("Host: localhost".to_owned(), 400),
    ] {
        for request in [
            "PUT /v1/keys/a",
            "DELETE /v1/keys/a",
            "POST /v1/keys/a?incr=1",
            "DELETE /v1/keys?prefix=a",
            "POST /v1/transact",
        ] {
            assert_eq!(
                server.send_and(request, &header, "{}").status,
                status,
                "{request} {header}"
            );
        }
    }
    assert_eq!(server.metric("commits_total"), 1);
}

#[test]
fn a_request_whose_framing_or_target_is_in_doubt_changes_nothing() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let chunked = |codings, trailer| {
        format!(
            "Host: localhost\r\nTransfer-Encoding: {codings}\r\n\r\n1\r\nv\r\n0\r\n{trailer}\r\n"
        )
    };
    for (target, rest, status) in [
        ("", "\r\n".to_owned(), 400),
        ("", "Host:\r\n\r\n".to_owned(), 400),
        ("", "Host: local host\r\n\r\n".to_owned(), 400),
        ("", "Host: me@localhost\r\n\r\n".to_owned(), 400),
        ("", "Host: localhost:http\r\n\r\n".to_owned(), 400),
        ("https://localhost", "Host: localhost\r\n\r\n".to_owned(), 421),
        ("", "Host: localhost\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nvv".to_owned(), 400),
        ("", chunked("gzip, chunked", ""), 501),
        ("", chunked("chunked, chunked", ""), 400),
        ("", chunked("chunked", "If-Match: \"stale\"\r\n"), 400),
    ] {
        let request = format!("PUT {target}/v1/keys/a HTTP/1.1\r\nConnection: close\r\n{rest}");
        assert_eq!(Reply::read(server.connect(&request)).status, status, "{request}");
    }
    assert_eq!(server.metric("commits_total"), 0);
    Reply::read(server.connect("GET /v1/stats HTTP/1.0\r\n\r\n")).json(200);
    server.send("GET http://localhost/v1/stats", "").json(200);
}

#[test]
fn a_refusal_that_leaves_a_body_unread_is_the_last_reply_on_its_connection() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let request = "PUT /nowhere HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\n\r\nv";
    let reply = Reply::read(server.connect(format!("{request}not HTTP\r\n\r\n")));
    assert_eq!(reply.header("connection"), "close");
    reply.refusal(404, "route_not_found", "/nowhere");
}

#[test]
fn a_condition_that_holds_lets_the_update_through() {
    let sandbox = Sandbox::new();
    let (server, tag) = with_one_key(&sandbox);
    let put = server.send_and("PUT /v1/keys/a", &format!("If-Match: \"x\", {tag}"), "5");
    let bytes_tag = put.header("etag");
    drop(server);

    let server = Server::start(&sandbox, "");
    let condition = format!("If-Match: {bytes_tag}");
    server.send_and("PUT /v1/keys/a?type=counter", &condition, "5").text(204);
    server.send_and("DELETE /v1/keys/a", &condition, "").json(412);
    server.send_and("DELETE /v1/keys/a", "If-Match: *", "").text(204);
    server.send_and("DELETE /v1/keys/a", "If-Match: *", "").json(412);
    server.send_and("POST /v1/keys/a?incr=2", "If-None-Match: *", "").text(204);
    assert_eq!(server.send("GET /v1/keys", "").json(200)["entries"], json!([["a", 2]]));
}

#[test]
fn no_update_comes_between_a_condition_and_its_write() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--isolation causal");
    server.send("PUT /v1/keys/n?type=counter", "0").text(204);
    let by_condition = || {
        let read = server.send("GET /v1/keys/n", "");
        let condition = format!("If-Match: {}", read.header("etag"));
        let next = read.text(200).parse::<i64>().unwrap() + 1;
        server.send_and("PUT /v1/keys/n?type=counter", &condition, next.to_string()).status == 204
    };
    let by_transaction = || {
        let txn = server.begin(r#"{"isolation":"snapshot"}"#);
        let read = server.send(&format!("POST {txn}"), r#"{"ops":[{"op":"get","key":"n"}]}"#);
        let next = read.json(200)["results"][0]["value"].as_i64().unwrap() + 1;
        let put = json!({"ops": [{"op": "put", "key": "n", "value": next}]});
        server.send(&format!("POST {txn}/commit"), put.to_string()).status == 200
    };
    let add_50 = |try_to_add: &dyn Fn() -> bool| (0..50_000).filter(|_| try_to_add()).nth(49);
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| add_50(&by_condition).unwrap());
            scope.spawn(|| add_50(&by_transaction).unwrap());
        }
    });
    assert_eq!(server.send("GET /v1/keys/n", "").text(200), "200");
}

#[test]
fn a_read_honours_conditions_and_ranges() {
    let sandbox = Sandbox::new();
    let (server, tag) = with_one_key(&sandbox);
    let get = |header: &str| server.send_and("GET /v1/keys/a", header, "");
    for (header, status, body) in [
        (format!("If-Match: {tag}"), 200, "old"),
        (format!("If-None-Match: W/{tag}\r\nRange: bytes=0-0"), 304, ""),
        (format!("If-Modified-Since: {DATE}"), 200, "old"),
        ("Range: bytes=1-1".to_owned(), 206, "l"),
        ("Range: bytes=1-".to_owned(), 206, "ld"),
        ("Range: bytes=-1".to_owned(), 206, "d"),
        ("Range: bytes=-9".to_owned(), 206, "old"),
        (format!("Range: bytes=2-99999999999999999999\r\nIf-Range: {tag}"), 206, "d"),
        ("Range: bytes=2-\r\nIf-Range: \"stale\"".to_owned(), 200, "old"),
    ] {
        let reply = get(&header);
        assert_eq!(
            (reply.header("etag"), reply.text(status)),
            (tag.clone(), body.into()),
            "{header}"
        );
    }
    assert_eq!(get("Range: bytes=1-9").header("content-range"), "bytes 1-2/3");
    for range in ["bytes=3-", "bytes=-0", "bytes=2-1", "bytes=0-0,2-2", "bytes=+1-2", "lines=0-1"] {
        let reply = get(&format!("Range: {range}"));
        assert_eq!((reply.status, reply.header("content-range")), (416, "bytes */3".into()));
    }
    get("If-Match: \"stale\"").refusal(412, "precondition_failed", "another value");
    server.send_and("GET /v1/keys", "If-Match: \"stale\"", "").json(412);
    server.send_and("GET /v1/keys", "If-None-Match: \"stale\"", "").json(200);
    server.send_and("GET /v1/keys", "Range: bytes=0-0", "").refusal(400, "invalid", "limit");
}
