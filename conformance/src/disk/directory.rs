//! A directory's entries: those that can be seen, those that are durable, and the changes between.

use std::{collections::BTreeMap, ffi::OsStr, sync::Arc};

use fastrand::Rng;

use super::{contents::Survival, image::NodeId};

pub(super) type Name = Arc<OsStr>;
type Entries = BTreeMap<Name, NodeId>;

#[derive(Clone, Default)]
pub(super) struct Directory {
    visible: Entries,
    durable: Entries,
    pending: Vec<Naming>,
}

/// A change of names. Each survives a power loss whole or not at all, whatever becomes of the others.
#[derive(Clone)]
pub(super) enum Naming {
    /// Makes this the node's one name, so a rename is a single change.
    Link(Name, NodeId),
    Unlink(Name),
}

impl Naming {
    fn apply(&self, entries: &mut Entries) {
        match self {
            Self::Link(name, node) => {
                entries.retain(|_, other| other != node);
                entries.insert(name.clone(), *node);
            }
            Self::Unlink(name) => _ = entries.remove(name),
        }
    }
}

impl Directory {
    pub(super) fn entries(&self) -> &Entries {
        &self.visible
    }

    /// Every node that has a name here, or might have after a power loss.
    pub(super) fn reachable(&self) -> impl Iterator<Item = NodeId> {
        let linked = self.pending.iter().filter_map(|change| match change {
            Naming::Link(_, node) => Some(*node),
            Naming::Unlink(_) => None,
        });
        self.durable.values().copied().chain(linked)
    }

    pub(super) fn change(&mut self, change: Naming) {
        change.apply(&mut self.visible);
        self.pending.push(change);
    }

    pub(super) fn change_durably(&mut self, change: Naming) {
        change.apply(&mut self.durable);
        self.change(change);
    }

    pub(super) fn sync(&mut self) {
        self.pending.drain(..).for_each(|change| change.apply(&mut self.durable));
    }

    pub(super) fn lose_power(&mut self, rng: &mut Rng) {
        if !self.pending.is_empty() {
            let mut survival = Survival::choose(self.pending.len(), rng);
            self.pending.retain(|_| survival.next(rng));
            self.sync();
            self.visible = self.durable.clone();
        }
    }
}
