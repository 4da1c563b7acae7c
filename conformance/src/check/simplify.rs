//! Rewrites that make a scenario plainer, once no step can be removed.

use std::collections::{BTreeMap, BTreeSet};

use cobbledb_spec::{Key, KeyRange, Value};

use super::shrink::Shrinker;
use crate::protocol::{Begin, Stage, Step, Way};

/// Rewrites go a step at a time, which pays only once a scenario is this short.
const MAX_STEPS: usize = 150;

impl Shrinker<'_> {
    pub(super) fn simplify(&mut self) {
        self.try_each(|step| {
            if let Step::Begin(begin) = step {
                begin.isolation = None;
            }
        });
        self.try_each_value(|bytes| _ = bytes.drain(..bytes.len().saturating_sub(6)));
        self.try_each(|step| respace(step, |_| 0));
        self.narrow_last_scan();
        if self.best.steps.len() > MAX_STEPS {
            return;
        }
        // A bug that needs no single step or batch is told without them, so that it has one form.
        self.try_steps(self.best.steps.iter().flat_map(spelt_out).collect());
        self.merge_transactions();
        for index in (0..self.best.steps.len()).rev() {
            let plainer = self.best.steps.get(index).map(plainer).unwrap_or_default();
            plainer.into_iter().any(|step| self.try_replacing(index, step));
            self.shorten_value(index);
        }
    }

    fn try_each(&mut self, change: impl FnMut(&mut Step)) -> bool {
        let mut steps = self.best.steps.clone();
        steps.iter_mut().for_each(change);
        self.try_steps(steps)
    }

    fn try_each_value(&mut self, mut change: impl FnMut(&mut Vec<u8>)) -> bool {
        self.try_each(|step| {
            for value in step.values_mut() {
                if let Value::Bytes(bytes) = value {
                    change(bytes);
                }
            }
        })
    }

    fn try_replacing(&mut self, index: usize, step: Step) -> bool {
        let mut steps = self.best.steps.clone();
        steps.get_mut(index).map(|old| *old = step).is_some() && self.try_steps(steps)
    }

    /// If a get shows what a scan showed, the bug is not in scanning.
    fn narrow_last_scan(&mut self) {
        let last = self.best.steps.last().filter(|last| matches!(last.op(), "scan" | "move"));
        if let (Some(last), Some(txn), Some(key)) = (last, last.and_then(Step::txn), &self.key) {
            let (get, kind) = (like(last, Step::Get { txn, key: key.clone() }), self.kind);
            self.kind.stage = Stage::Step(get.op());
            if !self.try_replacing(self.best.steps.len() - 1, get) {
                self.kind = kind;
            }
        }
    }

    /// Hands each transaction's steps to one that began shortly before it.
    fn merge_transactions(&mut self) {
        let begun = |step: &Step| step.txn().filter(|_| matches!(step, Step::Begin(_)));
        let txns: Vec<u64> = self.best.steps.iter().filter_map(begun).collect();
        for (index, &later) in txns.iter().enumerate().rev() {
            txns[..index].iter().rev().take(2).any(|&earlier| {
                let mut steps = self.best.steps.clone();
                steps.retain(|step| match step {
                    Step::Begin(begin) => begin.txn != later,
                    Step::Commit { txn, .. } | Step::Abort { txn } => *txn != earlier,
                    _ => true,
                });
                let rename = |txn| if txn == later { earlier } else { txn };
                steps.iter_mut().for_each(|step| renumber(step, rename));
                self.try_steps(steps)
            });
        }
    }

    /// Finds the shortest value that will do for the step at `index`, since sizes often matter.
    fn shorten_value(&mut self, index: usize) {
        let Some(put) = self.best.steps.get(index).cloned() else { return };
        let Step::Put { txn, key, value: Value::Bytes(bytes) } = put.bare() else { return };
        let (txn, length) = (*txn, bytes.len());
        let letter = b'a' + (index % 26) as u8;
        let mut try_length = |length| {
            let value = Value::Bytes(vec![letter; length]);
            let step = like(&put, Step::Put { txn, key: key.clone(), value });
            self.best.steps.get(index) == Some(&step) || self.try_replacing(index, step)
        };
        if length <= 6 || try_length(1) || !try_length(length) || !try_length(length - 1) {
            return;
        }
        let (mut too_short, mut enough) = (1, length - 1);
        while too_short + 1 < enough {
            let middle = too_short.midpoint(enough);
            *(if try_length(middle) { &mut enough } else { &mut too_short }) = middle;
        }
    }

    /// Numbers the transactions and values from 1 and names the keys by letters, in their order.
    pub(super) fn rename(&mut self) {
        let keys: BTreeSet<Key> = self.best.steps.iter().flat_map(Step::keys).cloned().collect();
        if keys.len() <= 26 {
            let letters: BTreeMap<Key, u8> = keys.into_iter().zip(b'a'..).collect();
            self.try_each(|step| {
                step.keys_mut().into_iter().for_each(|key| *key = vec![letters[key]])
            });
        }
        let mut number = counter();
        self.try_each_value(|bytes| {
            if (1..=6).contains(&bytes.len()) {
                *bytes = format!("v{}", number(bytes.clone())).into();
            }
        });
        let [mut txns, mut spaces, mut cursors] = [(); 3].map(|()| counter());
        self.try_each(|step| {
            renumber(step, &mut txns);
            if let Step::Cursor { cursor, .. }
            | Step::Move { cursor, .. }
            | Step::Close { cursor, .. } = step.bare_mut()
            {
                *cursor = cursors(*cursor);
            }
        });
        self.try_each(|step| respace(step, &mut spaces));
    }
}

/// Steps that are plainer than `step`, the plainest first.
fn plainer(step: &Step) -> Vec<Step> {
    let wider = |KeyRange { from, to }| [KeyRange { from: None, to }, KeyRange { from, to: None }];
    let put = |txn, key| Step::Put { txn, key, value: format!("w{txn}").into() };
    let bare = match step.bare().clone() {
        Step::Begin(begin) => vec![Step::Begin(Begin { snapshot_of: None, ..begin })],
        _ if step.crashes() => vec![step.calm(), Step::Crash],
        Step::Crash => vec![Step::Reopen],
        Step::Delete { txn, key } => vec![put(txn, key)],
        Step::Incr { txn, key, by } => {
            vec![put(txn, key.clone()), Step::Incr { txn, key, by: by.signum() }]
        }
        Step::Put { txn, key, value: Value::Counter(count) } => {
            let small = if count.unsigned_abs() > 999 { 100 * count.signum() } else { count };
            vec![put(txn, key.clone()), Step::Put { txn, key, value: Value::Counter(small) }]
        }
        Step::Put { txn, key, value } if value.as_bytes().is_some_and(is_odd) => {
            vec![put(txn, key)]
        }
        Step::Scan { txn, range, reverse } => {
            let wider = wider(range.clone()).map(|range| Step::Scan { txn, range, reverse });
            [Step::Scan { txn, range, reverse: false }].into_iter().chain(wider).collect()
        }
        Step::PrefixScan { txn, prefix, reverse } => vec![
            Step::Scan { txn, range: KeyRange::default(), reverse },
            Step::Scan { txn, range: KeyRange::prefix(&prefix), reverse },
            Step::PrefixScan { txn, prefix, reverse: false },
        ],
        Step::DeleteRange { txn, range } => {
            wider(range).map(|range| Step::DeleteRange { txn, range }).into()
        }
        Step::Cursor { txn, cursor, range } => {
            wider(range).map(|range| Step::Cursor { txn, cursor, range }).into()
        }
        Step::Move { txn, cursor, way: Way::Seek(_) } => {
            [Way::First, Way::Last].map(|way| Step::Move { txn, cursor, way }).into()
        }
        Step::Batch { txn, updates, .. } if updates.len() == 1 => {
            vec![updates[0].step(txn).single()]
        }
        _ => Vec::new(),
    };
    bare.into_iter().map(|bare| like(step, bare)).collect()
}

/// Whether a value is empty or not printable.
fn is_odd(value: &[u8]) -> bool {
    value.is_empty() || !value.iter().all(u8::is_ascii_graphic)
}

/// `bare`, in the space of `step`, and a single step if that is one.
fn like(step: &Step, bare: Step) -> Step {
    let new = if step.space() == 0 { bare } else { bare.in_space(step.space()) };
    if step.is_single() { new.single() } else { new }
}

/// `step` as a transaction with a begin and a commit, if it stands alone.
fn spelt_out(step: &Step) -> Vec<Step> {
    let Some(txn) = step.txn().filter(|_| step.stands_alone() && !step.changes_spaces()) else {
        return vec![step.clone()];
    };
    let single = step.is_single().then(|| step.bare().clone().in_space(step.space()));
    let middle = step.batched().iter().map(|update| update.step(txn)).chain(single);
    let commit = Step::Commit { txn, crash: step.crashes() };
    [Step::Begin(Begin::new(txn))].into_iter().chain(middle).chain([commit]).collect()
}

fn renumber(step: &mut Step, mut new: impl FnMut(u64) -> u64) {
    if let Step::Begin(begin) = step {
        begin.snapshot_of = begin.snapshot_of.map(&mut new);
    }
    step.txn_mut().into_iter().for_each(|txn| *txn = new(*txn));
}

/// Gives the spaces other than 0 new numbers. One that gets 0 is then neither created nor dropped.
fn respace(step: &mut Step, mut new: impl FnMut(u64) -> u64) {
    let mut change = |space: &mut u64| *space = if *space == 0 { 0 } else { new(*space) };
    match step {
        Step::CreateSpace { space, .. } | Step::DropSpace { space, .. } => change(space),
        Step::Batch { updates, .. } => updates.iter_mut().for_each(|it| change(&mut it.space)),
        _ if step.space() != 0 => {
            let mut space = step.space();
            change(&mut space);
            *step = step.clone().in_space(space);
        }
        _ => {}
    }
}

/// Numbers things from 1, in the order in which they come.
fn counter<T: Ord>() -> impl FnMut(T) -> u64 {
    let mut numbers = BTreeMap::new();
    move |thing| {
        let next = numbers.len() as u64 + 1;
        *numbers.entry(thing).or_insert(next)
    }
}
