//! A depth-first search for a placement.
//!
//! It places the moment whose time runs out first. Only if that leads nowhere does it try others before
//! it, and then only those that have to do with it. It remembers the states that lead nowhere.

use cobbledb_spec::placement::Span;
use foldhash::{HashMap, HashSet};

use super::problem::{Fate, Problem};
use super::sources::Sources;
use super::state::{Mark, Moment, Move, Rules, State};
use crate::oracle::change::Change;
use crate::oracle::keys::{KeyId, narrow};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Placed,
    Impossible,
    /// It has got no further for a while, and can be told to go on.
    Stalled,
}

/// A state on the way, and the moves from it.
struct Frame {
    mark: Mark,
    /// Where its most urgent moment is in `by_latest`.
    urgent: u32,
    taken: Option<Move>,
    /// Once the first has failed, those that are left.
    others: Option<Vec<Move>>,
    /// Whether a cycle is among the reasons why moves have failed.
    met_cycle: bool,
}

pub(super) struct Search<'a> {
    problem: &'a Problem,
    state: State<'a>,
    /// All moments, by their latest times.
    by_latest: Vec<Moment>,
    /// The same by their earliest times, under a binary tree that gives the latest time in each stretch
    /// as a place in `by_latest`.
    by_earliest: Vec<Moment>,
    latest_below: Vec<u32>,
    frames: Vec<Frame>,
    dead_ends: HashSet<u128>,
    /// The farthest place in `by_latest` that it has reached, and the work done by then.
    frontier: (u32, u64),
}

fn span(problem: &Problem, moment: Moment) -> Span {
    let racer = problem.racer(moment / 2);
    if moment.is_multiple_of(2) { racer.began } else { racer.ended }
}

/// What a moment does to a key. Two moments that clash on no key can be swapped.
const ADDS: u8 = 1;
const ASSIGNS: u8 = 2;
const WATCHES: u8 = 4;

fn clashing(touch: u8) -> u8 {
    match touch {
        ADDS => ASSIGNS | WATCHES,
        ASSIGNS => ADDS | ASSIGNS | WATCHES,
        _ => ADDS | ASSIGNS,
    }
}

impl<'a> Search<'a> {
    pub(super) fn new(problem: &'a Problem, sources: &'a Sources, rules: Rules) -> Self {
        let state = State::new(problem, sources, rules);
        let all = (0..narrow(state.is_placed.len())).filter(|&it| !state.is_placed[it as usize]);
        let sorted = |end: usize| {
            let mut moments = Vec::from_iter(all.clone());
            moments.sort_by_cached_key(|&moment| span(problem, moment)[end]);
            moments
        };
        let (by_earliest, by_latest) = (sorted(0), sorted(1));
        let mut places = vec![0; state.is_placed.len()];
        (0..).zip(&by_latest).for_each(|(place, &moment)| places[moment as usize] = place);
        let leaves = by_earliest.len().next_power_of_two();
        let mut latest_below = vec![0; 2 * leaves];
        let pairs = latest_below[leaves..].iter_mut().zip(&by_earliest);
        pairs.for_each(|(leaf, &moment)| *leaf = places[moment as usize]);
        for node in (1..leaves).rev() {
            latest_below[node] = latest_below[2 * node].max(latest_below[2 * node + 1]);
        }
        let (frames, dead_ends, frontier) = (Vec::new(), HashSet::default(), (0, state.work));
        Self { problem, state, by_latest, by_earliest, latest_below, frames, dead_ends, frontier }
    }

    pub(super) fn work(&self) -> u64 {
        self.state.work
    }

    /// Goes on until it has done `patience` work without getting further, or `budget` in all.
    pub(super) fn run(&mut self, patience: u64, budget: u64) -> Outcome {
        if self.frames.is_empty() && !self.descend(0) {
            return Outcome::Placed;
        }
        while self.state.work < budget.min(self.frontier.1.saturating_add(patience)) {
            let mut frame = self.frames.pop().expect("the search is not over");
            self.state.undo(frame.mark);
            let (urgent, Mark { hash, path, .. }) = (frame.urgent, frame.mark);
            let Some(next) = self.next_move(&mut frame) else {
                self.dead_ends.insert(if frame.met_cycle { hash ^ path } else { hash });
                let Some(parent) = self.frames.last_mut() else { return Outcome::Impossible };
                parent.met_cycle |= frame.met_cycle;
                continue;
            };
            let is_made = self.state.make(next) && !self.dead_ends.contains(&self.state.now.hash);
            let Mark { hash, path, .. } = self.state.now;
            let is_cyclic = is_made && path != 0 && self.dead_ends.contains(&(hash ^ path));
            frame.met_cycle |= std::mem::take(&mut self.state.met_cycle) || is_cyclic;
            self.frames.push(frame);
            if is_made && !is_cyclic && !self.descend(urgent) {
                return Outcome::Placed;
            }
        }
        Outcome::Stalled
    }

    /// Adds a frame for the present state, unless all is placed.
    fn descend(&mut self, from: u32) -> bool {
        let mut rest = (from..).zip(&self.by_latest[from as usize..]);
        let Some((urgent, _)) = rest.find(|(_, it)| !self.state.is_placed[**it as usize]) else {
            return false;
        };
        if urgent > self.frontier.0 {
            self.frontier = (urgent, self.state.work);
            self.state.blamed.clear();
        }
        let mark = self.state.mark();
        self.frames.push(Frame { mark, urgent, taken: None, others: None, met_cycle: false });
        true
    }

    fn next_move(&mut self, frame: &mut Frame) -> Option<Move> {
        let urgent = self.by_latest[frame.urgent as usize];
        let is_optional = urgent % 2 == 1 && self.problem.racer(urgent / 2).fate == Fate::Unknown;
        let is_needless = is_optional && self.state.is_needless(urgent / 2);
        frame.taken = match frame.taken {
            None if is_needless => Some(Move::Drop(urgent / 2)),
            None => Some(Move::Place(urgent)),
            Some(_) if is_needless => None,
            Some(_) => {
                let others = || {
                    let related = self.related(frame.urgent).into_iter().rev().map(Move::Place);
                    related.chain(is_optional.then_some(Move::Drop(urgent / 2))).collect()
                };
                frame.others.get_or_insert_with(others).pop()
            }
        };
        frame.taken
    }

    /// The moments that may come before the one at this place in `by_latest`, and not only after it.
    fn open(&self, urgent: u32) -> Vec<Moment> {
        let [_, latest] = span(self.problem, self.by_latest[urgent as usize]);
        let end = self.by_earliest.partition_point(|&it| span(self.problem, it)[0] <= latest);
        let (leaves, mut open) = (self.latest_below.len() / 2, Vec::new());
        let mut nodes = vec![(1, 0..leaves)];
        while let Some((node, places)) = nodes.pop() {
            if places.start >= end || self.latest_below[node] <= urgent {
                continue;
            } else if node >= leaves {
                open.push((self.latest_below[node], self.by_earliest[places.start]));
            } else {
                let middle = places.start.midpoint(places.end);
                nodes
                    .extend([(2 * node, places.start..middle), (2 * node + 1, middle..places.end)]);
            }
        }
        open.sort_unstable();
        open.into_iter().map(|(_, moment)| moment).collect()
    }

    fn touches(&self, moment: Moment) -> impl Iterator<Item = (KeyId, u8)> + use<'a> {
        let (problem, racer, commits) = (self.problem, moment / 2, moment % 2 == 1);
        let writes = problem.writes_of(racer).iter().filter(move |_| commits);
        let kind = |change| if matches!(change, Change::Incr(_)) { ADDS } else { ASSIGNS };
        let reads = problem.reads_of(racer).iter().map(|read| read.key);
        let resets = self.state.resets(racer).map(|reset| problem.writes[reset as usize].key);
        let watched =
            reads.chain(resets).take_while(move |_| !commits).chain(self.state.guarded(racer));
        writes.map(move |it| (it.key, kind(it.change))).chain(watched.map(|key| (key, WATCHES)))
    }

    /// The open moments that it may help to place before the urgent one, the nearest to it first. Any
    /// other can wait until after it, and so can all that they have to do with.
    fn related(&mut self, urgent: u32) -> Vec<Moment> {
        let mut open = self.open(urgent);
        self.state.work += open.len() as u64;
        let state = &self.state;
        open.retain(|&it| !state.is_placed[it as usize]);
        open.retain(|&it| it % 2 == 0 || !state.is_needless(it / 2));
        let (mut related, mut done) = (vec![self.by_latest[urgent as usize]], 0);
        let (mut touched, mut needed, mut work) = (HashMap::<KeyId, u8>::default(), Vec::new(), 0);
        while done < related.len() && !open.is_empty() {
            for &moment in &related[done..] {
                self.touches(moment).for_each(|(key, how)| *touched.entry(key).or_default() |= how);
                match moment % 2 {
                    0 => needed.extend(&state.awaited[moment as usize / 2]),
                    _ => needed.push(moment - 1),
                }
            }
            done = related.len();
            related.extend(open.extract_if(.., |moment| {
                let mut touches = self.touches(*moment).inspect(|_| work += 1);
                needed.contains(moment)
                    || touches.any(|(key, how)| {
                        touched.get(&key).is_some_and(|it| it & clashing(how) != 0)
                    })
            }));
        }
        self.state.work += work;
        related.split_off(1)
    }

    /// The moments in the order in which they were placed.
    pub(super) fn placed(&self) -> impl Iterator<Item = Moment> {
        self.frames.iter().filter_map(|frame| match frame.taken? {
            Move::Place(moment) => Some(moment),
            Move::Drop(_) => None,
        })
    }

    /// The racers around the farthest place that it has reached, with those of `width` moments before
    /// it, and whether those are all that there are.
    pub(super) fn suspects(&self, width: usize) -> (Vec<u32>, bool) {
        let frontier = self.frontier.0 as usize;
        let before = &self.by_latest[frontier.saturating_sub(width)..=frontier];
        let after = &self.by_latest[frontier..self.by_latest.len().min(frontier + width / 4 + 1)];
        let moments = before.iter().chain(after).copied().chain(self.open(self.frontier.0));
        let racers = moments.map(|moment| moment / 2).chain(self.state.blamed.iter().copied());
        (racers.collect(), before.len() + after.len() > self.by_latest.len())
    }
}
