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

/// The file gets its name only once it is whole, since half an export imports without complaint.
fn export_to(db: &Db, path: &Path) -> Result<u64> {
    if path.symlink_metadata().is_ok() {
        let message = format!("{} exists already: remove it, or use `>`", path.display());
        return Err(Failure::invalid(message));
    }
    let partial = path.with_added_extension("partial");
    let cannot = |error| Failure::cannot(format_args!("write to {}", partial.display()), error);
    let file = File::create_new(&partial).map_err(cannot)?;
    let bar = progress("{spinner} {human_pos} records", None);
    let write = || {
        let mut out = Output::file(file.try_clone().map_err(cannot)?, &partial);
        write_records(db, &mut out, &bar)?;
        out.flush()?;
        file.sync_all().and_then(|()| fs::rename(&partial, path)).map_err(cannot)
    };
    write().inspect_err(|_| _ = fs::remove_file(&partial))?;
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
