//! What a run exercised.

use std::ops::AddAssign;

use serde::{Serialize, Serializer};

macro_rules! situations {
    ($($(#[$doc:meta])* $variant:ident $name:literal)*) => {
        /// A state of affairs in which stores are known to go wrong.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Situation {
            $($(#[$doc])* $variant,)*
        }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

situations! {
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
    Reopen "reopen"
    Crash "crash"
    CrashedCommitKept "crashed_commit_kept"
    CrashedCommitLost "crashed_commit_lost"
    PowerLoss "power_loss"
    PowerLossInRecovery "power_loss_in_recovery"
    FailedCall "failed_call"
    FullDisk "full_disk"
    DamagedFile "damaged_file"
    DamagedLog "damaged_log"
    FaultInBackup "fault_in_backup"
    FaultWhenBuffered "fault_when_buffered"
}

/// Counts of what a run did. Tallies of separate runs add up.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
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
    situations: [u64; NAMES.len()],
}

impl Tally {
    /// How often the run reached each situation in which stores tend to go wrong, by name.
    pub fn situations(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.situations)
    }

    pub(crate) fn count(&self, situation: Situation) -> u64 {
        self.situations[situation as usize]
    }

    pub(crate) fn note(&mut self, situation: Situation, reached: bool) {
        self.situations[situation as usize] += u64::from(reached);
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

fn by_name<S: Serializer>(counts: &[u64; NAMES.len()], to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(NAMES.iter().zip(counts))
}
