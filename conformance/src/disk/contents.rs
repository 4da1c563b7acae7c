//! A file's bytes: those that reads show, those that are durable, and the writes in between.

use std::sync::Arc;

use fastrand::Rng;

/// The sizes of the pieces that reach the disk one by one. Real sectors are the largest of these;
/// the rest give files of a few hundred bytes as many ways to tear as large ones have.
const PIECES: [usize; 6] = [1, 8, 32, 128, 512, 4096];

/// Buffers are shared between forks of a disk, until one of them writes.
#[derive(Clone, Default)]
pub(super) struct Contents {
    visible: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    /// Whether the file was emptied before the writes in `pending`.
    is_truncated: bool,
    pending: Vec<Write>,
}

#[derive(Clone)]
struct Write {
    /// Orders it among the writes to the disk.
    number: u64,
    offset: usize,
    bytes: Arc<[u8]>,
}

impl Contents {
    pub(super) fn durable(bytes: &[u8]) -> Self {
        let bytes = Arc::new(bytes.to_vec());
        Self { visible: bytes.clone(), durable: bytes, ..Self::default() }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.visible
    }

    pub(super) fn write(&mut self, number: u64, offset: usize, bytes: &Arc<[u8]>) {
        if !bytes.is_empty() {
            overwrite(Arc::make_mut(&mut self.visible), offset, bytes);
            self.pending.push(Write { number, offset, bytes: bytes.clone() });
        }
    }

    pub(super) fn truncate(&mut self) {
        self.visible = Arc::default();
        self.is_truncated = true;
        self.pending.clear();
    }

    /// The bytes that are cut off may still reach the disk, until the next sync.
    pub(super) fn shorten(&mut self, size: usize) {
        Arc::make_mut(&mut self.visible).truncate(size);
    }

    pub(super) fn sync(&mut self) {
        if std::mem::take(&mut self.is_truncated) {
            self.durable = Arc::default();
        }
        for Write { offset, bytes, .. } in self.pending.drain(..) {
            overwrite(Arc::make_mut(&mut self.durable), offset, &bytes);
        }
        // They differ if it was shortened, or a failed sync has lost the end.
        if self.durable.len() != self.visible.len() {
            Arc::make_mut(&mut self.durable).resize(self.visible.len(), 0);
        }
    }

    /// Linux marks pages clean when it has failed to write them, so no later sync tries again.
    pub(super) fn fail_sync(&mut self, rng: &mut Rng) {
        if rng.u8(..4) > 0 {
            self.write_back_some(rng);
        }
    }

    pub(super) fn lose_power(&mut self, rng: &mut Rng) {
        self.write_back_some(rng);
        self.is_truncated = false;
        self.visible = self.durable.clone();
    }

    /// The numbers of the writes which are not durable yet.
    pub(super) fn unsynced_writes(&self) -> impl Iterator<Item = u64> {
        self.pending.iter().map(|write| write.number)
    }

    /// Makes the pending writes up to `last` durable, and forgets the rest.
    pub(super) fn write_back_until(&mut self, last: u64) {
        if std::mem::take(&mut self.is_truncated) {
            self.durable = Arc::default();
        }
        for write in self.pending.drain(..).filter(|write| write.number <= last) {
            overwrite(Arc::make_mut(&mut self.durable), write.offset, &write.bytes);
        }
    }

    /// Makes some pieces of the pending writes durable, and forgets the rest.
    fn write_back_some(&mut self, rng: &mut Rng) {
        if self.is_truncated && rng.bool() {
            self.is_truncated = false;
            self.durable = Arc::default();
        }
        let pending = std::mem::take(&mut self.pending);
        let total: usize = pending.iter().map(|write| write.bytes.len()).sum();
        if total == 0 {
            return;
        }
        let durable = Arc::make_mut(&mut self.durable);
        // The size may get there before the data, and show zeros or what the blocks last held.
        if rng.u8(..3) == 0 && durable.len() < self.visible.len() {
            let (old, full) = (durable.len(), self.visible.len());
            durable.resize(if rng.bool() { full } else { rng.usize(old..=full) }, 0);
            if rng.bool() {
                rng.fill(&mut durable[old..]);
            }
        }
        let piece = PIECES[rng.usize(..PIECES.len())].max(total / 1024);
        let mut survival = Survival::choose(total.div_ceil(piece), rng);
        for Write { mut offset, bytes, .. } in pending {
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let (head, tail) = rest.split_at((piece - offset % piece).min(rest.len()));
                if survival.next(rng) {
                    overwrite(durable, offset, head);
                }
                (offset, rest) = (offset + head.len(), tail);
            }
        }
    }
}

/// Which of a series of unsynced changes survive. Tossing a coin for each would almost never leave
/// all of them, or all but one, and those are the states that pass for complete.
pub(super) struct Survival {
    pattern: Pattern,
    index: usize,
}

enum Pattern {
    Before(usize),
    From(usize),
    AllBut(usize),
    Each,
}

impl Survival {
    /// For about `count` changes, of which there is at least one.
    pub(super) fn choose(count: usize, rng: &mut Rng) -> Self {
        let pattern = match rng.u8(..8) {
            0 | 1 => Pattern::Before(0),
            2 => Pattern::From(0),
            3 => Pattern::Before(rng.usize(..=count)),
            4 => Pattern::From(rng.usize(..=count)),
            5 | 6 => Pattern::AllBut(rng.usize(..count)),
            _ => Pattern::Each,
        };
        Self { pattern, index: 0 }
    }

    pub(super) fn next(&mut self, rng: &mut Rng) -> bool {
        let index = self.index;
        self.index += 1;
        match self.pattern {
            Pattern::Before(end) => index < end,
            Pattern::From(start) => index >= start,
            Pattern::AllBut(lost) => index != lost,
            Pattern::Each => rng.bool(),
        }
    }
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    if file.len() < offset {
        file.resize(offset, 0);
    }
    let (inside, beyond) = bytes.split_at(bytes.len().min(file.len() - offset));
    file[offset..][..inside.len()].copy_from_slice(inside);
    file.extend_from_slice(beyond);
}
