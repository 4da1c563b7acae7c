//! The value of every key, kept up to date as commits apply in timestamp order.
//!
//! The newest assignment always wins, since nothing visible can have seen it. So a key's value is that
//! assignment plus the increments that no assignment saw. They wait in a queue, oldest first, and an
//! assignment takes those that it saw off the front. Each increment enters and leaves once, and the
//! sum is kept beside the queue, so a hot counter costs no more than a cold one.

use std::collections::BTreeSet;
use std::iter;
use std::num::NonZeroU32;
use std::ops::Range;

use super::keys::{KeyId, narrow};
use super::order::Rank;
use super::table::{Change, Held};

pub(super) struct State {
    cells: Vec<Cell>,
    /// The queues of all keys, as linked lists.
    increments: Vec<Increment>,
    /// The keys that hold something, once a scan has asked.
    present: Option<BTreeSet<KeyId>>,
}

/// A place in `State::increments`, counted from 1.
type Link = NonZeroU32;

#[derive(Clone, Copy, Default)]
struct Cell {
    base: Held,
    /// The commit that assigned `base`, or 0.
    assigned: Rank,
    /// The last commit that updated the key, or 0.
    updated: Rank,
    /// The first and last increments in the queue.
    queue: Option<(Link, Link)>,
    sum: i64,
}

#[derive(Clone, Copy)]
struct Increment {
    rank: Rank,
    by: i64,
    next: Option<Link>,
}

impl Cell {
    fn value(&self) -> Held {
        match self.queue {
            Some(_) => Change::Incr(self.sum).applied_to(self.base),
            None => self.base,
        }
    }

    fn is_present(&self) -> bool {
        !matches!(self.value(), Held::Nothing)
    }
}

fn place(link: Link) -> usize {
    link.get() as usize - 1
}

impl State {
    pub(super) fn new(keys: usize) -> Self {
        Self { cells: vec![Cell::default(); keys], increments: Vec::new(), present: None }
    }

    pub(super) fn value(&self, key: KeyId) -> Held {
        self.cells[key as usize].value()
    }

    /// What was last assigned to `key`.
    pub(super) fn base(&self, key: KeyId) -> Held {
        self.cells[key as usize].base
    }

    /// The last commit that updated `key`, or 0.
    pub(super) fn updated(&self, key: KeyId) -> Rank {
        self.cells[key as usize].updated
    }

    /// The keys of `range` that hold something, ascending.
    pub(super) fn present(&mut self, range: Range<KeyId>) -> impl Iterator<Item = KeyId> {
        let all =
            || (0..).zip(&self.cells).filter(|(_, cell)| cell.is_present()).map(|(key, _)| key);
        self.present.get_or_insert_with(|| all().collect()).range(range).copied()
    }

    /// The commits that make up the value of `key`: the assignment, if any, and then the increments.
    pub(super) fn contributors(&self, key: KeyId) -> impl Iterator<Item = (Rank, Change)> {
        let cell = &self.cells[key as usize];
        let follow = |link: Link| self.increments[place(link)];
        let first = cell.queue.map(|(first, _)| follow(first));
        let increments = iter::successors(first, move |increment| increment.next.map(follow));
        let assignment = (cell.assigned != 0).then_some((cell.assigned, Change::Assign(cell.base)));
        assignment.into_iter().chain(increments.map(|each| (each.rank, Change::Incr(each.by))))
    }

    /// Applies the `change` of the commit at `rank`, which overwrites the commits up to `horizon`.
    pub(super) fn apply(&mut self, key: KeyId, change: Change, rank: Rank, horizon: Rank) {
        let cell = &mut self.cells[key as usize];
        let was_present = cell.is_present();
        cell.updated = rank;
        match change {
            Change::Assign(value) => {
                (cell.base, cell.assigned) = (value, rank);
                while let Some((first, last)) = cell.queue
                    && let oldest = self.increments[place(first)]
                    && oldest.rank <= horizon
                {
                    cell.sum = cell.sum.wrapping_sub(oldest.by);
                    cell.queue = oldest.next.map(|next| (next, last));
                }
            }
            Change::Incr(by) => {
                let link = Link::MIN.saturating_add(narrow(self.increments.len()));
                self.increments.push(Increment { rank, by, next: None });
                cell.sum = cell.sum.wrapping_add(by);
                match &mut cell.queue {
                    Some((_, last)) => {
                        self.increments[place(*last)].next = Some(link);
                        *last = link;
                    }
                    empty => *empty = Some((link, link)),
                }
            }
        }
        match (&mut self.present, was_present, cell.is_present()) {
            (Some(present), false, true) => _ = present.insert(key),
            (Some(present), true, false) => _ = present.remove(&key),
            _ => {}
        }
    }
}
