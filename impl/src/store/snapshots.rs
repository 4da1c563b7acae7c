//! The snapshots that a store must still be able to answer.

use cobbledb_spec::Timestamp;
use smallvec::SmallVec;

/// Every snapshot that is being read or can still be begun: some pinned ones, then all from a
/// certain timestamp up.
///
/// ```text
///   ───────●──────────●─────────[━━━━━━━━━━━━━┿━━━━━━▶
///          pinned     pinned    retained      newest
/// ```
///
/// The set only shrinks as time goes on, so an outdated one is always safe to use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshots {
    /// Ascending, and below `retained`.
    pinned: SmallVec<[Timestamp; 8]>,
    retained: Timestamp,
    newest: Timestamp,
}

impl Snapshots {
    /// The `pinned` snapshots and all from `retained` up. Every commit below `newest` has landed.
    pub fn new(
        pinned: impl IntoIterator<Item = Timestamp>,
        retained: Timestamp,
        newest: Timestamp,
    ) -> Self {
        let retained = retained.min(newest);
        let mut pinned: SmallVec<_> = pinned.into_iter().filter(|&st| st < retained).collect();
        pinned.sort_unstable();
        Self { pinned, retained, newest }
    }

    /// Every snapshot: the store may forget nothing.
    pub fn all(newest: Timestamp) -> Self {
        Self::new([], Timestamp::MIN, newest)
    }

    /// The lowest kept snapshot.
    pub fn oldest(&self) -> Timestamp {
        self.pinned.first().copied().unwrap_or(self.retained)
    }

    /// The snapshot that a new transaction gets. No commit will land below it.
    pub fn newest(&self) -> Timestamp {
        self.newest
    }

    /// Whether some kept snapshot sees a commit at `older` and not one at `newer`.
    pub fn separates(&self, older: Timestamp, newer: Timestamp) -> bool {
        self.first_above(older) <= newer
    }

    /// The lowest kept snapshot that sees a commit at `ct`.
    pub(crate) fn first_above(&self, ct: Timestamp) -> Timestamp {
        let pinned = self.pinned.get(self.pinned.partition_point(|&st| st <= ct));
        pinned.copied().unwrap_or(self.retained.max(ct.next()))
    }
}
