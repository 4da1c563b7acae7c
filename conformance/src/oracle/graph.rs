//! The dependency graph, without its edges.
//!
//! The edges would not fit: a scan depends on every update of its range, and a read of a counter on
//! every increment. But a search only ever asks for *one successor that it has not finished with*, and
//! two indexes answer that in logarithmic time, each forgetting a finished transaction when it meets it:
//!
//! - [`Versions`] finds an update, among some keys, that a snapshot does not hold;
//! - [`Readers`] finds a read, of one key, whose snapshot holds a commit.
//!
//! It has the same paths as the spec's graph. In it, keys are numbered by their places in bytewise order.

use std::ops::Range;

use cobbledb_spec::Outcome;

use super::change::{Change, Updates};
use super::index::Rank;
use super::keys::{KeyId, narrow};
use super::order::Order;
use super::table::{Step, Table, TxnIndex, with_entries};

/// `from` must come before `to`, because of `key`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge {
    pub from: TxnIndex,
    pub to: TxnIndex,
    pub key: KeyId,
}

/// A set of edges out of one transaction.
#[derive(Clone)]
enum Fan {
    /// To the readers that saw this one of `Versions::all`.
    Seen(u32),
    /// To the writers of those among these versions that lie above this many commits.
    Unseen(Range<u32>, Rank),
}

pub(super) struct Graph {
    /// The key at each place.
    keys: Vec<KeyId>,
    versions: Versions,
    readers: Readers,
    fans: Vec<Fan>,
    /// For each transaction, its `fans` that are not yet used up.
    left: Vec<Range<u32>>,
}

impl Graph {
    pub(super) fn new(table: &Table, order: &Order) -> Self {
        let count = narrow(table.keys.len());
        // Only scans care what the order is.
        let keys = if table.has_scans() { table.keys.sorted() } else { (0..count).collect() };
        let mut places = vec![0; keys.len()];
        keys.iter().zip(0..).for_each(|(&key, place)| places[key as usize] = place);
        let versions = Versions::new(table, order, &places);
        let mut next_of_key = versions.starts.clone();
        let (mut fans, mut reads) = (Vec::new(), Vec::new());
        let mut left = vec![0..0; table.txns.len()];

        // Taking the commits in order brings each to the next version of its keys.
        let has_no_ct = |&index: &TxnIndex| table.txn(index).outcome == Outcome::Committed(None);
        let without_ct = order.snapshots.iter().copied().filter(has_no_ct);
        for index in order.commits.iter().copied().chain(without_ct) {
            let start = narrow(fans.len());
            let (steps, seen) = (table.steps(table.txn(index)), order.seen[index as usize]);
            let updates = snapshot_reads(steps, seen, &places, |keys, seen| {
                fans.push(Fan::Unseen(versions.of(keys.clone()), seen));
                reads.push((seen, index, keys));
            });
            for (key, change) in updates.0 {
                let own = next_of_key[key as usize];
                next_of_key[key as usize] += 1;
                fans.push(Fan::Unseen(versions.clashing(own, change), seen));
                fans.push(Fan::Seen(own));
            }
            left[index as usize] = start..narrow(fans.len());
        }
        let readers = Readers::new(keys.len(), reads);
        Self { keys, versions, readers, fans, left }
    }

    /// An edge from `from` to a transaction that is not `finished`, which must only ever grow. The
    /// same edge may come again until its target is finished.
    pub(super) fn next_edge(&mut self, from: TxnIndex, finished: &[bool]) -> Option<Edge> {
        let left = &mut self.left[from as usize];
        while left.start < left.end {
            match &mut self.fans[left.start as usize] {
                Fan::Seen(version) => {
                    let Version { key, rank, .. } = self.versions.all[*version as usize];
                    if let Some(to) = self.readers.seeing(key, rank, finished) {
                        return Some(Edge { from, to, key: self.keys[key as usize] });
                    }
                }
                Fan::Unseen(range, seen) => {
                    while let Some(found) = self.versions.first_above(range.clone(), *seen) {
                        range.start = found + 1;
                        let Version { key, txn: to, .. } = self.versions.all[found as usize];
                        if finished[to as usize] {
                            self.versions.forget(found);
                        } else if to != from {
                            return Some(Edge { from, to, key: self.keys[key as usize] });
                        }
                    }
                }
            }
            left.start += 1;
        }
        None
    }
}

/// Calls `read` with each run of keys that these steps read from their snapshot, and not from their own
/// assignments, and with how many commits that snapshot holds. Returns their updates.
fn snapshot_reads(
    steps: &[Step],
    mut seen: Rank,
    places: &[KeyId],
    mut read: impl FnMut(Range<KeyId>, Rank),
) -> Updates {
    let (mut own, place) = (Updates::default(), |key: KeyId| places[key as usize]);
    for (step, _) in with_entries(steps) {
        let keys = match step {
            Step::Read(key, _) => place(key)..place(key) + 1,
            Step::Scan { bounds: [from, to], .. } => {
                let from = from.map_or(0, place);
                from..to.map_or(narrow(places.len()), place).max(from)
            }
            Step::Update(key, change) => {
                own.add(place(key), change);
                continue;
            }
            Step::Skip(key, left) => {
                own.set(place(key), left);
                continue;
            }
            Step::Advance(count) => {
                seen = count;
                continue;
            }
        };
        let assigned =
            own.0.range(keys.clone()).filter(|(_, own)| matches!(own, Change::Assign(_)));
        let mut start = keys.start;
        for end in assigned.map(|(&key, _)| key).chain([keys.end]) {
            if start < end {
                read(start..end, seen);
            }
            start = end + 1;
        }
    }
    own
}

/// Sorts `items` by a group number below `groups`, stably, and says where each group starts.
fn grouped<T: Copy + Default>(
    groups: usize,
    items: impl Iterator<Item = (u32, T)> + Clone,
) -> (Vec<T>, Vec<u32>) {
    let mut starts = vec![0_u32; groups + 1];
    items.clone().for_each(|(group, _)| starts[group as usize + 1] += 1);
    let mut total = 0;
    for start in &mut starts {
        total = narrow(total as usize + *start as usize);
        *start = total;
    }
    let (mut sorted, mut next) = (vec![T::default(); total as usize], starts.clone());
    for (group, item) in items {
        sorted[next[group as usize] as usize] = item;
        next[group as usize] += 1;
    }
    (sorted, starts)
}

#[derive(Clone, Copy, Default)]
struct Version {
    key: KeyId,
    rank: Rank,
    txn: TxnIndex,
    /// The place of the first assignment, of any key, from this version on.
    assignment: u32,
}

/// All versions by key and then by rank, under a tree that gives the highest rank in each stretch.
struct Versions {
    all: Vec<Version>,
    /// Where each key's versions start.
    starts: Vec<u32>,
    /// A complete binary tree: node `n` has children `2n` and `2n + 1`. The second half is the leaves.
    highest: Vec<Rank>,
}

impl Versions {
    fn new(table: &Table, order: &Order, places: &[KeyId]) -> Self {
        const UNKNOWN: u32 = u32::MAX;
        let mut unsorted = Vec::new();
        for (&txn, rank) in order.commits.iter().zip(1..) {
            for (key, change) in Updates::of(table.steps(table.txn(txn))).0 {
                let assignment = if matches!(change, Change::Assign(_)) { 0 } else { UNKNOWN };
                unsorted.push(Version { key: places[key as usize], rank, txn, assignment });
            }
        }
        let (mut all, starts) = grouped(places.len(), unsorted.iter().map(|v| (v.key, *v)));

        let leaves = (all.len() + 1).next_power_of_two();
        let mut highest = vec![0; 2 * leaves];
        let mut assignment = UNKNOWN;
        for (place, version) in all.iter_mut().enumerate().rev() {
            if version.assignment != UNKNOWN {
                assignment = narrow(place);
            }
            version.assignment = assignment;
            highest[leaves + place] = version.rank;
        }
        for node in (1..leaves).rev() {
            highest[node] = highest[2 * node].max(highest[2 * node + 1]);
        }
        Self { all, starts, highest }
    }

    fn of(&self, keys: Range<KeyId>) -> Range<u32> {
        self.starts[keys.start as usize]..self.starts[keys.end as usize]
    }

    /// The later versions of its key that the version at `place` must precede. Increments commute, so
    /// an increment precedes only the next assignment, and through that what follows.
    fn clashing(&self, place: u32, change: Change) -> Range<u32> {
        let Version { key, assignment, .. } = self.all[place as usize];
        let end = self.starts[key as usize + 1];
        match change {
            Change::Assign(_) => place + 1..end,
            Change::Incr(_) => assignment..end.min(assignment.saturating_add(1)),
        }
    }

    /// The first version in `range`, and not forgotten, whose rank is above `seen`.
    fn first_above(&self, range: Range<u32>, seen: Rank) -> Option<u32> {
        let leaves = self.highest.len() / 2;
        // Climb rightwards to the first subtree that has one, and then go down to it.
        let (mut node, mut height) = (leaves + range.start as usize, 0);
        loop {
            if (node << height) - leaves >= range.end as usize {
                return None;
            }
            if self.highest[node] > seen {
                break;
            }
            let up = (node + 1).trailing_zeros();
            (node, height) = ((node + 1) >> up, height + up);
        }
        while node < leaves {
            node = 2 * node + usize::from(self.highest[2 * node] <= seen);
        }
        Some(narrow(node - leaves)).filter(|place| range.contains(place))
    }

    fn forget(&mut self, place: u32) {
        let mut node = self.highest.len() / 2 + place as usize;
        let mut highest = 0;
        while node > 0 && self.highest[node] != highest {
            self.highest[node] = highest;
            highest = highest.max(self.highest[node ^ 1]);
            node /= 2;
        }
    }
}

/// All reads, in a binary tree over the keys. A read sits in the few nodes that exactly cover its
/// range, so the reads of one key are on the way from its leaf to the root.
struct Readers {
    keys: u32,
    /// Each node's readers, with how many commits they see. Those that see most come first.
    all: Vec<(Rank, TxnIndex)>,
    /// For each node, its readers that are not yet forgotten.
    left: Vec<Range<u32>>,
    /// How many levels of the tree, from the leaves up, hold any reader.
    levels: u32,
}

impl Readers {
    fn new(keys: usize, mut reads: Vec<(Rank, TxnIndex, Range<KeyId>)>) -> Self {
        let (nodes, keys) = (narrow(2 * keys), narrow(keys));
        reads.sort_unstable_by_key(|(seen, ..)| std::cmp::Reverse(*seen));
        let placed = reads.iter().flat_map(|(seen, txn, range)| {
            covering(keys + range.start..keys + range.end).map(|node| (node, (*seen, *txn)))
        });
        let (all, starts) = grouped(nodes as usize, placed);
        let widest = reads.iter().map(|(.., range)| range.len()).max();
        let levels = widest.map_or(0, |widest| widest.ilog2() + 1);
        Self { keys, all, left: starts.windows(2).map(|pair| pair[0]..pair[1]).collect(), levels }
    }

    /// A reader of `key` that sees the commit at `rank` and is not `finished`.
    fn seeing(&mut self, key: KeyId, rank: Rank, finished: &[bool]) -> Option<TxnIndex> {
        for level in 0..self.levels {
            let left = &mut self.left[((self.keys + key) >> level) as usize];
            while left.start < left.end
                && let (seen, txn) = self.all[left.start as usize]
                && seen >= rank
            {
                if !finished[txn as usize] {
                    return Some(txn);
                }
                left.start += 1;
            }
        }
        None
    }
}

/// The fewest nodes whose leaves are exactly `leaves`.
fn covering(mut leaves: Range<u32>) -> impl Iterator<Item = u32> + Clone {
    std::iter::from_fn(move || {
        let height = leaves.start.trailing_zeros().min(leaves.len().checked_ilog2()?);
        let node = leaves.start >> height;
        leaves.start += 1 << height;
        Some(node)
    })
}
