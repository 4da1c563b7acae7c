//! What clients were told, on its way to the harness's judge.

use cobbledb_conformance::race::{self, End, Entry};
use cobbledb_spec::{Key, Timestamp, Value};

use super::{Reached, Verdict};

#[derive(Default)]
pub(crate) struct History {
    /// In the order in which they ended.
    pub(crate) entries: Vec<Entry>,
    /// Errors that had no excuse.
    pub(crate) errors: Vec<String>,
    /// A sync, flush or close has vouched for the commits below this.
    pub(crate) persisted: Timestamp,
    pub(crate) reached: Reached,
}

impl History {
    pub(crate) fn judge(&self) -> Verdict {
        self.check_errors()?;
        race::judge(&self.entries).map_err(|broken| broken.to_string())
    }

    /// Also judges a recovered store's `contents`, which owe the commits below `owed`. Gives the
    /// first snapshot from `owed` up that has these contents.
    pub(crate) fn judge_recovery(
        &self,
        contents: &[(Key, Value)],
        owed: Timestamp,
    ) -> Verdict<Timestamp> {
        self.check_errors()?;
        race::judge_recovery(&self.entries, owed, contents).map_err(|broken| broken.to_string())
    }

    fn check_errors(&self) -> Verdict {
        self.errors
            .first()
            .map_or(Ok(()), |error| Err(format!("an error without a cause: {error}")))
    }

    /// Above every commit that returned or was seen. Under `Durability::Sync` they must survive.
    pub(crate) fn visible(&self) -> Timestamp {
        let seen = self.entries.iter().map(|Entry { txn, end, .. }| match (end, txn.ct()) {
            (End::Committed, Some(ct)) => ct.next(),
            (End::Unknown, _) => Timestamp::MIN,
            _ => txn.st,
        });
        seen.max().unwrap_or_default()
    }
}
