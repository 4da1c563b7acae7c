//! The arguments that several commands take.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use cobbledb::{Db, Error, Options};

use crate::{
    data::check_key,
    failure::{Failure, Result, quoted},
    output::{self, Output},
};

#[derive(clap::Args)]
pub(crate) struct Database {
    /// The database's directory
    pub(crate) dir: PathBuf,
    /// How long to wait while another process has the database open
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    #[arg(display_order = 100)]
    wait: Duration,
}

impl Database {
    /// Opens it so that nothing is created or changed.
    pub(crate) fn read(&self) -> Result<Db> {
        self.open(Options::new().read_only(true))
    }

    /// Opens it for one short job, and closes it. With threads in the background, each such job
    /// would end before the compaction that it had started.
    pub(crate) fn update<T>(
        &self,
        out: &Output,
        create: bool,
        job: impl FnOnce(&Db) -> Result<T>,
    ) -> Result<T> {
        let db = self.open(Options::new().create(create).background_threads(false))?;
        job(&db).inspect(|_| close(db, out))
    }

    pub(crate) fn open(&self, options: Options) -> Result<Db> {
        self.in_turn(|dir| Db::open_with(dir, options.clone()))
    }

    /// Calls `attempt` again while another process has the directory locked.
    pub(crate) fn in_turn<T>(&self, attempt: impl Fn(&Path) -> Result<T, Error>) -> Result<T> {
        let start = Instant::now();
        loop {
            match attempt(&self.dir) {
                Err(Error::Locked { .. }) if start.elapsed() < self.wait => {
                    thread::sleep(Duration::from_millis(10));
                }
                Err(error @ Error::Locked { .. }) => {
                    let advice = "stop what has it, raise --wait, or ask the server if one has it";
                    return Err(Failure::from(error).and(advice));
                }
                done => return Ok(done?),
            }
        }
    }
}

/// Every commit was synced when it was made, so what goes wrong now does not fail the command.
pub(crate) fn close(db: Db, out: &Output) {
    if let Err(error) = db.health().and(db.close()) {
        let cause = if let Error::Stopped(cause) = error { Error::clone(&cause) } else { error };
        let cause = Failure::from(cause).with_remedy().message;
        let warning = format!("done, but the database could not be tidied up: {cause}");
        output::warn(&warning, out.is_json);
    }
}

/// How keys and values are written on the command line.
#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Notation {
    /// Read the keys and values on the command line as hex digits
    #[arg(long)]
    pub(crate) hex: bool,
}

impl Notation {
    pub(crate) fn bytes(self, argument: OsString) -> Result<Vec<u8>> {
        let text = argument.into_encoded_bytes();
        if !self.hex {
            return Ok(text);
        }
        hex::decode(text.strip_prefix(b"0x").unwrap_or(&text)).map_err(|_| {
            let failure =
                Failure::invalid(format!("{} is not hex, with two digits a byte", quoted(&text)));
            if text.contains(&b'\\') {
                failure.and("`scan --print-hex` prints it so")
            } else {
                failure
            }
        })
    }

    pub(crate) fn key(self, argument: OsString) -> Result<Vec<u8>> {
        let key = self.bytes(argument)?;
        check_key(&key).map(|()| key)
    }
}

/// A range of keys. Every bound that is given applies.
#[derive(clap::Args)]
#[group(id = "range")]
pub(crate) struct Range {
    /// Only the keys that begin so
    #[arg(long, allow_hyphen_values = true)]
    prefix: Option<OsString>,
    /// Only this key and those above it
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    from: Option<OsString>,
    /// Only the keys below this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    to: Option<OsString>,
}

impl Range {
    /// Its `prefix`, `from` and `to`.
    pub(crate) fn bounds(self, notation: Notation) -> Result<[Option<Vec<u8>>; 3]> {
        let read = |bound: Option<_>| bound.map(|bound| notation.bytes(bound)).transpose();
        Ok([read(self.prefix)?, read(self.from)?, read(self.to)?])
    }
}

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("give a number of seconds, such as 30 or 0.5")
}

pub(crate) fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = text.parse().ok().and_then(|size: ByteSize| size.as_u64().try_into().ok());
    bytes.filter(|&bytes| bytes <= 1 << 40).ok_or("give a size up to 1TiB, such as 4096 or 64MiB")
}
