//! The disk under another program.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use super::image::{Image, NodeId};
use super::log::Change;
use super::{Disk, Mishap, losses, real};
use crate::protocol::DiskKind;

/// One of the ways in which a power loss can fall.
#[derive(Clone, Debug, Default)]
pub(crate) struct Loss {
    luck: u64,
    spared: BTreeSet<NodeId>,
}

impl Loss {
    pub(crate) fn new(luck: u64) -> Self {
        Self { luck, spared: BTreeSet::new() }
    }

    /// The same, but for a [victim](Disk::victims).
    pub(crate) fn sparing(&self, victim: NodeId) -> Self {
        Self { luck: self.luck, spared: self.spared.iter().copied().chain([victim]).collect() }
    }
}

impl Disk {
    /// An empty one, whose root stands for the case's directory.
    pub(crate) fn of_kind(kind: DiskKind, seed: u64) -> Self {
        Self::with_image(Image::new(Some(kind)), seed)
    }

    /// A copy, as `loss` leaves it.
    pub(crate) fn after(&self, loss: &Loss) -> Self {
        let copy = self.fork(loss.luck);
        copy.state().image.lose_power(loss.luck, &loss.spared);
        copy
    }

    /// What has suffered in the copy `after` a power loss: the names, and each file.
    pub(crate) fn victims(&self, after: &Self) -> Vec<NodeId> {
        losses::victims(&self.state().image, &after.state().image)
    }

    /// What that copy has lost, in a line.
    pub(crate) fn losses(&self, after: &Self) -> String {
        losses::tell(&self.state().image, &after.state().image)
    }

    /// The same for disks that no read can tell apart.
    pub(crate) fn fingerprint(&self) -> u64 {
        self.state().image.fingerprint()
    }

    /// Fills the empty directory `dir` with what reads show.
    pub(crate) fn write_to(&self, dir: &Path) -> io::Result<()> {
        real::write(&self.state().image, dir)
    }

    /// Tells it that the store is being opened.
    pub(crate) fn restart(&self) {
        self.state().change(Change::Restart).expect("it needs no file");
    }

    /// Whether some call to come is set to fail.
    pub(crate) fn is_armed(&self) -> bool {
        let state = self.state();
        state.mishap.is_some() || state.is_broken || state.capacity.is_some()
    }

    /// Has `mishap` befall the call with this number.
    pub(crate) fn arrange(&self, call: u64, mishap: Mishap) {
        self.state().mishap = Some((call, mishap));
    }
}
