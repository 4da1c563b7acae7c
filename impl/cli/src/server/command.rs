//! `cobbledb serve`: its flags, and starting and stopping.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use cobbledb::{Durability, Isolation, Options};
use tokio::net::TcpListener;

use super::{
    Limits, Server,
    access::{self, Access},
    connections,
    descriptors::Allowance,
    upkeep::Backups,
};
use crate::{
    args::{Database, size},
    failure::{Code, Failure, Result},
    output::{self, Output},
    signals::stop_requested,
};

/// Serve the database over HTTP, creating it if need be
///
/// It prints its address once it takes requests, and closes cleanly on SIGTERM or SIGINT. An address
/// other than loopback needs a bearer token, from --token-file or the environment variable
/// COBBLEDB_TOKEN.
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  cobbledb serve shop
  curl -X PUT localhost:7622/v1/keys/fruit/apple -d red
  curl localhost:7622/v1/keys/fruit/apple
  curl localhost:7622/v1/transact -d '{"ops":[{"op":"incr","key":"stock","by":1}]}'"#)]
pub(crate) struct Serve {
    #[command(flatten)]
    database: Database,
    /// The IP address and port; with port 0 the system picks one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7622", value_parser = address)]
    listen: SocketAddr,
    /// A file with the bearer token that every request must carry
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The directory in which `POST /v1/backup` may make backups
    #[arg(long, value_name = "DIR")]
    backup_dir: Option<PathBuf>,
    /// What a commit has survived when it is acknowledged: a power loss (sync), or a killed
    /// process (buffered)
    #[arg(long, value_name = "sync|buffered", default_value = "sync", value_parser = durability)]
    durability: Durability,
    /// The level of a transaction that names none: causal, snapshot or serializable
    #[arg(long, value_name = "LEVEL", default_value_t)]
    isolation: Isolation,
    /// For how many commits a snapshot is kept after nothing uses it
    #[arg(long, value_name = "COMMITS", default_value = "0")]
    retention: u64,
    /// The memory of one memtable; there are at most two
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    memtable_size: usize,
    /// The memory for caching blocks of checkpoints
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    cache_size: usize,
    #[command(flatten)]
    limits: Limits,
}

impl Serve {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let access = Access::new(self.listen, access::token(self.token_file.as_deref())?)?;
        let backups = Backups::new(self.backup_dir.as_deref(), &self.database.dir)?;
        let runtime = tokio::runtime::Runtime::new();
        let runtime = runtime.map_err(|error| Failure::cannot("start the server", error))?;
        let _context = runtime.enter();
        let stop = stop_requested()?;

        // The port comes first, so that a busy one leaves no new database behind.
        let cannot_listen = |e| Failure::cannot(format_args!("listen on {}", self.listen), e);
        let listener = runtime.block_on(TcpListener::bind(self.listen)).map_err(cannot_listen)?;
        let url = format!("http://{}", listener.local_addr().map_err(cannot_listen)?);
        let allowance = Allowance::claim(self.limits.max_connections);
        let db = self.database.open(self.options())?;
        let server = Server::new(db, self.limits);
        let server = Arc::new(Server { isolation: self.isolation, access, backups, ..server });

        let told = out.summary(&format!("listening on {url}"), serde_json::json!({ "url": url }));
        match told.and_then(|()| out.flush()) {
            Err(failure) if failure.code != Code::ClosedPipe => return Err(failure),
            _ => {}
        }
        if allowance.served < self.limits.max_connections {
            let served = allowance.served;
            let warning = format!("`ulimit -n` leaves room for only {served} connections");
            output::warn(&warning, out.is_json);
        }
        runtime.spawn(expire(server.clone()));
        runtime.block_on(connections::serve(listener, &server, allowance, stop));

        // Closing waits for the commits under way, and fails whatever else is still running.
        let closed = server.db.clone().close();
        runtime.shutdown_background();
        Ok(closed?)
    }

    fn options(&self) -> Options {
        Options::new()
            .durability(self.durability)
            .retention(self.retention)
            .memtable_bytes(self.memtable_size)
            .cache_bytes(self.cache_size)
    }
}

async fn expire(server: Arc<Server>) {
    let period = server.limits.transaction_timeout / 4;
    loop {
        tokio::time::sleep(period.clamp(Duration::from_millis(10), Duration::from_secs(1))).await;
        let server = server.clone();
        // Freeing a transaction's updates can take a while.
        let _ = tokio::task::spawn_blocking(move || server.expire()).await;
    }
}

/// Looks up no names: whether a token is needed must not depend on what DNS answers.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = match text.strip_prefix("localhost:") {
        Some(port) => port.parse().ok().map(|port| (Ipv4Addr::LOCALHOST, port).into()),
        None => text.parse().ok(),
    };
    address.ok_or("give an IP address and a port, such as 127.0.0.1:7622 or [::1]:7622")
}

fn durability(text: &str) -> Result<Durability, &'static str> {
    match text {
        "sync" => Ok(Durability::Sync),
        "buffered" => Ok(Durability::Buffered),
        _ => Err("use sync or buffered"),
    }
}
