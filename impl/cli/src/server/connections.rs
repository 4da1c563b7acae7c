//! Accepting connections, bounding them, and ending them.
//!
//! `axum::serve` would do, but it has no limit on connections, and at shutdown it waits for a
//! stalled client for ever.

use std::{io::ErrorKind, pin::pin, sync::Arc, time::Duration};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{Server, request::PATIENCE, routes};

/// How long a connection that has to end gets for its last exchange.
const GRACE: Duration = Duration::from_secs(3);

/// How many connections over the limit are being told so at one time. More wait to be accepted.
const MAX_REFUSALS: usize = 64;

/// Serves until `stop` ends, and then for at most the grace period.
pub(super) async fn serve(
    listener: TcpListener,
    server: &Arc<Server>,
    limit: usize,
    stop: impl Future<Output = ()>,
) {
    let (router, refuser) = (routes::router(server), routes::refuser(server, limit));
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
            accepted = listener.accept(), if refused.len() < MAX_REFUSALS => match accepted {
                Ok((stream, _)) if served.len() < limit => {
                    served.spawn(converse(stream, router.clone(), stopping.clone()));
                }
                Ok((stream, _)) => {
                    let refusal = converse(stream, refuser.clone(), stopping.clone());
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

/// Errors are ignored, since each means that the client has gone or does not speak HTTP.
async fn converse(mut stream: TcpStream, router: Router, mut stopping: watch::Receiver<bool>) {
    let _ = stream.set_nodelay(true);
    {
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(PATIENCE)
                .half_close(true)
                .serve_connection(TokioIo::new(&mut stream), TowerToHyperService::new(router))
        );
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
        _ = timeout(GRACE, discard_input(&stream)) => {}
        _ = stopping.changed() => {}
    }
}

/// Closing with input unread resets the connection. A client that is still sending a body which we
/// have refused would then see a broken pipe, and not the reason.
async fn discard_input(stream: &TcpStream) {
    let mut buffer = vec![0; 64 << 10];
    while stream.readable().await.is_ok() {
        match stream.try_read(&mut buffer) {
            Ok(1..) => tokio::task::yield_now().await,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Ok(0) | Err(_) => return,
        }
    }
}
