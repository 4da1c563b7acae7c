//! The snapshots that a store must still be able to answer.

use std::{ops::Deref, sync::Arc};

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
    pinned: Pinned,
    retained: Timestamp,
    newest: Timestamp,
}

/// Cheap to clone, however many they are.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Pinned {
    Few(SmallVec<[Timestamp; 8]>),
    Many(Arc<[Timestamp]>),
}

impl Deref for Pinned {
    type Target = [Timestamp];

    #[inline]
    fn deref(&self) -> &[Timestamp] {
        match self {
            Self::Few(pinned) => pinned,
            Self::Many(pinned) => pinned,
        }
    }
}

/// Whoever knows which snapshots are kept at this moment.
#[doc(hidden)]
pub trait Keeper: Send + Sync {
    fn kept(&self) -> Snapshots;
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
        pinned.dedup();
        let pinned =
            if pinned.spilled() { Pinned::Many(pinned[..].into()) } else { Pinned::Few(pinned) };
        Self { pinned, retained, newest }
    }

    /// The same set, once every commit below `newest` has landed.
    pub(crate) fn as_of(&self, newest: Timestamp) -> Self {
        Self { newest, ..self.clone() }
    }

    /// All that matters of it to versions below `high`.
    pub(crate) fn below(&self, high: Timestamp) -> Self {
        Self::new(self.pinned.iter().copied(), self.retained, self.newest.min(high))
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
