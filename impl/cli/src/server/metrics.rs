//! What the server counts, and all metrics in Prometheus's text format.

use std::{collections::BTreeMap, fmt::Display, time::Duration};

use axum::http::StatusCode;
use parking_lot::Mutex;

use super::{Server, reply::Reply, request::Request};
use crate::{composition::Composition, failure::Result};

/// The upper bounds of the histogram's buckets, in seconds.
const BUCKETS: [f64; 11] = [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0];

#[derive(Default)]
pub(super) struct Metrics(Mutex<Traffic>);

#[derive(Clone, Default)]
struct Traffic {
    connections: u64,
    by_status: BTreeMap<u16, u64>,
    /// How many requests took no longer than each bound.
    within: [u64; BUCKETS.len()],
    time: Duration,
}

impl Metrics {
    pub(super) fn set_connections(&self, connections: usize) {
        self.0.lock().connections = connections as u64;
    }

    pub(super) fn record(&self, status: StatusCode, time: Duration) {
        let mut traffic = self.0.lock();
        *traffic.by_status.entry(status.as_u16()).or_default() += 1;
        traffic.time += time;
        for (count, bound) in traffic.within.iter_mut().zip(BUCKETS) {
            *count += u64::from(time.as_secs_f64() <= bound);
        }
    }
}

pub(super) fn report(server: &Server, _: Request) -> Result<Reply> {
    let (stats, traffic) = (server.db.stats(), server.metrics.0.lock().clone());
    let (open, expired) = (server.transactions.open_count(), server.transactions.expired_count());
    let written = stats.checkpoint_bytes_written;
    let mut page = Exposition::default();
    for (name, help, value) in [
        ("commits_total", "Transactions that committed updates.", stats.commits),
        ("conflicts_total", "Commits that were refused for a conflict.", stats.conflicts),
        ("flushes_total", "Memtables that were checkpointed to L0.", stats.flushes),
        ("compactions_total", "Compactions that were finished.", stats.compactions),
        ("stalls_total", "Waits of a commit for a flush or a compaction.", stats.stalls),
        ("checkpoint_written_bytes_total", "Bytes written to checkpoints.", written),
        ("expired_transactions_total", "Transactions aborted for being idle.", expired),
        ("open_transactions", "Transactions that are open between requests.", open),
        ("open_connections", "Connections that are being served.", traffic.connections),
        ("paging_snapshots", "Snapshots that are kept for further pages.", server.pages.count()),
        (
            "client_memory_bytes",
            "Memory of bodies, replies and transactions.",
            server.memory.used(),
        ),
        ("memtable_bytes", "Memory that memtables use.", stats.memtable_bytes),
        ("cache_bytes", "Memory that cached blocks use.", stats.cache_bytes),
        ("index_bytes", "Memory that indexes and filters use.", stats.index_bytes),
    ] {
        page.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        page.sample("", value);
    }

    let levels = Composition::of(&stats).levels;
    page.family("level_bytes", "gauge", "The size of a level's files.");
    for level in &levels {
        page.sample(format_args!(r#"{{level="{}"}}"#, level.name), level.bytes);
    }
    page.family("level_ministores", "gauge", "How many ministores a level has.");
    for level in &levels {
        page.sample(format_args!(r#"{{level="{}"}}"#, level.name), level.ministores.len());
    }

    page.family("http_requests_total", "counter", "Requests that were answered, by status.");
    for (status, count) in &traffic.by_status {
        page.sample(format_args!(r#"{{code="{status}"}}"#), count);
    }
    let requests: u64 = traffic.by_status.values().sum();
    page.family("http_request_duration_seconds", "histogram", "Time from a request to its reply.");
    for (count, bound) in traffic.within.iter().zip(BUCKETS) {
        page.sample(format_args!(r#"_bucket{{le="{bound}"}}"#), count);
    }
    page.sample(r#"_bucket{le="+Inf"}"#, requests);
    page.sample("_sum", traffic.time.as_secs_f64());
    page.sample("_count", requests);

    Ok(Reply::ok("text/plain; version=0.0.4; charset=utf-8", page.text))
}

#[derive(Default)]
struct Exposition {
    text: String,
    /// The name of the family that samples now belong to.
    family: String,
}

impl Exposition {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        self.family = format!("cobbledb_{name}");
        self.text += &format!("# HELP {0} {help}\n# TYPE {0} {kind}\n", self.family);
    }

    fn sample(&mut self, suffix: impl Display, value: impl Display) {
        self.text += &format!("{}{suffix} {value}\n", self.family);
    }
}
