//! The commands that look after a database as a whole.

use std::path::PathBuf;

use bytesize::ByteSize;
use serde_json::json;

use super::progress;
use crate::{args::Database, failure::Result, output::Output, paths};

/// Fold all data into the last level, giving back the space of deletes and overwrites
///
/// Without room for a second copy of the live data, it rewrites one file at a time.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cobbledb compact shop")]
pub(crate) struct Compact {
    #[command(flatten)]
    database: Database,
}

impl Compact {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let (before, after) = self.database.update(out, false, |db| {
            let _spinner = progress("{spinner} compacting, {elapsed}", None);
            let before = db.stats().disk_bytes();
            db.compact()?;
            Ok((before, db.stats().disk_bytes()))
        })?;
        let text = format!("compacted {} to {}", ByteSize(before), ByteSize(after));
        out.summary(&text, json!({ "bytes_before": before, "bytes_after": after }))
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
        let db = self.database.read()?;
        paths::check_outside(&self.destination, &self.database.dir)?;
        let spinner = progress("{spinner} copying, {elapsed}", None);
        db.backup(self.destination.as_path())?;
        drop(spinner);
        let bytes = db.stats().disk_bytes();
        let text = format!("copied {} to {}", ByteSize(bytes), self.destination.display());
        out.summary(&text, json!({ "bytes": bytes }))
    }
}
