//! The ministores of a levelled store.

use std::cmp::Reverse;
use std::fmt;

use cobbledb_spec::{Effect, Timestamp, Value, Version, Window};

use crate::picture::{Picture, Shape, Tone};
use crate::versions::{lookup, statement};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Level {
    Live,
    L0,
    L1,
    L2,
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Live => write!(f, "memtable"),
            level => write!(f, "{level:?}"),
        }
    }
}

/// A memtable or a checkpoint. It is never empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ministore {
    pub(super) level: Level,
    /// Each with its key. Those of one key are oldest first.
    pub(super) versions: Vec<(usize, Version)>,
}

impl Ministore {
    /// The least window that holds all its versions.
    pub(super) fn window(&self) -> Window {
        let (low, last) = extremes(self.versions.iter().map(|(_, version)| version.ct));
        Window::new(low, last.next())
    }

    /// Its first key and its last.
    pub(super) fn keys(&self) -> (usize, usize) {
        extremes(self.versions.iter().map(|(key, _)| *key))
    }

    pub(super) fn spans(&self, key: usize) -> bool {
        let (first, last) = self.keys();
        (first..=last).contains(&key)
    }

    /// Whether it holds a delete, or two versions of one key.
    pub(super) fn has_garbage(&self) -> bool {
        self.versions.iter().any(|(_, version)| version.effect == Effect::DELETE)
            || self.versions.array_windows().any(|[a, b]| a.0 == b.0)
    }

    pub(super) fn draw(&self, picture: &mut Picture, tone: Tone, note: &str) {
        let label = |(key, version): &(_, Version)| (version.ct, statement(*key, &version.effect));
        let versions = self.versions.iter().map(label).collect();
        picture.row(self.level, Shape::Ministore { window: self.window(), versions }, tone, note);
    }
}

fn extremes<T: Copy + Ord>(items: impl Iterator<Item = T>) -> (T, T) {
    let extremes = items.map(|item| (item, item)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    extremes.expect("no ministore is empty")
}

/// In the order of a lookup: by level, then newest first down to L0 and by key below it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Levels(pub(super) Vec<Ministore>);

impl Levels {
    pub(super) fn at(&self, level: Level) -> impl Iterator<Item = &Ministore> {
        self.0.iter().filter(move |ministore| ministore.level == level)
    }

    pub(super) fn read(&self, key: usize, t: Timestamp) -> Option<Value> {
        lookup(newest_first(&self.0, key), t)
    }

    pub(super) fn replace(&mut self, removed: &[Ministore], added: &[Ministore]) {
        self.0.retain(|ministore| !removed.contains(ministore));
        self.0.extend_from_slice(added);
        self.0.sort_by_key(|ministore| {
            let key = if ministore.level > Level::L0 { ministore.keys().0 } else { 0 };
            (ministore.level, key, Reverse(ministore.window().low))
        });
    }
}

/// The versions of `key`, as a lookup meets them in these ministores.
pub(super) fn newest_first<'a>(
    ministores: impl IntoIterator<Item = &'a Ministore>,
    key: usize,
) -> impl Iterator<Item = &'a Version> {
    let versions = ministores.into_iter().flat_map(|ministore| ministore.versions.iter().rev());
    versions.filter(move |(of, _)| *of == key).map(|(_, version)| version)
}
