//! A commit that failed, in a store whose errors do not say whether it took effect.
//!
//! ```text
//!                            ┌─▶ it is absent, for good
//!   T1 put x=1 ─▶ commit: ✗ ─┤
//!                            └─▶ it has its place in the order, and is hidden ─▶ a read shows it
//!                                                                             ╰▶ or the next open does
//! ```
//!
//! A hidden commit is judged as one that every later snapshot holds, and a read that misses all of it is
//! forgiven. That is exact as long as no later commit updates its keys, and the harness sends none that
//! does.

use std::borrow::Cow;

use super::{Answer, Event, Ledger, Request, State, Violation};
use crate::{Key, Op, Timestamp, Value};

/// A commit that no read has shown yet.
#[derive(Clone, Debug)]
pub(super) struct Hidden {
    ct: Timestamp,
    /// The keys that it changes, in order, each with its value before and after.
    changes: Vec<(Key, [Option<Value>; 2])>,
}

impl<L: Ledger> State<L> {
    /// Whether `event` is a commit that may have taken effect, although it failed.
    pub(super) fn is_doubtful(&self, event: &Event) -> bool {
        self.terms.vague_errors
            && matches!(
                event,
                Event::Call(Request::Commit(_) | Request::Single(..), Answer::Failed)
            )
    }

    /// The states in which the commit in `request` took effect.
    pub(super) fn took_effect(self, request: &Request) -> Result<Vec<Self>, Violation> {
        let (count, ct) = (self.commit_order().len(), self.newest());
        let mut states = self.step(&Event::Call(request.clone(), Answer::Unknown))?;
        states.retain(|state| state.commit_order().len() > count);
        for state in &mut states {
            let contents = [ct, ct.next()].map(|t| state.ledger.contents(t));
            let mut keys = Vec::from_iter(contents.iter().flatten().map(|(key, _)| key));
            keys.sort_unstable();
            keys.dedup();
            let values =
                |key: &Key| (key.clone(), contents.each_ref().map(|it| entry(it, key).cloned()));
            let changes = keys.into_iter().map(values).filter(|(_, [a, b])| a != b).collect();
            state.commits.let_others_follow(Hidden { ct, changes });
        }
        Ok(states)
    }

    /// `op`, as it would be had it seen each hidden commit that it missed whole. One that it saw is hidden
    /// no more, and only a power loss can take it back.
    pub(super) fn forgive<'o>(&mut self, txn: u64, op: &'o Op) -> Cow<'o, Op> {
        let (mut op, view) = (Cow::Borrowed(op), self.reads_at(txn));
        for hidden in std::mem::take(&mut self.commits.hidden) {
            let changes = hidden.changes.iter().filter(|_| hidden.ct < view);
            let reached =
                Vec::from_iter(changes.filter_map(|it| Some((it, read_of(&op, &it.0)?.cloned()))));
            let is_all =
                |side: usize| reached.iter().all(|((_, values), read)| values[side] == *read);
            if is_all(0) {
                reached.iter().for_each(|((key, [_, after]), _)| amend(op.to_mut(), key, after));
            } else if is_all(1) {
                self.commits.show(hidden.ct);
                continue;
            }
            self.commits.hidden.push(hidden);
        }
        op
    }
}

fn entry<'a>(entries: &'a [(Key, Value)], key: &Key) -> Option<&'a Value> {
    entries.binary_search_by(|entry| entry.0.cmp(key)).ok().map(|index| &entries[index].1)
}

/// What `op` read at `key`, if it reads that.
fn read_of<'a>(op: &'a Op, key: &Key) -> Option<Option<&'a Value>> {
    match op {
        Op::Get(its, value) => (its == key).then_some(value.as_ref()),
        Op::Scan(range, entries) => range.contains(key).then(|| entry(entries, key)),
        _ => None,
    }
}

/// Has `op` read `value` at `key`.
fn amend(op: &mut Op, key: &Key, value: &Option<Value>) {
    match op {
        Op::Get(_, read) => read.clone_from(value),
        Op::Scan(_, entries) => {
            let found = entries.binary_search_by(|entry| entry.0.cmp(key));
            let place = found.map_or_else(|index| index..index, |index| index..index + 1);
            entries.splice(place, value.clone().map(|value| (key.clone(), value)));
        }
        _ => {}
    }
}
