//! What can be wrong with a run.

use crate::propositions::scans_are_ordered;
use crate::{Key, KeyRange, Op, Value};

/// Why no state allows an event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Violation {
    /// A get or a scan read what was not due.
    WrongRead(Box<WrongRead>),
    /// A scan gave this key outside its range, out of order or twice.
    Disorder(Key),
    /// A commit at `snapshot` did not see an update of one of its keys.
    WriteConflict {
        /// The transaction that committed that update.
        other: u64,
        /// The key.
        key: Key,
    },
    /// Each of these transactions must precede the next, and the last the first.
    Cycle(Vec<u64>),
    /// A transaction was refused, although it overlapped nothing.
    LoneRefusal,
    /// One was refused, although the commit rule allows it.
    NeedlessRefusal,
    /// One committed, although the commit rule refuses it.
    MissedRefusal,
    /// A call failed with no excuse.
    Failed,
    /// A commit was acknowledged after one whose outcome is unknown.
    CommitAfterUnknown,
    /// The store opened with contents that no prefix gives, of those that it may have.
    WrongRecovery {
        /// If a shorter prefix gives them, the first transaction that is not in it.
        lost: Option<u64>,
        /// How they differ from the contents after all commits.
        difference: Box<WrongRead>,
    },
}

/// The first key at which a read went wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WrongRead {
    /// The key.
    pub key: Key,
    /// What was read there.
    pub read: Option<Value>,
    /// What was due.
    pub due: Option<Value>,
    /// Whether that is the reader's own assignment.
    pub is_own: bool,
}

impl WrongRead {
    /// Of two lists of entries that differ.
    pub fn between(read: &[(Key, Value)], due: &[(Key, Value)]) -> Box<Self> {
        let same = read.iter().zip(due).take_while(|(a, b)| a == b).count();
        let sides = [read.get(same), due.get(same)];
        let key = sides.iter().flatten().map(|(key, _)| key).min().expect("the lists differ");
        let [read, due] = sides.map(|side| side.filter(|it| it.0 == *key).map(|it| it.1.clone()));
        Box::new(Self { key: key.clone(), read, due, is_own: false })
    }
}

impl Violation {
    /// What is wrong with a `read` that is not the one `due`.
    pub fn of_read(read: &Op, due: &Op, is_own: impl Fn(&[u8]) -> bool) -> Self {
        let mut wrong = match (read, due) {
            (Op::Scan(range, read), Op::Scan(_, due)) => match Self::misplaced(range, read) {
                Some(key) => return Self::Disorder(key.to_vec()),
                None => WrongRead::between(read, due),
            },
            (Op::Get(key, read), Op::Get(_, due)) => {
                let (key, read, due) = (key.clone(), read.clone(), due.clone());
                Box::new(WrongRead { key, read, due, is_own: false })
            }
            _ => unreachable!("only a read can be wrong"),
        };
        wrong.is_own = is_own(&wrong.key);
        Self::WrongRead(wrong)
    }

    /// The key that it is about, if it is about one.
    pub fn key(&self) -> Option<&Key> {
        match self {
            Self::WrongRead(wrong) => Some(&wrong.key),
            Self::WriteConflict { key, .. } => Some(key),
            _ => None,
        }
    }

    /// The first key of a scan that is out of place.
    pub fn misplaced<'a>(range: &KeyRange, entries: &'a [(Key, Value)]) -> Option<&'a [u8]> {
        let keys = Vec::from_iter(entries.iter().map(|(key, _)| key.as_slice()));
        let is_misplaced = |&n: &usize| !scans_are_ordered(range, &keys[n.saturating_sub(1)..=n]);
        (0..keys.len()).find(is_misplaced).map(|n| keys[n])
    }
}
