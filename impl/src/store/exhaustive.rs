//! The walk, the chain and the fold, held against the spec on every small history of one key.

use cobbledb_spec::{Effect, MergeRule, Timestamp, Value, Version, Window, valuation};

use super::{
    Cursor, Snapshots, Walk,
    checkpoint::{Folding, Surroundings},
    map::chain::Chain,
    walk::Assignments,
};
use crate::Result;

type Kind = fn(u64) -> Effect;

// No two sums of these are alike, so a value tells exactly which versions went into it.
const INCR: Kind = |ct| Effect::Incr(1 << ct);
const ASSIGN: Kind = |ct| Effect::assign(1000 * ct as i64);
const DELETE: Kind = |_| Effect::DELETE;
const BYTES: Kind = |ct| Effect::assign(&[ct as u8]);

/// Calls `check` with every history of up to `length` versions, oldest first.
fn each_history(length: u64, kinds: &[Kind], check: &mut impl FnMut(&[Version])) {
    fn extend(
        history: &mut Vec<Version>,
        length: u64,
        kinds: &[Kind],
        check: &mut impl FnMut(&[Version]),
    ) {
        check(history);
        let ct = history.len() as u64 + 1;
        for st in (1..=ct).filter(|_| ct <= length) {
            for kind in kinds {
                history.push(Version::new(st, ct, kind(ct)));
                extend(history, length, kinds, check);
                history.pop();
            }
        }
    }
    extend(&mut Vec::new(), length, kinds, check);
}

fn feed(versions: &[Version], walk: &mut Walk) {
    versions.iter().rev().all(|version| walk.feed(version));
}

fn walk(versions: &[Version], st: Timestamp) -> Option<Value> {
    let mut walk = Walk::at(st);
    feed(versions, &mut walk);
    walk.into_value()
}

#[test]
fn the_walk_equals_the_valuation_on_every_history_of_six_versions() {
    let mut histories = 0;
    let mut check = |history: &[Version]| {
        let due = valuation(history, Timestamp::MAX, MergeRule::ObservedReset);
        assert_eq!(walk(history, Timestamp::MAX), due, "{history:?}");
        histories += 1;
    };
    each_history(6, &[INCR, ASSIGN], &mut check);
    each_history(4, &[INCR, ASSIGN, DELETE, BYTES], &mut check);
    assert_eq!(histories, 50_363 + 6_565);
}

#[test]
fn running_sums_read_the_same_whatever_the_order_of_arrival() {
    each_history(5, &[INCR, ASSIGN], &mut |history| {
        for first in 0..history.len() {
            let mut chain = Chain::default();
            for version in history[first..].iter().chain(history) {
                chain.insert(version.into(), &Snapshots::all(Timestamp::MIN));
            }
            for st in (1..=6).map(Timestamp) {
                let mut through_chain = Walk::at(st);
                chain.feed(&mut through_chain);
                assert_eq!(through_chain.into_value(), walk(history, st), "{history:?} at {st}");
            }
        }
    });
}

/// A history cut into the ministores below a fold, in it, and above it.
#[derive(Clone, Copy, Debug)]
struct Slice<'a> {
    older: &'a [Version],
    folded: &'a [Version],
    newer: &'a [Version],
}

impl Surroundings for Slice<'_> {
    fn newer_assignments(&self, _: &[u8], mut walk: Walk) -> Result<Assignments> {
        feed(self.newer, &mut walk);
        Ok(walk.into_assignments())
    }

    fn older_may_hold(&self, _: &[u8]) -> bool {
        !self.older.is_empty()
    }
}

struct OneKey<'a>(&'a [Version], bool);

impl Cursor for OneKey<'_> {
    fn advance(&mut self) -> Result<bool> {
        Ok(std::mem::take(&mut self.1))
    }

    fn key(&self) -> &[u8] {
        b"k"
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        feed(self.0, walk);
        Ok(())
    }
}

impl Slice<'_> {
    /// The whole history after the fold.
    fn fold(self, kept: &Snapshots) -> Vec<Version> {
        self.fold_with(kept, false, usize::MAX)
    }

    fn fold_with(self, kept: &Snapshots, is_thorough: bool, batch_bytes: usize) -> Vec<Version> {
        let mut folding =
            Folding::new(Box::new(OneKey(self.folded, true)), Window::ALL, kept, &self);
        (folding.is_thorough, folding.batch_bytes) = (is_thorough, batch_bytes);
        let mut folded = Vec::new();
        if folding.advance().unwrap() {
            let oldest = folding.take(|version| {
                folded.insert(0, version);
                Ok(())
            });
            folded.insert(0, oldest.unwrap());
        }
        [self.older, &folded, self.newer].concat()
    }
}

/// Folds every slice, plainly and also thoroughly and a version at a time. Then reads every kept snapshot, also after a reset that began at one of them.
fn check_folds(history: &[Version], pinned: Option<u64>, retained: u64) {
    let newest = Timestamp(history.len() as u64 + 1);
    let kept = Snapshots::new(pinned.map(Timestamp), Timestamp(retained), newest);
    for (start, end) in
        (0..history.len()).flat_map(|a| (a + 1..=history.len()).map(move |b| (a, b)))
    {
        let slice = Slice {
            older: &history[..start],
            folded: &history[start..end],
            newer: &history[end..],
        };
        let mut results = vec![slice.fold(&kept), slice.fold_with(&kept, true, 1)];
        results.dedup();
        let snapshots = pinned.into_iter().chain(retained..=newest.0).map(Timestamp);
        let changed = results.into_iter().filter(|after| after != history);
        for (after, st) in changed.flat_map(|a| snapshots.clone().map(move |st| (a.clone(), st))) {
            assert_eq!(walk(&after, st), walk(history, st), "{slice:?} for {kept:?} at {st}");
            let reset = [Version::new(st, newest, Effect::assign(0))];
            let after_reset =
                |versions: &[Version]| walk(&[versions, &reset].concat(), Timestamp::MAX);
            assert_eq!(
                after_reset(&after),
                after_reset(history),
                "{slice:?} for {kept:?}, reset at {st}"
            );
            let is_updated = |versions: &[Version]| versions.iter().any(|version| version.ct >= st);
            assert_eq!(
                is_updated(&after),
                is_updated(history),
                "{slice:?} hides a conflict at {st}"
            );
        }
    }
}

#[test]
fn folding_any_slice_of_five_versions_changes_no_kept_read() {
    each_history(5, &[INCR, ASSIGN], &mut |history| {
        (1..=history.len() as u64 + 1).for_each(|retained| check_folds(history, None, retained));
    });
}

#[test]
fn folding_around_a_pinned_snapshot_changes_no_kept_read() {
    each_history(4, &[INCR, ASSIGN, DELETE], &mut |history| {
        for retained in 2..=history.len() as u64 + 1 {
            check_folds(history, None, retained);
            (1..retained - 1).for_each(|pinned| check_folds(history, Some(pinned), retained));
        }
    });
}

fn fold_all(history: &[Version], pinned: &[u64]) -> Vec<Version> {
    let newest = history[history.len() - 1].ct.next();
    let kept = Snapshots::new(pinned.iter().copied().map(Timestamp), newest, newest);
    Slice { older: &[], folded: history, newer: &[] }.fold(&kept)
}

#[test]
fn with_no_old_snapshot_one_version_is_left_or_none_of_a_deleted_key() {
    each_history(4, &[INCR, ASSIGN, DELETE, BYTES], &mut |history| {
        if !history.is_empty() {
            let due = usize::from(walk(history, Timestamp::MAX).is_some());
            assert_eq!(fold_all(history, &[]).len(), due, "{history:?}");
        }
    });
}

#[test]
fn a_long_reader_keeps_one_stripe_and_not_every_later_version() {
    let kind = |ct| if ct % 10 == 0 { ASSIGN(ct) } else { Effect::Incr(1) };
    let history = Vec::from_iter((1..=95).map(|ct| Version::new(ct, ct, kind(ct))));
    let left = Vec::from_iter(fold_all(&history, &[13]).into_iter().map(|version| version.effect));
    assert_eq!(left, [Effect::assign(10_002), Effect::assign(90_000), Effect::Incr(5)]);
}

#[test]
fn a_reset_in_a_newer_ministore_keeps_the_increment_that_it_did_not_see() {
    let history = [
        Version::new(1, 1, Effect::assign(50)),
        Version::new(2, 2, Effect::Incr(10)),
        Version::new(2, 3, Effect::assign(0)),
    ];
    let kept = Snapshots::new([], Timestamp(4), Timestamp(4));
    let after = Slice { older: &[], folded: &history[..2], newer: &history[2..] }.fold(&kept);
    assert_eq!(walk(&after, Timestamp(4)), Some(Value::Counter(10)));
}
