//! Rewrites that make a scenario plainer, once no step can be removed.

use std::collections::{BTreeMap, BTreeSet};

use cobbledb_spec::{Key, KeyRange, Value};

use super::shrink::Shrinker;
use crate::protocol::{Begin, Stage, Step};

/// Rewrites go a step at a time, which pays only once a scenario is this short.
const MAX_STEPS: usize = 150;

impl Shrinker<'_> {
    pub(super) fn simplify(&mut self) {
        self.try_each(|step| {
            if let Step::Begin(begin) = step {
                begin.isolation = None;
            }
        });
        self.try_each(|step| {
            if let Step::Put { value: Value::Bytes(bytes), .. } = step {
                bytes.drain(..bytes.len().saturating_sub(6));
            }
        });
        self.narrow_last_scan();
        if self.best.steps.len() > MAX_STEPS {
            return;
        }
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

    fn try_replacing(&mut self, index: usize, step: Step) -> bool {
        let mut steps = self.best.steps.clone();
        steps.get_mut(index).map(|old| *old = step).is_some() && self.try_steps(steps)
    }

    /// If a get shows what a scan showed, the bug is not in scanning.
    fn narrow_last_scan(&mut self) {
        if let (Some(&Step::Scan { txn, .. }), Some(key)) = (self.best.steps.last(), &self.key) {
            let (get, kind) = (Step::Get { txn, key: key.clone() }, self.kind);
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
        let Some(Step::Put { txn, key, value: Value::Bytes(bytes) }) = self.best.steps.get(index)
        else {
            return;
        };
        let (txn, key, length) = (*txn, key.clone(), bytes.len());
        let letter = b'a' + (index % 26) as u8;
        let mut try_length = |length| {
            let value = Value::Bytes(vec![letter; length]);
            let step = Step::Put { txn, key: key.clone(), value };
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
            self.try_each(|step| keys_mut(step).for_each(|key| *key = vec![letters[key]]));
        }
        let mut values: BTreeMap<Vec<u8>, usize> = BTreeMap::new();
        self.try_each(|step| {
            if let Step::Put { value: Value::Bytes(bytes), .. } = step
                && (1..=6).contains(&bytes.len())
            {
                let next = values.len() + 1;
                *bytes = format!("v{}", values.entry(bytes.clone()).or_insert(next)).into();
            }
        });
        let mut numbers = BTreeMap::new();
        self.try_each(|step| {
            renumber(step, |txn| {
                let next = numbers.len() as u64 + 1;
                *numbers.entry(txn).or_insert(next)
            });
        });
    }
}

/// Steps that are plainer than `step`, the plainest first.
fn plainer(step: &Step) -> Vec<Step> {
    match step.clone() {
        Step::Begin(begin) => {
            vec![Step::Begin(Begin { snapshot_of: None, ..begin })]
        }
        Step::Commit { txn, crash: true } => vec![Step::Commit { txn, crash: false }, Step::Crash],
        Step::Crash => vec![Step::Reopen],
        Step::Incr { txn, key, by } => vec![Step::Incr { txn, key, by: by.signum() }],
        Step::Put { txn, key, value: Value::Counter(count) } if count.unsigned_abs() > 999 => {
            vec![Step::Put { txn, key, value: Value::Counter(100 * count.signum()) }]
        }
        Step::Scan { txn, range, reverse } => {
            let KeyRange { from, to } = range.clone();
            let ranges = [KeyRange { from: None, to }, KeyRange { from, to: None }];
            let wider = ranges.map(|range| Step::Scan { txn, range, reverse });
            [Step::Scan { txn, range, reverse: false }].into_iter().chain(wider).collect()
        }
        _ => Vec::new(),
    }
}

fn renumber(step: &mut Step, mut new: impl FnMut(u64) -> u64) {
    match step {
        Step::Begin(begin) => {
            (begin.snapshot_of, begin.txn) = (begin.snapshot_of.map(&mut new), new(begin.txn));
        }
        Step::Get { txn, .. }
        | Step::Put { txn, .. }
        | Step::Delete { txn, .. }
        | Step::Incr { txn, .. }
        | Step::Scan { txn, .. }
        | Step::Commit { txn, .. }
        | Step::Abort { txn } => *txn = new(*txn),
        Step::Flush | Step::Compact | Step::Sync | Step::Reopen | Step::Crash => {}
    }
}

fn keys_mut(step: &mut Step) -> impl Iterator<Item = &mut Key> {
    let keys = match step {
        Step::Get { key, .. }
        | Step::Put { key, .. }
        | Step::Delete { key, .. }
        | Step::Incr { key, .. } => [Some(key), None],
        Step::Scan { range, .. } => [range.from.as_mut(), range.to.as_mut()],
        _ => [None, None],
    };
    keys.into_iter().flatten()
}
