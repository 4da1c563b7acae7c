//! Checks of CobbleDB's own stores, and of other implementations of its `Store`.

use std::path::Path;
use std::sync::Arc;

use cobbledb::env::Fs;
use cobbledb::store::Store;
use cobbledb_spec::Isolation;

use super::Check;
use crate::disk::Disk;
use crate::protocol::Feature;
use crate::subject::built_in::{BuiltIn, Reordered, Simulated};

impl BuiltIn {
    /// A check of it at `level`. It runs on a simulated disk and without background threads, so a
    /// case does the same every time. Where commits are synced, a crash is a power loss.
    pub fn check(self, level: Isolation) -> Check {
        self.check_mounted(level, 1, Disk::fs)
    }

    /// Its campaigns try only one fault in `stride`, which suits a fuzzer, and each process sees the
    /// disk through `mount`, where a test can plant a bug.
    #[doc(hidden)]
    pub fn check_mounted(
        self,
        level: Isolation,
        stride: u64,
        mount: impl Fn(&Disk) -> Arc<dyn Fs> + Send + Sync + 'static,
    ) -> Check {
        let simulated = Simulated { store: self, level, stride, mount: Arc::new(mount) };
        let check = Check::launching(Arc::new(move |_| Ok(simulated.driver())));
        Check { replay_arguments: Some(self.name().to_owned()), is_built_in: true, ..check }
    }
}

impl Check {
    /// Checks an implementation of CobbleDB's [`Store`], which `open` makes afresh for each case, given
    /// an empty directory and the case's seed. Updates of one key race, and commits arrive out of
    /// timestamp order.
    pub fn store<S: Store + 'static>(
        name: &str,
        open: impl Fn(&Path, u64) -> cobbledb::Result<S> + Send + Sync + 'static,
    ) -> Self {
        Self::new(Reordered::hello(name), move |dir, seed| {
            Ok(Reordered::new(Box::new(open(dir, seed)?), seed))
        })
    }

    /// As [`store`](Self::store), but cases also close the store and `open` its directory again.
    pub fn persistent_store<S: Store + 'static>(
        name: &str,
        open: impl Fn(&Path, u64) -> cobbledb::Result<S> + Send + Sync + 'static,
    ) -> Self {
        let hello = Reordered::hello(name).with([Feature::Persistent]);
        Self::new(hello, move |dir, seed| Ok(Reordered::new(Box::new(open(dir, seed)?), seed)))
    }
}
