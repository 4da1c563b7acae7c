//! Records in key order: a list of pages, and a tree that finds the page for a key.

use std::{mem, num::NonZeroU32};

use super::{
    fences::Fences,
    page::{Page, SLOT_BYTES},
    record::{self, Record},
};
use crate::{
    format::{block::common_prefix, versions::VersionRef},
    store::{Direction, Key},
};

/// A page grows to its full size in this many steps.
const GROWTH_STEPS: usize = 4;
/// What a page costs beside its bytes and its lower bound.
const PAGE_OVERHEAD: usize = 150;

/// Where a record is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) page: u32,
    pub(super) offset: u32,
}

/// A page keeps its number and its lower bound for good. A split gives its upper part to a new one.
pub(super) struct Pages {
    pages: Vec<Page>,
    links: Vec<Links>,
    fences: Fences,
    last: u32,
    page_bytes: usize,
    pub(super) memory: usize,
}

#[derive(Default)]
struct Links {
    low: Key,
    previous: Option<u32>,
}

impl Pages {
    pub(super) fn new(page_bytes: usize) -> Self {
        let (pages, links) = (vec![Page::default()], vec![Links::default()]);
        Self { pages, links, fences: Fences::new(), last: 0, page_bytes, memory: 0 }
    }

    #[inline]
    pub(super) fn page(&self, number: u32) -> &Page {
        &self.pages[number as usize]
    }

    #[inline]
    pub(super) fn record(&self, place: Place) -> Record<'_> {
        self.page(place.page).record(place.offset)
    }

    #[inline]
    pub(super) fn record_mut(&mut self, place: Place) -> &mut [u8] {
        self.pages[place.page as usize].record_mut(place.offset)
    }

    /// The page whose range holds `key`.
    #[inline]
    pub(super) fn page_for(&self, key: &[u8]) -> u32 {
        self.fences.page_for(key, |page| &self.links[page as usize].low)
    }

    /// The page at which a scan in `direction` begins.
    pub(super) fn end(&self, direction: Direction) -> u32 {
        if direction == Direction::Forward { 0 } else { self.last }
    }

    pub(super) fn next(&self, page: u32) -> Option<u32> {
        self.page(page).next.map(u32::from)
    }

    pub(super) fn previous(&self, page: u32) -> Option<u32> {
        self.links[page as usize].previous
    }

    /// Writes a new record for `key`, in place of any that it has. That may move others, of which
    /// `moved` is told: from where to where, in a batch for each page.
    pub(super) fn put(
        &mut self,
        key: &[u8],
        version: Option<VersionRef<'_>>,
        is_new: bool,
        mut moved: impl FnMut(&Self, &[(Place, Place)]),
    ) -> Place {
        let size = record::size_of(key.len(), version);
        let mut number = self.page_for(key);
        while self.page(number).free() < size + SLOT_BYTES {
            let moves = self.make_room(number, key, size + SLOT_BYTES);
            moved(self, &moves);
            number = self.page_for(key);
        }
        let page = &mut self.pages[number as usize];
        let offset = page.allocate(key, size, page.rank_of(key), is_new);
        let bytes = page.record_mut(offset);
        record::set_key(bytes, key);
        record::set_version(bytes, version);
        record::set_chain(bytes, None);
        Place { page: number, offset }
    }

    /// Grows a page, or rewrites it without the records that have been replaced, or splits it. Gives the
    /// moves of its records.
    fn make_room(&mut self, number: u32, key: &[u8], needed: usize) -> Vec<(Place, Place)> {
        self.page(number).prefetch_all();
        let old = self.page(number).clone();
        let (count, wanted) = (old.len(), old.capacity() - old.free() + needed);
        if wanted <= self.page_bytes {
            self.replace(number, old.grown(self.capacity_for(wanted)));
            return Vec::new();
        }
        // Keys that come in order leave full pages behind them.
        let cut = match old.rank_of(key) {
            _ if count < 4 || old.size_of(0..count) + needed <= self.page_bytes * 3 / 4 => count,
            rank if rank == count => count - 1,
            0 => 1,
            _ => count / 2,
        };
        let mut parts = vec![(number, 0..cut, if cut == count { needed } else { 0 })];
        if cut < count {
            let (below, first) = (old.key(cut - 1), old.key(cut));
            let upper = self.link_after(number, &first[..=common_prefix(below, first)]);
            parts.push((upper, cut..count, 0));
        }
        let mut moves = Vec::with_capacity(count);
        for (page, ranks, room) in parts {
            let capacity = self.capacity_for(old.size_of(ranks.clone()) + room);
            self.replace(page, old.part(ranks.clone(), capacity, self.prefix_of(page)));
            for (new_rank, rank) in ranks.enumerate() {
                let from = Place { page: number, offset: old.offset(rank) };
                let to = Place { page, offset: self.page(page).offset(new_rank) };
                moves.push((from, to));
            }
        }
        moves
    }

    fn capacity_for(&self, bytes: usize) -> usize {
        bytes.next_multiple_of(self.page_bytes / GROWTH_STEPS).min(bytes.next_power_of_two())
    }

    fn prefix_of(&self, page: u32) -> usize {
        let low = |page: u32| &self.links[page as usize].low;
        self.next(page).map_or(0, |next| common_prefix(low(page), low(next)))
    }

    fn replace(&mut self, number: u32, mut page: Page) {
        page.next = self.page(number).next;
        self.memory += page.capacity();
        self.memory -= mem::replace(&mut self.pages[number as usize], page).capacity();
    }

    /// Adds an empty page for the part of another's range that begins at `low`.
    fn link_after(&mut self, previous: u32, low: &[u8]) -> u32 {
        let number = self.pages.len() as u32;
        let next = mem::replace(&mut self.pages[previous as usize].next, NonZeroU32::new(number));
        match next {
            Some(next) => self.links[next.get() as usize].previous = Some(number),
            None => self.last = number,
        }
        self.pages.push(Page::default());
        self.pages[number as usize].next = next;
        self.links.push(Links { low: low.into(), previous: Some(previous) });
        self.fences.add(number, |page| &self.links[page as usize].low);
        self.memory += PAGE_OVERHEAD.min(self.page_bytes / 8) + low.len();
        number
    }
}
