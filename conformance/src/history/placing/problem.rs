//! A history as the search sees it: what each transaction needs of its snapshot, and what it writes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use cobbledb_spec::placement::Span;
use cobbledb_spec::{Isolation, Outcome};
use foldhash::HashMap;

use super::{Clock, Hindrance};
use crate::oracle::change::{Change, Held, Updates};
use crate::oracle::keys::{KeyId, narrow};
use crate::oracle::table::{Bounds, Step, Table, TxnIndex, with_entries};

/// A scan counts as a read of each key in its range that is ever written. There may be this many such
/// reads of absent keys.
const MAX_ABSENT: usize = 10_000_000;

#[derive(Default)]
pub(super) struct Problem {
    pub(super) racers: Vec<Racer>,
    pub(super) reads: Vec<Read>,
    pub(super) writes: Vec<Write>,
    /// The table's number for each of its keys.
    pub(super) keys: Vec<KeyId>,
}

/// A transaction.
#[derive(Clone)]
pub(super) struct Racer {
    pub(super) index: TxnIndex,
    pub(super) level: Isolation,
    pub(super) client: Option<u64>,
    pub(super) fate: Fate,
    pub(super) began: Span,
    /// It means something only if there are `writes`, and one that aborted has none.
    pub(super) ended: Span,
    pub(super) reads: Range<usize>,
    pub(super) writes: Range<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Committed,
    Aborted,
    Unknown,
}

/// A read of a snapshot. Equal bytes are one `Held` throughout.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Read {
    pub(super) racer: u32,
    pub(super) key: KeyId,
    /// What its own transaction had added.
    pub(super) added: Option<i64>,
    pub(super) value: Held,
}

#[derive(Clone, Copy)]
pub(super) struct Write {
    pub(super) racer: u32,
    pub(super) key: KeyId,
    pub(super) change: Change,
}

/// Some keys of some racers, each with whether its reads are wanted beside its write.
pub(super) type Part = BTreeMap<(u32, KeyId), bool>;

impl Read {
    pub(super) fn fits(&self, snapshot: Held) -> bool {
        self.value == self.added.map_or(snapshot, |by| Change::Incr(by).applied_to(snapshot))
    }
}

impl Problem {
    pub(super) fn new(table: &Table, clocks: &[Clock]) -> Result<Self, Hindrance> {
        let mut builder = Builder {
            table,
            problem: Self { keys: (0..narrow(table.keys.len())).collect(), ..Self::default() },
            values: HashMap::default(),
            written: written_keys(table),
            absent: 0,
        };
        (0..).zip(clocks).try_for_each(|(index, clock)| builder.add(index, clock))?;
        Ok(builder.problem)
    }

    pub(super) fn racer(&self, racer: u32) -> &Racer {
        &self.racers[racer as usize]
    }

    pub(super) fn reads_of(&self, racer: u32) -> &[Read] {
        &self.reads[self.racer(racer).reads.clone()]
    }

    pub(super) fn writes_of(&self, racer: u32) -> &[Write] {
        &self.writes[self.racer(racer).writes.clone()]
    }

    /// A smaller problem. What `part` leaves out can only make it easier, provided that it has every
    /// write that one of its reads may have seen.
    pub(super) fn part(&self, part: &Part) -> Self {
        let (mut new, mut numbers) = (Self::default(), HashMap::default());
        for old in BTreeSet::from_iter(part.keys().map(|(racer, _)| *racer)) {
            let (racer, start) = (narrow(new.racers.len()), (new.reads.len(), new.writes.len()));
            let mut renumber = |key: KeyId| {
                *numbers.entry(key).or_insert_with(|| {
                    new.keys.push(self.keys[key as usize]);
                    narrow(new.keys.len() - 1)
                })
            };
            let reads =
                self.reads_of(old).iter().filter(|it| part.get(&(old, it.key)) == Some(&true));
            new.reads.extend(reads.map(|&read| Read { racer, key: renumber(read.key), ..read }));
            let writes = self.writes_of(old).iter().filter(|it| part.contains_key(&(old, it.key)));
            new.writes.extend(writes.map(|&it| Write { racer, key: renumber(it.key), ..it }));
            let (reads, writes) = (start.0..new.reads.len(), start.1..new.writes.len());
            let old = self.racer(old).clone();
            let fate = if old.fate == Fate::Unknown && writes.is_empty() {
                Fate::Aborted
            } else {
                old.fate
            };
            new.racers.push(Racer { reads, writes, fate, ..old });
        }
        new
    }
}

/// The keys that any commit updates, in order, if a scan will want to know.
fn written_keys(table: &Table) -> Vec<KeyId> {
    if !table.has_scans() {
        return Vec::new();
    }
    let mut is_written = vec![false; table.keys.len()];
    for txn in table.txns.iter().filter(|txn| txn.outcome != Outcome::Aborted) {
        for step in table.steps(txn) {
            if let Step::Update(key, _) = step {
                is_written[*key as usize] = true;
            }
        }
    }
    table.keys.sorted().into_iter().filter(|&key| is_written[key as usize]).collect()
}

struct Builder<'a> {
    table: &'a Table,
    problem: Problem,
    values: HashMap<&'a [u8], Held>,
    written: Vec<KeyId>,
    absent: usize,
}

impl Builder<'_> {
    fn intern(&mut self, held: Held) -> Held {
        self.table.bytes(held).map_or(held, |bytes| *self.values.entry(bytes).or_insert(held))
    }

    fn add(&mut self, index: TxnIndex, clock: &Clock) -> Result<(), Hindrance> {
        let (txn, mut own) = (self.table.txn(index), Updates::default());
        let start = (self.problem.reads.len(), self.problem.writes.len());
        for (step, entries) in with_entries(self.table.steps(txn)) {
            match step {
                Step::Update(key, Change::Assign(value)) => {
                    own.add(key, Change::Assign(self.intern(value)));
                }
                Step::Update(key, change) => own.add(key, change),
                Step::Read(key, value) => self.read(index, &own, key, value)?,
                Step::Scan { bounds, .. } => self.scan(index, &own, bounds, entries)?,
                Step::Advance(_) | Step::Skip(..) => {}
            }
        }
        let fate = match txn.outcome {
            Outcome::Aborted => Fate::Aborted,
            _ if !clock.is_unknown => Fate::Committed,
            _ if own.0.is_empty() => Fate::Aborted,
            _ => Fate::Unknown,
        };
        let Problem { racers, reads, writes, .. } = &mut self.problem;
        let updates = own.0.into_iter().filter(|_| fate != Fate::Aborted);
        writes.extend(updates.map(|(key, change)| Write { racer: index, key, change }));
        racers.push(Racer {
            index,
            level: txn.isolation,
            client: txn.client,
            fate,
            began: clock.began,
            ended: clock.ended,
            reads: start.0..reads.len(),
            writes: start.1..writes.len(),
        });
        Ok(())
    }

    fn read(
        &mut self,
        racer: u32,
        own: &Updates,
        key: KeyId,
        value: Held,
    ) -> Result<(), Hindrance> {
        let value = self.intern(value);
        let added = match own.0.get(&key) {
            Some(Change::Assign(due)) if *due == value => return Ok(()),
            Some(Change::Assign(due)) => {
                return Err(Hindrance::OwnUpdate(racer, key, [value, *due]));
            }
            Some(Change::Incr(by)) => Some(*by),
            None => None,
        };
        self.problem.reads.push(Read { racer, key, added, value });
        Ok(())
    }

    fn scan(
        &mut self,
        racer: u32,
        own: &Updates,
        bounds: Bounds,
        entries: &[Step],
    ) -> Result<(), Hindrance> {
        let name = |key: KeyId| self.table.keys.name(key);
        let [from, to] = bounds.map(|end| end.map(name));
        let is_inside = |key: KeyId| from <= Some(name(key)) && to.is_none_or(|to| name(key) < to);
        let first = self.written.partition_point(|&key| Some(name(key)) < from);
        let written = self.written[first..].iter().copied().take_while(|&key| is_inside(key));
        let mut absent =
            BTreeSet::from_iter(written.chain(own.0.keys().copied().filter(|&it| is_inside(it))));
        let mut last = None;
        for entry in entries {
            let Step::Read(key, value) = *entry else { continue };
            if !is_inside(key) || last.replace(name(key)) >= Some(name(key)) {
                return Err(Hindrance::Disorder(racer, key));
            }
            absent.remove(&key);
            self.read(racer, own, key, value)?;
        }
        self.absent += absent.len();
        if self.absent > MAX_ABSENT {
            return Err(Hindrance::WideScans);
        }
        absent.into_iter().try_for_each(|key| self.read(racer, own, key, Held::Nothing))
    }
}
