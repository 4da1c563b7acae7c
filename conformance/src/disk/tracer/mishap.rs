//! The ways in which another program's call can fail.

use std::path::Path;

use rustix::io::Errno;

use super::Watch;
use crate::disk::image::NodeId;
use crate::disk::log::{Entry, Point};
use crate::disk::pages::{PAGE, Pages, pieces};
use crate::disk::{Op, State};
use crate::intercept::Answer;

/// What befalls a call. One that it does not fit gets `Error`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mishap {
    /// It fails with `EIO` and has no effect, but a failed sync may drop its pages.
    Error,
    /// A write stores a part of its bytes, and says so.
    Short,
    /// It does that, and the next write to the file fails.
    Torn,
    /// It fails, and so does every later call.
    Broken,
    /// From it on, only this many more pages are free.
    Full(usize),
}

impl Watch {
    /// Logs a call, and says what befalls it.
    pub(super) fn begin(&mut self, op: Op, name: &'static str, path: &Path) -> Option<Mishap> {
        let number = self.disk.counts().calls;
        let point = Point { number, op, path: path.into(), name: Some(name), is_midway: false };
        if point.changes_the_disk() {
            self.catch_up();
        }
        let mut state = self.disk.state();
        state.counts.calls += 1;
        state.log(|| Entry::Call(point));
        match state.mishap.take_if(|(due, _)| *due <= number).map(|(_, mishap)| mishap) {
            Some(Mishap::Full(pages)) => {
                state.capacity = Some(allocated(&state) + (pages * PAGE) as u64)
            }
            Some(Mishap::Broken) => state.is_broken = true,
            Some(mishap) => return Some(mishap),
            None => {}
        }
        state.is_broken.then_some(Mishap::Error)
    }

    /// Logs a call that takes effect whole or not at all, and gives its answer if it fails. On a full
    /// disk, that is so of any that `needs_room`.
    pub(super) fn obstacle(
        &mut self,
        op: Op,
        name: &'static str,
        path: &Path,
        needs_room: bool,
    ) -> Option<Answer> {
        let error = self.begin(op, name, path).map(|_| Errno::IO);
        let error = error.or((needs_room && self.free_pages() == Some(0)).then_some(Errno::NOSPC));
        error.map(|errno| self.fail(errno))
    }

    pub(super) fn fail(&self, errno: Errno) -> Answer {
        self.note_fault(if errno == Errno::NOSPC { "ENOSPC" } else { "EIO" });
        Answer::Fail(errno)
    }

    pub(super) fn note_fault(&self, what: &'static str) {
        let mut state = self.disk.state();
        state.counts.faults += 1;
        state.log(|| Entry::Fault(what));
    }

    /// How many of `length` bytes a write at `offset` stores, in multiples of `unit` unless it is all.
    pub(super) fn stored(
        &mut self,
        mishap: Option<Mishap>,
        file: NodeId,
        [offset, length, unit]: [usize; 3],
    ) -> Result<usize, Errno> {
        if self.torn.take_if(|torn| *torn == file).is_some() {
            return Err(Errno::IO);
        }
        let (count, errno) = match (mishap, self.free_pages()) {
            (Some(Mishap::Short | Mishap::Torn), _) if length > 1 => {
                self.torn = (mishap == Some(Mishap::Torn)).then_some(file);
                let rng = &mut self.disk.state().rng;
                let count = rng.usize(1..length);
                let whole_pages = count.checked_sub((offset + count) % PAGE);
                (whole_pages.filter(|&count| count > 0 && rng.bool()).unwrap_or(count), Errno::IO)
            }
            (Some(_), _) => (0, Errno::IO),
            (None, Some(free)) => {
                let image = &self.disk.state().image;
                let has = |page| image.file(file).is_some_and(|it| it.contents.visible.has(page));
                let mut new =
                    pieces(offset..offset + length, PAGE).filter(|it| !has(it.start / PAGE));
                (new.nth(free).map_or(length, |piece| piece.start - offset), Errno::NOSPC)
            }
            (None, None) => (length, Errno::IO),
        };
        Some(if count < length { count - count % unit } else { count })
            .filter(|&it| it > 0)
            .ok_or(errno)
    }

    fn free_pages(&self) -> Option<usize> {
        let state = self.disk.state();
        Some(state.capacity?.saturating_sub(allocated(&state)) as usize / PAGE)
    }
}

/// A hole takes no space.
fn allocated(state: &State) -> u64 {
    state.image.used(|pages: &Pages| pages.indices().len() * PAGE)
}
