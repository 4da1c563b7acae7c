//! What steps and replies mean to the spec.

use std::collections::{BTreeSet, HashMap};

use cobbledb_spec::machine::{Answer, Event, Request, Way, spaces};
use cobbledb_spec::{Effect, Key, KeyRange, Op, Value};

use super::{Begin, Reply, Step, SubjectError};

/// Puts the steps of one case in the spec's terms.
#[derive(Clone, Debug, Default)]
pub(crate) struct Meaning {
    /// Whether the case has spaces, so that the spec knows each key by its space too.
    pub(crate) has_spaces: bool,
    /// If it deletes a range, the keys that stand for all.
    named: BTreeSet<Key>,
    /// The space of each cursor so far, by its transaction and its number.
    cursors: HashMap<(u64, u64), u64>,
}

impl Meaning {
    pub(crate) fn of(steps: &[Step]) -> Self {
        let has_spaces = steps.iter().any(Step::changes_spaces);
        let mut meaning = Self { has_spaces, ..Self::default() };
        let deletes =
            |it: &Step| matches!(it.bare(), Step::DeleteRange { .. } | Step::DropSpace { .. });
        if steps.iter().any(deletes) {
            let least = vec![0];
            for step in steps {
                let own = step.keys().chain([&least]).filter(|_| step.takes_space());
                for (space, key) in own.map(|key| (step.space(), key)).chain(step.updated_keys()) {
                    meaning.named.extend((!key.is_empty()).then(|| meaning.key(space, key)));
                }
            }
        }
        meaning
    }

    /// The spec's name for a key.
    pub(crate) fn key(&self, space: u64, key: &[u8]) -> Key {
        if self.has_spaces { spaces::key(space, key) } else { key.to_vec() }
    }

    /// The subject's name for a key of the spec.
    pub(crate) fn plain<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        if self.has_spaces { spaces::plain(key) } else { key }
    }

    fn range(&self, space: u64, range: &KeyRange) -> KeyRange {
        if self.has_spaces { spaces::range(space, range) } else { range.clone() }
    }

    fn named_in(&self, range: &KeyRange) -> Vec<Key> {
        let keys = self.named.range(range.from.clone().unwrap_or_default()..);
        keys.take_while(|key| range.contains(key)).cloned().collect()
    }

    /// What `step`, the next of the case, asks. A reopen or a crash ends in an open.
    pub(crate) fn request(&mut self, step: &Step) -> Request {
        let (txn, space) = (step.txn().unwrap_or_default(), step.space());
        let update = |key, effect| Request::Op(txn, Op::Update(self.key(space, key), effect));
        let scan = |range| Request::Op(txn, Op::Scan(self.range(space, range), Vec::new()));
        let request = match *step.bare() {
            Step::Begin(Begin { isolation, snapshot_of, .. }) => {
                Request::Begin { txn, isolation, snapshot_of }
            }
            Step::Get { ref key, .. } => Request::Op(txn, Op::Get(self.key(space, key), None)),
            Step::Scan { ref range, .. } => scan(range),
            Step::PrefixScan { ref prefix, .. } => scan(&KeyRange::prefix(prefix)),
            Step::Put { ref key, ref value, .. } => update(key, Effect::assign(value.clone())),
            Step::Delete { ref key, .. } => update(key, Effect::DELETE),
            Step::Incr { ref key, by, .. } => update(key, Effect::Incr(by)),
            Step::DeleteRange { ref range, .. } => {
                let range = self.range(space, range);
                Request::DeleteRange(txn, range.clone(), self.named_in(&range))
            }
            Step::Cursor { cursor, ref range, .. } => {
                self.cursors.insert((txn, cursor), space);
                Request::Cursor(txn, cursor, self.range(space, range))
            }
            Step::Move { cursor, way: Way::Seek(ref key), .. } => {
                let key = self.key(self.space_of(step), key);
                Request::Move(txn, cursor, Way::Seek(key), None)
            }
            Step::Move { cursor, ref way, .. } => Request::Move(txn, cursor, way.clone(), None),
            Step::Close { cursor, .. } => Request::CloseCursor(txn, cursor),
            Step::Batch { ref updates, .. } => {
                Request::Single(txn, updates.iter().map(|it| self.request(&it.step(txn))).collect())
            }
            Step::CreateSpace { space, .. } => Request::Single(txn, spaces::create(txn, space)),
            Step::DropSpace { space, .. } => {
                let keys = self.named_in(&self.range(space, &KeyRange::default()));
                Request::Single(txn, spaces::drop(txn, space, keys))
            }
            Step::Commit { .. } => Request::Commit(txn),
            Step::Abort { .. } => Request::Abort(txn),
            Step::Flush => Request::Flush,
            Step::Compact => Request::Compact,
            Step::Sync => Request::Sync,
            Step::Reopen | Step::Crash => Request::Open(None),
            Step::Single(_) | Step::InSpace(..) => unreachable!("the step is bare"),
        };
        if step.is_single() { Request::Single(txn, vec![request]) } else { request }
    }

    /// A move is in the space of its cursor.
    fn space_of(&self, step: &Step) -> u64 {
        let Step::Move { txn, cursor, .. } = *step.bare() else { return step.space() };
        self.cursors.get(&(txn, cursor)).copied().unwrap_or_default()
    }

    /// The `request` of `step` and its `reply` as one event. What was read moves there, and leaves
    /// `Reply::Done`.
    pub(crate) fn event(&self, step: &Step, mut request: Request, reply: &mut Reply) -> Event {
        let answer = match reply {
            Reply::Error(SubjectError::Conflict) => Answer::Conflict,
            Reply::Error(SubjectError::SnapshotTooOld) => Answer::SnapshotTooOld,
            Reply::Error(SubjectError::Invalid) => Answer::Invalid,
            Reply::Error(SubjectError::Failed(_)) => Answer::Failed,
            _ => Answer::Done,
        };
        let rename = |(key, _): &mut (Key, Value)| {
            if self.has_spaces {
                *key = self.key(self.space_of(step), key);
            }
        };
        if let ([part], Answer::Done) = (request.parts_mut(), answer) {
            match (part, std::mem::replace(reply, Reply::Done)) {
                (Request::Op(_, Op::Get(_, read)), Reply::Value(value)) => *read = value,
                (Request::Op(_, Op::Scan(_, read)), Reply::Entries(entries)) => {
                    *read = ascending(step, entries);
                    read.iter_mut().for_each(rename);
                }
                (Request::Move(.., read), Reply::Entry(entry)) => {
                    *read = entry;
                    read.iter_mut().for_each(rename);
                }
                _ => {}
            }
        }
        Event::Call(request, answer)
    }

    /// The reply to `step` that went into `event`, if that is a read that succeeded.
    pub(crate) fn reply(&self, step: &Step, event: &Event) -> Option<Reply> {
        let Event::Call(request, Answer::Done) = event else { return None };
        let plain = |(key, value): &(Key, Value)| (self.plain(key).to_vec(), value.clone());
        match request.parts() {
            [Request::Op(_, Op::Get(_, value))] => Some(Reply::Value(value.clone())),
            [Request::Op(_, Op::Scan(_, entries))] => {
                Some(Reply::Entries(ascending(step, entries.iter().map(plain).collect())))
            }
            [Request::Move(.., entry)] => Some(Reply::Entry(entry.as_ref().map(plain))),
            _ => None,
        }
    }
}

/// Turns the entries of a reverse scan round.
fn ascending<T>(step: &Step, mut entries: Vec<T>) -> Vec<T> {
    if step.is_reverse() {
        entries.reverse();
    }
    entries
}
