//! Writing results and failures, for a person or for a script.

use std::{
    fmt,
    fs::File,
    io::{self, BufWriter, IsTerminal, LineWriter, Write},
    path::Path,
};

use cobbledb::Value;
use cobbledb_jsonl::{Escaped, Json};
use serde::Serialize;

use crate::failure::{Code, Failure, Result};

/// Where a command's results go.
pub(crate) struct Output {
    sink: BufWriter<Box<dyn Write>>,
    name: String,
    is_terminal: bool,
    /// Whether `--json` was given.
    pub(crate) is_json: bool,
}

impl Output {
    pub(crate) fn standard(is_json: bool) -> Self {
        let sink = BufWriter::with_capacity(64 << 10, Box::new(io::stdout()) as _);
        let is_terminal = io::stdout().is_terminal();
        Self { sink, name: "standard output".to_owned(), is_terminal, is_json }
    }

    pub(crate) fn file(file: File, path: &Path) -> Self {
        let is_terminal = file.is_terminal();
        let sink = BufWriter::with_capacity(64 << 10, Box::new(file) as _);
        Self { sink, name: path.display().to_string(), is_terminal, is_json: true }
    }

    pub(crate) fn line(&mut self, text: impl fmt::Display) -> Result<()> {
        writeln!(self.sink, "{text}").map_err(|error| self.failed(&error))
    }

    pub(crate) fn json(&mut self, value: &impl Serialize) -> Result<()> {
        write_json(&mut self.sink, value, self.is_terminal).map_err(|error| self.failed(&error))
    }

    /// Says what a command did, in one form or the other.
    pub(crate) fn summary(&mut self, text: &str, json: serde_json::Value) -> Result<()> {
        if self.is_json { self.json(&json) } else { self.line(harmless(text.as_bytes())) }
    }

    /// One line of an export.
    pub(crate) fn record(&mut self, key: &[u8], value: &Value) -> Result<()> {
        #[derive(Serialize)]
        struct Record<'a> {
            key: Json<&'a [u8]>,
            value: Json<&'a Value>,
        }
        self.json(&Record { key: Json(key), value: Json(value) })
    }

    /// Exactly these bytes, except on a terminal, which gets whole lines that cannot garble it.
    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        if !self.is_terminal {
            return self.sink.write_all(bytes).map_err(|error| self.failed(&error));
        }
        match harmless_text(bytes) {
            Some(text) => self.line(text.strip_suffix('\n').unwrap_or(text)),
            None => self.line(Escaped::new(bytes)),
        }
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        self.sink.flush().map_err(|error| self.failed(&error))
    }

    fn failed(&self, error: &io::Error) -> Failure {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::new(Code::ClosedPipe, error),
            _ => Failure::cannot(format_args!("write to {}", self.name), error),
        }
    }
}

/// Tells of a failure on standard error, and gives the exit status for it.
pub(crate) fn report(failure: &Failure, is_json: bool) -> u8 {
    if failure.code != Code::ClosedPipe {
        tell(&failure.message, is_json.then_some(failure));
    }
    match failure.code {
        Code::ClosedPipe => 0,
        Code::KeyNotFound => 1,
        Code::Corrupt => 3,
        _ => 2,
    }
}

/// Tells on standard error of something that does not fail the command.
pub(crate) fn warn(message: &str, is_json: bool) {
    tell(message, is_json.then(|| serde_json::json!({ "warning": message })));
}

fn tell(message: &str, json: Option<impl Serialize>) {
    // If standard error is gone, the exit status is all that is left.
    let _ = match json {
        Some(json) => write_json(&mut LineWriter::new(io::stderr()), &json, true),
        None => writeln!(io::stderr(), "cobbledb: {}", harmless(message.as_bytes())),
    };
}

/// One line that cannot garble a terminal, for text that may hold a path or an argument. Backslashes
/// stay single, so what is escaped already is not escaped again.
pub(crate) fn harmless(text: &[u8]) -> String {
    let pieces = text.split(|&byte| byte == b'\\').map(|piece| Escaped::new(piece).to_string());
    Vec::from_iter(pieces).join("\\")
}

/// "1 record", "2 records".
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

fn harmless_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| text.chars().all(is_harmless))
}

fn is_harmless(c: char) -> bool {
    let mut buffer = [0; 4];
    let itself = c.encode_utf8(&mut buffer);
    matches!(c, ' '..='~' | '\n' | '\t') || Escaped::new(itself.as_bytes()).to_string() == *itself
}

fn write_json(to: &mut impl Write, value: &impl Serialize, is_terminal: bool) -> io::Result<()> {
    if is_terminal {
        // JSON must escape only ASCII's controls, and terminals obey others too.
        for c in serde_json::to_string(value)?.chars() {
            if is_harmless(c) {
                write!(to, "{c}")?;
            } else {
                c.encode_utf16(&mut [0; 2])
                    .iter()
                    .try_for_each(|unit| write!(to, r"\u{unit:04x}"))?;
            }
        }
    } else {
        serde_json::to_writer(&mut *to, value)?;
    }
    to.write_all(b"\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_gets_text_as_it_is_only_if_it_is_harmless() {
        assert!(harmless_text("C:\\café\n\t日本".as_bytes()).is_some());
        for bytes in [&b"\x1b[2J"[..], b"\xff", b"a\rb", "\u{9b}".as_bytes(), "\u{202e}".as_bytes()]
        {
            assert_eq!(harmless_text(bytes), None);
        }
    }

    #[test]
    fn json_for_a_terminal_is_harmless_and_means_the_same() {
        let (text, mut json) = ("é\x1b\x7f\u{9b}\u{e0001}", Vec::new());
        write_json(&mut json, &text, true).unwrap();
        assert_eq!(harmless_text(&json), Some("\"é\\u001b\\u007f\\u009b\\udb40\\udc01\"\n"));
        assert_eq!(serde_json::from_slice::<String>(&json).unwrap(), text);
    }
}
