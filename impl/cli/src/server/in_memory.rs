//! The server without a socket, for its fuzz target.

use std::sync::Arc;

use clap::{Args, FromArgMatches};
use cobbledb::Db;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Limits, Server, connections::speak_http, routes};

/// All that a server with the default flags answers to `input` on one connection, which carries at
/// most `piece` bytes at a time.
pub fn exchange(db: &Db, input: &[u8], piece: usize) -> Vec<u8> {
    let no_flags = Limits::augment_args(clap::Command::new("serve")).get_matches_from(["serve"]);
    let limits = Limits::from_arg_matches(&no_flags).expect("every limit has a default");
    let router = routes::router(&Arc::new(Server::new(db.clone(), limits)));
    let (client, server) = tokio::io::duplex(piece);
    let (mut from_server, mut to_server) = tokio::io::split(client);
    let mut output = Vec::new();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    runtime.expect("a runtime without I/O needs no resources").block_on(async {
        // Either side may fail because the other has hung up.
        let _ = tokio::join!(
            async { speak_http(server, router, limits.client_timeout).await },
            async { to_server.write_all(input).await.and(to_server.shutdown().await) },
            from_server.read_to_end(&mut output),
        );
    });
    output
}
