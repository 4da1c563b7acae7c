//! The bugs that can be planted in the toy store. Real storage engines have shipped each kind.

use cobbledb_conformance::Isolation;

macro_rules! bugs {
    ($($list:ident { $($level:ident { $($(#[$doc:meta])* $bug:ident)* })* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Bug {
            $($($($(#[$doc])* $bug,)*)*)*
        }

        impl Bug {
            $(
                /// Each with a level at which it shows.
                pub(crate) const $list: &[(Self, Isolation)] =
                    &[$($((Self::$bug, Isolation::$level),)*)*];
            )*
        }
    };
}

bugs! { IN_STORE {
    // Old data returns.
    Snapshot {
        OlderTableStaysInL0
        TombstoneDroppedAboveValue
        KeySplitOverTwoFiles
    }
    // Point reads.
    Snapshot {
        /// A new table is put behind those that it overlaps if it fits beside an older one.
        TableSinksInL0
        MissEndsSearch
        AbsentKeyReadsLongerNeighbour
        FilterMissesLongKeys
        FilterMissesKeysEndingInZero
        CacheSurvivesDelete
    }
    // Increments.
    Causal {
        LogReplayedAfterFlush
        IncrementEndsAtFileBoundary
        IncrementsFoldedAcrossSnapshot
        SumsSaturate
        CancelledIncrementsVanish
    }
    // Snapshots.
    Snapshot {
        CompactionIgnoresSnapshots
        CompactionKeepsOnlyOldestSnapshot
        EmptySnapshotSeesEverything
        TwinReleasesSnapshot
        SnapshotTakenAtFirstRead
        AbortedUpdatesApplied
    }
    // Conflicts.
    Snapshot {
        BothWritersCommit
        DeletesDoNotConflict
        ConflictsForgottenAtFlush
        ConflictsForgottenAfter200Commits
        OnlyFirst64KeysValidated
        LoneWriterRefusedAfterReopen
        KeyPrefixesConflict
    }
    Serializable {
        EmptyScanProtectsNothing
        ReverseScanProtectsNothing
        AbsentKeyIsUnprotected
        ScanLeavesItsStartUnprotected
    }
    // Scans.
    Snapshot {
        LevelsConcatenated
        EndBoundIncluded
        InvertedBoundsReturnRows
        BoundEndingInFfCutShort
        TombstoneRunOverflowsStack
        ReverseScanMissesOwnDeletes
        ScanStopsAt1024Entries
    }
    // The log.
    Snapshot {
        OnlyNewestLogReplayed
        LengthFieldOverflows
        RecordFillingBlockIsLost
        EmptyValueReplayedAsDelete
        TornTailBlocksOpening
        DamageTakenForEndOfLog
        WideBatchIsHalfDurable
        TimestampsRestartTooLow
    }
    // Syncing, and operation.
    Snapshot {
        LogBufferedPastCommit
        ManifestWrittenOnlyAtClose
        WritesFailAfterSecondRecovery
    }
} IN_FRONT {
    // Single steps, batches, and transactions that only read.
    Snapshot {
        SingleStepSkipsLog
        SingleGetReadsOldestSnapshot
        BatchDeletesComeLast
        BatchIsNoRival
        ReadOnlyBeginPinsNothing
    }
    // Ranges.
    Snapshot {
        PrefixEndHasNoCarry
        ReversePrefixScanMissesThePrefix
        EmptyScanIsInvalid
        RangeDeleteIncludesEnd
        RangeDeleteMissesOwnPuts
        RangeDeleteDropsFilesUnderSnapshots
    }
    // Iterators and cursors.
    Snapshot {
        IteratorEndsCross
        IteratorSeesLaterCommits
        LastIsLostAfterRunningOff
        TurnOnOwnUpdateRepeatsIt
        SeekNeverGoesBack
        CompactionRewindsCursor
    }
    // Spaces.
    Snapshot {
        DroppedSpaceReturnsFromLog
        DropClearsOnlyMemtable
        BatchGoesToOneSpace
        RangeDeleteRunsIntoNextSpace
    }
    // Isolation.
    Serializable {
        CursorAtItsEndProtectsNothing
        SkippedUpdateIsNoRead
        ReadLocksAreNotHeld
    }
    ReadCommitted {
        ReadCommittedKeepsItsSnapshot
    }
}}
