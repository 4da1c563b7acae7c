//! Reading a history file. Parsing takes longer than judging, so it is spread over the cores.

use std::collections::VecDeque;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::{panic, thread};

use cobbledb_jsonl::{Error, Line, Reader};
use cobbledb_spec::Isolation;

use super::History;
use super::record::{self, Times};
use crate::oracle::table::{Batch, Table};
use crate::protocol::unknown::{UnknownWords, Watched};

/// A line holds a whole transaction, with the entries of its scans.
const MAX_LINE_BYTES: usize = 64 << 20;
const CHUNK_BYTES: usize = 512 << 10;
/// One thread reads and looks up keys, and cannot keep more parsers than this busy.
const MAX_PARSERS: usize = 4;

impl History {
    /// Reads the history file at `path`, or standard input if that is `-`. A transaction that names no
    /// level is at `isolation`.
    pub fn open(path: impl AsRef<Path>, isolation: Isolation) -> Result<Self, Error> {
        Self::from_lines(Reader::open(path, MAX_LINE_BYTES)?, isolation)
    }

    /// Reads a history file from `source`, which errors call `name`.
    pub fn read(name: &str, source: impl Read, isolation: Isolation) -> Result<Self, Error> {
        Self::from_lines(Reader::new(name, source, MAX_LINE_BYTES), isolation)
    }

    fn from_lines(mut reader: Reader, isolation: Isolation) -> Result<Self, Error> {
        let name = &reader.name().to_owned();
        let (mut table, mut unknown) = (Table::default(), UnknownWords::default());
        let mut times = Vec::new();
        let mut append = |(batch, more, words): Parsed| {
            // A file with timestamps and no unknown outcome keeps no times.
            if !more.is_empty() {
                times.resize(table.txns.len(), Times::default());
                times.extend(more);
            }
            table.append(batch);
            unknown.append(words);
        };
        thread::scope(|scope| {
            let mut parsers = VecDeque::new();
            loop {
                let mut chunk = Chunk::default();
                let more = chunk.fill(&mut reader);
                if more != Ok(true) {
                    // Errors come in the order of their lines.
                    let last = chunk.parse(name, isolation);
                    for batch in parsers.into_iter().map(join).chain([last]) {
                        append(batch?);
                    }
                    return more;
                }
                parsers.push_back(scope.spawn(move || chunk.parse(name, isolation)));
                if parsers.len() > MAX_PARSERS
                    && let Some(oldest) = parsers.pop_front()
                {
                    append(join(oldest)?);
                }
            }
        })?;
        check_names(&table, name)?;
        if !times.is_empty() {
            times.resize(table.txns.len(), Times::default());
            check_form(&table, &times, name)?;
        }
        Ok(Self {
            table,
            times,
            pending: Batch::default(),
            warnings: unknown.in_file(name).collect(),
        })
    }
}

fn join<T>(parser: thread::ScopedJoinHandle<T>) -> T {
    parser.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
}

type Parsed = (Batch, Vec<Times>, UnknownWords);

/// Lines that wait to be parsed.
#[derive(Default)]
struct Chunk {
    text: String,
    /// The number of each line, and where in `text` it lies.
    lines: Vec<(u64, Range<usize>)>,
}

impl Chunk {
    /// Returns whether more lines may follow.
    fn fill(&mut self, reader: &mut Reader) -> Result<bool, Error> {
        self.text.reserve(2 * CHUNK_BYTES);
        while self.text.len() < CHUNK_BYTES {
            let Some(line) = reader.next_line()? else { return Ok(false) };
            let start = self.text.len();
            self.text.push_str(line.text());
            self.lines.push((line.number(), start..self.text.len()));
        }
        Ok(true)
    }

    fn parse(self, file: &str, isolation: Isolation) -> Result<Parsed, Error> {
        let mut times = Vec::new();
        let (mut batch, mut unknown) = (Batch::default(), UnknownWords::default());
        for (number, place) in self.lines {
            let Watched((txn, its_times), words) =
                record::watch(Line::new(file, number, &self.text[place]), isolation)?;
            batch.push(&txn, Some(number));
            times.push(its_times);
            unknown.add(number, words);
        }
        if times.iter().all(|times| *times == Times::default()) {
            times.clear();
        }
        Ok((batch, times, unknown))
    }
}

fn check_form(table: &Table, times: &[Times], file: &str) -> Result<(), Error> {
    let odd = times.iter().position(|it| it.began.is_some() != times[0].began.is_some());
    let cause = "a file has either `st` and `ct`, or `began` and `ended`, on all its lines";
    odd.map_or(Ok(()), |odd| Err(Error::new(file, table.txns[odd].line, cause)))
}

/// A file that is empty, or has a line twice, would get a verdict that misleads.
fn check_names(table: &Table, file: &str) -> Result<(), Error> {
    let mut ids = Vec::from_iter(table.txns.iter().map(|txn| (txn.id, txn.line)));
    if ids.is_empty() {
        return Err(Error::new(file, None, "the history has no transaction to judge"));
    }
    ids.sort_unstable();
    match ids.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        Some(&[(id, Some(first)), (_, again)]) => {
            let cause = format!("txn {id} is on line {first} already: give each its own number");
            Err(Error::new(file, again, cause))
        }
        _ => Ok(()),
    }
}
