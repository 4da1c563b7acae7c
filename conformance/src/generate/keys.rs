//! The keys of one case.

use std::collections::BTreeSet;

use cobbledb_spec::Key;

use super::dice::Dice;
use super::menu::{Ingredient, Menu};
use crate::protocol::Feature;

#[derive(Clone, Copy)]
enum Style {
    Letters,
    /// A shared prefix and a number.
    Numbered,
    /// Short words over a tiny alphabet, so that many are prefixes of others.
    Nested,
    /// Long, and alike but for a byte or a length.
    Long,
    /// Keys that an encoding, a collation or a query language may confuse.
    Confusable,
    Random,
}

const CONFUSABLE: &[&[&str]] = &[
    &["a", "A", "a ", " a", "a\0", "a\t", "aa", "B", "b"],
    &["0", "00", "1", "01", "1.0", "10", "2", "-1", "1e0", "9"],
    &["a/b", "a//b", "a:b", "a|b", "a,b", "a=b", "a\nb", "a", "/", ".", ".."],
    &["%", "_", "a%", "a_", "ab", "'", "\"", "\\", "*", "null", "hex", "__proto__"],
    &["e", "é", "e\u{301}", "z", "\u{7f}", "\u{80}", "ÿ", "\u{ff5e}", "\u{1f600}", "\u{10ffff}"],
];

/// About `count` keys, ascending.
pub(super) fn draw(dice: &mut Dice, menu: &Menu, count: usize) -> Vec<Key> {
    let odd = usize::from(menu.allows(Ingredient::OddKeys));
    let style = dice.weighted(&[
        (Style::Letters, if count <= 26 { 7 } else { 0 }),
        (Style::Numbered, if count <= 500 { 3 } else { 1000 }),
        (Style::Nested, 4 * odd),
        (Style::Long, if count <= 64 { 2 } else { 0 }),
        (Style::Confusable, if count <= 26 { 2 * odd } else { 0 }),
        (Style::Random, 2 * odd),
    ]);
    let mut keys = match style {
        Style::Letters => (b'a'..).take(count).map(|letter| vec![letter]).collect(),
        Style::Numbered => numbered(dice, menu, count),
        Style::Nested => nested(dice, menu, count),
        Style::Long => long(dice, menu, count),
        Style::Confusable => {
            let family = dice.pick(CONFUSABLE);
            let mut keys: Vec<Key> = family.iter().map(|key| key.as_bytes().into()).collect();
            dice.shuffle(&mut keys);
            keys.truncate(count + 2);
            keys
        }
        Style::Random => {
            let bytes = if menu.has(Feature::Binary) { 0..=255 } else { 32..=126 };
            let mut key = || (0..dice.scale(1..=24)).map(|_| dice.rng.u8(bytes.clone())).collect();
            (0..count).map(|_| key()).collect()
        }
    };
    keys.retain(|key| is_legal(menu, key));
    if keys.is_empty() {
        keys = (b'a'..=b'z').take(count).map(|letter| vec![letter]).collect();
    }
    keys.sort_unstable();
    keys.dedup();
    keys
}

pub(super) fn numbered(dice: &mut Dice, menu: &Menu, count: usize) -> Vec<Key> {
    let digits = (count.ilog10() as usize + 1).min(menu.max_key());
    let longest = if count > 2000 { 8 } else { 300 };
    let length = if dice.chance(60) { 1 } else { dice.scale(2..=longest) };
    let prefix = "k".repeat(length.min(menu.max_key() - digits));
    let keys = (0..count).map(|n| format!("{prefix}{n:0digits$}").into_bytes());
    keys.take_while(|key| is_legal(menu, key)).collect()
}

/// `count` keys of three printable bytes, ascending, or as many as the subject's limit allows.
pub(super) fn shortest(menu: &Menu, count: usize) -> Vec<Key> {
    let length = menu.max_key().min(3);
    let key =
        |n: usize| (0..length).rev().map(|place| b'0' + (n >> (6 * place) & 63) as u8).collect();
    (0..count.min(1 << (6 * length))).map(key).collect()
}

/// Keys of each length at or next to a power of two, and of the longest. Each is a prefix of the next.
pub(super) fn ladder(menu: &Menu) -> Vec<Key> {
    let max = menu.max_key();
    let near_powers = (0..=max.ilog2()).flat_map(|bits| (1 << bits) - 1..=(1 << bits) + 1);
    let lengths: BTreeSet<usize> = near_powers.chain([max]).map(|n| n.clamp(1, max)).collect();
    lengths.into_iter().map(|length| vec![b'k'; length]).collect()
}

fn nested(dice: &mut Dice, menu: &Menu, count: usize) -> Vec<Key> {
    let high: &[u8] = if menu.has(Feature::Binary) { b"\xff" } else { b"\x7f" };
    let alphabet: &[&[u8]] = match dice.below(4) {
        0 => &[b"a", b"b"],
        1 => &[b"\0", high],
        2 => &[b"a", b"\0", high, b"b"],
        _ => &[b"\0", b"\x01", high, b"\x80", b"\xfe"],
    };
    let mut keys: Vec<Key> = Vec::new();
    for _ in 0..count + 1 {
        let mut key =
            if keys.is_empty() || dice.chance(25) { Vec::new() } else { dice.pick(&keys) };
        let times = if dice.chance(10) { dice.pick(&[3, 7, 8, 9, 16]) } else { 1 };
        key.extend(dice.pick(alphabet).repeat(times));
        keys.extend(is_legal(menu, &key).then_some(key));
    }
    keys
}

fn long(dice: &mut Dice, menu: &Menu, count: usize) -> Vec<Key> {
    let max = menu.max_key();
    let near = dice.near_power_of_two(3.min(max.ilog2() as usize)..=max.ilog2() as usize);
    let length = if dice.chance(20) { max } else { near.clamp(1, max) };
    let filler = if menu.allows(Ingredient::OddKeys) && menu.has(Feature::Binary) {
        dice.pick(b"kk\0\xff")
    } else {
        b'k'
    };
    let key = |_| {
        let mut key = vec![filler; (length + dice.pick(&[1, 1, 0, 2])).clamp(2, max + 1) - 1];
        let last = key.len() - 1;
        key[dice.pick(&[last, last, last, last / 2, 0])] = b'a' + dice.below(26) as u8;
        key
    };
    (0..count.min((256 << 10) / length + 2)).map(key).collect()
}

/// A key just before or after `key`, or `key` itself if the subject can be sent none.
pub(super) fn beside(dice: &mut Dice, menu: &Menu, key: &Key) -> Key {
    let mut near = key.clone();
    let last = near.last_mut().expect("keys are not empty");
    let is_odd = menu.allows(Ingredient::OddKeys);
    match dice.below(6) {
        0 if is_odd => near.push(0),
        1 if is_odd && menu.has(Feature::Binary) => near.push(0xff),
        0..=2 => near.push(b'm'),
        3 => _ = near.pop(),
        4 => *last = last.saturating_add(1),
        _ => *last = last.saturating_sub(1),
    }
    if is_legal(menu, &near) { near } else { key.clone() }
}

fn is_legal(menu: &Menu, key: &[u8]) -> bool {
    (1..=menu.max_key()).contains(&key.len()) && menu.can_spell(key)
}
