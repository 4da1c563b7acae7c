//! What the server's routes do with keys and transactions.

use std::{collections::BTreeSet, thread};

use serde_json::json;

use crate::{
    client::{SERVE, Server},
    sandbox::Sandbox,
};

const PUT_A: &str = r#"{"ops":[{"op":"put","key":"a","value":"1"}]}"#;

#[test]
fn a_path_names_any_key_and_a_body_is_any_value() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    server.send("PUT /v1/keys//a+b/%ff%00%2F/", b"\xff\0\n").text(204);
    let reply = server.send("GET /v1/keys/%2fa%2Bb/%FF%00//", "");
    assert_eq!(reply.body, b"\xff\0\n");
    assert!(reply.head.contains("cobbledb-type: bytes") && reply.head.contains("nosniff"));
    let page = server.send("GET /v1/keys?prefix=/a%2Bb/%ff", "").json(200);
    assert_eq!(page["entries"], json!([[{"hex": "2f612b622fff002f2f"}, {"hex": "ff000a"}]]));
}

#[test]
fn a_malformed_request_is_refused_with_its_cause_and_writes_nothing() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    for (request, cause) in [
        ("PUT /v1/keys/", "must not be empty"),
        ("PUT /v1/keys/why?", "%3F"),
        ("PUT /v1/keys/a?b", "unknown parameter \"b\""),
        ("PUT /v1/keys/a?type=float", "bytes or counter"),
        ("PUT /v1/keys/a?type=counter", "not a signed 64-bit integer"),
        ("POST /v1/keys/a", "needs ?incr=N"),
        ("POST /v1/keys/a?incr=1&incr=2", "given twice"),
        ("POST /v1/transact?isolation=causal", "takes none"),
        ("GET /v1/keys?reverse=maybe", "true or false"),
        ("GET /v1/keys?snapshot=-1", "a timestamp"),
    ] {
        server.send(request, "").refusal(400, "invalid", cause);
    }
    let after_a_put = |op| format!(r#"{{"ops":[{{"op":"put","key":"a","value":1}},{op}]}}"#);
    for (body, cause) in [
        ("[]".to_owned(), "expected an object"),
        ("{".to_owned(), "EOF"),
        (r#"{"isolaton":"causal"}"#.to_owned(), "unknown field `isolaton`"),
        (r#"{"isolation":"strict"}"#.to_owned(), "`serializable`"),
        (after_a_put(r#"{"op":"put","key":"b","value":null}"#), "ops[1]: put takes"),
        (after_a_put(r#"{"op":"get","key":"b","limit":1}"#), "ops[1]: get takes"),
        (after_a_put(r#"{"op":"incr","key":"b","by":0.5}"#), "not an integer"),
        (after_a_put(r#"{"op":"get","key":""}"#), "must not be empty"),
        (after_a_put(r#"{"op":"get","key":{"hex":"ff","ttl":1}}"#), "unknown field `ttl`"),
        (after_a_put(&"[".repeat(100_000)), "expected an object"),
    ] {
        server.send("POST /v1/transact", body).refusal(400, "invalid", cause);
    }
    server.send("GET /keys/a", "").refusal(404, "route_not_found", "/v1/keys/KEY");
    server.send("GET /v1/transact", "").refusal(405, "method_not_allowed", "GET");
    assert_eq!(server.metric("commits_total"), 0);
    assert_eq!(server.metric(r#"http_requests_total{code="400"}"#), 20);
}

#[test]
fn each_level_refuses_what_it_must() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--isolation serializable");
    let (lost_update, write_skew) = ("a", "b");
    for (level, statuses) in
        [("\"causal\"", [200, 200]), ("\"snapshot\"", [409, 200]), ("null", [409, 409])]
    {
        for (key, status) in [lost_update, write_skew].into_iter().zip(statuses) {
            let ops = json!([{"op": "get", "key": "a"}, {"op": "put", "key": key, "value": ""}]);
            let txn = server.begin(&format!(r#"{{"isolation":{level},"ops":{ops}}}"#));
            server.send("POST /v1/transact", PUT_A).json(200);
            server.send(&format!("POST {txn}/commit"), "").json(status);
            server.send(&format!("POST {txn}"), "").refusal(404, "transaction_not_found", "ended");
        }
    }
}

#[test]
fn a_malformed_request_spares_its_transaction_and_a_failed_operation_ends_it() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let txn = server.begin(PUT_A);
    let error = server.send(&format!("POST {txn}/commit"), "{").refusal(400, "invalid", "JSON");
    assert_eq!(error.get("aborted"), None);

    let ops = r#"{"ops":[{"op":"delete","key":"b"},{"op":"delete","key":""}]}"#;
    let error = server.send(&format!("POST {txn}"), ops).refusal(400, "invalid", "empty");
    assert_eq!((&error["aborted"], &error["op"]), (&json!(true), &json!(1)));
    server.send(&format!("POST {txn}/commit"), "").json(404);
    server.send("GET /v1/keys/a", "").refusal(404, "key_not_found", "\"a\"");
    assert_eq!(server.metric("open_transactions"), 0);
}

#[test]
fn pages_join_up_in_both_directions() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let keys = ["a", "k", "k\0", "k\0\0", "k1", "k2", "l"];
    let ops = keys.map(|key| json!({"op": "incr", "key": key, "by": 1}));
    server.send("POST /v1/transact", json!({ "ops": ops }).to_string()).json(200);
    for reverse in [false, true] {
        let (mut seen, mut more) = (Vec::new(), true);
        while more {
            let scan = json!({"op": "scan", "prefix": "k", "limit": 2, "reverse": reverse, "after": seen.last()});
            let reply = server.send("POST /v1/transact", json!({ "ops": [scan] }).to_string());
            let page = &reply.json(200)["results"][0];
            seen.extend(page["entries"].as_array().unwrap().iter().map(|entry| entry[0].clone()));
            more = page["more"] == true;
        }
        if reverse {
            seen.reverse();
        }
        assert_eq!(seen, keys[1..6]);
    }
}

#[test]
fn a_snapshot_outside_the_retention_is_refused() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--retention 1");
    let then = server.send("POST /v1/transact", PUT_A).json(200)["commit"].as_u64().unwrap() + 1;
    let read = format!("GET /v1/keys/a?snapshot={then}");
    server.send("PUT /v1/keys/a", "2").text(204);
    assert_eq!(server.send(&read, "").text(200), "1");
    server.send("PUT /v1/keys/a", "3").text(204);
    server.send(&read, "").refusal(410, "snapshot_too_old", "no longer kept");
    server.send("GET /v1/keys?snapshot=99", "").refusal(400, "snapshot_in_future", "99");
}

#[test]
fn concurrent_increments_all_count_even_within_one_transaction() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "--durability buffered");
    let in_txn = format!("POST {}", server.begin(""));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..25 {
                    server.send("POST /v1/keys/n?incr=+2", "").text(204);
                    server.send(&in_txn, r#"{"ops":[{"op":"incr","key":"m","by":1}]}"#).json(200);
                }
            });
        }
    });
    server.send(&format!("{in_txn}/commit"), "").json(200);
    assert_eq!(
        server.send("GET /v1/keys", "").json(200)["entries"],
        json!([["m", 100], ["n", 200]])
    );
    server.send("PUT /v1/keys/n", "5").text(204);
    server.send("POST /v1/keys/n?incr=1", "").refusal(422, "wrong_type", "holds bytes");
}

#[test]
fn every_sum_is_distinct_even_among_blind_increments() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let add = || -> i64 {
        server.send("POST /v1/keys/n?incr=1", "").text(204);
        server.send("POST /v1/keys/n?incr=1&sum=true", "").text(200).parse().unwrap()
    };
    let sums: BTreeSet<i64> = thread::scope(|scope| {
        let clients = [(); 4].map(|()| scope.spawn(|| [(); 20].map(|()| add())));
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    assert_eq!((sums.len(), sums.last()), (80, Some(&160)));
    assert_eq!(server.metric("conflicts_total"), 0);
    server.send("PUT /v1/keys/n", "5").text(204);
    server.send("POST /v1/keys/n?incr=1&sum=true", "").refusal(422, "wrong_type", "holds bytes");
}

#[test]
fn the_next_page_sees_the_snapshot_of_the_first() {
    let scan = r#"{"ops":[{"op":"scan","limit":1}]}"#;
    for (first_page, body) in [("GET /v1/keys?limit=1", ""), ("POST /v1/transact", scan)] {
        let sandbox = Sandbox::new();
        let server = Server::start(&sandbox, "");
        server.send("PUT /v1/keys/a", "old").text(204);
        server.send("PUT /v1/keys/b", "old").text(204);
        let snapshot = &server.send(first_page, body).json(200)["snapshot"];
        server.send("PUT /v1/keys/b", "new").text(204);
        server.send("POST /v1/compact", "").text(204);
        let next = server.send(&format!("GET /v1/keys?after=a&snapshot={snapshot}"), "");
        assert_eq!(next.json(200)["entries"], json!([["b", "old"]]));
    }
}

#[test]
fn a_range_is_deleted_only_within_bounds_that_are_given() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let ops = ["a", "b", "k", "k1", "l"].map(|key| json!({"op": "put", "key": key, "value": 1}));
    server.send("POST /v1/transact", json!({ "ops": ops }).to_string()).json(200);
    for query in ["", "?prefix=", "?from=&to=z", "?prefix=k&limit=1"] {
        server.send(&format!("DELETE /v1/keys{query}"), "").refusal(400, "invalid", "prefix");
    }
    server.send("DELETE /v1/keys?from=a", r#"{"to":"b"}"#).refusal(400, "invalid", "no body");
    assert_eq!(server.send("DELETE /v1/keys?prefix=k", "").json(200), json!({"deleted": 2}));
    assert_eq!(server.send("DELETE /v1/keys?from=b&to=l", "").json(200), json!({"deleted": 1}));
    assert_eq!(server.send("GET /v1/keys", "").json(200)["entries"], json!([["a", 1], ["l", 1]]));
}

#[test]
fn a_backup_goes_only_to_a_new_name_where_the_operator_allows() {
    let sandbox = Sandbox::new();
    let backup = |server: &Server, name| server.send(&format!("POST /v1/backup?name={name}"), "");
    backup(&Server::start(&sandbox, ""), "monday").refusal(403, "forbidden", "--backup-dir");
    sandbox.fails(&format!("{SERVE} --backup-dir db/copies"), 2, "inside it");

    let server = Server::start(&sandbox, "--backup-dir copies");
    server.send("PUT /v1/keys/k", "before").text(204);
    for name in ["", ".", "..", "../out", "a/b", "%2Fout", "a%00"] {
        backup(&server, name).refusal(400, "invalid", "a letter or digit");
    }
    assert_eq!(backup(&server, "monday").json(201)["name"], "monday");
    server.send("PUT /v1/keys/k", "after").text(204);
    std::os::unix::fs::symlink("../elsewhere", sandbox.path("copies/link")).unwrap();
    for name in ["monday", "link"] {
        backup(&server, name).refusal(409, "backup_exists", name);
    }
    assert_eq!(sandbox.ok("get copies/monday k"), "before");
}
