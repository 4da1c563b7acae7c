//! Folding: replacing a key's versions by fewer that no kept snapshot can tell from them.
//!
//! The kept snapshots cut the versions into *stripes*, each visible whole or not at all:
//!
//! ```text
//!   before   =5  +1  =7  +1  +1 │ +1  +1  +1  +1 │ +1 │ +1
//!                             pinned          retained
//!   after                    =9 │             +4 │ +1 │ +1
//! ```
//!
//! A stripe keeps its winning assignment and the sum of its surviving increments. So one long
//! reader costs one stripe, however much is committed meanwhile.
//!
//! The trap is an assignment that comes later but began earlier. It overwrites the increments below
//! its snapshot and spares the rest, so no sum may span that snapshot, and nothing that it spares
//! may be added into an older assignment. Its snapshot is still pinned if it has not committed, and
//! is among the *horizons* if it has.

use std::collections::BinaryHeap;

use cobbledb_spec::{Dag, Effect, Timestamp, Version, propositions};
use smallvec::SmallVec;

use super::{Snapshots, effect};
use crate::mirror::{self, mirror};

/// Folds the versions of one key as they come, newest first. It holds on to one stripe's result.
pub(crate) struct Folder<'a> {
    kept: &'a Snapshots,
    /// The snapshots of newer assignments, as far as they are not above the last version.
    horizons: BinaryHeap<Timestamp>,
    /// The result, newest first.
    pub(crate) folded: SmallVec<[Version; 2]>,
    stripe: Option<Stripe>,
    /// For the mirror: the first versions, and horizons from outside.
    given: (Vec<Version>, Vec<Timestamp>),
}

/// Its result is `folded[start..]`, in which the winner and the sums have their places.
#[derive(Default)]
struct Stripe {
    start: usize,
    /// The `ct` of its last version so far.
    last: Timestamp,
    /// Its assignments overwrite everything below this.
    horizon: Timestamp,
    winner: Option<usize>,
    /// The sum that the next increment can join.
    sum: Option<usize>,
    /// A sum that shares the winner's fate: whatever overwrites one, now or later, overwrites both.
    bound_sum: Option<usize>,
}

impl<'a> Folder<'a> {
    pub(crate) fn new(kept: &'a Snapshots) -> Self {
        let (horizons, folded, given) = Default::default();
        Self { kept, horizons, folded, stripe: None, given }
    }

    /// Takes the `st` of assignments in newer ministores. They must come before any increment does.
    pub(crate) fn add_horizons(&mut self, horizons: Vec<Timestamp>) {
        if cfg!(debug_assertions) {
            self.given.1.extend(horizons.iter().take(2));
        }
        self.horizons.extend(horizons);
    }

    pub(crate) fn push(&mut self, version: Version) {
        if cfg!(debug_assertions) && self.given.0.len() <= mirror::MAX_VERSIONS {
            self.given.0.push(effect::sample_version((&version).into()));
        }
        let ct = version.ct;
        if self.stripe.as_ref().is_some_and(|stripe| self.kept.separates(ct, stripe.last)) {
            let horizon = self.end_stripe();
            self.horizons.extend(horizon.filter(|&horizon| horizon <= ct));
        }
        let start = self.folded.len();
        let stripe = self.stripe.get_or_insert_with(|| Stripe { start, ..Stripe::default() });
        stripe.last = ct;
        while self.horizons.peek().is_some_and(|&horizon| horizon > ct) {
            self.horizons.pop();
            stripe.sum = None;
        }

        let place = self.folded.len() - stripe.start;
        match (&version.effect, stripe.sum) {
            _ if ct < stripe.horizon => {}
            (Effect::Assign(_), _) => {
                stripe.horizon = stripe.horizon.max(version.st);
                if stripe.winner.is_none() {
                    stripe.winner = Some(place);
                    self.folded.push(version);
                }
            }
            (&Effect::Incr(amount), Some(sum)) => {
                effect::add(&mut self.folded[stripe.start + sum].effect, amount);
            }
            (Effect::Incr(_), None) => {
                stripe.sum = Some(place);
                if ct < self.kept.oldest() && self.horizons.is_empty() {
                    stripe.bound_sum = Some(place);
                }
                self.folded.push(version);
            }
        }
    }

    /// Gives the stripe's horizon, if it has an assignment.
    fn end_stripe(&mut self) -> Option<Timestamp> {
        let Stripe { start, horizon, winner, bound_sum, .. } = self.stripe.take()?;
        let winner = start + winner?;
        self.folded[winner].st = horizon;
        if let Some(sum) = bound_sum.map(|sum| start + sum)
            && let Effect::Incr(amount) = self.folded[sum].effect
        {
            effect::add(&mut self.folded[winner].effect, amount);
            self.folded.remove(sum);
        }
        Some(horizon)
    }

    /// How many versions of the result no later `push` will change.
    pub(crate) fn settled(&self) -> usize {
        self.stripe.as_ref().map_or(self.folded.len(), |stripe| stripe.start)
    }

    /// Takes the first `count` of those.
    pub(crate) fn drain(&mut self, count: usize) -> impl Iterator<Item = Version> {
        if let Some(stripe) = self.stripe.as_mut().filter(|_| count > 0) {
            stripe.start -= count;
            // The mirror no longer sees the whole result.
            self.given.0.resize(mirror::MAX_VERSIONS + 1, Version::new(0, 0, Effect::DELETE));
        }
        self.folded.drain(..count)
    }

    /// Settles all of the result. Once that is taken, the folder is ready for another key.
    pub(crate) fn finish(&mut self) {
        self.end_stripe();
        self.horizons.clear();
        let (before, horizons) = std::mem::take(&mut self.given);
        // A fold moves snapshots, and no version may come to see itself or one that sees it.
        mirror!(visibility_is_a_strict_partial_order, {
            let newest = &self.folded[..self.folded.len().min(mirror::MAX_VERSIONS / 2)];
            propositions::visibility_is_a_strict_partial_order(&Dag::new(newest, |a, b| {
                a.ct < b.st
            }))
        });
        mirror!(folding_keeps_valuation, {
            let after = self.folded.iter().rev().map(Into::into).map(effect::sample_version);
            before.len() > mirror::MAX_VERSIONS
                || reads_agree(
                    before.into_iter().rev().collect(),
                    after.collect(),
                    self.kept,
                    &horizons,
                )
        });
    }
}

/// Asks the spec, with a later reset at each horizon and at the oldest snapshot.
fn reads_agree(
    mut before: Vec<Version>,
    mut after: Vec<Version>,
    kept: &Snapshots,
    horizons: &[Timestamp],
) -> bool {
    if before == after {
        return true;
    }
    let mut snapshots: Vec<_> = before.iter().map(|v| kept.first_above(v.ct)).collect();
    snapshots.dedup();
    let mut resets: Vec<_> = horizons.iter().copied().chain([kept.oldest()]).collect();
    resets.sort();
    for st in resets {
        let ct = st.max(snapshots[snapshots.len() - 1]);
        let reset = Version::new(st, ct, Effect::assign(0));
        before.push(reset.clone());
        after.push(reset);
        snapshots.push(ct.next());
    }
    propositions::folding_keeps_valuation(&before, &after, snapshots)
}
