//! Scanning a page at a time, and keeping the snapshot for the next page.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use cobbledb::{Db, Isolation, Snapshot, Timestamp, Transaction};
use cobbledb_jsonl::form;
use parking_lot::Mutex;
use serde::Serialize;

use super::{
    Server,
    reply::{JSON, Reply},
    request::Request,
};
use crate::{
    data::{self, Entry, Selection},
    failure::{Failure, Result},
};

const DEFAULT_PAGE_ENTRIES: usize = 1_000;
const MAX_PAGE_ENTRIES: usize = 10_000;
const PAGE_BYTES: usize = 4 << 20;
const MAX_SNAPSHOTS: usize = 1_024;

pub(super) fn scan(server: &Server, request: Request) -> Result<Reply> {
    #[derive(Serialize)]
    struct Scanned {
        #[serde(flatten)]
        page: Page,
        snapshot: Timestamp,
    }

    let [prefix, from, to, after, reverse, limit, snapshot] =
        request.parameters(["prefix", "from", "to", "after", "reverse", "limit", "snapshot"])?;
    let selection = Selection {
        prefix: prefix.bytes,
        from: from.bytes,
        to: to.bytes,
        after: after.bytes,
        reverse: reverse.parse("true or false")?.unwrap_or(false),
    };
    let wanted = PageRequest::new(selection, limit.parse("a number of entries")?)?;
    let named = snapshot.parse("a timestamp")?;
    let txn = server.begin(Isolation::Causal, named)?;
    let mut body = server.memory.buffer();
    server.memory.reading(|| {
        let page = wanted.read(&txn)?;
        if page.more {
            server.pages.keep(&server.db, txn.timestamp(), named.is_some())?;
        }
        body.push_json(&Scanned { page, snapshot: txn.timestamp() })
    })?;
    body.push_text("\n");
    Ok(Reply::ok(JSON, body))
}

pub(super) struct PageRequest {
    pub(super) selection: Selection,
    limit: usize,
}

#[derive(Default, Serialize)]
pub(super) struct Page {
    #[serde(with = "form")]
    entries: Vec<Entry>,
    pub(super) more: bool,
    #[serde(skip)]
    pub(super) bytes: usize,
}

impl PageRequest {
    pub(super) fn new(selection: Selection, limit: Option<usize>) -> Result<Self> {
        match limit.unwrap_or(DEFAULT_PAGE_ENTRIES) {
            limit @ 1..=MAX_PAGE_ENTRIES => Ok(Self { selection, limit }),
            limit => Err(Failure::invalid(format!(
                "a scan's limit must be 1 to {MAX_PAGE_ENTRIES}, not {limit}; use `after` for \
                 further pages"
            ))),
        }
    }

    pub(super) fn read(self, txn: &Transaction) -> Result<Page> {
        let mut page = Page::default();
        for entry in self.selection.entries(txn) {
            let (key, value) = entry?;
            page.more = page.entries.len() == self.limit || page.bytes >= PAGE_BYTES;
            if page.more {
                break;
            }
            page.bytes += data::size(&key, Some(&value));
            page.entries.push((key, value));
        }
        Ok(page)
    }
}

/// The snapshots of recent pages that had more to come. Scans may share one, so none is let go when a
/// scan ends.
pub(super) struct Pages {
    kept: Mutex<HashMap<Timestamp, Kept>>,
    timeout: Duration,
}

struct Kept {
    _snapshot: Snapshot,
    /// Whether a client has come back for it. Many want only a first page.
    was_named: bool,
    last_used: Instant,
}

impl Pages {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { kept: Mutex::default(), timeout }
    }

    /// Keeps the snapshot `at`, which must still be in use.
    pub(super) fn keep(&self, db: &Db, at: Timestamp, is_named: bool) -> Result<()> {
        let snapshot = db.snapshot_at(at)?;
        let mut kept = self.kept.lock();
        let was_named = kept.remove(&at).is_some_and(|old| old.was_named) || is_named;
        if kept.len() == MAX_SNAPSHOTS {
            // Those that were never named go first, but they always have half the room.
            let unnamed = kept.values().filter(|kept| !kept.was_named).count();
            let is_spared = |kept: &Kept| kept.was_named == (unnamed > MAX_SNAPSHOTS / 2);
            let least_needed =
                kept.iter().min_by_key(|(_, kept)| (is_spared(kept), kept.last_used));
            least_needed.map(|(&at, _)| at).and_then(|at| kept.remove(&at));
        }
        kept.insert(at, Kept { _snapshot: snapshot, was_named, last_used: Instant::now() });
        Ok(())
    }

    pub(super) fn expire(&self) {
        self.kept.lock().retain(|_, kept| kept.last_used.elapsed() < self.timeout);
    }

    pub(super) fn count(&self) -> u64 {
        self.kept.lock().len() as u64
    }
}

#[cfg(test)]
mod tests {
    use cobbledb::{Durability, Options};

    use super::*;

    #[test]
    fn neither_first_pages_nor_later_ones_crowd_the_others_out() {
        for crowd_is_named in [false, true] {
            let dir = tempfile::tempdir().unwrap();
            let db = Db::open_with(dir.path(), Options::new().durability(Durability::Buffered));
            let (db, pages) = (db.unwrap(), Pages::new(Duration::MAX));
            let page_then_write = |is_named| {
                let at = db.snapshot().unwrap().timestamp();
                pages.keep(&db, at, is_named).unwrap();
                db.put("k", 1).unwrap();
                at
            };
            let other = page_then_write(!crowd_is_named);
            let crowd = Vec::from_iter((0..MAX_SNAPSHOTS).map(|_| page_then_write(crowd_is_named)));
            assert_eq!(pages.count(), MAX_SNAPSHOTS as u64);
            assert!(db.snapshot_at(other).is_ok() && db.snapshot_at(crowd[0]).is_err());
        }
    }
}
