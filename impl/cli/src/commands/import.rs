//! Loading JSON Lines, a batch at a time.
//!
//! A file may be larger than any transaction, so an import cannot be all or nothing. What it stores
//! is always the records up to some line, and however it ends, it names that line.

use std::{
    fs::File,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    process,
    sync::Arc,
    thread,
};

use cobbledb::{Db, Isolation, MAX_KEY_BYTES, MAX_VALUE_BYTES, Options, Value};
use cobbledb_jsonl::{Reader, form};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::progress;
use crate::{
    args::Database,
    data::{self, check_key, check_value},
    failure::{Code, Failure, Result},
    output::{self, Output, count},
    signals::stop_requested,
};

/// Room for the largest record, in which every byte is written like `\u0000`.
const MAX_LINE_BYTES: usize = 6 * (MAX_KEY_BYTES + MAX_VALUE_BYTES) + 4096;

/// A batch ends at this size, so with one more record it still fits in a transaction.
const BATCH_BYTES: usize = 4 << 20;

/// Store the records of a JSON Lines file, creating the database if need be
///
/// A record is {"key":K,"value":V}. A string is its UTF-8 bytes, {"hex":"ff00"} is raw bytes, an
/// integer is a counter, and a value of null deletes the key. At a bad record the import stops, with
/// every record before it stored and none after.
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  cobbledb import copy shop.jsonl
  gunzip < shop.jsonl.gz | cobbledb import copy
  echo '{"key":"stock","value":10}' | cobbledb import shop"#)]
pub(crate) struct Import {
    #[command(flatten)]
    database: Database,
    /// The file, or `-` for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    #[serde(with = "form")]
    key: Vec<u8>,
    #[serde(with = "form")]
    value: Option<Value>,
    #[serde(skip)]
    line: u64,
}

/// What has been committed.
#[derive(Clone, Copy, Default)]
struct Stored {
    records: u64,
    /// How many of the records were deletes.
    deletes: u64,
    last_line: u64,
}

impl Import {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let (reader, bar) = open(&self.file)?;
        let stored = Arc::new(Mutex::new(Stored::default()));
        report_interruption(stored.clone(), bar.clone(), out.is_json)?;
        let imported = self.load(reader, &stored);
        bar.finish_and_clear();

        let stored = *stored.lock();
        imported.map_err(|failure| stored.added_to(failure))?;
        let Stored { records, deletes, last_line } = stored;
        let json = json!({ "records": records, "deletes": deletes, "last_line": last_line });
        out.summary(&stored.describe(), json)
    }

    fn load(&self, mut reader: Reader<'_>, stored: &Mutex<Stored>) -> Result<()> {
        // A file that is wrong from its start should not leave an empty database behind.
        let mut next = read_record(&mut reader).transpose();
        if let Some(Err(failure)) = next {
            return Err(failure);
        }
        let db = self.database.open(Options::new())?;
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(Ok(record)) = next {
            bytes += data::size(&record.key, record.value.as_ref());
            batch.push(record);
            if bytes >= BATCH_BYTES {
                commit(&db, &mut batch, stored)?;
                bytes = 0;
            }
            next = read_record(&mut reader).transpose();
        }
        commit(&db, &mut batch, stored)?;
        db.close()?;
        next.transpose().map(drop)
    }
}

fn open(path: &Path) -> Result<(Reader<'static>, ProgressBar)> {
    const STREAM: &str = "{spinner} {bytes} read, {bytes_per_sec}";
    const FILE: &str = "{wide_bar} {bytes} of {total_bytes}, {eta} left";
    if path == Path::new("-") {
        // A bar would draw over what is being typed.
        let is_typed = io::stdin().is_terminal();
        let bar = if is_typed { ProgressBar::hidden() } else { progress(STREAM, None) };
        return Ok((
            Reader::new("standard input", bar.wrap_read(io::stdin()), MAX_LINE_BYTES),
            bar,
        ));
    }
    let name = path.display().to_string();
    let file = File::open(path).map_err(|e| Failure::cannot(format_args!("read {name}"), e))?;
    let length = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
    let bar = progress(if length.is_some() { FILE } else { STREAM }, length);
    Ok((Reader::new(name, bar.wrap_read(file), MAX_LINE_BYTES), bar))
}

fn read_record(reader: &mut Reader<'_>) -> Result<Option<Record>> {
    let Some(line) = reader.next_line()? else { return Ok(None) };
    let record = Record { line: line.number(), ..line.parse()? };
    let checked = check_key(&record.key).and(record.value.as_ref().map_or(Ok(()), check_value));
    checked.map_err(|failure| line.error(failure.message))?;
    Ok(Some(record))
}

fn commit(db: &Db, batch: &mut Vec<Record>, stored: &Mutex<Stored>) -> Result<()> {
    // Held throughout, so that an interruption is reported before this commit or after it.
    let mut stored = stored.lock();
    let (mut txn, mut after) = (db.begin_with(Isolation::Causal)?, *stored);
    for Record { key, value, line } in batch.drain(..) {
        after.records += 1;
        after.deletes += u64::from(value.is_none());
        after.last_line = line;
        match value {
            Some(value) => txn.put(key, value)?,
            None => txn.delete(key)?,
        }
    }
    txn.commit().map_err(Failure::from).map_err(|failure| match failure.code {
        Code::OutcomeUnknown => failure.with("unknown_to_line", after.last_line).and(format_args!(
            "lines {} to {} are stored whole or not at all",
            stored.last_line + 1,
            after.last_line
        )),
        _ => failure,
    })?;
    *stored = after;
    Ok(())
}

/// On SIGINT or SIGTERM, says what was stored and exits. That takes a thread, because the main one
/// may be waiting for input. Commits are durable, so the database need not be closed.
fn report_interruption(stored: Arc<Mutex<Stored>>, bar: ProgressBar, is_json: bool) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build();
    let runtime = runtime.map_err(|error| Failure::cannot("catch signals", error))?;
    let signal = runtime.block_on(async { stop_requested() })?;
    thread::spawn(move || {
        runtime.block_on(signal);
        let stored = stored.lock();
        bar.finish_and_clear();
        let failure = stored.added_to(Failure::new(Code::Interrupted, "interrupted"));
        process::exit(output::report(&failure, is_json).into())
    });
    Ok(())
}

impl Stored {
    fn describe(self) -> String {
        let records = count(self.records, "record");
        match self.deletes {
            0 => format!("stored {records}"),
            deletes => format!("stored {records}, with {} among them", count(deletes, "delete")),
        }
    }

    fn added_to(self, failure: Failure) -> Failure {
        let clause = match self.last_line {
            _ if failure.code == Code::OutcomeUnknown => {
                format!("before them, {}", self.describe())
            }
            0 => "stored nothing".to_owned(),
            line => format!("{}: all up to line {line}, and none after", self.describe()),
        };
        let failure = failure.and(clause).with("records", self.records);
        failure.with("deletes", self.deletes).with("last_line", self.last_line)
    }
}
