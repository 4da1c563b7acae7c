//! The simulated disk, the persistent stores on it, a kill on the real one, and other programs.

mod conformance {
    mod campaigns;
    mod durability;
    mod full_disk;
    mod missing_syncs;
    mod planted;
    mod recovery;
    mod sigkill;
}
mod buggy_fs;
mod disk;
#[cfg(feature = "cli")]
mod manual;
#[cfg(all(feature = "cli", target_os = "linux"))]
mod programs;
#[path = "../support/mod.rs"]
mod support;

use std::time::Duration;

use cobbledb_conformance::{Campaign, Check};

/// Has every case of `check` tried under `campaign`, and lets no clock decide the outcome.
fn under(campaign: Campaign, check: Check) -> Check {
    let ample = Duration::from_secs(3600);
    check.faults([campaign], 1).jobs(1).timeout(ample).shrink_time(ample)
}
