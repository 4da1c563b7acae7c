//! How the last of a disk is shared out, so that deleting is always a way out of a full one.
//!
//! ```text
//!   free space   plenty ──────────────────────┬─ headroom ──────────┬─ floor ─ none
//!   commits      all, into ever shorter logs  │ only deletes
//!   folds        all that fit                 │ flushes, and those  │ none
//!                                             │ that free space     │
//! ```
//!
//! A log is sealed while there is still room to flush it. So the last files are small, and one of
//! them can be rewritten in the headroom, which makes room for a larger one.
//!
//! Where the file system does not tell its free space, everything is simply tried.

use crate::env::Location;

const MAX_HEADROOM: u64 = 2 << 20;
/// A small database on a small disk gets by with this share of its size.
const HEADROOM_SHARE: u64 = 16;
const MIN_LOG: u64 = 256 << 10;
/// The least and the most that a file grows between two looks at the free space.
const MIN_STRIDE: u64 = 16 << 10;
const MAX_STRIDE: u64 = 4 << 20;

/// The free space at one moment.
#[derive(Clone, Copy)]
pub(super) struct Space {
    free: u64,
    headroom: u64,
}

impl Space {
    /// For a database of `size` bytes in `dir`.
    pub(super) fn of(dir: &Location, size: u64) -> Self {
        let headroom = (size / HEADROOM_SHARE).min(MAX_HEADROOM);
        Self { free: u64::MAX, headroom }.again(dir)
    }

    pub(super) fn again(self, dir: &Location) -> Self {
        Self { free: dir.free_bytes().unwrap_or(u64::MAX), ..self }
    }

    pub(super) fn is_short(self) -> bool {
        self.free < self.headroom
    }

    /// Whether it is known that `bytes` are free beyond the headroom, and a margin.
    pub(super) fn has_to_spare(self, bytes: u64) -> bool {
        (bytes.saturating_add(2 * self.headroom)..u64::MAX).contains(&self.free)
    }

    pub(super) fn log_limit(self) -> u64 {
        (self.free / 2).max(MIN_LOG)
    }

    pub(super) fn stride(self) -> u64 {
        (self.free / 8).clamp(MIN_STRIDE, MAX_STRIDE)
    }

    /// How much a compaction may write without holding up commits.
    pub(super) fn beyond_headroom(self) -> u64 {
        self.free.saturating_sub(2 * self.headroom)
    }

    /// How much any fold may write.
    pub(super) fn above_floor(self) -> u64 {
        self.free.saturating_sub(self.headroom / 8)
    }
}
