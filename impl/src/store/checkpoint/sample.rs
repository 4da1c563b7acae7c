//! Picks versions by where they lie in the file, so that each is as likely as it is large.

use std::iter;

use cobbledb_spec::Timestamp;

use super::{Checkpoint, pieces::newest_of};
use crate::{
    Result,
    format::{
        block::BlockCursor,
        coding::EffectRef,
        versions::{self, Entry},
    },
};

/// A version, without its value.
pub(crate) struct Sample {
    pub(crate) key: Vec<u8>,
    pub(crate) ct: Timestamp,
    /// Whether it is a delete, and all that the checkpoint has of the key.
    pub(crate) is_lone_delete: bool,
}

impl Checkpoint {
    /// The version at about `offset`, unless only the index is there. It costs one block.
    pub(crate) fn sample(&self, offset: u64) -> Result<Option<Sample>> {
        let index = &self.table()?.index;
        let Some(block) = index.block_at(offset) else { return Ok(None) };
        let (place, mut entries) =
            (index.place(block), BlockCursor::new(self.block(block, false)?));
        let piece = (offset < place.start)
            .then(|| index.pieces.partition_point(|piece| piece.place.end <= offset));

        let mut samples = Vec::new();
        while entries.next() {
            let sample =
                |ct, is_lone_delete| Sample { key: entries.key().into(), ct, is_lone_delete };
            match (Entry::decode(entries.value()), piece) {
                (Some(Entry::Pieces(pieces)), Some(piece)) if pieces.contains(&piece) => {
                    return Ok(Some(sample(newest_of(&index.pieces[piece]), false)));
                }
                (Some(Entry::Versions(encoded)), None) => {
                    let mut all = Vec::new();
                    versions::decode(encoded, |version| (all.push(version), true).1);
                    let is_lone_delete = all.len() == 1 && all[0].effect == EffectRef::Delete;
                    let sizes = all.iter().map(|version| 8 + version.effect.value_len() as u64);
                    samples
                        .extend(iter::zip(sizes, all.iter().map(|v| sample(v.ct, is_lone_delete))));
                }
                _ => {}
            }
        }
        let total: u64 = samples.iter().map(|(size, _)| size).sum();
        let mut rest = offset.saturating_sub(place.start) * total / (place.end - place.start);
        let found = samples
            .into_iter()
            .find(|(size, _)| rest.checked_sub(*size).map(|r| rest = r).is_none());
        Ok(found.map(|(_, sample)| sample))
    }
}
