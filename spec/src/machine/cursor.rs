//! What a cursor's move reads.
//!
//! A move is a scan that stops at its first entry. It reads the keys from where it starts up to that
//! entry, the absent ones included, and no others.

use crate::{Key, KeyRange, Op, Value};

/// How a cursor moves. The first two are an iterator's, and one cursor never has both kinds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Way {
    /// Takes the least entry not yet taken.
    Front,
    /// Takes the greatest entry not yet taken.
    Back,
    /// Goes to the least entry.
    First,
    /// Goes to the greatest entry.
    Last,
    /// Goes from the entry that it is on to the one above.
    Next,
    /// Goes from the entry that it is on to the one below.
    Prev,
    /// Goes to the least entry not below this key, which is within its bounds.
    Seek(Key),
}

impl Way {
    /// Its name in the protocol.
    pub const fn name(&self) -> &'static str {
        match self {
            Self::Front => "front",
            Self::Back => "back",
            Self::First => "first",
            Self::Last => "last",
            Self::Next => "next",
            Self::Prev => "prev",
            Self::Seek(_) => "seek",
        }
    }

    /// Whether it is an iterator's.
    pub const fn takes(&self) -> bool {
        matches!(self, Self::Front | Self::Back)
    }

    fn descends(&self) -> bool {
        matches!(self, Self::Back | Self::Last | Self::Prev)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Cursor {
    /// Its bounds. An iterator's close in as it takes entries.
    range: KeyRange,
    on: Option<Key>,
}

/// The least key above `key`.
fn successor(key: &[u8]) -> Option<Key> {
    Some([key, &[0]].concat())
}

impl Cursor {
    pub(super) fn new(range: KeyRange) -> Self {
        Self { range, on: None }
    }

    /// The keys among which a move looks, or `None` if it cannot be made.
    fn ahead(&self, way: &Way) -> Option<KeyRange> {
        let KeyRange { from, to } = self.range.clone();
        Some(match way {
            Way::Front | Way::Back | Way::First | Way::Last => KeyRange { from, to },
            Way::Next => KeyRange { from: successor(self.on.as_ref()?), to },
            Way::Prev => KeyRange { from, to: Some(self.on.clone()?) },
            Way::Seek(key) if self.range.contains(key) => KeyRange { from: Some(key.clone()), to },
            Way::Seek(_) => return None,
        })
    }

    pub(super) fn admits(&self, way: &Way) -> bool {
        self.ahead(way).is_some()
    }

    /// Makes a move that came to `entry`, and gives the scan that it amounts to.
    pub(super) fn go(&mut self, way: &Way, entry: &Option<(Key, Value)>) -> Op {
        let mut read = self.ahead(way).expect("the move is admitted");
        self.on = entry.as_ref().map(|(key, _)| key.clone()).filter(|key| read.contains(key));
        match &self.on {
            Some(key) if way.descends() => read.from = Some(key.clone()),
            Some(key) => read.to = successor(key),
            None => {}
        }
        match (way, &self.on) {
            (Way::Front, Some(key)) => self.range.from = successor(key),
            (Way::Back, Some(key)) => self.range.to = Some(key.clone()),
            _ => {}
        }
        Op::Scan(read, Vec::from_iter(entry.clone()))
    }
}
