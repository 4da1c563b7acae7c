//! Values and effects that are `Copy`, because their bytes lie in a table.

use std::collections::BTreeMap;

use cobbledb_spec::{Effect, Value, apply};

use super::keys::KeyId;
use super::table::Step;

/// What a key holds: the counterpart of `Option<Value>`. Equal bytes may lie in different places.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Held {
    #[default]
    Nothing,
    Counter(i64),
    Bytes {
        start: usize,
        length: u32,
    },
}

/// The counterpart of `Effect`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Change {
    Assign(Held),
    Incr(i64),
}

impl Change {
    /// This change and then `next`, by the spec's ⊙. That never looks inside bytes, so it is given
    /// in their place a mark of whose they are.
    fn then(self, next: Self) -> Self {
        let marked = |change, mark: &[u8]| match change {
            Self::Incr(by) => Effect::Incr(by),
            Self::Assign(Held::Nothing) => Effect::DELETE,
            Self::Assign(Held::Counter(count)) => Effect::assign(count),
            Self::Assign(Held::Bytes { .. }) => Effect::assign(mark),
        };
        match apply(Some(marked(self, b"")), Some(marked(next, b"next"))) {
            Some(Effect::Incr(by)) => Self::Incr(by),
            Some(Effect::Assign(Some(Value::Counter(count)))) => Self::Assign(Held::Counter(count)),
            Some(Effect::Assign(Some(Value::Bytes(mark)))) if mark.is_empty() => self,
            Some(Effect::Assign(Some(Value::Bytes(_)))) => next,
            Some(Effect::Assign(None)) | None => Self::Assign(Held::Nothing),
        }
    }

    pub(crate) fn applied_to(self, old: Held) -> Held {
        match Self::Assign(old).then(self) {
            Self::Assign(new) => new,
            Self::Incr(sum) => Held::Counter(sum),
        }
    }
}

/// One transaction's updates, applied into one for each key.
#[derive(Clone, Debug, Default)]
pub(crate) struct Updates(pub BTreeMap<KeyId, Change>);

impl Updates {
    pub(crate) fn of(steps: &[Step]) -> Self {
        let mut updates = Self::default();
        for step in steps {
            match *step {
                Step::Update(key, change) => updates.add(key, change),
                Step::Skip(key, left) => updates.set(key, left),
                _ => {}
            }
        }
        updates
    }

    pub(crate) fn add(&mut self, key: KeyId, change: Change) {
        self.0.entry(key).and_modify(|so_far| *so_far = so_far.then(change)).or_insert(change);
    }

    pub(crate) fn set(&mut self, key: KeyId, change: Option<Change>) {
        self.0.remove(&key);
        self.0.extend(change.map(|change| (key, change)));
    }

    pub(crate) fn assigns(&self, key: KeyId) -> bool {
        matches!(self.0.get(&key), Some(Change::Assign(_)))
    }

    /// What the transaction reads at `key`, where its snapshot holds `snapshot`.
    pub(crate) fn over(&self, key: KeyId, snapshot: Held) -> Held {
        self.0.get(&key).map_or(snapshot, |change| change.applied_to(snapshot))
    }
}
