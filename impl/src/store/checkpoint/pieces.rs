//! Reads a key whose versions are in pieces. The index tells which pieces a walk needs, and what the
//! increments in them add up to, so a read costs a piece or two however many there are.

use std::{ops::Range, sync::Arc};

use cobbledb_spec::Timestamp;

use super::Checkpoint;
use crate::{
    Result,
    format::{block::Block, coding::EffectRef, index::Piece, versions::VersionRef},
    store::Walk,
};

impl Checkpoint {
    pub(super) fn piece(&self, index: usize, uses_cache: bool) -> Result<Arc<Block>> {
        let table = self.table()?;
        let offset = table.index.pieces[index].place.start;
        self.section(offset, uses_cache, |file| table.read_piece(file, index))
    }

    pub(super) fn feed_pieces(
        &self,
        mut rest: Range<usize>,
        walk: &mut Walk,
        uses_cache: bool,
    ) -> Result<()> {
        let pieces = &self.table()?.index.pieces;
        if walk.has_passed(newest_of(&pieces[rest.start])) {
            return Err(self.out_of_order());
        }
        loop {
            let wanted = walk.window();
            let is_unseen = |piece: &Piece| piece.extent.window.low >= wanted.high;
            rest.start += pieces[rest.clone()].partition_point(is_unseen);
            let run = &pieces[rest.clone()];
            if run.first().is_none_or(|first| first.extent.window.intersection(wanted).is_empty()) {
                return Ok(());
            }
            match sum_of_run(run, walk) {
                Some((sum, count)) => {
                    let ct = newest_of(&run[0]);
                    walk.feed_ref(VersionRef { st: ct, ct, effect: EffectRef::Incr(sum) });
                    rest.start += count;
                }
                None => {
                    let piece = self.piece(rest.start, uses_cache)?;
                    self.feed_versions(&piece, piece.get(&[]).unwrap_or_default(), walk)?;
                    rest.start += 1;
                }
            }
        }
    }
}

pub(super) fn newest_of(piece: &Piece) -> Timestamp {
    Timestamp(piece.extent.window.high.0 - 1)
}

/// The sum and the number of the first `pieces` that hold only increments which `walk` wants.
fn sum_of_run(pieces: &[Piece], walk: &Walk) -> Option<(i64, usize)> {
    let (first, wanted) = (&pieces[0], walk.window());
    if !walk.wants_sums() || first.extent.window.high > wanted.high {
        return None;
    }
    let count = pieces.partition_point(|piece| {
        piece.assigning_before == first.assigning_before
            && piece.extent.sum.is_some()
            && piece.extent.window.low >= wanted.low
    });
    let last = pieces[..count].last()?;
    Some((last.sum_before.wrapping_add(last.extent.sum?).wrapping_sub(first.sum_before), count))
}
