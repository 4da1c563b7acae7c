//! Being asked to stop.

use tokio::signal::unix::{SignalKind, signal};

use crate::failure::{Failure, Result};

/// Catches SIGTERM and SIGINT from now on, and gives a future that ends at the first of them.
/// It must be called within a tokio runtime.
pub(crate) fn stop_requested() -> Result<impl Future<Output = ()>> {
    let catch = |kind| signal(kind).map_err(|error| Failure::cannot("catch signals", error));
    let mut terminate = catch(SignalKind::terminate())?;
    let mut interrupt = catch(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
