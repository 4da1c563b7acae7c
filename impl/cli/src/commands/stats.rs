//! Showing what a database is composed of.

use bytesize::ByteSize;
use cobbledb_jsonl::{Escaped, Json};
use indicatif::HumanCount;

use crate::{
    args::Database,
    composition::{Composition, Ministore},
    failure::Result,
    output::{Output, count},
};

/// Show each level, with its ministores and their windows, key ranges and sizes
///
/// A window [low, high) holds the commit timestamps of a ministore's versions. Its count of keys
/// includes deleted ones, and a key may be in several ministores.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  cobbledb stats shop
  cobbledb stats shop --json")]
pub(crate) struct Stats {
    #[command(flatten)]
    database: Database,
}

type Row = [String; 5];

impl Stats {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let stats = self.database.read()?.stats();
        let composition = Composition::of(&stats);
        if out.is_json {
            return out.json(&composition);
        }
        let heading = ["file", "window", "keys", "size", "key range"].map(str::to_owned);
        let rows = Vec::from_iter(composition.levels.iter().flat_map(|l| &l.ministores).map(row));
        let [w0, w1, w2, w3] = [0, 1, 2, 3]
            .map(|column| rows.iter().chain([&heading]).map(|row| row[column].len()).max())
            .map(Option::unwrap_or_default);
        let lay_out = |[file, window, keys, size, range]: &Row| {
            format!("      {file:w0$}  {window:w1$}  {keys:>w2$}  {size:>w3$}  {range}")
        };

        let mut remaining = rows.iter();
        for level in &composition.levels {
            let ministores = level.ministores.len();
            out.line(format_args!("{:<6}{}", level.name, total(ministores, level.bytes)))?;
            if ministores > 0 {
                out.line(lay_out(&heading))?;
            }
            remaining.by_ref().take(ministores).try_for_each(|row| out.line(lay_out(row)))?;
        }
        out.line(format_args!("total {}", total(rows.len(), composition.disk_bytes)))
    }
}

fn total(ministores: usize, bytes: u64) -> String {
    match ministores {
        0 => "empty".to_owned(),
        _ => format!("{}, {}", count(ministores as u64, "ministore"), ByteSize(bytes)),
    }
}

fn row(ministore: &Ministore<'_>) -> Row {
    let show = |Json(key)| Escaped::new(key).quoted().limit(24);
    let range = ministore.first_key.map(show).zip(ministore.last_key.map(show));
    [
        ministore.file.to_owned(),
        ministore.window.to_string(),
        HumanCount(ministore.keys).to_string(),
        ByteSize(ministore.bytes).to_string(),
        range.map_or("none".to_owned(), |(first, last)| format!("{first} to {last}")),
    ]
}
