//! Writing a whole database as JSON Lines.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use cobbledb::Db;
use indicatif::ProgressBar;
use serde_json::json;

use super::progress;
use crate::{
    args::Database,
    failure::{Failure, Result},
    output::{Output, count},
};

/// Write every key and value as JSON Lines, for `import`
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  cobbledb export shop shop.jsonl
  cobbledb export shop | gzip > shop.jsonl.gz")]
pub(crate) struct Export {
    #[command(flatten)]
    database: Database,
    /// A file that does not exist yet, or `-` for standard output
    #[arg(default_value = "-")]
    file: PathBuf,
}

impl Export {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let db = self.database.read()?;
        if self.file == Path::new("-") {
            // What reads the pipe may be drawing a bar of its own.
            return write_records(&db, out, &ProgressBar::hidden());
        }
        let records = export_to(&db, &self.file)?;
        let text = format!("wrote {} to {}", count(records, "record"), self.file.display());
        out.summary(&text, json!({ "records": records }))
    }
}

/// Leaves no file after a failure, since half an export imports as well as a whole one.
fn export_to(db: &Db, path: &Path) -> Result<u64> {
    let cannot = |error| Failure::cannot(format_args!("write to {}", path.display()), error);
    let file = File::create_new(path).map_err(cannot)?;
    let bar = progress("{spinner} {human_pos} records", None);
    let write = || {
        let mut out = Output::file(file.try_clone().map_err(cannot)?, path);
        write_records(db, &mut out, &bar)?;
        out.flush()?;
        file.sync_all().map_err(cannot)
    };
    write().inspect_err(|_| _ = fs::remove_file(path))?;
    Ok(bar.position())
}

fn write_records(db: &Db, out: &mut Output, bar: &ProgressBar) -> Result<()> {
    for entry in db.snapshot()?.range(..) {
        let (key, value) = entry?;
        out.record(&key, &value)?;
        bar.inc(1);
    }
    Ok(())
}
