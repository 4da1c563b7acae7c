//! The walk that turns a key's versions into its value.
//!
//! Versions are met newest first, across ministores. Increments are added up. The first assignment
//! is the base, and every assignment raises the *horizon* to its snapshot, because it overwrote all
//! that it saw. The walk ends at the first version below the horizon:
//!
//! ```text
//!   [2,3] =0     the base; the horizon rises to 2
//!   [2,2] +10    not below the horizon, so it counts
//!   [1,1] =50    below the horizon: the value is 10
//! ```
//!
//! Without concurrency `st = ct`, and the walk ends at the first assignment, as the paper's does.

use cobbledb_spec::{Effect, MergeRule, Timestamp, Value, Version, Window, valuation};

use super::{Found, SharedBytes, effect, shared_bytes::Owner};
use crate::{
    format::{coding::EffectRef, versions::VersionRef},
    mirror::{self, mirror},
};

/// Receives the versions of one key from [`Store::lookup`](super::Store::lookup), newest first.
#[derive(Debug)]
pub struct Walk {
    /// Versions outside are not this walk's business.
    bounds: Window,
    horizon: Timestamp,
    /// The `ct` of the last version met, or the horizon if that lay below it.
    last: Timestamp,
    goal: Goal,
    /// What was collected; on the way to a value, only for the mirror.
    met: Vec<Version>,
}

#[derive(Debug)]
enum Goal {
    Value {
        /// What the first assignment assigns.
        base: Option<Option<Found>>,
        sum: Option<i64>,
    },
    Newest,
    /// It ends early once it holds `room` bytes.
    Versions {
        room: usize,
    },
    Assignments {
        found: Assignments,
        stops: bool,
    },
}

/// What a walk has learnt of a key's assignments.
#[derive(Debug, Default)]
pub(crate) struct Assignments {
    /// The `ct` of the newest.
    newest: Option<Timestamp>,
    /// Between them they overwrite everything below this.
    pub(crate) horizon: Timestamp,
    /// The `st` of each that is concurrent with some other commit.
    pub(crate) snapshots: Vec<Timestamp>,
}

impl Walk {
    /// A walk to the value in the snapshot `st`.
    pub fn at(st: Timestamp) -> Self {
        Self::new(Window::new(Timestamp::MIN, st), Goal::Value { base: None, sum: None })
    }

    /// A walk that collects every version in `window`.
    pub fn collecting(window: Window) -> Self {
        Self::collecting_up_to(window, usize::MAX)
    }

    /// The same, but it ends once it holds about `bytes`. Then it [`is_cut_short`](Self::is_cut_short).
    pub(crate) fn collecting_up_to(window: Window, bytes: usize) -> Self {
        Self::new(window, Goal::Versions { room: bytes })
    }

    /// A walk that ends at the newest version in `window`.
    pub(crate) fn newest_in(window: Window) -> Self {
        Self::new(window, Goal::Newest)
    }

    /// A walk that notes every assignment in `window`.
    pub(crate) fn assignments_in(window: Window) -> Self {
        Self::new(window, Goal::Assignments { found: Assignments::default(), stops: false })
    }

    /// A walk that goes only as far as it must to learn what the versions in `window` overwrite.
    pub(crate) fn horizon_in(window: Window) -> Self {
        Self::new(window, Goal::Assignments { found: Assignments::default(), stops: true })
    }

    fn new(bounds: Window, goal: Goal) -> Self {
        Self { bounds, horizon: Timestamp::MIN, last: Timestamp::MAX, goal, met: Vec::new() }
    }

    /// The commit timestamps that can still matter. A store may skip everything else.
    #[inline]
    pub fn window(&self) -> Window {
        self.bounds.intersection(Window { low: self.horizon, high: self.last })
    }

    /// Whether a ministore with this window has to be asked: it may hold a version that still matters,
    /// or one that the walk [has passed](Self::has_passed).
    #[inline]
    pub(crate) fn concerns(&self, window: Window) -> bool {
        let low = self.horizon.min(self.last);
        !self.bounds.intersection(window).intersection(Window { low, ..window }).is_empty()
    }

    /// Whether a version at `ct` should have come sooner. Then the ministores are out of order.
    #[inline]
    pub(crate) fn has_passed(&self, ct: Timestamp) -> bool {
        ct >= self.last && self.bounds.contains(ct)
    }

    /// Takes the next version, and answers whether an older one could still matter. Versions that
    /// the snapshot does not see are passed over.
    pub fn feed(&mut self, version: &Version) -> bool {
        self.feed_ref(version.into())
    }

    #[inline]
    pub(crate) fn feed_ref(&mut self, version: VersionRef<'_>) -> bool {
        self.feed_shared(version, || None)
    }

    /// The same, for a version whose bytes may have an `owner` that can be held on to.
    #[inline]
    pub(crate) fn feed_shared(
        &mut self,
        version: VersionRef<'_>,
        owner: impl FnOnce() -> Option<Owner>,
    ) -> bool {
        let VersionRef { st, ct, effect } = version;
        if !self.bounds.contains(ct) {
            return ct >= self.bounds.high;
        }
        mirror!(merge_is_idempotent, ct != self.last);
        mirror!(versions_get_older_going_down, ct < self.last);
        self.last = ct.max(self.horizon);
        if ct < self.horizon {
            return false;
        }
        match (&mut self.goal, effect) {
            (Goal::Value { sum, .. }, EffectRef::Incr(amount)) => {
                *sum = Some(sum.unwrap_or(0).wrapping_add(amount));
            }
            (Goal::Value { base, .. }, assignment) => {
                base.get_or_insert_with(|| match assignment {
                    EffectRef::Bytes(bytes) => Some(Found::Bytes(SharedBytes::new(bytes, owner))),
                    EffectRef::Counter(count) => Some(Found::Counter(count)),
                    _ => None,
                });
                self.horizon = self.horizon.max(st);
            }
            (Goal::Newest, _) => self.horizon = ct,
            (Goal::Versions { room }, _) => {
                self.met.push(version.to_version());
                *room = room.saturating_sub(size_of::<Version>() + effect.value_len());
                if *room == 0 {
                    self.horizon = ct;
                }
            }
            (Goal::Assignments { .. }, EffectRef::Incr(_)) => {}
            (Goal::Assignments { found, stops }, _) => {
                found.newest.get_or_insert(ct);
                found.horizon = found.horizon.max(st);
                if *stops {
                    self.horizon = found.horizon;
                } else if st < ct {
                    found.snapshots.push(st);
                }
            }
        }
        if cfg!(debug_assertions) && self.wants_sums() && self.met.len() <= mirror::MAX_VERSIONS {
            self.met.push(effect::sample_version(version));
        }
        !self.window().is_empty()
    }

    /// Whether adjacent increments may be fed as their sum, under the highest of their `ct`s.
    pub(crate) fn wants_sums(&self) -> bool {
        !matches!(self.goal, Goal::Versions { .. })
    }

    /// Runs `lookup` with the walk blind to everything outside `window`.
    pub fn within<T>(&mut self, window: Window, lookup: impl FnOnce(&mut Self) -> T) -> T {
        let bounds = self.bounds;
        self.bounds = bounds.intersection(window);
        let result = lookup(self);
        self.bounds = bounds;
        result
    }

    /// The value that a walk from [`at`](Self::at) arrived at.
    #[inline]
    pub fn into_value(self) -> Option<Value> {
        self.into_found().map(Value::from)
    }

    #[inline]
    pub(crate) fn into_found(self) -> Option<Found> {
        let Goal::Value { base, sum } = self.goal else { return None };
        let mut value = base.flatten();
        if let Some(sum) = sum
            && let Found::Counter(count) = value.get_or_insert(Found::Counter(0))
        {
            *count = count.wrapping_add(sum);
        }
        mirror!(lookup_equals_valuation, {
            // The walk has passed over whatever lies below its horizon, so that must not matter.
            let below = self.horizon.0.checked_sub(1);
            let unmet = below.map(|ct| Version::new(ct, ct, Effect::Incr(1)));
            let versions = Vec::from_iter(self.met.iter().cloned().chain(unmet));
            self.met.len() > mirror::MAX_VERSIONS
                || value.as_ref().map(|found| effect::sample_value(found.as_ref()))
                    == valuation(&versions, self.bounds.high, MergeRule::ObservedReset)
        });
        value
    }

    /// The versions that a walk from [`collecting`](Self::collecting) met, newest first.
    pub fn into_versions(self) -> Vec<Version> {
        if self.wants_sums() { Vec::new() } else { self.met }
    }

    /// Collects into `versions`, whose allocation is used again.
    pub(crate) fn reusing(mut self, mut versions: Vec<Version>) -> Self {
        versions.clear();
        self.met = versions;
        self
    }

    /// Whether a collecting walk has run out of room, so that older versions may be left.
    pub(crate) fn is_cut_short(&self) -> bool {
        matches!(self.goal, Goal::Versions { room: 0 })
    }

    /// The `ct` of the first assignment that a walk for assignments has met.
    pub(crate) fn newest_assignment(&self) -> Option<Timestamp> {
        if let Goal::Assignments { found, .. } = &self.goal { found.newest } else { None }
    }

    pub(crate) fn into_assignments(self) -> Assignments {
        if let Goal::Assignments { found, .. } = self.goal { found } else { Assignments::default() }
    }

    /// The `ct` of the last version met.
    pub(crate) fn last_met(&self) -> Option<Timestamp> {
        (self.last != Timestamp::MAX).then_some(self.last)
    }
}
