//! Reading a file of JSON, a line at a time.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::Path;
use std::{fmt, mem};

use serde::Deserialize;

use crate::Error;
use crate::encoding::{self, without_mark};

/// No format of ours nests a tenth as deep.
const MAX_DEPTH: usize = 64;

/// The lines of a file, in memory that the line limit bounds.
///
/// It reads UTF-8 and UTF-16 of either byte order, with or without a byte-order mark, and lines that
/// end in LF, CRLF or CR. It skips blank lines and those that start with `#`.
pub struct Reader<'a> {
    name: String,
    /// The source, until the first read finds its encoding.
    undetected: Option<Box<dyn Read + 'a>>,
    text: Box<dyn BufRead + 'a>,
    max_line_bytes: usize,
    line: Vec<u8>,
    number: u64,
    after_cr: bool,
}

impl Reader<'static> {
    /// Reads the file at `path`, or standard input if that is `-`.
    pub fn open(path: impl AsRef<Path>, max_line_bytes: usize) -> Result<Self, Error> {
        let path = path.as_ref();
        if path == Path::new("-") {
            return Ok(Self::new("standard input", io::stdin(), max_line_bytes));
        }
        let name = path.display().to_string();
        match File::open(path) {
            Ok(file) => Ok(Self::new(name, file, max_line_bytes)),
            Err(error) => Err(Error::new(&name, None, format_args!("cannot open: {error}"))),
        }
    }
}

impl<'a> Reader<'a> {
    /// Reads `source`, which errors call `name`. The limit counts a line's bytes as UTF-8.
    pub fn new(name: impl Into<String>, source: impl Read + 'a, max_line_bytes: usize) -> Self {
        Self {
            name: name.into(),
            undetected: Some(Box::new(source)),
            text: Box::new(io::empty()),
            max_line_bytes,
            line: Vec::new(),
            number: 0,
            after_cr: false,
        }
    }

    /// What errors call the source.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The next line that is neither blank nor a comment, or `None` at the end.
    ///
    /// After an error in reading, or a line over the limit, no more lines come.
    pub fn next_line(&mut self) -> Result<Option<Line<'_>>, Error> {
        loop {
            match self.read_line() {
                Ok(false) => return Ok(None),
                Ok(true) if matches!(trim(&self.line), [] | [b'#', ..]) => {}
                Ok(true) => break,
                Err(error) => {
                    self.text = Box::new(io::empty());
                    return Err(error);
                }
            }
        }
        let error = |cause| Error::new(&self.name, Some(self.number), cause);
        // Files that were joined with `cat` have marks further down too.
        match str::from_utf8(without_mark(&self.line)) {
            Ok(text) if !text.starts_with('\0') => {
                Ok(Some(Line::new(&self.name, self.number, text)))
            }
            _ => Err(error("this is not UTF-8 or UTF-16 text: save the file as UTF-8")),
        }
    }

    /// Fills `self.line`, unless the text has ended.
    fn read_line(&mut self) -> Result<bool, Error> {
        let unreadable = |error| Error::new(&self.name, None, format_args!("cannot read: {error}"));
        if let Some(source) = self.undetected.take() {
            self.text = encoding::as_utf8(source).map_err(unreadable)?;
        }
        self.line.clear();
        self.number += 1;
        loop {
            let ready = match self.text.fill_buf() {
                Ok([]) => return Ok(!self.line.is_empty()),
                Ok(ready) => ready,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(unreadable(error)),
            };
            if mem::take(&mut self.after_cr) && ready[0] == b'\n' {
                self.text.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', ready);
            let length = end.unwrap_or(ready.len());
            if length > self.max_line_bytes - self.line.len() {
                let cause = format!("the line is over the limit of {} bytes", self.max_line_bytes);
                return Err(Error::new(&self.name, Some(self.number), cause));
            }
            self.line.extend_from_slice(&ready[..length]);
            if let Some(end) = end {
                self.after_cr = ready[end] == b'\r';
                self.text.consume(end + 1);
                return Ok(true);
            }
            self.text.consume(length);
        }
    }
}

impl fmt::Debug for Reader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("name", &self.name).finish_non_exhaustive()
    }
}

fn trim(line: &[u8]) -> &[u8] {
    without_mark(line).trim_ascii_start()
}

/// One line of a file, without its ending.
#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    file: &'a str,
    number: u64,
    text: &'a str,
}

impl<'a> Line<'a> {
    /// The line with this `number` in `file`, for parsing text that was set aside.
    pub fn new(file: &'a str, number: u64, text: &'a str) -> Self {
        Self { file, number, text }
    }

    /// Its number, counted from 1 with blank lines and comments.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Its text.
    pub fn text(&self) -> &'a str {
        self.text
    }

    /// Parses it as one JSON object.
    pub fn parse<T: Deserialize<'a>>(&self) -> Result<T, Error> {
        if is_too_deep(self.text.as_bytes()) {
            return Err(self.error(format_args!("the JSON nests more than {MAX_DEPTH} deep")));
        }
        // Left to itself, serde would take an array for a struct's fields in order.
        if !self.text.trim_ascii_start().starts_with('{') {
            return Err(self.error("expected one JSON object a line, starting with `{`"));
        }
        serde_json::from_str(self.text).map_err(|error| {
            if error.is_eof() {
                return self.error("the line ends before its JSON object does");
            }
            let kind = if error.is_syntax() { "invalid JSON: " } else { "" };
            let message = format!("{kind}{error}")
                .replace("expected u64", "expected an unsigned 64-bit integer")
                .replace("expected variant identifier", "expected a name");
            match message.rsplit_once(" at line 1 column ") {
                Some((cause, column)) => self.error(format_args!("{cause} (column {column})")),
                None => self.error(message),
            }
        })
    }

    /// An error at this line.
    pub fn error(&self, cause: impl fmt::Display) -> Error {
        Error::new(self.file, Some(self.number), cause)
    }
}

/// `serde_json` limits the depth of what it builds, but not of the fields that it skips.
fn is_too_deep(json: &[u8]) -> bool {
    // Counting is many times quicker than following strings, and settles nearly every line.
    let count =
        |chunk: &[u8]| chunk.iter().map(|&b| u8::from(b | 32 == b'{')).fold(0, u8::wrapping_add);
    if json.chunks(128).map(|chunk| usize::from(count(chunk))).sum::<usize>() <= MAX_DEPTH {
        return false;
    }
    let (mut depth, mut in_string) = (0_usize, false);
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'[' | b'{', false) if depth == MAX_DEPTH => return true,
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}
