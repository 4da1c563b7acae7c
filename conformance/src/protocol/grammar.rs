//! Which step may follow which, whatever a subject answers.

use std::collections::{BTreeMap, BTreeSet};

use cobbledb_spec::KeyRange;
use cobbledb_spec::machine::Way;

use super::Step;

/// The transactions, cursors and spaces that the steps so far have left.
#[derive(Debug, Default)]
pub(crate) struct Grammar {
    begun: BTreeSet<u64>,
    /// Those whose snapshots have the spaces that there are now.
    current: BTreeSet<u64>,
    /// Each with its open cursors.
    running: BTreeMap<u64, BTreeMap<u64, Cursor>>,
    spaces: BTreeSet<u64>,
}

#[derive(Debug)]
struct Cursor {
    range: KeyRange,
    /// Whether it is an iterator, once it has moved.
    takes: Option<bool>,
}

impl Grammar {
    /// Takes `step` as the next, or says why it cannot be.
    pub(crate) fn take(&mut self, step: &Step) -> Result<(), String> {
        let exists = |space: &u64| *space == 0 || self.spaces.contains(space);
        if let Some(space) = step.spaces().find(|space| !exists(space)) {
            return Err(format!("space {space} does not exist"));
        } else if step.is_single() && !step.can_be_single() {
            return Err(format!("`{}` needs a transaction", step.op()));
        }
        match (step, self.running.keys().next()) {
            (Step::CreateSpace { space, .. }, _) if exists(space) => {
                return Err(format!("space {space} exists already"));
            }
            (Step::DropSpace { space: 0, .. }, _) => return Err("space 0 always exists".into()),
            (Step::DropSpace { space, .. }, _) if !exists(space) => {
                return Err(format!("space {space} does not exist"));
            }
            (_, Some(txn)) if step.changes_spaces() => {
                return Err(format!("transaction {txn} is still running"));
            }
            _ => step.txn().map_or(Ok(()), |txn| self.take_in(txn, step))?,
        }
        match step {
            Step::CreateSpace { space, .. } => _ = self.spaces.insert(*space),
            Step::DropSpace { space, .. } => _ = self.spaces.remove(space),
            _ if step.restarts() => self.running.clear(),
            _ => {}
        }
        if step.changes_spaces() {
            self.current.clear();
        }
        Ok(())
    }

    fn take_in(&mut self, txn: u64, step: &Step) -> Result<(), String> {
        let wrong = |txn, cause: &str| Err(format!("transaction {txn} {cause}"));
        let old = if let Step::Begin(begin) = step { begin.snapshot_of } else { None };
        match old {
            Some(of) if !self.begun.contains(&of) => {
                return wrong(of, "has not begun, so it has no snapshot");
            }
            Some(of) if !self.current.contains(&of) => {
                return wrong(of, "has no snapshot of the spaces that there are now");
            }
            _ if !step.stands_alone() && !matches!(step, Step::Begin(_)) => {}
            _ if !self.begun.insert(txn) => {
                return wrong(txn, "has begun before: give each its own number");
            }
            _ if step.stands_alone() => return Ok(()),
            _ => {
                self.current.insert(txn);
                self.running.insert(txn, BTreeMap::new());
            }
        }
        let Some(cursors) = self.running.get_mut(&txn) else {
            return wrong(
                txn,
                if self.begun.contains(&txn) { "has ended" } else { "has not begun" },
            );
        };
        match step.bare() {
            Step::Commit { .. } | Step::Abort { .. } => _ = self.running.remove(&txn),
            Step::Cursor { cursor, .. } if cursors.contains_key(cursor) => {
                return Err(format!("cursor {cursor} is open already"));
            }
            Step::Cursor { range, .. } if range.is_inverted() => {
                return Err("a cursor's \"from\" must be below its \"to\"".into());
            }
            Step::Cursor { cursor, range, .. } => {
                cursors.insert(*cursor, Cursor { range: range.clone(), takes: None });
            }
            Step::Move { cursor, .. } | Step::Close { cursor, .. }
                if !cursors.contains_key(cursor) =>
            {
                return Err(format!("cursor {cursor} is not open"));
            }
            Step::Move { cursor, way, .. } => {
                let Cursor { range, takes } = cursors.get_mut(cursor).expect("it is open");
                if matches!(way, Way::Seek(key) if !range.contains(key)) {
                    return Err("the key of a seek must be within its cursor's bounds".into());
                } else if *takes.get_or_insert(way.takes()) != way.takes() {
                    return Err(format!("cursor {cursor} has made moves of the other kind"));
                }
            }
            Step::Close { cursor, .. } => _ = cursors.remove(cursor),
            _ if step.is_update() && !cursors.is_empty() => {
                return wrong(txn, "cannot update while it has a cursor open");
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether a transaction can begin at the snapshot of `txn`.
    pub(crate) fn has_snapshot(&self, txn: u64) -> bool {
        self.current.contains(&txn)
    }

    /// Has no later transaction begin at the snapshot of an earlier one.
    pub(crate) fn forget_snapshots(&mut self) {
        self.current.clear();
    }
}
