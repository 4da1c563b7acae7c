//! Scans of a map that may still be taking commits.
//!
//! A cursor works on a clone of one page at a time. That has every version which the scan's snapshot
//! sees, since it was taken later, or else the key has a chain and is looked up afresh.

use std::ops::Range;

use cobbledb_spec::KeyRange;

use super::{Map, page::Page, pages::Pages, record::Record};
use crate::{
    Result,
    env::Runtime,
    format::versions::VersionRef,
    store::{Cursor, Direction, Key, Walk},
};

/// How many records ahead to prefetch.
const AHEAD: usize = 16;

pub(super) struct PageCursor<R: Runtime> {
    map: Map<R>,
    direction: Direction,
    /// The bound at which the scan ends.
    far: Option<Key>,
    visit: Visit,
    /// Where in the page the current record is.
    offset: u32,
}

/// A page, as it was when the cursor came to it.
struct Visit {
    number: u32,
    page: Page,
    /// The ranks that are still to come.
    ranks: Range<usize>,
    /// What lay beyond it, unless the scan ends in it.
    beyond: Option<u32>,
}

impl Visit {
    fn new(pages: &Pages, number: u32, direction: Direction, far: Option<&[u8]>) -> Self {
        pages.page(number).prefetch_slots();
        let page = pages.page(number).clone();
        let count = page.len();
        // Only the first page can be empty, and then it is the only one.
        let below_far = far.filter(|_| count > 0).map(|far| match far {
            far if page.key(count - 1) < far => count,
            far if far <= page.key(0) => 0,
            far => page.rank_of(far),
        });
        let (ranks, beyond) = match direction {
            Direction::Forward => (0..below_far.unwrap_or(count), pages.next(number)),
            Direction::Reverse => (below_far.unwrap_or(0)..count, pages.previous(number)),
        };
        let beyond = beyond.filter(|_| ranks.len() == count);
        beyond.inspect(|&beyond| pages.page(beyond).prefetch_slots());
        Self { number, page, ranks, beyond }
    }

    fn prefetch_first(&self, direction: Direction) {
        let mut ranks = self.ranks.clone();
        (0..AHEAD)
            .map_while(|_| direction.take(&mut ranks))
            .for_each(|rank| self.page.prefetch_rank(rank));
    }
}

impl<R: Runtime> PageCursor<R> {
    pub(super) fn new(map: &Map<R>, range: &KeyRange, direction: Direction) -> Self {
        let (near, far) = match direction {
            Direction::Forward => (range.from.as_deref(), range.to.as_deref()),
            Direction::Reverse => (range.to.as_deref(), range.from.as_deref()),
        };
        let mut visit = map.0.read(|state| {
            let pages = &state.table.pages;
            let number = near.map_or(pages.end(direction), |key| pages.page_for(key));
            Visit::new(pages, number, direction, far)
        });
        match (near.map(|key| visit.page.rank_of(key)), direction) {
            (Some(rank), Direction::Forward) => visit.ranks.start = rank,
            (Some(rank), Direction::Reverse) => visit.ranks.end = rank,
            (None, _) => {}
        }
        visit.prefetch_first(direction);
        Self { map: Map(map.0.clone()), direction, far: far.map(Key::from_slice), visit, offset: 0 }
    }

    #[inline(never)]
    fn turn_page(&mut self) -> bool {
        let Visit { number, beyond: Some(beyond), .. } = self.visit else { return false };
        self.visit = self.map.0.read(|state| {
            let pages = &state.table.pages;
            // The page before this one may have been split meanwhile. What has been split off this one
            // was in the clone.
            let nearest = pages.previous(number).filter(|_| self.direction == Direction::Reverse);
            Visit::new(pages, nearest.unwrap_or(beyond), self.direction, self.far.as_deref())
        });
        self.visit.prefetch_first(self.direction);
        true
    }

    #[inline]
    fn record(&self) -> Record<'_> {
        self.visit.page.record(self.offset)
    }
}

impl<R: Runtime> Cursor for PageCursor<R> {
    #[inline(always)]
    fn advance(&mut self) -> Result<bool> {
        loop {
            if let Some(rank) = self.direction.take(&mut self.visit.ranks) {
                let ahead = match self.direction {
                    Direction::Forward => rank + AHEAD,
                    Direction::Reverse => rank.wrapping_sub(AHEAD),
                };
                self.visit.page.prefetch_rank(ahead);
                self.offset = self.visit.page.offset(rank);
                return Ok(true);
            }
            if !self.turn_page() {
                return Ok(false);
            }
        }
    }

    #[inline]
    fn key(&self) -> &[u8] {
        self.record().key
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        let record = self.record();
        match record.chain() {
            Some(_) => self.map.0.read(|state| state.table.lookup(record.key, walk)),
            None => _ = record.version().map(|version| walk.feed_ref(version)),
        }
        Ok(())
    }

    #[inline(always)]
    fn peek(&self) -> (&[u8], Option<VersionRef<'_>>) {
        let record = self.record();
        (record.key, record.version().filter(|_| record.chain().is_none()))
    }
}
