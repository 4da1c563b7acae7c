//! The levels and ministores of a database, as `stats` and the server show them.

use cobbledb::{Stats, levelled::MinistoreStats, store::Window};
use cobbledb_jsonl::Json;
use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Composition<'a> {
    pub(crate) disk_bytes: u64,
    /// The live level, then L0 and down.
    pub(crate) levels: Vec<Level<'a>>,
}

#[derive(Serialize)]
pub(crate) struct Level<'a> {
    pub(crate) name: String,
    pub(crate) bytes: u64,
    pub(crate) ministores: Vec<Ministore<'a>>,
}

#[derive(Serialize)]
pub(crate) struct Ministore<'a> {
    pub(crate) file: &'a str,
    pub(crate) bytes: u64,
    pub(crate) keys: u64,
    pub(crate) window: Window,
    pub(crate) first_key: Option<Json<&'a [u8]>>,
    pub(crate) last_key: Option<Json<&'a [u8]>>,
}

impl<'a> Composition<'a> {
    pub(crate) fn of(stats: &'a Stats) -> Self {
        let numbered = stats.levels.iter().enumerate().map(|(n, level)| (format!("L{n}"), level));
        let levels = [("live".to_owned(), &stats.live)].into_iter().chain(numbered);
        let levels = levels.map(|(name, level)| Level {
            name,
            bytes: level.bytes(),
            ministores: level.ministores.iter().map(Ministore::of).collect(),
        });
        Self { disk_bytes: stats.disk_bytes(), levels: levels.collect() }
    }
}

impl<'a> Ministore<'a> {
    fn of(stats: &'a MinistoreStats) -> Self {
        let key = |key: &'a [u8]| (!key.is_empty()).then_some(Json(key));
        Self {
            file: &stats.file,
            bytes: stats.bytes,
            keys: stats.keys,
            window: stats.window,
            first_key: key(&stats.first_key),
            last_key: key(&stats.last_key),
        }
    }
}
