//! What a check could have reached, so that it lists as missed only what more cases might bring.

use cobbledb_spec::Isolation;

use crate::generate::{Ingredient, Menu};
use crate::oracle::Situation;
use crate::protocol::{Campaign, Feature, Transactions};

/// The situations that cases from this `menu`, under these `campaigns`, bring about in any right store.
pub(super) fn within_reach(
    menu: &Menu,
    campaigns: &[Campaign],
    is_built_in: bool,
) -> Vec<Situation> {
    use {Feature as F, Ingredient as I, Situation::*};
    let hello = &menu.hello;
    let (has, allows) = (|it| menu.has(it), |it| menu.allows(it));
    let tries = |campaign| campaigns.contains(&campaign);
    let has_readers = hello.transactions != Transactions::None;
    let has_writers = hello.transactions == Transactions::ReadWrite;
    let has_snapshots = has_readers && !hello.reads_latest();
    let maintains = has(F::Flush) || has(F::Compact);
    let commits_rivals = has_writers
        && !has(F::SingleWriter)
        && (hello.isolation == Isolation::Causal || has(F::MixedIsolation));
    let kills_commits = has(F::SurvivesKill) && allows(I::CrashDuringCommit);
    let largest_value = hello.max_value_bytes.min(hello.max_txn_bytes);
    let is_within = |situation: &Situation| match situation {
        // Whether these arise is the store's own choice.
        LenientCommit | EarlyConflict | OldSnapshotRefused => false,
        OverlappingCommit => has_readers,
        ConcurrentUpdates => commits_rivals,
        IncrementRacingAssignment => commits_rivals && has(F::Incr),
        CommitAcrossMaintenance => has_writers && maintains,
        WideCommit => {
            allows(I::Bulk) && (has_writers || has(F::Batch)) && hello.max_txn_bytes > 8000
        }
        LargeValue => allows(I::LargeValues) && largest_value >= 64 << 10,
        OwnUpdateRead => has_writers,
        DeletedKeyRead => has(F::Delete) || has(F::DeleteRange),
        OldVersionRead => has_snapshots,
        OldVersionReadAfterMaintenance => has_snapshots && maintains,
        RecoveredRead => has(F::Persistent) || has(F::SurvivesKill),
        WrappedCounter => has(F::Incr) && has(F::Wrapping) && allows(I::ExtremeCounters),
        InvertedScan => has(F::Scan) && allows(I::InvertedScans),
        LongScan => has(F::Scan) && allows(I::Bulk),
        TombstoneScan => has(F::Scan) && has(F::Delete) && allows(I::Bulk),
        OldSnapshot => has(F::OldSnapshots),
        Flush => maintains,
        Reopen => has(F::Persistent),
        Crash => has(F::SurvivesKill),
        CrashedCommitKept | CrashedCommitLost => kills_commits,
        MoveAfterMaintenance => {
            has_snapshots && maintains && (has(F::Cursors) || has(F::Iterators))
        }
        PrefixEndingInFf => has(F::PrefixScan) && has(F::Binary),
        RangeDeleteUnderSnapshot => has(F::DeleteRange) && has_readers,
        DroppedSpace => has(F::Keyspaces),
        PowerLoss => tries(Campaign::PowerLoss) || tries(Campaign::PartialLoss),
        PowerLossInRecovery => {
            tries(Campaign::Recovery) && (is_built_in || hello.promises_against_power_loss())
        }
        FailedCall => tries(Campaign::FailedCalls),
        FullDisk => tries(Campaign::FullDisk),
        DamagedFile => tries(Campaign::Damage),
        DamagedLog => tries(Campaign::LogDamage),
        FaultInBackup => tries(Campaign::Backup),
        KillAtACall => tries(Campaign::Kill),
        DistinctImage => !is_built_in && !campaigns.is_empty(),
        FaultWhenBuffered => tries(Campaign::PartialLoss),
    };
    Situation::ALL.iter().copied().filter(is_within).collect()
}
