//! A check that keeps going, in rounds.
//!
//! A shallow bug ends the very cases that would show a deeper one. So soon after a violation the search
//! stops, what it has found is shrunk, and the rest of the search does without what that needs.

use std::collections::BTreeSet;
use std::time::Instant;

use super::reduce::{self, Signature};
use super::search::{self, Searched};
use super::{Check, Extent};
use crate::generate::Omissions;
use crate::protocol::Error;
use crate::report::Failure;

/// All shrinking together takes about this many times the limit for one failure.
const SHRINK_TIMES: u32 = 2;

/// Searches and shrinks until the check's extent is used up, or to the first violation.
pub(super) fn run(check: &Check) -> Result<(Searched, Vec<Failure>), Error> {
    let (mut without, mut shrink_time) = (check.without.clone(), check.shrink_time * SHRINK_TIMES);
    let (mut failures, mut kinds) = (Vec::<Failure>::new(), BTreeSet::new());
    // The failures, before shrinking, that nothing can be left out to avoid.
    let mut unavoidable = BTreeSet::new();
    let mut so_far = None;
    loop {
        let round =
            search::search(check, Omissions::parse(&without)?, so_far.as_ref(), &unavoidable);
        let (searched, found) = match (round, so_far) {
            (Err(error @ Error::Disagreement(_)), _) | (Err(error), None) => return Err(error),
            // The violations stand, whatever has happened since.
            (Err(_), Some(searched)) => return Ok((searched, failures)),
            (Ok(round), _) => round,
        };
        let shares = u32::try_from(found.len()).unwrap_or(u32::MAX).max(1);
        let time = (shrink_time.max(check.shrink_time / 4) / shares).min(check.shrink_time);
        let (start, in_force) = (Instant::now(), without.clone());
        for found in found {
            let unshrunk = Signature::of(&found);
            let mut failure = reduce::reduce(check, &searched.menu, found, time)?;
            let is_new =
                |way: &&str| !in_force.iter().any(|name| way.split(',').any(|it| it == name));
            let way_round = failure.way_round.filter(is_new);
            unavoidable.extend(way_round.is_none().then_some(unshrunk));
            without.extend(way_round.iter().flat_map(|way| way.split(',')).map(str::to_owned));
            if in_force.len() > check.without.len() {
                failure.notes.push(format!("Found with --without {}.", listed(&in_force, None)));
            }
            failure.without = way_round.map(|way| listed(&in_force, Some(way)));
            if kinds.insert((Signature::of(&failure), failure.way_round)) {
                failures.push(failure);
            }
        }
        shrink_time = shrink_time.saturating_sub(start.elapsed());
        let is_over = match check.extent {
            Extent::Cases(count) => searched.next >= count,
            Extent::Time(limit) => searched.time >= limit,
        };
        if is_over || !searched.was_cut_short || check.is_interrupted() {
            return Ok((searched, failures));
        }
        so_far = Some(searched);
    }
}

/// The value of a `--without`.
fn listed(names: &[String], more: Option<&str>) -> String {
    let names = BTreeSet::from_iter(names.iter().map(String::as_str).chain(more));
    Vec::from_iter(names).join(",")
}
