//! The flags that bound what clients can make the server hold.

use std::time::Duration;

use crate::args::{seconds, size};

/// No timer can be set for ever, and nobody can tell this from it.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(1 << 30);

#[derive(clap::Args, Clone, Copy)]
pub(super) struct Limits {
    /// The longest body of a request
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    pub(super) max_body_size: usize,
    /// The memory for all bodies, replies and uncommitted updates [default: 1GiB, or four times
    /// --max-body-size if that is more]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_client_memory: Option<usize>,
    /// How many connections may be open, if `ulimit -n` leaves room for them
    #[arg(long, value_name = "N", default_value = "512", value_parser = positive)]
    pub(super) max_connections: usize,
    /// How many transactions may be open between requests
    #[arg(long, value_name = "N", default_value = "1024", value_parser = positive)]
    pub(super) max_transactions: usize,
    /// How long an idle transaction, the snapshot of a page and the answer to a commit are kept
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = timeout)]
    pub(super) transaction_timeout: Duration,
    /// How long to wait for a client to send a request, send more of a body or read more of a reply
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = timeout)]
    pub(super) client_timeout: Duration,
}

impl Limits {
    pub(super) fn client_memory(&self) -> usize {
        self.max_client_memory.unwrap_or(self.max_body_size.saturating_mul(4).max(1 << 30))
    }
}

fn positive(text: &str) -> Result<usize, &'static str> {
    text.parse().ok().filter(|&number| number > 0).ok_or("give a whole number above 0")
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = seconds(text)?.min(LONGEST_TIMEOUT);
    if timeout.is_zero() { Err("it must be above 0") } else { Ok(timeout) }
}
