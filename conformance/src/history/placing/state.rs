//! A store as the moments placed so far have left it. Each move can be taken back.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use cobbledb_spec::{MergeRule, Timestamp};
use foldhash::HashMap;

use super::dependencies::Dependencies;
use super::problem::{Fate, Problem};
use super::sources::{Sources, Version};
use crate::oracle::change::{Change, Held};
use crate::oracle::keys::{KeyId, narrow};

/// A snapshot or a commit: twice the number of its racer, and one more for the commit.
pub(super) type Moment = u32;

/// How many rivals a snapshot is told to wait for. More would only be found out a little later.
const MAX_AWAITED: usize = 16;
const MAX_BLAMED: usize = 64;

/// What a placement must satisfy, beyond right reads.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub(super) merge: MergeRule,
    pub(super) clients: bool,
    pub(super) conflicts: bool,
    pub(super) cycles: Cycles,
    /// Whether no two commits may have one time, as when the times are timestamps.
    pub(super) unique: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cycles {
    Allowed,
    Forbidden,
    /// No writer may commit with a stale read. That is more than serializability demands, but most
    /// stores keep to it, and it is far quicker to place.
    Prevented,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Move {
    Place(Moment),
    /// Has the unknown commit of this racer not happen.
    Drop(u32),
}

/// How many increments a key has had, and their sum.
type Total = (u32, i64);

#[derive(Clone, Copy)]
struct Cell {
    version: Version,
    value: Held,
    total: Total,
    /// The part of `total` that assignments have overwritten.
    gone: Total,
}

enum Undo {
    Placed(Moment),
    Cell(KeyId),
    Wanted(Version),
    Alive(u32),
    Guarded(KeyId, u32),
    Released(KeyId, u32),
    Read(u32),
    Wrote(u32),
}

/// A state to go back to.
#[derive(Clone, Copy, Default)]
pub(super) struct Mark {
    trail: usize,
    /// The same for two states that have the same futures, cycles aside.
    pub(super) hash: u128,
    /// With `hash`, the same for two that have the same dependencies too.
    pub(super) path: u128,
    last_commit: Option<u128>,
}

pub(super) struct State<'a> {
    problem: &'a Problem,
    sources: &'a Sources,
    rules: Rules,
    pub(super) now: Mark,
    pub(super) is_placed: Vec<bool>,
    /// For each racer, the commits that its snapshot must hold.
    pub(super) awaited: Vec<Vec<Moment>>,
    cells: Vec<Cell>,
    /// For each version, the reads to come that may have seen it.
    wanted: Vec<u32>,
    /// For each read, its sources that have not been overwritten or dropped.
    alive: Vec<u32>,
    /// For each key, the running racers that could not commit if it changed.
    guards: Vec<Vec<u32>>,
    /// For each assignment that overwrites only what it saw, the increments that it saw.
    saw: HashMap<Version, Total>,
    dependencies: Dependencies,
    trail: Vec<Undo>,
    old_cells: Vec<Cell>,
    /// Racers for whose sake a move was refused, although their time may be far off.
    pub(super) blamed: Vec<u32>,
    /// Whether a move was refused for a cycle.
    pub(super) met_cycle: bool,
    pub(super) work: u64,
}

/// Two states with one hash are taken for one, so this must not be a quick hash, which gives the same
/// for numbers of different shapes.
fn hash(kind: &str, of: impl Hash) -> u128 {
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    let half = |seed: u8| u128::from(hasher.hash_one((seed, kind, &of)));
    half(0) << 64 | half(1)
}

fn release(guards: &mut Vec<u32>, racer: u32) {
    let place = guards.iter().rposition(|&guard| guard == racer);
    guards.swap_remove(place.expect("it has guarded the key since it began"));
}

impl<'a> State<'a> {
    pub(super) fn new(problem: &'a Problem, sources: &'a Sources, rules: Rules) -> Self {
        let starts = (narrow(problem.writes.len())..).take(problem.keys.len());
        let cell = |version| Cell { version, value: Held::Nothing, total: (0, 0), gone: (0, 0) };
        let mut state = Self {
            problem,
            sources,
            rules,
            now: Mark::default(),
            is_placed: vec![false; 2 * problem.racers.len()],
            awaited: Vec::new(),
            cells: starts.map(cell).collect(),
            wanted: sources.readers.iter().map(|readers| narrow(readers.len())).collect(),
            alive: sources.of.iter().map(|sources| narrow(sources.len())).collect(),
            guards: vec![Vec::new(); problem.keys.len()],
            saw: HashMap::default(),
            dependencies: Dependencies::new(problem, rules.cycles == Cycles::Forbidden),
            trail: Vec::new(),
            old_cells: Vec::new(),
            blamed: Vec::new(),
            met_cycle: false,
            work: (problem.reads.len() + problem.writes.len()) as u64,
        };
        let mut last_commits = HashMap::default();
        for (number, racer) in (0..).zip(&problem.racers) {
            let (client, writes) =
                (racer.client.filter(|_| rules.clients), !racer.writes.is_empty());
            let mut awaited = state.rivals(number);
            awaited.extend(client.and_then(|client| last_commits.get(&client)));
            state.awaited.push(awaited);
            if writes && racer.fate == Fate::Committed {
                last_commits.extend(client.map(|client| (client, 2 * number + 1)));
            }
            state.is_placed[2 * number as usize + 1] = !writes || state.is_needless(number);
        }
        state
    }

    /// Commits that come before that of `racer`, and that it could not survive were they not in its
    /// snapshot.
    fn rivals(&self, racer: u32) -> Vec<Moment> {
        let (problem, own) = (self.problem, self.problem.racer(racer));
        let writer = |version: Version| problem.writes[version as usize].racer;
        let latest = |(version, _): &(Version, Version)| problem.racer(writer(*version)).ended[1];
        let rivals = self.guarded(racer).filter(|_| own.fate == Fate::Committed).flat_map(|key| {
            let certain = &self.sources.certain[key as usize];
            let later = &certain[certain.partition_point(|it| latest(it) < own.began[0])..];
            later.iter().take_while(|it| latest(it) < own.ended[0]).take(MAX_AWAITED)
        });
        rivals.map(|(version, _)| 2 * writer(*version) + 1).collect()
    }

    /// The keys that no other may commit between the snapshot of `racer` and its commit.
    pub(super) fn guarded(&self, racer: u32) -> impl Iterator<Item = KeyId> + use<'a> {
        let (reads, writes) = (self.problem.reads_of(racer), self.problem.writes_of(racer));
        let guards_reads = self.rules.cycles == Cycles::Prevented && !writes.is_empty();
        let guards_writes =
            self.rules.conflicts && self.problem.racer(racer).level.forbids_write_conflicts();
        let reads = reads.iter().take_while(move |_| guards_reads).map(|read| read.key);
        reads.chain(writes.iter().take_while(move |_| guards_writes).map(|write| write.key))
    }

    /// The assignments of `racer` that an increment would survive by coming after its snapshot.
    pub(super) fn resets(&self, racer: u32) -> impl Iterator<Item = Version> + use<'a> {
        let (problem, sources, own) = (self.problem, self.sources, self.problem.racer(racer));
        let (st, ct) = (Timestamp::MIN, Timestamp::MAX);
        let is_partial = self.rules.merge.overwrites_below(own.level.seen_below(st, ct), ct) == st;
        let resets = move |&write: &usize| {
            let write = problem.writes[write];
            is_partial
                && sources.is_counted[write.key as usize]
                && matches!(write.change, Change::Assign(_))
        };
        own.writes.clone().filter(resets).map(narrow)
    }

    /// Whether the commit of `racer` is unknown, and no read to come could have seen it.
    pub(super) fn is_needless(&self, racer: u32) -> bool {
        let (own, Sources { is_counted, is_read, .. }) = (self.problem.racer(racer), self.sources);
        own.fate == Fate::Unknown
            && own.writes.clone().all(|write| {
                let key = self.problem.writes[write].key as usize;
                self.wanted[write] == 0 && !(is_counted[key] && is_read[key])
            })
    }

    /// Makes a move, and says whether it was allowed. If not, the state must be taken back.
    pub(super) fn make(&mut self, next: Move) -> bool {
        match next {
            Move::Place(moment) if moment % 2 == 0 => self.begin(moment / 2),
            Move::Place(moment) => self.commit(moment / 2),
            Move::Drop(racer) => self.drop_commit(racer),
        }
    }

    fn begin(&mut self, racer: u32) -> bool {
        let (problem, sources, own) = (self.problem, self.sources, self.problem.racer(racer));
        self.work += 1 + (own.reads.len() + own.writes.len()) as u64;
        let is_certain = |other: &u32| problem.racer(*other).fate == Fate::Committed;
        let is_rivalled = |key: KeyId| self.guards[key as usize].iter().any(is_certain);
        // Of two that guard what both write, whichever commits first would doom the other.
        let is_doomed = self.rules.cycles != Cycles::Prevented
            && is_certain(&racer)
            && self.guarded(racer).any(is_rivalled);
        if is_doomed
            || !problem.reads_of(racer).iter().all(|it| it.fits(self.cells[it.key as usize].value))
            || !self.awaited[racer as usize].iter().all(|&it| self.is_placed[it as usize])
        {
            return false;
        }
        self.place(2 * racer);
        for read in own.reads.clone() {
            let key = problem.reads[read].key;
            self.toggle_cell(key);
            for &version in &sources.of[read] {
                self.wanted[version as usize] -= 1;
                self.trail.push(Undo::Wanted(version));
            }
            self.toggle_cell(key);
            if self.rules.cycles == Cycles::Forbidden && own.fate != Fate::Aborted {
                self.now.path ^=
                    hash("read", (read, self.dependencies.read(problem, narrow(read))));
                self.trail.push(Undo::Read(narrow(read)));
            }
        }
        if !self.is_placed[2 * racer as usize + 1] {
            for key in self.guarded(racer) {
                self.guards[key as usize].push(racer);
                self.trail.push(Undo::Guarded(key, racer));
            }
            for reset in self.resets(racer) {
                let total = self.cells[problem.writes[reset as usize].key as usize].total;
                self.saw.insert(reset, total);
                self.now.hash ^= hash("saw", (reset, total));
            }
        }
        true
    }

    fn commit(&mut self, racer: u32) -> bool {
        let (problem, own) = (self.problem, self.problem.racer(racer));
        self.work += 1 + own.writes.len() as u64;
        let time = self.rules.unique.then_some(own.ended[0]);
        if !self.is_placed[2 * racer as usize] || (time.is_some() && self.now.last_commit == time) {
            return false;
        }
        if time.is_some() {
            let last = std::mem::replace(&mut self.now.last_commit, time);
            self.now.hash ^= hash("last", last) ^ hash("last", time);
        }
        self.end(racer);
        let resets = Vec::from_iter(self.resets(racer));
        for version in own.writes.clone().map(narrow) {
            let key = problem.writes[version as usize].key;
            while let Some(&rival) = self.guards[key as usize].last() {
                if problem.racer(rival).fate == Fate::Committed || !self.drop_commit(rival) {
                    self.blame(rival);
                    return false;
                }
            }
            if !self.lose(self.cells[key as usize].version) {
                return false;
            }
            self.write(version, resets.binary_search(&version).is_ok());
        }
        if self.rules.cycles != Cycles::Forbidden {
            return true;
        }
        let cycle = self.dependencies.cycle(problem, racer, &mut self.work);
        cycle.iter().for_each(|&racer| self.blame(racer));
        self.met_cycle |= !cycle.is_empty();
        cycle.is_empty()
    }

    fn write(&mut self, version: Version, is_reset: bool) {
        let write = self.problem.writes[version as usize];
        self.toggle_cell(write.key);
        let cell = &mut self.cells[write.key as usize];
        self.old_cells.push(*cell);
        self.trail.push(Undo::Cell(write.key));
        cell.version = version;
        match write.change {
            Change::Incr(by) => {
                cell.total = (cell.total.0 + 1, cell.total.1.wrapping_add(by));
                cell.value = write.change.applied_to(cell.value);
            }
            Change::Assign(value) => {
                cell.gone = cell.gone.max(if is_reset { self.saw[&version] } else { cell.total });
                let left = Change::Incr(cell.total.1.wrapping_sub(cell.gone.1));
                cell.value = if cell.gone == cell.total { value } else { left.applied_to(value) };
            }
        }
        self.toggle_cell(write.key);
        if self.rules.cycles == Cycles::Forbidden {
            self.now.path ^=
                hash("write", (version, self.dependencies.write(self.problem, version)));
            self.trail.push(Undo::Wrote(version));
        }
    }

    fn drop_commit(&mut self, racer: u32) -> bool {
        self.end(racer);
        self.problem.racer(racer).writes.clone().all(|version| self.lose(narrow(version)))
    }

    fn end(&mut self, racer: u32) {
        self.place(2 * racer + 1);
        if self.is_placed[2 * racer as usize] {
            for key in self.guarded(racer) {
                release(&mut self.guards[key as usize], racer);
                self.trail.push(Undo::Released(key, racer));
            }
            self.resets(racer).for_each(|it| self.now.hash ^= hash("saw", (it, self.saw[&it])));
        }
    }

    /// Has no read to come see `version`, and says whether each still has a source.
    fn lose(&mut self, version: Version) -> bool {
        let readers = &self.sources.readers[version as usize];
        for &read in if self.wanted[version as usize] > 0 { &readers[..] } else { &[] } {
            self.work += 1;
            let racer = self.problem.reads[read as usize].racer;
            if !self.is_placed[2 * racer as usize] {
                self.alive[read as usize] -= 1;
                self.trail.push(Undo::Alive(read));
                if self.alive[read as usize] == 0 {
                    self.blame(racer);
                    return false;
                }
            }
        }
        true
    }

    fn blame(&mut self, racer: u32) {
        if self.blamed.len() < MAX_BLAMED && !self.blamed.contains(&racer) {
            self.blamed.push(racer);
        }
    }

    fn place(&mut self, moment: Moment) {
        self.is_placed[moment as usize] = true;
        self.now.hash ^= hash("placed", moment);
        self.trail.push(Undo::Placed(moment));
    }

    /// Puts what matters of `key` into the hash, or takes it out. A value that no read wants does not.
    fn toggle_cell(&mut self, key: KeyId) {
        let Cell { version, value, total, gone } = self.cells[key as usize];
        if self.sources.is_counted[key as usize] && self.sources.is_read[key as usize] {
            self.now.hash ^= hash("sum", (key, value, total, gone));
        } else if self.wanted[version as usize] > 0 {
            self.now.hash ^= hash("version", version);
        }
    }

    pub(super) fn mark(&self) -> Mark {
        Mark { trail: self.trail.len(), ..self.now }
    }

    /// Goes back to `mark`.
    pub(super) fn undo(&mut self, mark: Mark) {
        self.now = mark;
        for undo in self.trail.drain(mark.trail..).rev() {
            match undo {
                Undo::Placed(moment) => self.is_placed[moment as usize] = false,
                Undo::Cell(key) => {
                    self.cells[key as usize] = self.old_cells.pop().expect("it was saved");
                }
                Undo::Wanted(version) => self.wanted[version as usize] += 1,
                Undo::Alive(read) => self.alive[read as usize] += 1,
                Undo::Guarded(key, racer) => release(&mut self.guards[key as usize], racer),
                Undo::Released(key, racer) => self.guards[key as usize].push(racer),
                Undo::Read(read) => self.dependencies.unread(self.problem, read),
                Undo::Wrote(version) => self.dependencies.unwrite(self.problem, version),
            }
        }
    }
}
