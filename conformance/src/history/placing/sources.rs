//! The writes that each read may have seen, as far as values and times tell.
//!
//! With unique values there is one. That lets the search know at a write whether a later read still
//! needs what it overwrites, and so keeps its mistakes short.

use foldhash::HashMap;

use super::problem::{Fate, Part, Problem, Read};
use crate::oracle::change::{Change, Held};
use crate::oracle::keys::{KeyId, narrow};

/// A write, by its place in the problem. The numbers above those are the keys' empty starts.
pub(super) type Version = u32;

/// How many pairs of a read and a source there may be, beyond one a read.
const MAX_PAIRS: usize = 30_000_000;

pub(super) struct Sources {
    /// Whether each key is ever incremented. A read of such a key has no sources of its own, since any
    /// number of writes may go into it.
    pub(super) is_counted: Vec<bool>,
    pub(super) is_read: Vec<bool>,
    /// The sources of each read, and the reads of each source.
    pub(super) of: Vec<Vec<Version>>,
    pub(super) readers: Vec<Vec<u32>>,
    /// Each key's writes that surely committed, by their latest times. With each comes the one that
    /// surely committed last, of it and those before it.
    pub(super) certain: Vec<Vec<(Version, Version)>>,
    /// All of each key's writes.
    writes: Vec<Vec<Version>>,
}

impl Sources {
    /// `None` if there are too many.
    pub(super) fn new(problem: &Problem) -> Option<Self> {
        let Problem { reads, writes, keys, .. } = problem;
        let ended = |write: Version| problem.racer(writes[write as usize].racer).ended;
        let mut sources = Self {
            is_counted: vec![false; keys.len()],
            is_read: vec![false; keys.len()],
            of: Vec::with_capacity(reads.len()),
            readers: vec![Vec::new(); writes.len() + keys.len()],
            certain: vec![Vec::new(); keys.len()],
            writes: vec![Vec::new(); keys.len()],
        };
        // The writes of each value by their earliest times, each with the latest time of any up to it.
        // Those with no latest time are kept apart, or they would hide where a search can stop.
        let mut alike: HashMap<(KeyId, Held, bool), Vec<(Version, u128)>> = HashMap::default();
        for (version, write) in (0..).zip(writes) {
            let key = write.key as usize;
            sources.writes[key].push(version);
            if problem.racer(write.racer).fate == Fate::Committed {
                sources.certain[key].push((version, version));
            }
            let [_, latest] = ended(version);
            match write.change {
                Change::Assign(value) => {
                    alike
                        .entry((write.key, value, latest == u128::MAX))
                        .or_default()
                        .push((version, latest));
                }
                Change::Incr(_) => sources.is_counted[key] = true,
            }
        }
        for read in reads {
            sources.is_read[read.key as usize] = true;
            sources.is_counted[read.key as usize] |= read.added.is_some();
        }
        for list in alike.values_mut() {
            list.sort_unstable_by_key(|(version, _)| ended(*version)[0]);
            (1..list.len()).for_each(|n| list[n].1 = list[n].1.max(list[n - 1].1));
        }
        for list in &mut sources.certain {
            list.sort_unstable_by_key(|(version, _)| ended(*version)[1]);
            for n in 1..list.len() {
                list[n].1 = std::cmp::max_by_key(list[n - 1].1, list[n].0, |&it| ended(it)[0]);
            }
        }

        let mut spare = MAX_PAIRS + reads.len();
        for (number, read) in (0..).zip(reads) {
            let mut found = Vec::new();
            if !sources.is_counted[read.key as usize] {
                let floor = sources.surely_seen(problem, read).map(|it| ended(it)[0]);
                let [_, latest] = problem.racer(read.racer).began;
                for list in
                    [false, true].iter().filter_map(|&it| alike.get(&(read.key, read.value, it)))
                {
                    let early = &list[..list.partition_point(|(it, _)| ended(*it)[0] <= latest)];
                    for &(version, _) in early.iter().rev().take_while(|it| Some(it.1) >= floor) {
                        spare = spare.checked_sub(1)?;
                        let is_own = writes[version as usize].racer == read.racer;
                        found.extend(
                            (!is_own && Some(ended(version)[1]) >= floor).then_some(version),
                        );
                    }
                }
                let is_untouched = read.value == Held::Nothing && floor.is_none();
                found.extend(is_untouched.then(|| narrow(writes.len()) + read.key));
            }
            found.iter().for_each(|&version| sources.readers[version as usize].push(number));
            sources.of.push(found);
        }
        Some(sources)
    }

    /// Of the writes of its key that the snapshot of `read` surely holds, the one that is surely latest.
    pub(super) fn surely_seen(&self, problem: &Problem, read: &Read) -> Option<Version> {
        let (certain, [earliest, _]) =
            (&self.certain[read.key as usize], problem.racer(read.racer).began);
        let latest = |write: Version| problem.racer(problem.writes[write as usize].racer).ended[1];
        certain[..certain.partition_point(|(it, _)| latest(*it) < earliest)].last().map(|it| it.1)
    }

    /// A read that no write can explain.
    pub(super) fn orphan<'p>(&self, problem: &'p Problem) -> Option<&'p Read> {
        let is_orphan =
            |(read, of): &(&Read, &Vec<_>)| of.is_empty() && !self.is_counted[read.key as usize];
        let orphans = problem.reads.iter().zip(&self.of).filter(is_orphan).map(|(read, _)| read);
        orphans.min_by_key(|read| problem.racer(read.racer).began)
    }

    /// `part`, with every write that one of its reads may have seen.
    pub(super) fn close(&self, problem: &Problem, mut part: Part) -> Part {
        let (mut versions, mut counted) = (Vec::new(), HashMap::default());
        for (&(racer, key), _) in part.iter().filter(|(_, reads)| **reads) {
            let own = problem.racer(racer);
            for read in own.reads.clone().filter(|&read| problem.reads[read].key == key) {
                versions.extend(&self.of[read]);
                if self.is_counted[key as usize] {
                    let latest = counted.entry(key).or_insert(0);
                    *latest = own.began[1].max(*latest);
                }
            }
        }
        let write = |version: &Version| problem.writes.get(*version as usize);
        let summed = counted.iter().flat_map(|(&key, &latest)| {
            let writes = self.writes[key as usize].iter().filter_map(write);
            writes.filter(move |write| problem.racer(write.racer).ended[0] <= latest)
        });
        for write in versions.iter().filter_map(write).chain(summed) {
            part.entry((write.racer, write.key)).or_insert(false);
        }
        part
    }
}
