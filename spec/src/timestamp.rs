//! Points and stretches of logical time.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A point in logical time. A snapshot at `t` sees the commits strictly below `t`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The snapshot that sees nothing.
    pub const MIN: Self = Self(0);
    /// The snapshot that sees everything.
    pub const MAX: Self = Self(u64::MAX);

    /// The first snapshot that sees a commit at `self`.
    #[must_use]
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl From<u64> for Timestamp {
    fn from(timestamp: u64) -> Self {
        Self(timestamp)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The commit timestamps `low ≤ ct < high`, for which a ministore holds every effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Window {
    /// The first timestamp inside.
    pub low: Timestamp,
    /// The first timestamp past the end.
    pub high: Timestamp,
}

impl Window {
    /// The whole history.
    pub const ALL: Self = Self { low: Timestamp::MIN, high: Timestamp::MAX };

    /// The window `[low, high)`.
    pub fn new(low: impl Into<Timestamp>, high: impl Into<Timestamp>) -> Self {
        Self { low: low.into(), high: high.into() }
    }

    /// Whether a commit at `ct` belongs to this window.
    pub fn contains(self, ct: Timestamp) -> bool {
        self.low <= ct && ct < self.high
    }

    /// Whether it holds no timestamp.
    pub fn is_empty(self) -> bool {
        self.low >= self.high
    }

    /// The timestamps in both windows.
    #[must_use]
    pub fn intersection(self, other: Self) -> Self {
        Self { low: self.low.max(other.low), high: self.high.min(other.high) }
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.high {
            Timestamp::MAX => write!(f, "[{}, ∞)", self.low),
            high => write!(f, "[{}, {high})", self.low),
        }
    }
}
