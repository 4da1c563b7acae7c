//! The settings that one case draws for itself.
//!
//! Each case leaves much out and overdoes the rest, which is known as swarm testing. A steady mix of
//! everything hides bugs: a long snapshot stops tombstones from being dropped, a compaction tidies L0
//! away, and a reopen clears a stale cache.

use std::ops::RangeInclusive;

use cobbledb_spec::{Isolation, Key};

use super::dice::Dice;
use super::keys;
use super::menu::{Ingredient, Menu};
use super::phases::Phase;
use super::values::{Style, Values};
use crate::protocol::Feature;

/// What a case is mostly about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Theme {
    Anything,
    /// Overlapping transactions on a few keys.
    Contention,
    /// The shapes that flushes and compactions build.
    Levels,
    Restarts,
    /// Keys or values of every size near a power of two.
    Sizes,
    /// Long chains of versions and of commits.
    Churn,
    /// Megabytes, so that a store flushes and compacts unasked.
    Volume,
    /// Hundreds of keys: many pages, and wide transactions.
    Bulk,
    /// Tens of thousands of keys, most of them deleted.
    Huge,
    /// More keys than 16 bits can count, in one transaction if the subject allows that.
    Crowd,
    /// Little but overlapping updates of a key or two, of every kind. A short case then has
    /// concurrent versions in every place where a store keeps any, whenever a fault strikes.
    HotKeys,
}

impl Theme {
    /// The themes, by how many cases in 200 have each. The dear ones are rare, so that each theme
    /// takes a like share of the time.
    pub(super) fn weights(menu: &Menu) -> [(Self, usize); 10] {
        let restarts = menu.has(Feature::Persistent) || menu.has(Feature::SurvivesKill);
        let bulk = usize::from(menu.allows(Ingredient::Bulk));
        [
            (Self::Anything, 41),
            (Self::Contention, 48),
            (Self::Levels, 46),
            (Self::Restarts, 28 * usize::from(restarts)),
            (Self::Sizes, 10),
            (Self::Churn, 9),
            (Self::Volume, 5 * usize::from(menu.allows(Ingredient::LargeValues))),
            (Self::Bulk, 10 * bulk),
            (Self::Huge, 2 * bulk),
            (Self::Crowd, bulk),
        ]
    }

    /// The themes that fit in a short case.
    pub(super) fn small_weights(menu: &Menu) -> Vec<(Self, usize)> {
        [&Self::weights(menu)[..4], &[(Self::HotKeys, 40)]].concat()
    }

    /// What a case may cost, in plain steps.
    pub(super) fn budget(self) -> RangeInclusive<usize> {
        match self {
            Self::Anything => 100..=1200,
            Self::Contention | Self::HotKeys => 100..=800,
            Self::Levels | Self::Restarts => 256..=1600,
            Self::Churn => 800..=10_000,
            Self::Volume => 2000..=16_000,
            Self::Bulk => 1000..=8000,
            Self::Sizes | Self::Huge | Self::Crowd => 100..=100,
        }
    }

    fn key_count(self, dice: &mut Dice) -> usize {
        match self {
            Self::Contention | Self::Churn => dice.within(1..=6),
            Self::HotKeys => dice.pick(&[1, 1, 1, 2, 3]),
            Self::Anything | Self::Restarts => dice.scale(2..=40),
            Self::Levels => dice.scale(4..=40),
            Self::Sizes => 54,
            Self::Volume => dice.scale(8..=400),
            Self::Bulk => dice.scale(70..=3000),
            Self::Huge => dice.pick(&[12_000, 12_000, 20_000, 40_000]),
            Self::Crowd => (1 << 16) + dice.pick(&[2, 100, 1000]),
        }
    }

    fn phases(self) -> &'static [(Phase, usize)] {
        use Phase::*;
        match self {
            Self::Anything => {
                &[(Interleave, 8), (Race, 3), (Layer, 3), (Pin, 2), (Browse, 3), (Restart, 1)]
            }
            Self::Contention => &[(Race, 10), (Interleave, 5), (Pin, 1), (Layer, 1)],
            Self::Levels => &[(Layer, 30), (Pin, 6), (Race, 2), (Browse, 2), (Restart, 1)],
            Self::Restarts => &[(Restart, 8), (Layer, 5), (Interleave, 2), (Race, 2)],
            Self::Churn => &[(Churn, 6), (Race, 4), (Pin, 3), (Layer, 1), (Restart, 1)],
            Self::Volume => &[(Layer, 30), (Load, 6), (Pin, 3), (Restart, 2), (Race, 1)],
            Self::Bulk => &[(Load, 6), (Browse, 4), (Layer, 4), (Pin, 2), (Race, 2), (Restart, 2)],
            Self::HotKeys => &[(Overlap, 12), (Race, 1), (Pin, 1), (Layer, 1), (Restart, 1)],
            Self::Sizes | Self::Huge | Self::Crowd => &[(Browse, 1)],
        }
    }
}

/// The levels that transactions ask for.
#[derive(Clone, Copy)]
pub(super) enum Levels {
    Default,
    /// A level's global property holds only where every transaction has that level.
    All(Isolation),
    Mixed,
}

/// Each number is a chance in percent.
pub(super) struct Mix {
    pub(super) theme: Theme,
    /// Ascending.
    pub(super) keys: Vec<Key>,
    pub(super) values: Values,
    pub(super) phases: Vec<(Phase, usize)>,
    pub(super) levels: Levels,
    /// That a key holds a counter.
    counters: usize,
    /// That an update of a counter is an increment.
    pub(super) increments: usize,
    /// That an update is of the wrong type for its key.
    pub(super) mixed_types: usize,
    pub(super) deletes: usize,
    pub(super) aborts: usize,
    pub(super) old_snapshots: usize,
    /// That a restart is a kill.
    pub(super) crashes: usize,
    /// That a layer is flushed.
    pub(super) flushes: usize,
    /// That a layer is followed by a compaction.
    pub(super) compactions: usize,
    /// That a phase is followed by reading everything.
    pub(super) audits: usize,
    /// That a transaction becomes single steps or a batch, where it need not.
    pub(super) alone: usize,
    /// That a scan is by prefix, and otherwise that it is by a cursor.
    pub(super) prefixes: usize,
    pub(super) cursors: usize,
    /// That an update deletes a range.
    pub(super) range_deletes: usize,
    /// That a step goes to a space of its own choosing, and not to that of the last.
    pub(super) hops: usize,
}

impl Mix {
    pub(super) fn draw(dice: &mut Dice, menu: &Menu, theme: Theme) -> Self {
        let count = theme.key_count(dice);
        let varies_keys = theme == Theme::Sizes && dice.chance(30);
        let keys = match theme {
            Theme::Sizes if varies_keys => keys::ladder(menu),
            Theme::Sizes => keys::numbered(dice, menu, count),
            Theme::Crowd => keys::shortest(menu, count),
            _ => keys::draw(dice, menu, count),
        };
        let style = match theme {
            Theme::Sizes if varies_keys => Some(Style::Unique),
            Theme::Sizes if dice.chance(55) => Some(Style::Ladder),
            Theme::Sizes => {
                Some(Style::Approach(1 << dice.pick(&[7, 8, 9, 12, 12, 13, 14, 15, 16])))
            }
            Theme::Volume => Some(Style::Bulky),
            Theme::Bulk => Some(dice.pick(&[Style::Unique, Style::Medium])),
            Theme::Huge | Theme::Churn => Some(Style::Unique),
            Theme::Crowd => Some(Style::Repeated),
            _ => None,
        };
        let values = Values::draw(dice, menu, style);
        let mut phases = dice.swarm(theme.phases());
        phases[0].1 = phases[0].1.max(theme.phases()[0].1);
        // Each of these gets the weight of a minor phase, or rivals the main one.
        let is_plain = matches!(theme, Theme::Sizes | Theme::Huge | Theme::Crowd | Theme::HotKeys);
        let mut extra = |phase, is_offered: bool, shares: &[usize]| {
            let weight = if is_offered && !is_plain { dice.pick(shares) } else { 0 };
            phases.push((phase, (weight * phases[0].1).div_ceil(6)));
            weight > 0
        };
        extra(Phase::Roam, menu.has_cursors(), &[0, 0, 1, 3, 8]);
        let has_wipes = extra(Phase::Wipe, menu.has(Feature::DeleteRange), &[0, 0, 1, 3]);
        let has_spaces = extra(Phase::Respace, menu.has(Feature::Keyspaces), &[0, 0, 0, 1, 3]);
        let levels = match dice.below(10) {
            _ if !menu.has(Feature::MixedIsolation) => Levels::Default,
            // No other level lets concurrent updates of a key commit.
            0..=5 if theme == Theme::HotKeys => Levels::All(Isolation::Causal),
            0..=5 => Levels::Default,
            6 | 7 => Levels::All(dice.pick(Isolation::ALL)),
            _ => Levels::Mixed,
        };
        let mut draw =
            |allowed: bool, chances: &[usize]| if allowed { dice.pick(chances) } else { 0 };
        let counts = menu.has(Feature::Incr)
            && !matches!(theme, Theme::Volume | Theme::Sizes | Theme::Crowd);
        let is_hot = theme == Theme::HotKeys;
        let counters = draw(counts, if is_hot { &[100, 100, 60] } else { &[0, 0, 40, 60, 100] });
        let is_calm =
            is_hot || matches!(theme, Theme::Contention | Theme::Restarts | Theme::Volume);
        Self {
            theme,
            keys,
            values,
            phases,
            levels,
            counters,
            increments: draw(true, if is_hot { &[50, 65, 80] } else { &[60, 80, 100] }),
            mixed_types: draw(counters > 0 && menu.allows(Ingredient::MixedTypes), &[0, 0, 20]),
            deletes: draw(true, &[0, 10, 25, 25, 50]),
            aborts: draw(menu.allows(Ingredient::Abort), &[0, 5, 10, 30]),
            old_snapshots: draw(menu.has(Feature::OldSnapshots), &[0, 0, 10, 40]),
            crashes: draw(true, if theme == Theme::Restarts { &[0, 50, 100] } else { &[0, 0, 50] }),
            flushes: draw(true, if is_calm { &[0, 0, 30, 80] } else { &[100, 100, 70, 30] }),
            compactions: draw(true, if is_calm { &[0, 0, 20] } else { &[0, 10, 10, 30, 70] }),
            audits: draw(
                true,
                if is_hot || theme == Theme::Volume { &[10, 30] } else { &[100, 100, 50, 15] },
            ),
            alone: draw(
                (menu.has(Feature::SingleSteps) || menu.has(Feature::Batch))
                    && theme != Theme::Crowd,
                if is_plain || theme == Theme::Contention {
                    &[0, 0, 0, 20]
                } else {
                    &[0, 0, 30, 100]
                },
            ),
            prefixes: draw(menu.has(Feature::PrefixScan), &[0, 20, 60]),
            cursors: draw(menu.has_cursors(), &[0, 10, 50]),
            range_deletes: draw(has_wipes, &[0, 3, 15]),
            hops: draw(has_spaces, &[2, 10, 50]),
        }
    }

    /// Whether `key` usually holds a counter.
    pub(super) fn is_counter(&self, key: &[u8]) -> bool {
        let tail = key.iter().rev().take(4);
        tail.fold(key.len(), |hash, &byte| hash * 31 + usize::from(byte) * 37) % 100 < self.counters
    }
}
