//! The entries of all directories: those that can be seen, those that are durable, and the changes
//! between.

use std::{collections::BTreeMap, ffi::OsStr, sync::Arc};

use super::image::NodeId;

/// A directory, and a name in it.
pub(super) type Place = (NodeId, Arc<OsStr>);
type Entries = BTreeMap<Place, Link>;

/// One of a node's names, which stays the same link when it is renamed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Link {
    pub(super) node: NodeId,
    pub(super) id: u64,
}

#[derive(Clone, Default)]
pub(super) struct Names {
    visible: Entries,
    durable: Entries,
    pub(super) pending: Vec<Naming>,
}

/// A change of names, which survives a power loss whole or not at all.
#[derive(Clone)]
pub(super) struct Naming {
    /// Orders it among the changes to the disk. The two halves of an exchange have the same.
    pub(super) number: u64,
    pub(super) place: Place,
    /// What is there from now on, and nowhere else. `None` for a removal.
    pub(super) link: Option<Link>,
    /// Where that was, for a rename.
    pub(super) from: Option<Place>,
    /// Whether it is a rename over another file.
    pub(super) replaces: bool,
}

impl Naming {
    pub(super) fn new(number: u64, place: Place, link: Option<Link>) -> Self {
        Self { number, place, link, from: None, replaces: false }
    }

    fn apply(&self, entries: &mut Entries) {
        // Not by its old name, since the rename to that may have been lost.
        if self.from.is_some() {
            entries.retain(|_, link| Some(*link) != self.link);
        }
        match self.link {
            Some(link) => entries.insert(self.place.clone(), link),
            None => entries.remove(&self.place),
        };
    }

    /// Whether it would do something else if it came before the `earlier` one.
    fn follows(&self, earlier: &Self) -> bool {
        self.number == earlier.number
            || self.place == earlier.place
            || earlier.from.as_ref() == Some(&self.place)
            || (self.link.is_some() && self.link == earlier.link)
    }
}

impl Names {
    pub(super) fn get(&self, place: &Place) -> Option<Link> {
        self.visible.get(place).copied()
    }

    /// The entries of `dir`, in order.
    pub(super) fn entries(&self, dir: NodeId) -> impl DoubleEndedIterator<Item = (&OsStr, NodeId)> {
        let first = |dir: NodeId| (dir, Arc::from(OsStr::new("")));
        let entries = self.visible.range(first(dir)..first(dir + 1));
        entries.map(|((_, name), link)| (&**name, link.node))
    }

    /// Every node that has a name, or might have after a power loss.
    pub(super) fn reachable(&self) -> impl Iterator<Item = NodeId> {
        let linked = self.pending.iter().filter_map(|naming| naming.link);
        self.durable.values().copied().chain(linked).map(|link| link.node)
    }

    pub(super) fn change(&mut self, naming: Naming) {
        naming.apply(&mut self.visible);
        self.pending.push(naming);
    }

    pub(super) fn change_durably(&mut self, naming: Naming) {
        naming.apply(&mut self.durable);
        self.change(naming);
    }

    /// Makes the pending changes durable that are `chosen`, by index, and returns them.
    pub(super) fn keep(&mut self, chosen: impl Fn(usize) -> bool) -> Vec<Naming> {
        let mut indices = 0..;
        let is_chosen = |_: &mut Naming| indices.next().is_some_and(&chosen);
        let kept = Vec::from_iter(self.pending.extract_if(.., is_chosen));
        kept.iter().for_each(|naming| naming.apply(&mut self.durable));
        kept
    }

    /// Makes the changes in `dir` durable. A rename into it or out of it takes along what that follows.
    pub(super) fn sync(&mut self, dir: NodeId) {
        let is_here = |it: &Naming| it.place.0 == dir || it.from.iter().any(|from| from.0 == dir);
        let mut chosen = Vec::from_iter(self.pending.iter().map(is_here));
        for (index, naming) in self.pending.iter().enumerate().rev() {
            let mut later = self.pending.iter().zip(&chosen).skip(index + 1);
            chosen[index] = chosen[index] || later.any(|(it, &is_in)| is_in && it.follows(naming));
        }
        self.keep(|index| chosen[index]);
    }

    /// Forgets all that is not durable.
    pub(super) fn reboot(&mut self) {
        if !std::mem::take(&mut self.pending).is_empty() {
            self.visible = self.durable.clone();
        }
    }
}
