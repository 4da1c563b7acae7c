//! The values and amounts of one case.

use std::collections::HashMap;

use cobbledb_spec::Key;

use super::dice::Dice;
use super::menu::{Ingredient, Menu};
use crate::protocol::Feature;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// Short, and never the same twice, so that a stale read always shows.
    Unique,
    /// One of two, so that an update often changes nothing or changes a key back.
    Repeated,
    Empty,
    /// What a store might take for a marker, a number or a separator.
    Confusable,
    Medium,
    /// About the size of a page or a block.
    Page,
    Large,
    /// Any size from 2 to 64 KiB, for filling memtables.
    Bulky,
    /// Each size at or next to a power of two in turn, up to 128 KiB.
    Ladder,
    /// Each size in turn from just above this one downward, so that some record fills a block exactly.
    Approach(usize),
}

#[derive(Clone, Copy)]
enum Amount {
    Small,
    /// The opposite of the last, or nothing.
    Cancelling,
    Extreme,
}

const CONFUSABLE: &[&[u8]] = &[
    b"0",
    b"-1",
    b"42",
    b"null",
    b"None",
    b" ",
    b"\0",
    b"\x01",
    b"\xff",
    b"\0\0\0\0\0\0\0\0",
    b"\x07\0\0\0\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"a\0",
    b"a\nb",
    b"\r\n",
    b"a b ",
    b"\"\\",
    b"'",
    b"{\"hex\":\"00\"}",
    b"\xc3\xa9",
    b"\xf0\x9f\x98\x80",
    b"\xe2\x80\xa8",
    b"\xc3",
];

pub(super) struct Values {
    styles: Vec<(Style, usize)>,
    amounts: Vec<(Amount, usize)>,
    serial: usize,
    last_amount: i64,
    /// For a subject whose counters do not wrap: how far each key's could go.
    reach: HashMap<Key, [Reach; 2]>,
}

/// In one direction from zero: the farthest assignment, and the sum of all increments.
#[derive(Clone, Copy, Default)]
struct Reach {
    assigned: u128,
    added: u128,
}

impl Values {
    /// A mix of its own, or only the `style` given.
    pub(super) fn draw(dice: &mut Dice, menu: &Menu, style: Option<Style>) -> Self {
        let allowed = |ingredient| usize::from(menu.allows(ingredient));
        let large = allowed(Ingredient::LargeValues);
        let mut sometimes = |percent, weight| if dice.chance(percent) { weight } else { 0 };
        let styles = match style {
            Some(style) => vec![(style, 1)],
            None => vec![
                (Style::Unique, sometimes(85, 12)),
                (Style::Repeated, sometimes(25, 14)),
                (Style::Empty, sometimes(30, 3) * allowed(Ingredient::EmptyValues)),
                (Style::Confusable, sometimes(20, 6)),
                (Style::Medium, sometimes(25, 10)),
                (Style::Page, sometimes(20, 6) * large),
                (Style::Large, sometimes(12, 3) * large),
            ],
        };
        let amounts = vec![
            (Amount::Small, 6),
            (Amount::Cancelling, sometimes(50, 5)),
            (Amount::Extreme, sometimes(30, 5) * allowed(Ingredient::ExtremeCounters)),
        ];
        Self { styles, amounts, serial: 0, last_amount: 0, reach: HashMap::new() }
    }

    /// A value of at most `room` bytes.
    pub(super) fn bytes(&mut self, dice: &mut Dice, menu: &Menu, room: usize) -> Vec<u8> {
        self.serial += 1;
        let most = if menu.allows(Ingredient::LargeValues) { room } else { room.min(512) };
        let stamp = format!("v{}", self.serial).into_bytes();
        let size = match dice.weighted(&self.styles) {
            Style::Unique => return stamp[stamp.len().saturating_sub(most)..].to_vec(),
            Style::Repeated => return dice.pick(&[b"x", b"y"])[..most.min(1)].to_vec(),
            Style::Empty => return Vec::new(),
            Style::Confusable => match dice.pick(CONFUSABLE) {
                value if value.len() <= most && menu.can_spell(value) => return value.to_vec(),
                _ => size_of::<i64>(),
            },
            Style::Medium if dice.chance(50) => dice.near_power_of_two(3..=8).max(1),
            Style::Medium => dice.scale(8..=700),
            Style::Page => dice.near_power_of_two(9..=13),
            Style::Large if dice.chance(15) => most,
            Style::Large => dice.near_power_of_two(14..=(most.max(1).ilog2() as usize).max(16)),
            Style::Ladder => ((1 << (self.serial / 3 % 18)) + self.serial % 3 - 1).max(1),
            Style::Approach(size) => size + 2 - self.serial % 54,
            Style::Bulky => dice.scale(2 << 10..=64 << 10),
        };
        let mut value = filler(dice, menu, size.min(most));
        // A stamp at each end tells this value from any other, and from itself cut short.
        if let Some(end) = value.len().checked_sub(stamp.len()).filter(|_| dice.chance(90)) {
            value[end..].copy_from_slice(&stamp);
            value[..stamp.len()].copy_from_slice(&stamp);
        }
        value
    }

    /// A number to assign to `key`, or to add to it. Unless the subject's counters wrap, no choice or
    /// order of a key's updates overflows, so a case stays in range however it runs or shrinks.
    pub(super) fn amount(&mut self, dice: &mut Dice, menu: &Menu, key: &Key, adds: bool) -> i64 {
        let amount = match dice.weighted(&self.amounts) {
            Amount::Small => dice.scale(1..=999) as i64 * dice.pick(&[1, 1, -1]),
            Amount::Cancelling => self.last_amount.wrapping_mul(dice.pick(&[-1, -1, 0])),
            Amount::Extreme => {
                let power = 1_i64 << dice.pick(&[63, 63, 63, 62, 53, 32, 31, 16, 15, 8, 7]);
                power.wrapping_add(dice.pick(&[-1, 0, 1])).wrapping_mul(dice.pick(&[1, -1]))
            }
        };
        self.last_amount = amount;
        if menu.has(Feature::Wrapping) {
            return amount;
        }
        let reach = &mut self.reach.entry(key.clone()).or_default()[usize::from(amount < 0)];
        let (size, mut next) = (u128::from(amount.unsigned_abs()), *reach);
        if adds {
            next.added += size;
        } else {
            next.assigned = next.assigned.max(size);
        }
        let limit = if amount < 0 { i64::MIN } else { i64::MAX }.unsigned_abs();
        if next.assigned + next.added > u128::from(limit) {
            return 0;
        }
        *reach = next;
        amount
    }
}

/// A value of at most `room` bytes, whose only purpose is to take space.
pub(super) fn ballast(dice: &mut Dice, menu: &Menu, room: usize) -> Vec<u8> {
    let size = if menu.allows(Ingredient::LargeValues) { dice.scale(512..=4095) } else { 512 };
    filler(dice, menu, size.min(room))
}

/// A value that is as large as the subject allows, up to a few MiB.
pub(super) fn giant(dice: &mut Dice, menu: &Menu, room: usize) -> Vec<u8> {
    let size = if menu.allows(Ingredient::LargeValues) { 2 << 20 } else { 512 };
    filler(dice, menu, size.min(room).min(menu.hello.max_value_bytes))
}

/// Bytes that compress to nothing, or not at all.
fn filler(dice: &mut Dice, menu: &Menu, size: usize) -> Vec<u8> {
    let is_binary = menu.has(Feature::Binary) && dice.chance(30);
    if dice.chance(40) {
        return vec![if is_binary { dice.pick(&[0xff, 0]) } else { b'.' }; size];
    }
    let mut bytes = vec![0; size];
    dice.rng.fill(&mut bytes);
    if !is_binary {
        bytes.iter_mut().for_each(|byte| *byte = b'@' + (*byte & 31) + (*byte & 32) / 32 * 31);
    }
    bytes
}
