//! Listing a range of keys.

use cobbledb::Value;
use cobbledb_jsonl::{Escaped, Json};
use serde_json::json;

use crate::{
    args::{Database, Notation, Range},
    data::Selection,
    failure::Result,
    output::{self, Output},
};

/// List keys and their values, in order
///
/// Each line is a key, a tab and a value, with escapes for what is not plain text. `--json` gives the
/// records of `export` instead, which also tell counters from bytes.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  cobbledb scan shop --prefix fruit/
  cobbledb scan shop --from a --to m --keys-only
  cobbledb scan shop --reverse --limit 10 --json
  cobbledb scan shop --keys-only --print-hex")]
pub(crate) struct Scan {
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    range: Range,
    /// In descending order
    #[arg(long)]
    reverse: bool,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Leave out the values
    #[arg(long)]
    keys_only: bool,
    /// Print keys and values as 0x and hex digits, which --hex reads back; counters stay decimal
    #[arg(long)]
    print_hex: bool,
    #[command(flatten)]
    notation: Notation,
}

impl Scan {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let [prefix, from, to] = self.range.bounds(self.notation)?;
        let is_unbounded = prefix.is_none() && from.is_none() && to.is_none();
        let selection = Selection { prefix, from, to, after: None, reverse: self.reverse };
        let txn = self.database.read()?.begin()?;
        for entry in selection.entries(&txn).take(self.limit.unwrap_or(usize::MAX)) {
            let (key, value) = entry?;
            let print = if self.print_hex { print_hex } else { print };
            print(out, &key, Some(&value).filter(|_| !self.keys_only))?;
        }
        if self.notation.hex && is_unbounded {
            out.flush()?;
            let warning = "--hex changed nothing: it says how --prefix, --from and --to are read, \
                           and --print-hex prints hex";
            output::warn(warning, out.is_json);
        }
        Ok(())
    }
}

fn print(out: &mut Output, key: &[u8], value: Option<&Value>) -> Result<()> {
    let shown = Escaped::new(key);
    match value {
        None if out.is_json => out.json(&json!({ "key": Json(key) })),
        Some(value) if out.is_json => out.record(key, value),
        None => out.line(shown),
        Some(Value::Bytes(bytes)) => out.line(format_args!("{shown}\t{}", Escaped::new(bytes))),
        Some(Value::Counter(count)) => out.line(format_args!("{shown}\t{count}")),
    }
}

fn print_hex(out: &mut Output, key: &[u8], value: Option<&Value>) -> Result<()> {
    let key = hex::encode(key);
    if out.is_json {
        let mut record = json!({ "key": { "hex": key } });
        match value {
            None => {}
            Some(Value::Bytes(bytes)) => record["value"] = json!({ "hex": hex::encode(bytes) }),
            Some(Value::Counter(count)) => record["value"] = json!(count),
        }
        return out.json(&record);
    }
    match value {
        None => out.line(format_args!("0x{key}")),
        Some(Value::Bytes(bytes)) => out.line(format_args!("0x{key}\t0x{}", hex::encode(bytes))),
        Some(Value::Counter(count)) => out.line(format_args!("0x{key}\t{count}")),
    }
}
