//! The commands that look after a database as a whole.

use std::path::PathBuf;

use bytesize::ByteSize;
use serde_json::json;

use super::progress;
use crate::{
    args::Database,
    failure::{Failure, Result},
    output::{Output, count},
};

/// Fold all data into the last level, giving back the space of deletes and overwrites
///
/// It needs room for a second copy of the live data meanwhile.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cobbledb compact shop")]
pub(crate) struct Compact {
    #[command(flatten)]
    database: Database,
}

impl Compact {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let (before, after) = self.database.update(false, |db| {
            let _spinner = progress("{spinner} compacting, {elapsed}", None);
            let before = db.stats().disk_bytes();
            db.compact()?;
            Ok((before, db.stats().disk_bytes()))
        })?;
        let text = format!("compacted {} to {}", ByteSize(before), ByteSize(after));
        out.summary(&text, json!({ "bytes_before": before, "bytes_after": after }))
    }
}

/// Read every file and check it for damage
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cobbledb verify shop")]
pub(crate) struct Verify {
    #[command(flatten)]
    database: Database,
}

impl Verify {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let db = self.database.read()?;
        let spinner = progress("{spinner} verifying, {elapsed}", None);
        db.verify()?;
        drop(spinner);

        let stats = db.stats();
        let levels = stats.levels.iter().chain([&stats.live]);
        let ministores = levels.map(|level| level.ministores.len() as u64).sum();
        let bytes = stats.disk_bytes();
        let text = format!("ok: {}, {}", count(ministores, "ministore"), ByteSize(bytes));
        out.summary(&text, json!({ "ministores": ministores, "bytes": bytes }))
    }
}

/// Copy the database to a new or empty directory, and check the copy
///
/// The copy is a database: to restore it, use it.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cobbledb backup shop shop-monday")]
pub(crate) struct Backup {
    #[command(flatten)]
    database: Database,
    /// Where the copy goes
    destination: PathBuf,
}

impl Backup {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let copy = |db: &cobbledb::Db| {
            let _spinner = progress("{spinner} copying, {elapsed}", None);
            db.backup(self.destination.as_path())?;
            Ok(db.stats().disk_bytes())
        };
        let db = self.database.read()?;
        if self.destination.canonicalize().ok() == self.database.dir.canonicalize().ok() {
            return Err(Failure::invalid("the destination is the database itself"));
        }
        let bytes = if db.stats().live.ministores.is_empty() {
            copy(&db)?
        } else {
            // A backup is made of checkpoints, so the logs that a crash left must be recovered.
            drop(db);
            self.database.update(false, copy)?
        };
        let text = format!("copied {} to {}", ByteSize(bytes), self.destination.display());
        out.summary(&text, json!({ "bytes": bytes }))
    }
}
