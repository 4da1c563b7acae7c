//! The bytes of a file, in pages that copies share. A hole takes no memory.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use foldhash::quality::FixedState;

pub(super) const PAGE: usize = 4096;

#[derive(Clone, Default)]
pub(crate) struct Pages {
    pages: Arc<BTreeMap<usize, Arc<Page>>>,
    len: usize,
}

#[derive(Clone, Default)]
struct Page {
    /// Its start. Zeros follow, and none of it lies beyond the end of the file.
    bytes: Vec<u8>,
    hash: OnceLock<u64>,
}

impl Page {
    fn edit(self: &mut Arc<Self>) -> &mut Vec<u8> {
        let page = Arc::make_mut(self);
        page.hash.take();
        &mut page.bytes
    }
}

impl Pages {
    pub(super) fn new(bytes: &[u8]) -> Self {
        let mut pages = Self::default();
        pages.write(0, bytes);
        pages
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The start of the page with this index, which zeros follow.
    pub(super) fn page(&self, index: usize) -> &[u8] {
        self.pages.get(&index).map_or(&[], |page| &page.bytes)
    }

    /// The indices of the pages that have been written.
    pub(super) fn indices(&self) -> impl ExactSizeIterator<Item = usize> {
        self.pages.keys().copied()
    }

    pub(super) fn indices_from(&self, first: usize) -> impl Iterator<Item = usize> {
        self.pages.range(first..).map(|(index, _)| *index)
    }

    /// Whether the page with this index has been written.
    pub(super) fn has(&self, index: usize) -> bool {
        self.pages.contains_key(&index)
    }

    pub(super) fn read(&self, offset: usize, mut buffer: &mut [u8]) {
        for piece in pieces(offset..offset + buffer.len(), PAGE) {
            let (part, rest) = buffer.split_at_mut(piece.len());
            let held = self.page(piece.start / PAGE).get(piece.start % PAGE..).unwrap_or_default();
            let (head, zeros) = part.split_at_mut(held.len().min(piece.len()));
            head.copy_from_slice(&held[..head.len()]);
            zeros.fill(0);
            buffer = rest;
        }
    }

    pub(super) fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        self.read(0, &mut bytes);
        bytes
    }

    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        for piece in pieces(offset..offset + bytes.len(), PAGE) {
            let page = Arc::make_mut(&mut self.pages).entry(piece.start / PAGE).or_default().edit();
            let within = piece.start % PAGE..piece.start % PAGE + piece.len();
            page.resize(page.len().max(within.end), 0);
            page[within].copy_from_slice(&bytes[piece.start - offset..piece.end - offset]);
            self.len = self.len.max(piece.end);
        }
    }

    pub(super) fn resize(&mut self, len: usize) {
        if len < self.len {
            let pages = Arc::make_mut(&mut self.pages);
            pages.split_off(&len.div_ceil(PAGE));
            pages.entry(len / PAGE).and_modify(|page| page.edit().truncate(len % PAGE));
        }
        self.len = len;
    }

    /// The same for equal bytes, whether their zeros were written or are holes.
    pub(super) fn fingerprint(&self) -> u64 {
        let hasher = FixedState::default();
        let hash = |page: &Page| match trimmed(&page.bytes) {
            [] => 0,
            bytes => hasher.hash_one(bytes),
        };
        let hashes =
            self.pages.iter().map(|(at, page)| (at, *page.hash.get_or_init(|| hash(page))));
        let hashes = hashes.filter(|(_, hash)| *hash != 0).map(|page| hasher.hash_one(page));
        hashes.fold(hasher.hash_one(self.len), u64::wrapping_add)
    }
}

/// `bytes`, without the zeros at their end.
pub(super) fn trimmed(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// `range`, cut at each multiple of `size`.
pub(super) fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let Range { mut start, end } = range;
    std::iter::from_fn(move || {
        let piece = start..(start - start % size + size).min(end);
        start = piece.end;
        Some(piece).filter(|piece| !piece.is_empty())
    })
}
