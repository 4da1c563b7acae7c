//! What a store may make of updates that change nothing.
//!
//! Any run of a transaction's updates that leaves a key as it was may be left out, key by key. If an
//! assignment goes, it counts as a read of the key. Increments that go count as nothing, which demands
//! less than either an update or a read would.
//!
//! Each choice is a state of its own, but only where it can show:
//!
//! ```text
//!   T1 begin ─▶ T2 put x=1, commit ─▶ T1 delete x ─▶ T1 commit ─┬─▶ an update: x is gone
//!                                                               └─▶ a read:    x is 1
//! ```
//!
//! Elsewhere all choices give the same values, and leaving the updates out gives the fewest conflicts
//! and dependencies. So that one stands for all.

use std::collections::{BTreeMap, BTreeSet};

use super::state::Running;
use super::{Ledger, Refusals, Request, State};
use crate::{Effect, Isolation, Key, MergeRule, Op, Value, apply};

/// The most states that these choices may leave a run with.
pub const MAX_STATES: usize = 64;

/// What the updates of a key may come to, for one running transaction. `None` comes first.
struct Choice {
    txn: u64,
    key: Key,
    effects: BTreeSet<Option<Effect>>,
}

/// What `updates` of a key that holds `value` may come to, once any runs of them are left out.
fn effects(mut value: Option<Value>, updates: &[Effect]) -> BTreeSet<Option<Effect>> {
    let mut so_far = BTreeSet::from([None]);
    // For each value that the key has had, the effects that have led there.
    let mut by_value = BTreeMap::new();
    for update in updates {
        let next =
            so_far.iter().map(|effect| apply(effect.clone(), Some(update.clone()))).collect();
        let old = std::mem::take(&mut value);
        value = update.applied_to(old.clone());
        by_value.insert(old, std::mem::replace(&mut so_far, next));
        so_far.extend(by_value.remove(&value).into_iter().flatten());
        while so_far.len() > MAX_STATES + 1 {
            so_far.pop_last();
        }
    }
    so_far
}

impl<L: Ledger> State<L> {
    pub(super) fn may_skip(&self) -> bool {
        self.terms.refusals == Refusals::OnOverlap
    }

    /// The choices that a commit of `txn` brings up: its own, and those of the transactions that read
    /// latest, under whose updates it changes a key.
    fn choices(&self, txn: u64, committing: &Running) -> Vec<Choice> {
        let others = || self.seen.running.iter().filter(|(other, _)| **other != txn);
        let choice = |txn: u64, running: &Running, key: &Key| {
            let updates = running.updates.get(key)?;
            let effects = effects(self.ledger.value(key, self.view(running)), updates);
            Some(Choice { txn, key: key.clone(), effects })
        };
        let mut choices = Vec::new();
        for mut own in committing.updates.keys().filter_map(|key| choice(txn, committing, key)) {
            if own.effects.len() > 1 && !self.can_show(committing, &own) {
                own.effects = BTreeSet::from_iter(own.effects.pop_first());
            }
            if own.effects.iter().any(Option::is_some) {
                let latest = others().filter(|(_, other)| self.terms.reads_latest(other.level));
                choices.extend(latest.filter_map(|(&id, other)| choice(id, other, &own.key)));
            }
            choices.push(own);
        }
        choices
    }

    /// Whether a read could ever tell which way a commit has chosen.
    fn can_show(&self, committing: &Running, Choice { txn, key, effects }: &Choice) -> bool {
        if self.ledger.is_stale(key, self.view(committing)) {
            // Where to write is a conflict, nothing is left to choose.
            return !committing.level.forbids_write_conflicts();
        }
        // An increment survives an assignment that commits later without having seen it.
        let is_increment = |effect: &Option<Effect>| matches!(effect, Some(Effect::Incr(_)));
        let terms = &self.terms;
        terms.rule == MergeRule::ObservedReset
            && (terms.held == Isolation::Causal || terms.mixed_isolation)
            && (terms.old_snapshots || self.has_company(*txn))
            && (effects.iter().any(is_increment) || self.ledger.has_increments(key))
    }

    /// One state for each way to make the choices that a commit of `txn` brings up.
    pub fn choose(self, txn: u64) -> Vec<Self> {
        let choices = self.choices(txn, &self.seen.running[&txn]);
        let mut states = vec![self];
        for Choice { txn, key, effects } in choices {
            if effects.len() > 1 {
                let copies = |state| std::iter::repeat_n(state, effects.len());
                states = states.into_iter().flat_map(copies).collect();
            }
            let ways = states.iter_mut().zip(effects.iter().cycle());
            ways.for_each(|(state, left)| state.settle(txn, &key, left));
        }
        states.iter_mut().for_each(|state| state.running(txn).updates.clear());
        states
    }

    /// Has the updates of `key` by `txn` come to the effect `left`.
    fn settle(&mut self, txn: u64, key: &Key, left: &Option<Effect>) {
        let running = self.running(txn);
        let updates = running.updates.remove(key).into_iter().flatten();
        let whole = updates.fold(None, |so_far, update| apply(so_far, Some(update)));
        running.updates.extend(left.clone().map(|left| (key.clone(), vec![left])));
        running.has_updates = !running.updates.is_empty();
        if whole != *left {
            self.ledger.push(txn, &Op::Skip(key.clone(), left.clone()));
            if whole.is_some_and(|whole| whole.is_assignment()) {
                self.push_due(txn, &Op::Get(key.clone(), None));
            }
        }
    }

    /// How many states the choices of `request` lead to. With n keys to choose for there are 2ⁿ, so a
    /// run must make no request that takes it beyond [`MAX_STATES`].
    pub fn ways(&self, request: &Request) -> usize {
        let choices = match *request {
            _ if !self.may_skip() => return 1,
            Request::Commit(txn) => self.choices(txn, &self.seen.running[&txn]),
            Request::Single(txn, ref parts) => {
                let mut single = self.beginner(None, None);
                parts.iter().flat_map(Request::ops).for_each(|op| single.note(&op, true));
                self.choices(txn, &single)
            }
            _ => return 1,
        };
        choices.iter().map(|choice| choice.effects.len()).fold(1, usize::saturating_mul)
    }
}
