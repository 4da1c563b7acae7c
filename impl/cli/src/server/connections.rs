//! Accepting connections, bounding them, and ending them.
//!
//! `axum::serve` would do, but it has no limit on connections, and at shutdown it waits for a
//! stalled client for ever.

use std::{pin::pin, sync::Arc, time::Duration};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{Server, descriptors::Allowance, routes, socket::Socket};

/// How long a connection that has to end gets for its last exchange.
const GRACE: Duration = Duration::from_secs(3);

/// Serves until `stop` ends, and then for at most the grace period.
pub(super) async fn serve(
    listener: TcpListener,
    server: &Arc<Server>,
    allowance: Allowance,
    stop: impl Future<Output = ()>,
) {
    let (router, refuser) = (routes::router(server), routes::refuser(server, allowance.served));
    let patience = server.limits.client_timeout;
    let (announce_stop, stopping) = watch::channel(false);
    let (mut served, mut refused) = (JoinSet::new(), JoinSet::new());
    let mut stop = pin!(stop);
    loop {
        server.metrics.set_connections(served.len());
        tokio::select! {
            biased;
            () = &mut stop => break,
            Some(_) = served.join_next() => {}
            Some(_) = refused.join_next() => {}
            accepted = listener.accept(), if refused.len() < allowance.refused => match accepted {
                Ok((stream, _)) if served.len() < allowance.served => {
                    served.spawn(converse(stream, router.clone(), patience, stopping.clone()));
                }
                Ok((stream, _)) => {
                    let refusal = converse(stream, refuser.clone(), patience, stopping.clone());
                    refused.spawn(timeout(GRACE, refusal));
                }
                // Most likely we are out of file descriptors, which only time can cure.
                Err(_) => sleep(Duration::from_millis(50)).await,
            },
        }
    }
    drop(listener);
    announce_stop.send_replace(true);
    // Dropping the tasks cuts off those that are left.
    let _ = timeout(GRACE, async { while served.join_next().await.is_some() {} }).await;
}

/// HTTP/1.1 on one connection. `patience` is how long the head of a request may take.
pub(super) fn speak_http<Io: AsyncRead + AsyncWrite + Unpin>(
    io: Io,
    router: Router,
    patience: Duration,
) -> http1::Connection<TokioIo<Io>, TowerToHyperService<Router>> {
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(patience)
        .half_close(true)
        .serve_connection(TokioIo::new(io), TowerToHyperService::new(router))
}

/// Errors are ignored, since each means that the client has gone or does not speak HTTP.
async fn converse(
    stream: TcpStream,
    router: Router,
    patience: Duration,
    mut stopping: watch::Receiver<bool>,
) {
    let mut socket = Socket::new(stream, patience);
    {
        let mut connection = pin!(speak_http(&mut socket, router, patience));
        tokio::select! {
            _ = &mut connection => {}
            _ = stopping.changed() => {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
                return;
            }
        }
    }
    tokio::select! {
        _ = timeout(GRACE, socket.close()) => {}
        _ = stopping.changed() => {}
    }
}
