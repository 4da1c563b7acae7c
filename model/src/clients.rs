//! The clients of the storage models, and the history by which the spec judges their reads.
//!
//! Quick transactions begin and commit in one step. One slow transaction at a time keeps its
//! snapshot while they do, and may then commit an update that is concurrent with theirs.

use std::fmt;

use cobbledb_spec::{Effect, MergeRule, Timestamp, Value, Version, Window, valuation};

use crate::picture::{Picture, Shape, Tone, list};
use crate::versions::{FIRST, KEYS, Kept, describe, statement};

/// The fewest with which a later assignment can come between two folded increments.
const COMMITS: usize = 3;

/// An update of the key with this index. Its amount depends on its timestamp, so that a value tells
/// which commits made it.
#[derive(Clone, Copy)]
pub(crate) enum Update {
    Add(usize),
    Set(usize),
    Delete(usize),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Clients {
    /// Each commit's key and version, oldest first.
    pub(crate) committed: Vec<(usize, Version)>,
    /// The slow transaction's snapshot.
    pub(crate) slow: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Request {
    /// The slow transaction's if `st < ct`.
    Commit(usize, Version),
    Begin(Timestamp),
    End,
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Commit(key, Version { st, ct, effect }) => {
                let who = if st < ct { "The slow" } else { "A" };
                write!(f, "{who} transaction commits {} at {ct}.", statement(*key, effect))
            }
            Self::Begin(st) => write!(f, "A slow transaction begins at snapshot {st}."),
            Self::End => write!(f, "The slow transaction ends without an update."),
        }
    }
}

impl Clients {
    /// The snapshot of a transaction that begins now, which is also the next `ct`.
    pub(crate) fn newest(&self) -> Timestamp {
        Timestamp(FIRST.0 + self.committed.len() as u64)
    }

    pub(crate) fn kept(&self) -> Kept {
        let newest = self.newest();
        Kept { pinned: self.slow.filter(|&st| st < newest), newest }
    }

    /// The commits that a transaction with the snapshot `st` can make.
    pub(crate) fn commits(
        &self,
        updates: &[Update],
        st: Timestamp,
    ) -> impl Iterator<Item = Request> {
        let (count, ct) = (self.committed.len(), self.newest());
        updates.iter().filter(move |_| count < COMMITS).map(move |&update| {
            let (key, effect) = match update {
                Update::Add(key) => (key, Effect::Incr(1 << count)),
                Update::Set(key) => (key, Effect::assign(10 * ct.0 as i64)),
                Update::Delete(key) => (key, Effect::DELETE),
            };
            Request::Commit(key, Version::new(st, ct, effect))
        })
    }

    /// Everything that the clients can do next.
    pub(crate) fn requests(&self, updates: &[Update]) -> Vec<Request> {
        let Kept { pinned, newest } = self.kept();
        let mut requests: Vec<_> = self.commits(updates, newest).collect();
        if let Some(st) = pinned {
            requests.extend(self.commits(updates, st).chain([Request::End]));
        } else if self.slow.is_none() && self.committed.len() < COMMITS {
            requests.push(Request::Begin(newest));
        }
        requests
    }

    /// Records a request that the store has carried out.
    pub(crate) fn record(&mut self, request: &Request) {
        match request {
            Request::Commit(key, version) => {
                self.committed.push((*key, version.clone()));
                self.slow = self.slow.filter(|_| version.st == version.ct);
            }
            Request::Begin(st) => self.slow = Some(*st),
            Request::End => self.slow = None,
        }
    }

    pub(crate) fn versions(&self, key: usize) -> Vec<Version> {
        self.committed.iter().filter(|(of, _)| *of == key).map(|(_, v)| v.clone()).collect()
    }

    /// The first kept snapshot at which `read` differs from the spec's valuation, in words.
    pub(crate) fn misread(
        &self,
        read: impl Fn(usize, Timestamp) -> Option<Value>,
    ) -> Option<String> {
        self.kept().snapshots().find_map(|t| self.misread_at(t, &read))
    }

    fn misread_at(
        &self,
        t: Timestamp,
        read: impl Fn(usize, Timestamp) -> Option<Value>,
    ) -> Option<String> {
        KEYS.iter().enumerate().find_map(|(key, name)| {
            let due = valuation(&self.versions(key), t, MergeRule::ObservedReset);
            let got = read(key, t);
            (got != due).then(|| {
                let (got, due) = (describe(got.as_ref()), describe(due.as_ref()));
                format!("A read of {name} at snapshot {t} now gives {got}, where {due} is due.")
            })
        })
    }

    /// A picture of the transactions and of what the kept snapshots `read`, to add ministores to.
    pub(crate) fn picture(&self, read: impl Fn(usize, Timestamp) -> Option<Value>) -> Picture {
        let mut picture = Picture::new(Window::new(FIRST, FIRST.0 + COMMITS as u64));
        for (key, Version { st, ct, effect }) in &self.committed {
            let shape = Shape::Transaction { st: *st, ct: Some(*ct) };
            picture.row(format!("commit {ct}"), shape, Tone::Settled, statement(*key, effect));
        }
        if let Some(st) = self.slow {
            picture.row(
                "slow transaction",
                Shape::Transaction { st, ct: None },
                Tone::Open,
                "running",
            );
        }
        // The newest comes first, so that no line runs through the label of another.
        for t in Vec::from_iter(self.kept().snapshots()).into_iter().rev() {
            let used = (0..KEYS.len()).filter(|&key| !self.versions(key).is_empty());
            let values =
                used.map(|key| format!("{}: {}", KEYS[key], describe(read(key, t).as_ref())));
            let tone = if self.misread_at(t, &read).is_some() { Tone::Wrong } else { Tone::Open };
            picture.snapshot(t, tone, format!("snapshot {t} reads {}", list(values)));
        }
        picture
    }
}
