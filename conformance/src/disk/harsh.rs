//! What a power loss and a failed sync do to the disk under the built-in stores. It is harsher than any
//! real one: writes tear at any byte and survive in any order, and a file may grow over garbage.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::contents::{Contents, EVERYWHERE, Edit};
use super::names::Names;
use super::pages::{Pages, pieces};
use super::survival::Survival;

/// The sizes of the pieces that reach the disk one by one. Real sectors are the largest of these;
/// the rest give files of a few hundred bytes as many ways to tear as large ones have.
const PIECES: [usize; 6] = [1, 8, 32, 128, 512, 4096];

/// Each directory keeps any combination of its changes.
pub(super) fn lose_names(names: &mut Names, rng: &mut Rng) {
    let dirs = Vec::from_iter(names.pending.iter().map(|naming| naming.place.0));
    let mut kept = vec![false; dirs.len()];
    for dir in BTreeSet::from_iter(&dirs) {
        let own = Vec::from_iter((0..dirs.len()).filter(|&index| dirs[index] == *dir));
        let mut survival = Survival::choose(own.len(), rng);
        own.into_iter().for_each(|index| kept[index] = survival.next(rng));
    }
    names.keep(|index| kept[index]);
    names.reboot();
}

/// Linux marks pages clean when it has failed to write them, so no later sync tries again.
pub(super) fn fail_sync(file: &mut Contents, rng: &mut Rng) {
    if rng.u8(..4) > 0 {
        write_back_some(file, rng);
    }
}

pub(super) fn lose_writes(file: &mut Contents, rng: &mut Rng) {
    write_back_some(file, rng);
    file.reboot();
}

/// Makes the pending writes up to `last` durable, and forgets the rest.
pub(super) fn write_back_until(file: &mut Contents, last: u64) {
    let emptied = take_emptying(file);
    for edit in emptied.into_iter().chain(file.pending.drain(..).filter(|it| it.number <= last)) {
        edit.apply(&EVERYWHERE, &mut file.durable);
    }
}

/// The edit that last emptied the file, if that is pending. Nothing before it can survive.
fn take_emptying(file: &mut Contents) -> Option<Edit> {
    let last = file.pending.iter().rposition(|edit| edit.is_truncation() && edit.offset == 0)?;
    file.pending.drain(..=last).next_back()
}

/// Makes some pieces of the pending writes durable, and forgets the rest. Bytes that a truncation cut
/// off may be among them.
fn write_back_some(file: &mut Contents, rng: &mut Rng) {
    let emptying = take_emptying(file);
    let writes = std::mem::take(&mut file.pending);
    match emptying {
        Some(_) if rng.bool() => file.durable = Pages::default(),
        emptying => file.pending.extend(emptying),
    }
    let total: usize = writes.iter().map(|write| write.range().len()).sum();
    if total == 0 {
        return;
    }
    // The size may get there before the data, and show zeros or what the blocks last held.
    let (old, full) = (file.durable.len(), file.visible.len());
    if rng.u8(..3) == 0 && old < full {
        let mut grown = vec![0; if rng.bool() { full } else { rng.usize(old..=full) } - old];
        if rng.bool() {
            rng.fill(&mut grown);
        }
        file.durable.write(old, &grown);
    }
    let size = PIECES[rng.usize(..PIECES.len())].max(total / 1024);
    let mut survival = Survival::choose(total.div_ceil(size), rng);
    for write in writes {
        for piece in pieces(write.range(), size).filter(|_| survival.next(rng)) {
            write.apply(&piece, &mut file.durable);
        }
    }
}
