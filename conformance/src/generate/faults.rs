//! The cases that campaigns of faults are tried on.

use super::Menu;
use crate::protocol::{Campaign, Scenario};

impl Campaign {
    /// How many cases it gets, against the others. A campaign of few faults is cheap, and what it
    /// finds depends on the case alone.
    pub(crate) const fn weight(self) -> usize {
        if matches!(self, Self::PartialLoss) { 8 } else { 1 }
    }

    /// The case of `seed`. It is short, since it is run or recovered once for each fault, and light
    /// on reads, since every recovery is followed by reading everything.
    pub(crate) fn case(self, menu: &Menu, seed: u64) -> Scenario {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (most_steps, mut bytes) = match self {
            Self::PowerLoss | Self::Kill => (240, 160 << 10),
            Self::PartialLoss => (400, 160 << 10),
            Self::Recovery => (40, 4 << 10),
            Self::Damage | Self::LogDamage => (100, 4 << 10),
            Self::FailedCalls | Self::FullDisk | Self::Backup => (100, 32 << 10),
        };
        let budget = rng.usize(2 * most_steps..6 * most_steps);
        let mut case = match self {
            Self::PartialLoss if rng.u8(..8) > 0 => menu.hot_case(seed, budget),
            _ => menu.small_case(seed, budget, None),
        };
        case.steps.retain(|step| match step {
            _ if step.is_read() => rng.u8(..8) == 0,
            _ if step.updated_bytes() > bytes => false,
            _ => {
                bytes -= step.updated_bytes();
                true
            }
        });
        case.steps.truncate(most_steps);
        case.faults = Some(self);
        case
    }
}
