//! The commands that put, get, delete and increment.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use cobbledb::{MAX_VALUE_BYTES, Value};

use crate::{
    args::{Database, Notation, Range},
    data::{Selection, check_value, counter, parse_counter},
    failure::{Failure, Result},
    output::{Output, count},
};

/// Set a key, creating the database if need be
#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Examples:
  cobbledb put shop fruit/apple red
  cobbledb put shop stock 10 --counter
  cobbledb put shop logo --file logo.png
  cobbledb put shop --hex ff00 c0ffee
  cobbledb put shop -- -key -value"
)]
pub(crate) struct Put {
    #[command(flatten)]
    database: Database,
    /// The key, of up to 64 KiB
    key: OsString,
    /// The value, which is stored as bytes even if it looks like a number
    #[arg(required_unless_present = "file", conflicts_with = "file")]
    value: Option<OsString>,
    /// Take the value, of up to 64 MiB, from this file, or from standard input if it is `-`
    #[arg(long)]
    file: Option<PathBuf>,
    /// Store the value, in decimal, as a counter that `incr` can add to
    #[arg(long)]
    counter: bool,
    #[command(flatten)]
    notation: Notation,
}

impl Put {
    pub(crate) fn run(self, out: &Output) -> Result<()> {
        let key = self.notation.key(self.key)?;
        let argument = self.value.unwrap_or_default();
        let bytes = match self.file {
            Some(path) => read_value(&path)?,
            None if self.counter => argument.into_encoded_bytes(),
            None => self.notation.bytes(argument)?,
        };
        let value = if self.counter { parse_counter(&bytes)?.into() } else { Value::Bytes(bytes) };
        check_value(&value)?;
        self.database.update(out, true, |db| Ok(db.put(key, value)?))
    }
}

/// Reads at most one byte too many, so that an endless input is refused too.
fn read_value(path: &Path) -> Result<Vec<u8>> {
    let read = |source: &mut dyn Read| {
        let mut value = Vec::new();
        source.take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value).map(|_| value)
    };
    if path == Path::new("-") {
        return read(&mut io::stdin()).map_err(|e| Failure::cannot("read standard input", e));
    }
    let value = File::open(path).and_then(|mut file| read(&mut file));
    value.map_err(|error| Failure::cannot(format_args!("read {}", path.display()), error))
}

/// Print a key's value
///
/// A pipe or a file gets exactly the value's bytes, and a terminal gets them escaped if they are not
/// plain text. A counter is printed as a line in decimal.
#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Examples:
  cobbledb get shop fruit/apple
  cobbledb get shop logo > copy.png
  cobbledb get shop --hex ff00 --json"
)]
pub(crate) struct Get {
    #[command(flatten)]
    database: Database,
    /// The key
    key: OsString,
    #[command(flatten)]
    notation: Notation,
}

impl Get {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let key = self.notation.key(self.key)?;
        let value = self.database.read()?.get(&key)?;
        print(out, &key, value)
    }
}

fn print(out: &mut Output, key: &[u8], value: Option<Value>) -> Result<()> {
    match value.ok_or_else(|| Failure::key_not_found(key))? {
        value if out.is_json => out.record(key, &value),
        Value::Bytes(bytes) => out.bytes(&bytes),
        Value::Counter(count) => out.line(count),
    }
}

/// Remove a key if it is there, or all the keys of a prefix or a range
///
/// Up to about 400,000 keys go in one transaction. More go in several, from the lowest key up.
#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Examples:
  cobbledb delete shop fruit/apple
  cobbledb delete shop --prefix fruit/
  cobbledb delete shop --from log/2025 --to log/2026"
)]
pub(crate) struct Delete {
    #[command(flatten)]
    database: Database,
    /// The key
    #[arg(required_unless_present = "range", conflicts_with = "range")]
    key: Option<OsString>,
    #[command(flatten)]
    range: Range,
    #[command(flatten)]
    notation: Notation,
}

impl Delete {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        if let Some(key) = self.key {
            let key = self.notation.key(key)?;
            return self.database.update(out, false, |db| Ok(db.delete(key)?));
        }
        let range = Selection::for_deletion(self.range.bounds(self.notation)?)?;
        let deleted = self.database.update(out, false, |db| range.delete(db))?;
        let text = format!("deleted {}", count(deleted, "key"));
        out.summary(&text, serde_json::json!({ "deleted": deleted }))
    }
}

/// Add to a counter and print the sum, creating the database if need be
///
/// An absent key counts as zero, and sums wrap at 64 bits. A key that holds bytes is refused.
#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Examples:
  cobbledb incr shop visits 1
  cobbledb incr shop stock -3"
)]
pub(crate) struct Incr {
    #[command(flatten)]
    database: Database,
    /// The key
    key: OsString,
    /// The amount, which may be negative
    #[arg(value_name = "N")]
    amount: OsString,
    #[command(flatten)]
    notation: Notation,
}

impl Incr {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let key = self.notation.key(self.key)?;
        let amount = parse_counter(self.amount.as_encoded_bytes())?;
        let sum = self.database.update(out, true, |db| {
            let before = counter(&key, db.get(&key)?.as_ref())
                .map_err(|failure| failure.and("`put --counter` replaces them with one"))?;
            db.incr(&key, amount)?;
            Ok(before.wrapping_add(amount))
        })?;
        print(out, &key, Some(sum.into()))
    }
}
