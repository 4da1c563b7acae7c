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

use std::borrow::BorrowMut;

use cobbledb_spec::{Effect, Timestamp, Version, propositions};
use smallvec::SmallVec;

use super::{Snapshots, effect};
use crate::mirror::{self, mirror};

/// Folds `chain`, which is oldest first, toward its end. Gives how many at its start are left over.
///
/// `horizons` holds the `st` of each assignment of the key in a newer ministore.
pub(crate) fn fold<V: BorrowMut<Version>>(
    chain: &mut [V],
    kept: &Snapshots,
    horizons: &[Timestamp],
) -> usize {
    let before =
        (cfg!(debug_assertions) && chain.len() <= mirror::MAX_VERSIONS).then(|| sample(chain));

    let mut folder = Folder { start: chain.len(), chain, horizons: horizons.into() };
    let mut end = folder.start;
    while end > 0 {
        let mut first = end - 1;
        while first > 0 && !kept.separates(folder.at(first - 1).ct, folder.at(first).ct) {
            first -= 1;
        }
        folder.fold_stripe(first, end, kept.oldest());
        end = first;
    }

    let Folder { chain, start, .. } = folder;
    mirror!(
        folding_keeps_valuation,
        before.is_none_or(|before| reads_agree(before, sample(&chain[start..]), kept, horizons))
    );
    start
}

struct Folder<'a, V> {
    chain: &'a mut [V],
    /// The result so far is `chain[start..]`.
    start: usize,
    /// The snapshots of the assignments that are newer than the stripe at hand.
    horizons: SmallVec<[Timestamp; 4]>,
}

impl<V: BorrowMut<Version>> Folder<'_, V> {
    fn at(&mut self, index: usize) -> &mut Version {
        self.chain[index].borrow_mut()
    }

    /// Moves a version to the front of the result, and gives its place there.
    fn keep(&mut self, index: usize) -> usize {
        self.start -= 1;
        self.chain.swap(index, self.start);
        self.start
    }

    fn fold_stripe(&mut self, first: usize, end: usize, oldest: Timestamp) {
        let stripe = self.chain[first..end].iter().map(V::borrow);
        let horizon = stripe.filter(|v| v.effect.is_assignment()).map(|v| v.st).max();
        let (mut winner, mut sum, mut absorbed) = (None, None, None);

        for index in (first..end).rev() {
            let ct = self.at(index).ct;
            let Effect::Incr(amount) = self.at(index).effect else {
                winner = winner.or_else(|| Some(self.keep(index)));
                continue;
            };
            match horizon {
                Some(horizon) if ct < horizon => {}
                // Whatever overwrites the winner, now or later, overwrites this too.
                Some(_) if ct < oldest && self.horizons.iter().all(|&later| ct < later) => {
                    absorbed = Some(amount.wrapping_add(absorbed.unwrap_or(0)));
                }
                _ => match sum.filter(|&sum| self.share_a_fate(ct, sum)) {
                    Some(sum) => effect::add(&mut self.at(sum).effect, amount),
                    None => sum = Some(self.keep(index)),
                },
            }
        }

        if let (Some(winner), Some(horizon)) = (winner, horizon) {
            self.at(winner).st = horizon;
            if let Some(amount) = absorbed {
                effect::add(&mut self.at(winner).effect, amount);
            }
            if first > 0 && horizon <= self.at(first - 1).ct {
                self.horizons.push(horizon);
            }
        }
    }

    /// Whether no later assignment overwrites an increment at `older` and spares the one at `index`.
    fn share_a_fate(&self, older: Timestamp, index: usize) -> bool {
        let newer = self.chain[index].borrow().ct;
        !self.horizons.iter().any(|&horizon| older < horizon && horizon <= newer)
    }
}

fn sample<V: BorrowMut<Version>>(chain: &[V]) -> Vec<Version> {
    chain
        .iter()
        .map(V::borrow)
        .map(|v| Version::new(v.st, v.ct, effect::sample(&v.effect)))
        .collect()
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
    let mut resets: Vec<_> = horizons.iter().take(2).copied().chain([kept.oldest()]).collect();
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
