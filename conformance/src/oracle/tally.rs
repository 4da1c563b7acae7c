//! What a run exercised.

use std::ops::AddAssign;

use cobbledb_spec::machine::{Answer, Event, Request, State};
use cobbledb_spec::{Effect, Op, Value};
use serde::{Serialize, Serializer};

use self::Situation::*;
use super::change::Held;
use super::index::Rank;
use super::ledger::{Indexed, Running};
use crate::protocol::named_enum;

named_enum! {
    /// A state of affairs in which stores are known to go wrong.
    pub(crate) enum Situation {
        OverlappingCommit "overlapping_commit"
        /// A commit that CobbleDB's own commit rule would have refused.
        LenientCommit "commit_despite_a_conflict"
        EarlyConflict "conflict_before_commit"
        ConcurrentUpdates "concurrent_updates_of_a_key"
        IncrementRacingAssignment "increment_racing_an_assignment"
        CommitAcrossMaintenance "commit_across_maintenance"
        WideCommit "commit_of_1000_keys"
        LargeValue "value_of_64_kib"
        OwnUpdateRead "read_of_an_own_update"
        DeletedKeyRead "read_of_a_deleted_key"
        OldVersionRead "read_of_an_old_version"
        OldVersionReadAfterMaintenance "read_of_an_old_version_after_maintenance"
        RecoveredRead "read_of_a_recovered_version"
        WrappedCounter "counter_that_wraps"
        InvertedScan "inverted_scan"
        LongScan "scan_of_1000_keys"
        TombstoneScan "scan_over_1000_deleted_keys"
        OldSnapshot "old_snapshot"
        OldSnapshotRefused "old_snapshot_refused"
        /// A `flush`, or a `compact`, which is all that some engines offer.
        Flush "flush"
        Reopen "reopen"
        Crash "crash"
        CrashedCommitKept "crashed_commit_kept"
        CrashedCommitLost "crashed_commit_lost"
        MoveAfterMaintenance "move_after_maintenance"
        PrefixEndingInFf "prefix_ending_in_0xff"
        RangeDeleteUnderSnapshot "range_delete_under_a_snapshot"
        DroppedSpace "dropped_space"
        PowerLoss "power_loss"
        PowerLossInRecovery "power_loss_in_recovery"
        FailedCall "failed_call"
        FullDisk "full_disk"
        DamagedFile "damaged_file"
        DamagedLog "damaged_log"
        FaultInBackup "fault_in_backup"
        FaultWhenBuffered "fault_when_buffered"
        KillAtACall "kill_at_a_call"
        /// A directory that a program opened and read, unlike any before it in its case.
        DistinctImage "distinct_image"
    }
}

/// The number of keys in the names above.
const MANY: usize = 1000;

/// Counts of what a run did. Tallies of separate runs add up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tally {
    /// The cases started.
    pub cases: u64,
    /// The steps judged.
    pub steps: u64,
    /// The transactions that committed updates.
    pub commits: u64,
    /// The transactions that were refused.
    pub conflicts: u64,
    #[serde(serialize_with = "by_name")]
    situations: [u64; Situation::ALL.len()],
}

impl Default for Tally {
    fn default() -> Self {
        Self { cases: 0, steps: 0, commits: 0, conflicts: 0, situations: [0; _] }
    }
}

impl Tally {
    /// How often the run reached each situation in which stores tend to go wrong, by name.
    pub fn situations(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Situation::ALL.iter().map(|it| it.name()).zip(self.situations)
    }

    pub(crate) fn count(&self, situation: Situation) -> u64 {
        self.situations[situation as usize]
    }

    pub(crate) fn add(&mut self, situation: Situation, count: u64) {
        self.situations[situation as usize] += count;
    }

    pub(crate) fn note(&mut self, situation: Situation, reached: bool) {
        self.situations[situation as usize] += u64::from(reached);
    }

    /// Counts what `event` reaches, from the `state` before it.
    pub(crate) fn observe(&mut self, state: &State<Indexed>, event: &Event) {
        if let Event::Call(request, answer) = event {
            self.observe_call(state, request, answer);
        }
    }

    fn observe_call(&mut self, state: &State<Indexed>, request: &Request, answer: &Answer) {
        match (answer, request) {
            (Answer::Done, Request::Begin { snapshot_of: Some(of), .. }) => {
                self.note(OldSnapshot, state.snapshot(*of) < state.newest());
            }
            (Answer::Done, Request::Op(txn, op)) => self.observe_op(state, *txn, op),
            (Answer::Done, Request::Move(txn, ..)) => {
                self.note(MoveAfterMaintenance, state.overlaps_maintenance(*txn));
            }
            (Answer::Done, Request::DeleteRange(txn, ..)) => {
                self.note(RangeDeleteUnderSnapshot, state.has_company(*txn));
            }
            (Answer::Done, Request::Single(txn, parts)) => {
                parts.iter().for_each(|part| self.observe_call(state, part, answer));
                self.commits += u64::from(request.updates());
                self.note(OverlappingCommit, request.updates() && state.has_company(*txn));
                self.note(WideCommit, parts.len() >= MANY);
            }
            (Answer::Invalid, _) => self.note(InvertedScan, true),
            (Answer::Done, Request::Commit(txn)) if state.has_updates(*txn) => {
                self.observe_commit(state, *txn);
            }
            (Answer::Conflict, _) => {
                self.conflicts += 1;
                self.note(
                    EarlyConflict,
                    !matches!(request, Request::Commit(_) | Request::Single(..)),
                );
            }
            _ => self.note(OldSnapshotRefused, *answer == Answer::SnapshotTooOld),
        }
    }

    fn observe_op(&mut self, state: &State<Indexed>, id: u64, op: &Op) {
        let ledger @ Indexed { table, index, running, .. } = state.ledger();
        match op {
            Op::Get(key, _) => {
                let Some(key) = table.keys.find(key) else { return };
                let single = Running::at(state.newest());
                let (txn, st) = (running.get(&id).unwrap_or(&single), state.reads_at(id).0 as Rank);
                let (seen, is_old) = (index.at(key, st), index.is_stale(key, st));
                self.note(OwnUpdateRead, txn.own.0.contains_key(&key));
                self.note(DeletedKeyRead, seen.ct > 0 && seen.value == Held::Nothing);
                self.note(RecoveredRead, (1..state.recovered().0).contains(&seen.ct.into()));
                self.note(OldVersionRead, is_old);
                self.note(
                    OldVersionReadAfterMaintenance,
                    is_old && state.is_running(id) && state.overlaps_maintenance(id),
                );
            }
            Op::Scan(range, entries) => {
                let passed = entries.len() + MANY - 1;
                self.note(InvertedScan, range.is_inverted());
                self.note(LongScan, entries.len() >= MANY);
                if table.keys.len() > passed {
                    self.note(TombstoneScan, ledger.keys(range).nth(passed).is_some());
                }
            }
            Op::Update(key, Effect::Assign(Some(Value::Bytes(value)))) => {
                self.note(LargeValue, key.len() + value.len() >= 64 << 10);
            }
            _ => {}
        }
    }

    fn observe_commit(&mut self, state: &State<Indexed>, id: u64) {
        let Indexed { index, running, .. } = state.ledger();
        let txn = &running[&id];
        let mut raced = txn.own.0.keys().filter(|&&key| index.is_stale(key, txn.st)).peekable();
        self.commits += 1;
        self.note(LenientCommit, state.has_conflict(id));
        self.note(OverlappingCommit, state.overlaps_a_transaction(id));
        self.note(CommitAcrossMaintenance, state.overlaps_maintenance(id));
        self.note(WideCommit, txn.own.0.len() >= MANY);
        self.note(ConcurrentUpdates, raced.peek().is_some());
        let is_unlike = |&key: &_| index.unseen(key, txn.st)[usize::from(txn.own.assigns(key))] > 0;
        self.note(IncrementRacingAssignment, raced.any(is_unlike));
    }
}

impl AddAssign<&Self> for Tally {
    fn add_assign(&mut self, other: &Self) {
        self.cases += other.cases;
        self.steps += other.steps;
        self.commits += other.commits;
        self.conflicts += other.conflicts;
        self.situations.iter_mut().zip(other.situations).for_each(|(sum, count)| *sum += count);
    }
}

fn by_name<S: Serializer>(counts: &[u64; Situation::ALL.len()], to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(Situation::ALL.iter().map(|it| it.name()).zip(counts))
}
