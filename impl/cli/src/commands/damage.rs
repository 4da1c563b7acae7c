//! The commands that list damage, and that copy what it has left.

use std::path::PathBuf;

use bytesize::ByteSize;
use cobbledb::{Damage, Db, Error, store::KeyRange};
use cobbledb_jsonl::Json;
use serde_json::json;

use super::progress;
use crate::{
    args::Database,
    failure::{Code, Failure, Result, quoted},
    output::{self, Output, count},
};

/// Read every file, and list all damage
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cobbledb verify shop")]
pub(crate) struct Verify {
    #[command(flatten)]
    database: Database,
}

impl Verify {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let spinner = progress("{spinner} verifying, {elapsed}", None);
        let damage = self.database.in_turn(|dir| Db::damage_in(dir))?;
        drop(spinner);
        if let Some(first) = damage.first() {
            let places = format!("it is damaged in {}", count(damage.len() as u64, "place"));
            let message = if out.is_json { format!("{first}; {places}") } else { places };
            return Err(Failure::new(Code::Corrupt, message).with("damage", list(&damage, out)));
        }

        let stats = self.database.read()?.stats();
        let levels = stats.levels.iter().chain([&stats.live]);
        let ministores = levels.map(|level| level.ministores.len() as u64).sum();
        let bytes = stats.disk_bytes();
        let text = format!("ok: {}, {}", count(ministores, "ministore"), ByteSize(bytes));
        out.summary(&text, json!({ "ministores": ministores, "bytes": bytes }))
    }
}

/// Copy all that can be read of a damaged database to a new one
///
/// It names the ranges of keys that may be missing from the copy, or have an older value there, and
/// then exits with 3. The damaged database is not changed.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cobbledb salvage shop shop-saved")]
pub(crate) struct Salvage {
    #[command(flatten)]
    database: Database,
    /// A new or empty directory
    destination: PathBuf,
}

impl Salvage {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let spinner = progress("{spinner} salvaging, {elapsed}", None);
        let salvaged = self.database.in_turn(|dir| Db::salvage(dir, &self.destination))?;
        drop(spinner);

        let (damage, copy) = (list(&salvaged.damage, out), self.destination.display());
        let text = format!("copied {} to {copy}", count(salvaged.entries, "key"));
        // The exit status tells of a loss even if nobody reads this.
        let told = out.summary(&text, json!({ "keys": salvaged.entries, "damage": damage }));
        let told = told.and_then(|()| out.flush());
        match salvaged.damage.iter().filter(|damage| damage.keys.is_some()).count() as u64 {
            0 => told,
            lost => Err(Failure::loss(format!(
                "in {copy}, {} of keys may be missing or stale",
                count(lost, "range")
            ))),
        }
    }
}

/// Gives the list as JSON, and tells it to a person who has not asked for that.
fn list(all: &[Damage], out: &Output) -> Vec<serde_json::Value> {
    let entry = |damage: &Damage| {
        if !out.is_json {
            output::warn(&format!("{damage}; this costs {}", cost(damage.keys.as_ref())), false);
        }
        let (file, offset) = match &damage.error {
            Error::Corrupt { path, offset, .. } => (Some(path), Some(offset)),
            Error::Io { path, .. } => (Some(path), None),
            _ => (None, None),
        };
        let range = |keys: &KeyRange| json!({ "from": Json(&keys.from), "to": Json(&keys.to) });
        json!({
            "message": damage.to_string(),
            "file": file.map(|path| path.to_string_lossy()),
            "offset": offset,
            "keys": damage.keys.as_ref().map(range),
        })
    };
    all.iter().map(entry).collect()
}

fn cost(keys: Option<&KeyRange>) -> String {
    match keys.map(|keys| (keys.from.as_deref().map(quoted), keys.to.as_deref().map(quoted))) {
        None => "no key".to_owned(),
        Some((None, None)) => "updates that may be of any key".to_owned(),
        Some((Some(from), None)) => format!("keys from {from} on"),
        Some((None, Some(to))) => format!("keys below {to}"),
        Some((Some(from), Some(to))) => format!("keys from {from} and below {to}"),
    }
}
