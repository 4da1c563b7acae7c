//! The judgement of gets and scans.

use std::borrow::Cow;

use cobbledb_spec::propositions::scans_are_ordered;
use cobbledb_spec::{Effect, Key, KeyRange, Value};

use super::{Judge, history};
use crate::Step;
use crate::failure::{Cause, WrongRead};
use crate::tally::Situation;

impl Judge {
    pub(super) fn check_get(
        &mut self,
        id: u64,
        key: &Key,
        read: Option<&Value>,
    ) -> Result<(), Cause> {
        let (txn, versions) = (&self.running[&id], self.history.versions(key));
        let due = txn.value_due(key, versions);
        if due.as_deref() != read {
            return Err(self.wrong_read(id, key, read, due.as_deref()));
        }
        let (seen, unseen) = history::split(versions, txn.st);
        let (newest, is_old) = (seen.last(), !unseen.is_empty());
        let tally = &mut self.tally;
        tally.note(Situation::OwnUpdateRead, txn.updates.contains_key(key));
        tally.note(Situation::DeletedKeyRead, newest.is_some_and(|v| v.effect == Effect::DELETE));
        tally.note(Situation::RecoveredRead, newest.is_some_and(|v| v.ct < self.recovered_below));
        tally.note(Situation::OldVersionRead, is_old);
        tally.note(Situation::OldVersionReadAfterMaintenance, is_old && txn.overlapped_maintenance);
        Ok(())
    }

    pub(super) fn check_scan(
        &mut self,
        id: u64,
        range: &KeyRange,
        reverse: bool,
        entries: &[(Key, Value)],
    ) -> Result<(), Cause> {
        let txn = &self.running[&id];
        let mut keys: Vec<_> = self.history.range(range).collect();
        if !txn.updates.is_empty() {
            let own = history::within(&txn.updates, range);
            keys.extend(own.map(|(key, _)| (key, self.history.versions(key))));
            keys.sort_by_key(|(key, _)| *key);
            keys.dedup_by_key(|(key, _)| *key);
        }
        let entry =
            |&(key, versions): &(_, _)| Some((key, txn.value_due(Vec::as_slice(key), versions)?));
        let due: Vec<(&Key, Cow<'_, Value>)> = keys.iter().filter_map(entry).collect();
        let mut read: Vec<(&Key, &Value)> = entries.iter().map(|(k, value)| (k, value)).collect();
        if reverse {
            read.reverse();
        }

        let due_at = |index: usize| due.get(index).map(|(key, value)| (*key, &**value));
        let differs = |&index: &usize| read.get(index).copied() != due_at(index);
        if let Some(index) = (0..read.len().max(due.len())).find(differs) {
            let order: Vec<&[u8]> = read.iter().map(|(key, _)| key.as_slice()).collect();
            if !scans_are_ordered(range, &order) {
                return Err(Cause::Disorder);
            }
            let sides = [read.get(index).copied(), due_at(index)];
            let key = sides.iter().flatten().map(|side| side.0).min().expect("the sides differ");
            let [read, due] = sides.map(|side| side.filter(|s| s.0 == key).map(|side| side.1));
            return Err(self.wrong_read(id, key, read, due));
        }
        let is_inverted = range.to.is_some() && range.from >= range.to;
        self.tally.note(Situation::InvertedScan, is_inverted);
        self.tally.note(Situation::LongScan, due.len() >= 1000);
        self.tally.note(Situation::TombstoneScan, keys.len() - due.len() >= 1000);
        Ok(())
    }

    /// Whether `step` is an increment that overflows although the subject's counters do not wrap.
    pub(crate) fn overflows(&mut self, step: &Step) -> bool {
        let Step::Incr { txn, key, by } = step else { return false };
        let txn = &self.running[txn];
        let due = txn.value_due(key, self.history.versions(key));
        let wraps =
            due.and_then(|due| due.as_counter()).is_some_and(|n| n.checked_add(*by).is_none());
        self.tally.note(Situation::WrappedCounter, wraps);
        wraps && !self.terms.wrapping
    }

    fn wrong_read(&self, id: u64, key: &Key, read: Option<&Value>, due: Option<&Value>) -> Cause {
        let txn = &self.running[&id];
        let recovered = history::split(self.history.versions(key), self.recovered_below).0;
        let (seen, _) = history::split(self.history.versions(key), txn.st);
        let was = |count| history::value(&recovered[..count]);
        let own = txn.updates.get(key);
        Cause::WrongRead(Box::new(WrongRead {
            key: key.clone(),
            read: read.cloned(),
            due: due.cloned(),
            is_own: own.is_some_and(|own| own.effect.is_assignment()),
            is_rolled_back: own.is_none()
                && seen.len() == recovered.len()
                && (0..recovered.len()).rev().any(|count| was(count).as_deref() == read),
        }))
    }
}
