//! A client that has lost a reply sends its request again.

use std::thread;

use crate::{client::Server, sandbox::Sandbox};

const ADD: &str = r#"{"ops":[{"op":"incr","key":"n","by":1},{"op":"get","key":"n"}]}"#;

/// Sends a request four times at once, and gives the one answer that they all get.
fn one_answer(send: impl Fn() -> String + Sync) -> String {
    let answers = thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(&send)).map(|client| client.join().unwrap())
    });
    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
    answers[0].clone()
}

#[test]
fn a_commit_repeats_its_first_answer() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let [winner, loser] = [(); 2].map(|()| format!("POST {}/commit", server.begin("")));
    for (commit, status) in [(winner, 200), (loser, 409)] {
        let first = one_answer(|| server.send(&commit, ADD).text(status));
        let asked = server.send(&commit, "");
        assert_eq!((asked.header("cobbledb-repeated"), asked.text(status)), ("true".into(), first));
        let other = ADD.replace('1', "2");
        server.send(&commit, other).refusal(404, "transaction_not_found", "not run");
    }
    assert_eq!(server.send("GET /v1/keys/n", "").text(200), "1");
}

#[test]
fn a_request_with_an_idempotency_key_takes_effect_once() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let (incr, transact) = ("POST /v1/keys/n?incr=1&sum=true", "POST /v1/transact");
    assert_eq!(one_answer(|| server.send_and(incr, "Idempotency-Key: a", "").text(200)), "1");
    one_answer(|| server.send_and(transact, "Idempotency-Key: b", ADD).text(200));
    let reused = server.send_and(transact, "Idempotency-Key: b", "{}");
    reused.refusal(422, "idempotency_key_reused", "another request");
    assert_eq!(server.send("GET /v1/keys/n", "").text(200), "2");
}

#[test]
fn a_request_that_was_refused_may_be_tried_again_with_its_key() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let incr = || server.send_and("POST /v1/keys/n?incr=1", "Idempotency-Key: a", "").status;
    server.send("PUT /v1/keys/n", "bytes").text(204);
    assert_eq!(incr(), 422);
    server.send("DELETE /v1/keys/n", "").text(204);
    assert_eq!(incr(), 204);
}
