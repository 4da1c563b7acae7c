//! A file's bytes: those that reads show, those that are durable, and the edits in between.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::pages::{PAGE, Pages, pieces};

#[derive(Clone, Default)]
pub(super) struct Contents {
    pub(super) visible: Pages,
    pub(super) durable: Pages,
    pub(super) pending: Vec<Edit>,
    /// The pages that a failed sync has given up on. Reads show them, and no sync will write them.
    pub(super) dropped: BTreeSet<usize>,
}

/// A write at `offset`, or with no bytes a truncation to it, which may also lengthen the file.
#[derive(Clone)]
pub(super) struct Edit {
    /// Orders it among the changes to the disk.
    pub(super) number: u64,
    pub(super) offset: usize,
    pub(super) bytes: Option<Arc<[u8]>>,
}

impl Edit {
    pub(super) fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.bytes.as_ref().map_or(0, |bytes| bytes.len())
    }

    pub(super) fn is_truncation(&self) -> bool {
        self.bytes.is_none()
    }

    /// Applies a truncation, or what a write has `within` these bytes.
    pub(super) fn apply(&self, within: &Range<usize>, pages: &mut Pages) {
        match self.bytes {
            Some(_) => self.part(within).into_iter().for_each(|(at, part)| pages.write(at, part)),
            None => pages.resize(self.offset),
        }
    }

    fn part(&self, within: &Range<usize>) -> Option<(usize, &[u8])> {
        let (start, end) = (self.offset.max(within.start), self.range().end.min(within.end));
        let bytes = self.bytes.as_ref().filter(|_| start < end)?;
        Some((start, &bytes[start - self.offset..end - self.offset]))
    }

    fn clipped(&self, within: Range<usize>) -> Option<Self> {
        match self.part(&within)? {
            (_, part) if part.len() == self.range().len() => Some(self.clone()),
            (offset, part) => Some(Self { number: self.number, offset, bytes: Some(part.into()) }),
        }
    }
}

pub(super) const EVERYWHERE: Range<usize> = 0..usize::MAX;

impl Contents {
    pub(super) fn durable(bytes: Pages) -> Self {
        Self { visible: bytes.clone(), durable: bytes, ..Self::default() }
    }

    pub(super) fn write(&mut self, number: u64, offset: usize, bytes: &Arc<[u8]>) {
        if bytes.is_empty() {
            return;
        }
        for piece in pieces(offset..offset + bytes.len(), PAGE) {
            self.dirty_again(number, piece.start / PAGE);
        }
        self.visible.write(offset, bytes);
        self.pending.push(Edit { number, offset, bytes: Some(bytes.clone()) });
    }

    pub(super) fn resize(&mut self, number: u64, size: usize) {
        self.visible.resize(size);
        self.dropped.split_off(&size.div_ceil(PAGE));
        self.pending.push(Edit { number, offset: size, bytes: None });
    }

    /// A page goes to the disk whole, so a write to a dropped one brings back the rest of it.
    fn dirty_again(&mut self, number: u64, page: usize) {
        if self.dropped.remove(&page) {
            let mut bytes = vec![0; PAGE.min(self.visible.len() - page * PAGE)];
            self.visible.read(page * PAGE, &mut bytes);
            self.pending.push(Edit { number, offset: page * PAGE, bytes: Some(bytes.into()) });
        }
    }

    /// Makes durable after all what failed syncs have dropped.
    pub(super) fn forgive(&mut self, number: u64) {
        for page in self.dropped.clone() {
            self.dirty_again(number, page);
            self.write_back(page * PAGE..(page + 1) * PAGE, number);
        }
    }

    pub(super) fn sync(&mut self) {
        self.write_back(EVERYWHERE, u64::MAX);
        // They differ only if a failed sync has lost the end.
        self.durable.resize(self.visible.len());
    }

    /// Of the edits up to `last`, makes the truncations durable, and what the writes have in `range`.
    pub(super) fn write_back(&mut self, range: Range<usize>, last: u64) {
        let mut left: Vec<Edit> = Vec::new();
        for edit in std::mem::take(&mut self.pending) {
            if edit.number > last {
                left.push(edit);
                continue;
            }
            edit.apply(&range, &mut self.durable);
            if edit.is_truncation() {
                left = left.iter().filter_map(|write| write.clipped(0..edit.offset)).collect();
            }
            let outside = [0..range.start, range.end..usize::MAX];
            left.extend(outside.into_iter().filter_map(|part| edit.clipped(part)));
        }
        self.pending = left;
    }

    /// Forgets all that is not durable.
    pub(super) fn reboot(&mut self) {
        *self = Self::durable(std::mem::take(&mut self.durable));
    }
}
