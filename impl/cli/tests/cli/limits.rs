//! The server's limits, and how it stops.

use std::{io::Write, net::TcpStream};

use serde_json::json;

use crate::{
    client::{Reply, SERVE, Server, read_head},
    sandbox::{Sandbox, eventually},
};

/// A connection on which the server is waiting for the two bytes of a value.
fn stalled_put(server: &Server, key: &str) -> TcpStream {
    let head = "Host: localhost\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n";
    let mut stream = server.connect(format!("PUT /v1/keys/{key} HTTP/1.1\r\n{head}"));
    assert!(read_head(&mut stream).contains("100 Continue"));
    stream
}

#[test]
fn a_long_body_is_refused_however_it_is_sent() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--max-body-size 1KiB");
    let put = "PUT /v1/keys/k HTTP/1.1\r\nHost: localhost\r\nConnection: close";
    let chunk = format!("200\r\n{}\r\n", "v".repeat(0x200));
    for request in [
        format!("{put}\r\nContent-Length: 999999999999\r\n\r\n"),
        format!("{put}\r\nTransfer-Encoding: chunked\r\n\r\n{chunk}{chunk}1\r\nv\r\n0\r\n\r\n"),
    ] {
        Reply::read(server.connect(request)).refusal(413, "too_large", "1024 bytes");
    }
    // More than the sockets buffer: the refusal must reach a client that sends before it reads.
    server.send("PUT /v1/keys/k", vec![0; 8 << 20]).refusal(413, "too_large", "1024 bytes");
    server.send("PUT /v1/keys/k", [0; 1024]).text(204);
}

#[test]
fn a_body_that_is_cut_short_stores_nothing() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let mut stream = stalled_put(&server, "k");
    stream.write_all(b"v").unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    Reply::read(stream).refusal(400, "invalid", "incomplete");
    server.send("GET /v1/keys/k", "").json(404);
}

#[test]
fn pages_replies_and_lists_of_operations_are_bounded() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--durability buffered");
    for key in ["a", "b"] {
        server.send(&format!("PUT /v1/keys/{key}"), vec![b'v'; 4 << 20]).text(204);
    }
    let page = server.send("GET /v1/keys", "").json(200);
    assert_eq!((page["entries"].as_array().unwrap().len(), &page["more"]), (1, &json!(true)));
    server.send("GET /v1/keys?limit=10001", "").refusal(400, "invalid", "1 to 10000");

    let gets = |n| format!(r#"{{"ops":[{}]}}"#, vec![r#"{"op":"get","key":"a"}"#; n].join(","));
    server.send("POST /v1/transact", gets(33)).refusal(413, "too_large", "reply");
    server.send("POST /v1/transact", gets(100_001)).refusal(400, "invalid", "100000 operations");
}

#[test]
fn open_transactions_are_bounded() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--max-transactions 1");
    let txn = server.begin("");
    server.send("POST /v1/transactions", "").refusal(429, "too_many_transactions", "limit of 1");
    server.send("POST /v1/transact", "").json(200);
    server.send(&format!("DELETE {txn}"), "").text(204);
    server.begin("");
}

#[test]
fn an_abandoned_transaction_expires_and_frees_its_snapshot() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--transaction-timeout 0.05");
    let begun = server.send("POST /v1/transactions", r#"{"ops":[{"op":"incr","key":"n","by":1}]}"#);
    let begun = begun.json(201);
    server.send("PUT /v1/keys/k", "v").text(204);
    eventually("it expires", || server.metric("expired_transactions_total") == 1);

    let commit = format!("POST /v1/transactions/{}/commit", begun["id"].as_str().unwrap());
    server.send(&commit, "").refusal(404, "transaction_not_found", "expired after 50ms");
    server.send(&format!("GET /v1/keys?snapshot={}", begun["snapshot"]), "").json(410);
    server.send("GET /v1/keys/n", "").json(404);
}

#[test]
fn a_connection_over_the_limit_is_told_so() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--max-connections 1");
    let first = stalled_put(&server, "k");
    server.send("GET /health", "").refusal(503, "too_many_connections", "limit of 1");
    drop(first);
    eventually("there is room", || server.send("GET /health", "").status == 200);
}

#[test]
fn a_signal_closes_the_database_whatever_the_clients_do() {
    for (signal, has_stalled_clients) in [("TERM", true), ("INT", false)] {
        let sandbox = Sandbox::new();
        let server = Server::start(&sandbox, "--durability buffered");
        server.send("PUT /v1/keys/kept", "v").text(204);
        server.begin(r#"{"ops":[{"op":"put","key":"uncommitted","value":""}]}"#);
        let _idle = server.connect("");
        let _stalled = has_stalled_clients
            .then(|| [server.connect("GET /health HTTP/1.1\r\nHo"), stalled_put(&server, "half")]);

        server.signal(signal);
        assert_eq!(server.exit(), Some(0));
        assert!(sandbox.ok("stats db --wait 0").starts_with("live  empty"));
        assert_eq!(sandbox.ok("scan db"), "kept\tv\n");
    }
}

#[test]
fn after_the_disk_fills_reads_go_on_and_health_tells() {
    let sandbox = Sandbox::new();
    let server = Server::spawn(&mut sandbox.command_on_full_disk(SERVE));
    server.send("PUT /v1/keys/kept", "v").text(204);
    server.send("PUT /v1/keys/big", vec![0; 7 << 20]).refusal(500, "outcome_unknown", "write");
    server.send("PUT /v1/keys/late", "v").refusal(503, "unavailable", "reopened");
    server.send("GET /health", "").refusal(503, "unavailable", "no more writes");
    assert_eq!(server.send("GET /v1/keys/kept", "").text(200), "v");
    server.signal("TERM");
    assert_eq!(server.exit(), Some(2));
    assert_eq!(sandbox.ok("scan db"), "kept\tv\n");
}

#[test]
fn a_port_that_is_taken_leaves_no_new_database() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    sandbox.fails(&format!("serve other --listen {}", server.address()), 2, "cannot listen on");
    assert!(!sandbox.path("other").exists());
}
