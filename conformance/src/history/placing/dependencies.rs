//! The dependencies among the transactions placed so far, for finding a cycle as soon as it closes.

use foldhash::HashMap;

use super::problem::Problem;
use super::sources::Version;
use crate::oracle::change::Change;

#[derive(Default)]
pub(super) struct Dependencies {
    /// Each key's writes and reads so far, in order.
    writes: Vec<Vec<Version>>,
    reads: Vec<Vec<u32>>,
    /// For each read and each write, how many writes of its key came before it.
    read_at: Vec<usize>,
    written_at: Vec<Option<usize>>,
}

impl Dependencies {
    pub(super) fn new(problem: &Problem, is_wanted: bool) -> Self {
        if !is_wanted {
            return Self::default();
        }
        Self {
            writes: vec![Vec::new(); problem.keys.len()],
            reads: vec![Vec::new(); problem.keys.len()],
            read_at: vec![0; problem.reads.len()],
            written_at: vec![None; problem.writes.len()],
        }
    }

    /// Adds a read, and gives its place among the writes.
    pub(super) fn read(&mut self, problem: &Problem, read: u32) -> usize {
        let key = problem.reads[read as usize].key as usize;
        self.reads[key].push(read);
        self.read_at[read as usize] = self.writes[key].len();
        self.writes[key].len()
    }

    /// The same for a write.
    pub(super) fn write(&mut self, problem: &Problem, version: Version) -> usize {
        let writes = &mut self.writes[problem.writes[version as usize].key as usize];
        self.written_at[version as usize] = Some(writes.len());
        writes.push(version);
        writes.len()
    }

    pub(super) fn unread(&mut self, problem: &Problem, read: u32) {
        self.reads[problem.reads[read as usize].key as usize].pop();
    }

    pub(super) fn unwrite(&mut self, problem: &Problem, version: Version) {
        self.writes[problem.writes[version as usize].key as usize].pop();
        self.written_at[version as usize] = None;
    }

    /// The racers on a cycle through `last`, which has just committed, or none.
    pub(super) fn cycle(&self, problem: &Problem, last: u32, work: &mut u64) -> Vec<u32> {
        let (mut reached_by, mut stack) = (HashMap::default(), vec![last]);
        while let Some(from) = stack.pop() {
            for to in self.successors(problem, from).filter(|&to| to != from) {
                *work += 1;
                if to == last {
                    return std::iter::successors(Some(from), |it| reached_by.get(it).copied())
                        .collect();
                }
                reached_by.entry(to).or_insert_with(|| {
                    stack.push(to);
                    from
                });
            }
        }
        Vec::new()
    }

    /// The committed racers that must follow `racer`, directly or not.
    fn successors<'s>(
        &'s self,
        problem: &'s Problem,
        racer: u32,
    ) -> impl Iterator<Item = u32> + 's {
        let (own, write) = (problem.racer(racer), |it: &Version| problem.writes[*it as usize]);
        let missed = own.reads.clone().flat_map(move |read| {
            let unseen = &self.writes[problem.reads[read].key as usize][self.read_at[read]..];
            unseen.iter().map(move |it| write(it).racer)
        });
        let later = own.writes.clone().flat_map(move |version| {
            let (mine, at) =
                (problem.writes[version], self.written_at[version].unwrap_or_default());
            let assigns = |change| matches!(change, Change::Assign(_));
            let writes = self.writes[mine.key as usize][at..].iter().map(write);
            let clashing =
                writes.filter(move |other| assigns(mine.change) || assigns(other.change));
            let reads = self.reads[mine.key as usize].iter().rev();
            let fed = reads.take_while(move |&&read| self.read_at[read as usize] > at);
            let readers = fed.map(|&read| problem.reads[read as usize].racer);
            let has_committed = |reader: &u32| {
                let first = problem.racer(*reader).writes.clone().next();
                first.is_none_or(|write| self.written_at[write].is_some())
            };
            clashing.map(|other| other.racer).chain(readers.filter(has_committed))
        });
        missed.chain(later)
    }
}
