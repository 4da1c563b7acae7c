//! The server's limits, and how it stops.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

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
fn idle_connections_leave_the_database_its_descriptors() {
    let sandbox = Sandbox::new();
    let server = Server::spawn(&mut sandbox.command_after("ulimit -n 80", SERVE));
    let mut first = server.connect("");
    let mut ask = |request: &str| {
        write!(first, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        assert!(read_head(&mut first).contains(" 204 "), "{request}");
    };
    ask("PUT /v1/keys/k");
    let _idle = Vec::from_iter((0..100).map(|_| server.connect("")));
    for _ in 0..5 {
        ["POST /v1/flush", "PUT /v1/keys/k", "POST /v1/compact"].into_iter().for_each(&mut ask);
    }
}

/// A connection that has asked for more than the sockets buffer, and has read only the head.
fn unread_reply(server: &Server) -> TcpStream {
    server.send("PUT /v1/keys/big", vec![b'v'; 24 << 20]).text(204);
    let mut stream = server.connect("GET /v1/keys/big HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert!(read_head(&mut stream).contains(" 200 "));
    stream
}

#[test]
fn a_client_that_makes_no_progress_is_cut_off_and_its_memory_freed() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--client-timeout 2 --durability buffered");
    let (mut unread, unsent) = (unread_reply(&server), stalled_put(&server, "k"));
    let silent = [server.connect(""), server.connect("GET /health HTTP/1.1\r\nHo")];
    eventually("only this connection is left", || server.metric("open_connections") == 1);

    assert_eq!(server.metric("client_memory_bytes"), 0);
    assert!(unread.read_to_end(&mut Vec::new()).is_err());
    Reply::read(unsent).refusal(408, "timeout", "2s");
    for mut stream in silent {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn bodies_replies_and_updates_share_one_bound_that_spares_small_requests() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--max-client-memory 25MiB --durability buffered");
    let unread = unread_reply(&server);
    let put = |size| json!({"ops": [{"op": "put", "key": "k", "value": "v".repeat(size)}]});
    let get = json!({"ops": [{"op": "incr", "key": "n", "by": 1}, {"op": "get", "key": "big"}]});
    for (request, body) in [
        ("GET /v1/keys/big", String::new()),
        ("GET /v1/keys", String::new()),
        ("POST /v1/transact", get.to_string()),
        ("PUT /v1/keys/k", "v".repeat(2 << 20)),
    ] {
        server.send(request, body).refusal(503, "overloaded", "try again");
    }
    server.send("GET /v1/keys/n", "").json(404);

    let begin = || server.send("POST /v1/transactions", put(300 << 10).to_string()).status;
    assert_eq!([(); 4].map(|()| begin()), [201, 201, 201, 503]);
    server.send("PUT /v1/keys/k", "small").text(204);
    drop(unread);
    eventually("there is room", || begin() == 201);
}

#[test]
fn the_snapshot_of_a_page_and_the_answer_to_a_commit_expire() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--transaction-timeout 0.5");
    let put = |key| server.send(&format!("PUT /v1/keys/{key}"), "").text(204);
    put("a");
    put("b");
    let snapshot = &server.send("GET /v1/keys?limit=1", "").json(200)["snapshot"];
    put("c");
    let mut commit = String::new();
    eventually("a commit is in time", || {
        commit = format!("POST {}/commit", server.begin(""));
        server.send(&commit, "").status == 200
    });
    eventually("the answer is forgotten", || server.send(&commit, "").status == 404);
    eventually("the snapshot is let go", || server.metric("paging_snapshots") == 0);
    server.send(&format!("GET /v1/keys?snapshot={snapshot}"), "").json(410);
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
fn a_write_that_does_not_fit_is_refused_and_health_tells_until_one_does() {
    let sandbox = Sandbox::new();
    let server = Server::spawn(&mut sandbox.command_on_full_disk(SERVE));
    server.send("PUT /v1/keys/kept", "v").text(204);
    server.send("PUT /v1/keys/big", vec![0; 7 << 20]).refusal(503, "unavailable", "cannot write");
    server.send("GET /health", "").refusal(503, "unavailable", "no more writes");
    assert_eq!(server.send("GET /v1/keys/kept", "").text(200), "v");
    server.send("PUT /v1/keys/late", "v").text(204);
    server.send("GET /health", "").json(200);
    server.signal("TERM");
    assert_eq!(server.exit(), Some(0));
    assert_eq!(sandbox.ok("scan db"), "kept\tv\nlate\tv\n");
}

#[test]
fn a_port_that_is_taken_leaves_no_new_database() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    sandbox.fails(&format!("serve other --listen {}", server.address()), 2, "cannot listen on");
    assert!(!sandbox.path("other").exists());
}
