//! Propositions about composition, levels and recovery. Those on versions are per key.

use std::collections::BTreeSet;

use crate::{MergeRule, Timestamp, Version, Window, valuation};

/// Every timestamp of `history` lies in one of the `windows`.
pub fn windows_cover_history(windows: &[Window], history: Window) -> bool {
    // A gap can only begin where the history begins or where a window ends.
    let starts = windows.iter().map(|window| window.high).chain([history.low]);
    starts.filter(|&t| history.contains(t)).all(|t| windows.iter().any(|w| w.contains(t)))
}

/// A ministore with this `window` holds each of the `committed` versions that lies in it.
pub fn update_reaches_every_ministore(
    committed: &[Version],
    window: Window,
    held: &[Version],
) -> bool {
    within(committed, window).is_subset(&within(held, window))
}

/// Two ministores, each a window and the versions held, hold the same where their windows overlap.
pub fn overlapping_ministores_agree(a: (Window, &[Version]), b: (Window, &[Version])) -> bool {
    let overlap = a.0.intersection(b.0);
    within(a.1, overlap) == within(b.1, overlap)
}

/// A sealed store holds `now` what it held `when_sealed`.
pub fn sealed_store_never_changes<T: PartialEq + ?Sized>(when_sealed: &T, now: &T) -> bool {
    when_sealed == now
}

/// A key's `ct`s fall strictly when each ministore is read newest first, from the live level down.
pub fn versions_get_older_going_down(top_down: impl IntoIterator<Item = Timestamp>) -> bool {
    top_down.into_iter().is_sorted_by(|above, below| above > below)
}

/// Each range of a level, given as its first and last key, ends before the next begins.
pub fn key_ranges_are_disjoint<K: Ord>(ranges: &[(K, K)]) -> bool {
    ranges.iter().all(|(first, last)| first <= last)
        && ranges.windows(2).all(|pair| pair[0].1 < pair[1].0)
}

/// Each `kept` snapshot reads the same from a key's versions `before` and `after` a fold.
pub fn folding_keeps_valuation(
    before: &[Version],
    after: &[Version],
    kept: impl IntoIterator<Item = Timestamp>,
) -> bool {
    let rule = MergeRule::ObservedReset;
    kept.into_iter().all(|t| valuation(before, t, rule) == valuation(after, t, rule))
}

/// Every `acknowledged` commit is among the `survivors`.
pub fn acknowledged_commits_survive(acknowledged: &[Timestamp], survivors: &[Timestamp]) -> bool {
    acknowledged.iter().all(|ct| survivors.contains(ct))
}

/// The `survivors` are the first commits of the `commit_order`.
pub fn survivors_are_a_prefix(commit_order: &[Timestamp], survivors: &[Timestamp]) -> bool {
    commit_order.starts_with(survivors)
}

/// The contents after recovering `once` equal those after recovering `again`.
pub fn recovery_is_idempotent<T: PartialEq + ?Sized>(once: &T, again: &T) -> bool {
    once == again
}

/// Each file `named` by the MANIFEST is `synced`, its directory entry included.
pub fn manifest_names_only_synced_files<F: Ord>(named: &BTreeSet<F>, synced: &BTreeSet<F>) -> bool {
    named.is_subset(synced)
}

/// The first timestamp after recovery, `resumed`, is above all that were `recovered`.
pub fn timestamps_resume_above_recovered(
    resumed: Timestamp,
    recovered: impl IntoIterator<Item = Timestamp>,
) -> bool {
    recovered.into_iter().all(|ct| ct < resumed)
}

/// Each commit that a fold has `relied` on is below `durable`, so that it survives whenever the fold does.
pub fn folds_rely_only_on_durable_commits(
    relied: impl IntoIterator<Item = Timestamp>,
    durable: Timestamp,
) -> bool {
    relied.into_iter().all(|ct| ct < durable)
}

fn within(versions: &[Version], window: Window) -> BTreeSet<&Version> {
    versions.iter().filter(|version| window.contains(version.ct)).collect()
}
