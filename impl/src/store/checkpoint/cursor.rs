//! Scans a *run*: checkpoints with disjoint key ranges, in key order.

use std::{ops::Range, sync::Arc};

use cobbledb_spec::KeyRange;

use super::Checkpoint;
use crate::{
    Result,
    format::{
        block::BlockCursor,
        coding::Decoder,
        versions::{Entry, VersionRef, decode_one},
    },
    store::{Cursor, Direction, Walk},
};

pub(crate) struct RunCursor {
    run: Arc<[Checkpoint]>,
    range: KeyRange,
    direction: Direction,
    uses_cache: bool,
    /// The checkpoints not yet entered, and the one that is being read.
    checkpoints: Range<usize>,
    checkpoint: usize,
    /// Likewise for the blocks of that checkpoint.
    blocks: Range<usize>,
    entries: Option<BlockCursor>,
}

impl RunCursor {
    pub(crate) fn new(run: Arc<[Checkpoint]>, range: &KeyRange, direction: Direction) -> Self {
        let from = range.from.as_ref();
        let start = run.partition_point(|c| from.is_some_and(|from| c.summary().last < *from));
        let to = range.to.as_ref();
        let end = run.partition_point(|c| to.is_none_or(|to| c.summary().first < *to));
        Self {
            run,
            range: range.clone(),
            direction,
            uses_cache: true,
            checkpoints: start..end,
            checkpoint: 0,
            blocks: 0..0,
            entries: None,
        }
    }

    /// Reads everything once, and leaves the cache to those who will read again.
    pub(crate) fn whole(run: Vec<Checkpoint>) -> Self {
        Self {
            uses_cache: false,
            ..Self::new(run.into(), &KeyRange::default(), Direction::Forward)
        }
    }

    /// Loads the next block that can hold a key of the range.
    fn next_block(&mut self) -> Result<Option<BlockCursor>> {
        loop {
            if let Some(block) = self.direction.take(&mut self.blocks) {
                let block = self.run[self.checkpoint].block(block, self.uses_cache)?;
                return Ok(Some(BlockCursor::new(block)));
            }
            let Some(checkpoint) = self.direction.take(&mut self.checkpoints) else {
                return Ok(None);
            };
            let index = &self.run[checkpoint].table()?.index;
            let block_for = |bound: &Option<Vec<u8>>| index.block_for(bound.as_deref()?);
            let end = block_for(&self.range.to).map_or(index.block_count(), |last| last + 1);
            self.blocks = block_for(&self.range.from).unwrap_or(0)..end;
            self.checkpoint = checkpoint;
        }
    }

    /// Moves to the first entry of a block that is not before the start of the scan.
    fn enter(&self, entries: &mut BlockCursor) -> bool {
        let is_first_block = self.entries.is_none();
        match (self.direction, &self.range) {
            (Direction::Forward, KeyRange { from: Some(from), .. }) if is_first_block => {
                entries.seek(from)
            }
            (Direction::Forward, _) => entries.next(),
            (Direction::Reverse, KeyRange { to: Some(to), .. }) if is_first_block => {
                entries.seek(to);
                entries.previous()
            }
            (Direction::Reverse, _) => {
                entries.seek_to_end();
                entries.previous()
            }
        }
    }
}

impl Cursor for RunCursor {
    fn advance(&mut self) -> Result<bool> {
        let mut landed = match (&mut self.entries, self.direction) {
            (None, _) => false,
            (Some(entries), Direction::Forward) => entries.next(),
            (Some(entries), Direction::Reverse) => entries.previous(),
        };
        while !landed {
            let Some(mut entries) = self.next_block()? else { return Ok(false) };
            landed = self.enter(&mut entries);
            self.entries = Some(entries);
        }
        Ok(match self.direction {
            Direction::Forward => self.range.to.as_deref().is_none_or(|to| self.key() < to),
            Direction::Reverse => self.range.from.as_deref().is_none_or(|from| from <= self.key()),
        })
    }

    #[inline]
    fn key(&self) -> &[u8] {
        self.entries.as_ref().map_or(&[], BlockCursor::key)
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        let Some(entries) = &self.entries else { return Ok(()) };
        self.run[self.checkpoint].feed(entries.block(), entries.value(), walk, self.uses_cache)
    }

    #[inline]
    fn peek(&self) -> (&[u8], Option<VersionRef<'_>>) {
        let entry = self.entries.as_ref().and_then(|entries| Entry::decode(entries.value()));
        let Some(Entry::Versions(versions)) = entry else { return (self.key(), None) };
        (self.key(), decode_one(&mut Decoder(versions)))
    }
}
