//! Writing a whole database as JSON Lines.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::{
        fd::AsFd,
        unix::fs::{FileTypeExt, MetadataExt},
    },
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
    /// A file that does not exist yet, a pipe or a device, or `-` for standard output
    #[arg(default_value = "-")]
    file: PathBuf,
}

impl Export {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let db = self.database.read()?;
        if self.file == Path::new("-") || is_standard_output(&self.file) {
            // What reads the pipe may be drawing a bar of its own.
            return write_records(&db, out, &ProgressBar::hidden());
        }
        let bar = progress("{spinner} {human_pos} records", None);
        let export = if is_stream(&self.file) { export_to_stream } else { export_to_new_file };
        export(&db, &self.file, &bar)?;
        let records = bar.position();
        drop(bar);
        let text = format!("wrote {} to {}", count(records, "record"), self.file.display());
        out.summary(&text, json!({ "records": records }))
    }
}

/// As `/dev/stdout` is. The summary must not be mixed into the records.
fn is_standard_output(path: &Path) -> bool {
    let identity = |about: fs::Metadata| (about.dev(), about.ino());
    let ours = io::stdout().as_fd().try_clone_to_owned().and_then(|fd| File::from(fd).metadata());
    path.metadata().is_ok_and(|named| ours.is_ok_and(|ours| identity(named) == identity(ours)))
}

/// Whether writing to `path` overwrites nothing: a pipe, a device such as `/dev/null` but not a disk,
/// or a descriptor that the caller opened for us.
fn is_stream(path: &Path) -> bool {
    let kind = path.metadata().map(|about| about.file_type());
    kind.is_ok_and(|kind| kind.is_fifo() || kind.is_char_device())
        || ["/dev/fd", "/proc/self/fd", "/dev/stderr"].iter().any(|start| path.starts_with(start))
}

fn export_to_stream(db: &Db, path: &Path, bar: &ProgressBar) -> Result<()> {
    let file = File::options().append(true).open(path).map_err(|e| cannot_write(path, &e))?;
    write_records(db, &mut Output::file(file, path), bar)
}

/// The file gets its name only once it is whole, since half an export imports without complaint.
fn export_to_new_file(db: &Db, path: &Path, bar: &ProgressBar) -> Result<()> {
    if path.symlink_metadata().is_ok() {
        let advice = if path.is_dir() { "name a new file in it" } else { "remove it, or use `>`" };
        return Err(Failure::invalid(format!("{} exists already: {advice}", path.display())));
    }
    let partial = path.with_added_extension("partial");
    let cannot = |error| cannot_write(&partial, &error);
    let file = File::create_new(&partial).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => cannot(error).and("remove it, unless an export is under way"),
        _ => cannot(error),
    })?;
    let write = || {
        write_records(db, &mut Output::file(file.try_clone().map_err(cannot)?, &partial), bar)?;
        file.sync_all().and_then(|()| fs::rename(&partial, path)).map_err(cannot)
    };
    write().inspect_err(|_| _ = fs::remove_file(&partial))
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::cannot(format_args!("write to {}", path.display()), error)
}

fn write_records(db: &Db, out: &mut Output, bar: &ProgressBar) -> Result<()> {
    for entry in db.snapshot()?.range(..) {
        let (key, value) = entry?;
        out.record(&key, &value)?;
        bar.inc(1);
    }
    out.flush()
}
