//! Whom the server refuses. The rule for addresses other than loopback is tested beside its code,
//! where nothing is bound.

use crate::{
    client::{SERVE, Server},
    sandbox::Sandbox,
};

const TOKEN: &str = "0123456789abcdef";

#[test]
fn a_web_page_can_neither_write_nor_read() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    for headers in [
        "Host: localhost\r\nOrigin: https://page.example",
        "Host: localhost\r\nOrigin: null",
        "Host: localhost\r\nOrigin: http://localhost:3000",
        "Host: localhost\r\nSec-Fetch-Site: cross-site",
        "Host: rebound.example:7622",
        "Host: localhost\r\nHost: rebound.example",
    ] {
        for request in ["POST /v1/keys/n?incr=1", "GET /v1/keys", "OPTIONS /v1/keys/n", "GET /"] {
            let reply = server.send_with(request, headers, "");
            assert!(!reply.head.contains("access-control"));
            reply.refusal(403, "forbidden", "");
        }
    }
    server.send("GET http://rebound.example/v1/keys", "").refusal(403, "forbidden", "Host");
    let typed = format!("Host: {}\r\nSec-Fetch-Site: none", server.address());
    server.send_with("GET /v1/keys/n", &typed, "").refusal(404, "key_not_found", "");
}

#[test]
fn with_a_token_only_health_is_open() {
    let sandbox = Sandbox::new();
    let server = Server::spawn(sandbox.command(SERVE).env("COBBLEDB_TOKEN", TOKEN));
    let with = |credentials: &str| format!("Host: db.example\r\nAuthorization: {credentials}");
    for request in ["PUT /v1/keys/k", "POST /v1/transact", "GET /metrics", "GET /health/../v1/keys"]
    {
        let wrong =
            ["Bearer", "Bearer 0123456789abcde", "Bearer 0123456789abcdeF", TOKEN].map(with);
        for headers in wrong.iter().map(String::as_str).chain(["Host: localhost"]) {
            let reply = server.send_with(request, headers, "");
            assert!(reply.head.contains("www-authenticate: Bearer"));
            reply.refusal(401, "unauthorized", "Authorization");
        }
    }
    server.send("GET /health", "").json(200);

    let right = with(&format!("bearer {TOKEN}"));
    server.send_with("PUT /v1/keys/k", &right, "v").text(204);
    server.send_with("PUT /v1/keys/k", &format!("{right}\r\nOrigin: null"), "").json(403);
}

#[test]
fn an_empty_token_file_does_not_mean_no_token() {
    let sandbox = Sandbox::new();
    sandbox.write("token", "");
    sandbox.fails(&format!("{SERVE} --token-file token"), 2, "the token must be 16");
    assert!(!sandbox.path("db").exists());
}

#[test]
fn a_token_file_may_have_a_byte_order_mark() {
    let sandbox = Sandbox::new();
    sandbox.write("token", format!("\u{feff}{TOKEN}\r\n"));
    let server = Server::start(&sandbox, "--token-file token");
    server.send_and("GET /v1/keys", &format!("Authorization: Bearer {TOKEN}"), "").json(200);
}

#[test]
fn transaction_ids_are_long_and_differ_from_run_to_run() {
    let first_id = || {
        let sandbox = Sandbox::new();
        Server::start(&sandbox, "").begin("").rsplit('/').next().unwrap().to_owned()
    };
    let (one, other) = (first_id(), first_id());
    assert_eq!(one.len(), 32);
    assert!(one.chars().zip(other.chars()).filter(|(a, b)| a != b).count() > 12);
}
