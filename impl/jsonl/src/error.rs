//! What is wrong with a file, and where.

use std::{error, fmt};

use crate::escape::write_char;

/// A file that cannot be read or makes no sense. It displays as `file:line: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    file: String,
    line: Option<u64>,
    cause: String,
}

impl Error {
    /// An error in a `line` of `file`, counted from 1, or in the file as a whole.
    ///
    /// A cause often quotes the input, so it is made safe to print and cut to a readable length.
    pub fn new(file: &str, line: Option<u64>, cause: impl fmt::Display) -> Self {
        Self { file: printable(file), line, cause: printable(&cause.to_string()) }
    }

    /// The file's name.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The line, counted from 1, unless the error is about the whole file.
    pub fn line(&self) -> Option<u64> {
        self.line
    }

    /// What is wrong.
    pub fn cause(&self) -> &str {
        &self.cause
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.cause),
            None => write!(f, "{}: {}", self.file, self.cause),
        }
    }
}

impl error::Error for Error {}

/// Keeps both ends of a long text, because a parser's message ends with what it expected.
fn printable(text: &str) -> String {
    const END: usize = 200;
    let shortened;
    let text = if text.len() > 2 * END {
        let (head, tail) =
            (text.floor_char_boundary(END), text.ceil_char_boundary(text.len() - END));
        shortened = format!("{}…{}", &text[..head], &text[tail..]);
        &shortened
    } else {
        text
    };
    let mut safe = String::new();
    text.chars().try_for_each(|c| write_char(&mut safe, c)).expect("a string takes any text");
    safe
}
