//! Loading JSON Lines, a batch at a time.
//!
//! A file may be larger than any transaction, so an import cannot be all or nothing. What it stores
//! is always the records up to some line, and however it ends, it names that line.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, IsTerminal, Read},
    path::{Path, PathBuf},
    process,
    sync::Arc,
    thread,
};

use cobbledb::{Db, Isolation, MAX_KEY_BYTES, MAX_VALUE_BYTES, Options, Value};
use cobbledb_jsonl::{Line, Reader, form::Strict};
use indicatif::ProgressBar;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::{formats, progress};
use crate::{
    args::{self, Database},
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
struct Fields {
    key: Strict<Vec<u8>>,
    // Otherwise serde would take a missing value for null, which deletes.
    #[serde(deserialize_with = "Strict::deserialize")]
    value: Strict<Option<Value>>,
}

struct Record {
    key: Vec<u8>,
    value: Option<Value>,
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
        let (name, source, bar) = open(&self.file)?;
        let stored = Arc::new(Mutex::new(Stored::default()));
        report_interruption(stored.clone(), bar.clone(), out.is_json)?;
        let imported = reader(name, source).and_then(|reader| self.load(reader, &stored, out));
        bar.finish_and_clear();

        let stored = *stored.lock();
        imported.map_err(|failure| stored.added_to(failure))?;
        let Stored { records, deletes, last_line } = stored;
        let json = json!({ "records": records, "deletes": deletes, "last_line": last_line });
        out.summary(&stored.describe(), json)
    }

    fn load(&self, mut reader: Reader<'_>, stored: &Mutex<Stored>, out: &Output) -> Result<()> {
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
        args::close(db, out);
        next.transpose().map(drop)
    }
}

/// The input's name, the input, and a bar that follows it.
fn open(path: &Path) -> Result<(String, Box<dyn Read>, ProgressBar)> {
    const STREAM: &str = "{spinner} {bytes} read, {bytes_per_sec}";
    const FILE: &str = "{wide_bar} {bytes} of {total_bytes}, {eta} left";
    if path == Path::new("-") {
        // A bar would draw over what is being typed.
        let is_typed = io::stdin().is_terminal();
        let bar = if is_typed { ProgressBar::hidden() } else { progress(STREAM, None) };
        return Ok(("standard input".to_owned(), Box::new(bar.wrap_read(io::stdin())), bar));
    }
    let name = path.display().to_string();
    if path.is_dir() {
        let advice = "if it is a database, pipe its `export` into `import`";
        return Err(Failure::invalid(format!("{name} is a directory: {advice}")));
    }
    let file = File::open(path).map_err(|e| Failure::cannot(format_args!("read {name}"), e))?;
    let length = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
    let bar = progress(if length.is_some() { FILE } else { STREAM }, length);
    Ok((name, Box::new(bar.wrap_read(file)), bar))
}

fn reader(name: String, source: impl Read + 'static) -> Result<Reader<'static>> {
    let mut source = BufReader::new(source);
    let start = source.fill_buf().map_err(|e| Failure::cannot(format_args!("read {name}"), e))?;
    if let Some(format) = formats::of_file(start) {
        return Err(Failure::invalid(format!("{name}: {format}")));
    }
    // On a terminal, reading past the end would wait for it to be typed again.
    let rest = if start.is_empty() { 0 } else { u64::MAX };
    Ok(Reader::new(name, source.take(rest), MAX_LINE_BYTES))
}

fn read_record(reader: &mut Reader<'_>) -> Result<Option<Record>> {
    Ok(reader.next_line()?.map(parse_record).transpose()?)
}

fn parse_record(line: Line<'_>) -> Result<Record, cobbledb_jsonl::Error> {
    let name_format = |error| formats::of_line(line.text()).map_or(error, |it| line.error(it));
    let Fields { key: Strict(key), value: Strict(value) } = line.parse().map_err(name_format)?;
    let checked = check_key(&key).and(value.as_ref().map_or(Ok(()), check_value));
    checked.map_err(|failure| line.error(failure.message))?;
    Ok(Record { key, value, line: line.number() })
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
