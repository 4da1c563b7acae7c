//! What a power loss and a failed sync do to the three disks under other programs.
//!
//! | | `ext4` | `linux` | `posix` |
//! |---|---|---|---|
//! | writes are lost in pieces of | 4 KiB | 512 bytes | 512 bytes |
//! | changes of names survive | as a prefix | as a prefix | in any combination |
//! | truncations survive | in that same prefix | as a prefix for each file | the same |
//!
//! A piece goes to the disk as it then is, so it never has a write without the earlier ones to it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use fastrand::Rng;

use super::contents::{Contents, Edit};
use super::image::{Image, NodeId, ROOT};
use super::names::Naming;
use super::pages::{PAGE, pieces};
use super::survival::Survival;
use crate::protocol::DiskKind;

const SECTOR: usize = 512;

/// The luck with which all is lost that can be.
pub(crate) const WORST_LUCK: u64 = 0;

/// The files that are `spared` lose no write, and if the root is among them no name is lost. Sparing
/// one changes nothing for the others.
pub(super) fn lose_power(image: &mut Image, kind: DiskKind, luck: u64, spared: &BTreeSet<NodeId>) {
    let fate = |node: NodeId| match luck {
        _ if spared.contains(&node) => Fate::All,
        WORST_LUCK => Fate::Nothing,
        _ => Fate::draw(Rng::with_seed(luck ^ node.wrapping_mul(0x9e37_79b9_7f4a_7c15))),
    };
    let mut journal = BTreeSet::from_iter(image.names.pending.iter().map(|naming| naming.number));
    if kind == DiskKind::Ext4 {
        journal.extend(image.contents().flat_map(|(_, file)| truncations(file)));
    }
    let last = fate(ROOT).prefix(journal);
    if kind == DiskKind::Posix {
        let kept = any_names(&image.names.pending, fate(ROOT));
        image.names.keep(|index| kept[index]);
    } else {
        image.keep_names_until(last);
    }
    image.names.reboot();
    for (node, file) in image.contents() {
        let mut fate = fate(node);
        let last = if kind == DiskKind::Ext4 { last } else { fate.prefix(truncations(file)) };
        let tears = kind != DiskKind::Ext4 && fate.rng().is_some_and(|rng| rng.u8(..3) > 0);
        write_back_some(file, last, if tears { SECTOR } else { PAGE }, fate);
        file.reboot();
    }
}

/// Linux marks pages clean when it has failed to write them, so no later sync tries again.
pub(super) fn fail_sync(file: &mut Contents, rng: &mut Rng) {
    let written = file.pending.iter().flat_map(|write| pieces(write.range(), PAGE));
    let dirty = BTreeSet::from_iter(written.map(|piece| piece.start / PAGE));
    let mut survival = (rng.bool() && dirty.len() > 1).then(|| Survival::choose(dirty.len(), rng));
    for page in dirty.into_iter().filter(|page| page * PAGE < file.visible.len()) {
        if survival.as_mut().is_some_and(|survival| survival.next(rng)) {
            let write =
                |edit: &Edit| edit.apply(&(page * PAGE..(page + 1) * PAGE), &mut file.durable);
            file.pending.iter().for_each(write);
        } else {
            file.dropped.insert(page);
        }
    }
    file.pending.retain(Edit::is_truncation);
}

fn truncations(file: &Contents) -> BTreeSet<u64> {
    file.pending.iter().filter(|edit| edit.is_truncation()).map(|edit| edit.number).collect()
}

/// How much survives, of the names or of one file.
enum Fate {
    Nothing,
    All,
    Some(Rng),
}

impl Fate {
    fn draw(mut rng: Rng) -> Self {
        match rng.u8(..6) {
            0 => Self::Nothing,
            1 | 2 => Self::All,
            _ => Self::Some(rng),
        }
    }

    fn rng(&mut self) -> Option<&mut Rng> {
        if let Self::Some(rng) = self { Some(rng) } else { None }
    }

    /// The last of these `numbers` to survive, or else 0.
    fn prefix(&mut self, numbers: BTreeSet<u64>) -> u64 {
        match self {
            Self::Nothing => 0,
            Self::All => u64::MAX,
            Self::Some(rng) => {
                let count = rng.usize(..=numbers.len());
                numbers.into_iter().take(count).max().unwrap_or(0)
            }
        }
    }

    /// Which of these pieces of a file survive.
    fn pieces(&mut self, pieces: &[(usize, Range<usize>)]) -> Vec<bool> {
        let (Self::Some(rng), [_, ..]) = (&mut *self, pieces) else {
            return vec![matches!(self, Self::All); pieces.len()];
        };
        if rng.u8(..3) > 0 {
            let mut survival = Survival::choose(pieces.len(), rng);
            return pieces.iter().map(|_| survival.next(rng)).collect();
        }
        // A log of blocks may step over a whole block that is lost, where it would stop at a page.
        let most = pieces.len().ilog2().min(8);
        let (width, is_lost) = (PAGE << rng.u32(..=most), rng.u8(..4) > 0);
        let run = pieces[rng.usize(..pieces.len())].1.start / width;
        pieces.iter().map(|(_, piece)| (piece.start / width == run) != is_lost).collect()
    }
}

/// Any combination, but a name is not used again while a file that was moved away still has it.
fn any_names(pending: &[Naming], mut fate: Fate) -> Vec<bool> {
    let (Fate::Some(rng), [_, ..]) = (&mut fate, pending) else {
        return vec![matches!(fate, Fate::All); pending.len()];
    };
    let (mut survival, mut kept) = (Survival::choose(pending.len(), rng), Vec::<bool>::new());
    for naming in pending {
        let mut earlier = pending.iter().zip(kept.iter().copied());
        let twin = earlier.clone().find(|(other, _)| other.number == naming.number);
        let is_taken = earlier.any(|(it, kept)| !kept && it.from.as_ref() == Some(&naming.place));
        kept.push(twin.map_or_else(|| survival.next(rng) && !is_taken, |(_, kept)| kept));
    }
    kept
}

/// Makes the truncations up to `last` durable, and some pieces of the writes, and some of the growth.
fn write_back_some(file: &mut Contents, last: u64, size_of_piece: usize, mut fate: Fate) {
    // What is written after a truncation that is lost, and beyond it, has no blocks on the disk.
    let (mut size, mut limit) = (file.durable.len(), usize::MAX);
    let (mut sizes, mut written) = (vec![size], Vec::new());
    for (index, edit) in file.pending.iter().enumerate() {
        if !edit.is_truncation() {
            let reach = pieces(edit.offset..edit.range().end.min(limit), size_of_piece);
            for piece in reach {
                sizes.extend((piece.end > size).then_some(piece.end));
                size = size.max(piece.end);
                written.push((index, piece));
            }
        } else if edit.number <= last {
            (size, sizes) = (edit.offset, vec![edit.offset]);
        } else {
            limit = limit.min(edit.offset).min(size);
        }
    }

    // The last write that each piece of the file holds.
    let survivors = written.iter().zip(fate.pieces(&written)).filter(|(_, survives)| *survives);
    let newest = survivors.map(|((index, piece), _)| (piece.start / size_of_piece, *index));
    let newest = BTreeMap::from_iter(newest);
    let mut written = written.iter().peekable();
    for (index, edit) in file.pending.iter().enumerate() {
        if edit.is_truncation() && edit.number <= last {
            file.durable.resize(edit.offset);
        }
        while let Some((_, piece)) = written.next_if(|(write, _)| *write == index) {
            if newest.get(&(piece.start / size_of_piece)) >= Some(&index) {
                edit.apply(piece, &mut file.durable);
            }
        }
    }
    file.durable.resize(match fate {
        Fate::Nothing => sizes[0],
        Fate::All => size,
        Fate::Some(mut rng) => {
            [size, size, file.durable.len(), sizes[rng.usize(..sizes.len())]][rng.usize(..4)]
        }
    });
}
