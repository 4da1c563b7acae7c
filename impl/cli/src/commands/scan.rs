//! Listing a range of keys.

use std::ffi::OsString;

use cobbledb::Value;
use cobbledb_jsonl::{Escaped, Json};

use crate::{
    args::{Database, Notation},
    data::Selection,
    failure::Result,
    output::Output,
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
  cobbledb scan shop --reverse --limit 10 --json")]
pub(crate) struct Scan {
    #[command(flatten)]
    database: Database,
    /// Only the keys that begin so
    #[arg(long, allow_hyphen_values = true)]
    prefix: Option<OsString>,
    /// Only this key and those above it
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    from: Option<OsString>,
    /// Only the keys below this one
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    to: Option<OsString>,
    /// In descending order
    #[arg(long)]
    reverse: bool,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Leave out the values
    #[arg(long)]
    keys_only: bool,
    #[command(flatten)]
    notation: Notation,
}

impl Scan {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let bound = |bound: Option<_>| bound.map(|bound| self.notation.bytes(bound)).transpose();
        let selection = Selection {
            prefix: bound(self.prefix)?,
            from: bound(self.from)?,
            to: bound(self.to)?,
            after: None,
            reverse: self.reverse,
        };
        let txn = self.database.read()?.begin()?;
        for entry in selection.entries(&txn).take(self.limit.unwrap_or(usize::MAX)) {
            let (key, value) = entry?;
            let shown = Escaped::new(&key);
            match value {
                _ if out.is_json && self.keys_only => {
                    out.json(&serde_json::json!({ "key": Json(&key) }))
                }
                _ if out.is_json => out.record(&key, &value),
                _ if self.keys_only => out.line(shown),
                Value::Bytes(bytes) => out.line(format_args!("{shown}\t{}", Escaped::new(&bytes))),
                Value::Counter(count) => out.line(format_args!("{shown}\t{count}")),
            }?;
        }
        Ok(())
    }
}
