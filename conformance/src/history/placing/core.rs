//! The few transactions that cannot all be true, and their telling.

use std::collections::BTreeSet;

use cobbledb_spec::placement::{Timed, any_placement};
use cobbledb_spec::{Effect, Op, Outcome, Proposition, Timestamp};

use super::problem::{Fate, Part, Problem, Read, Write};
use super::search::Outcome::{Impossible, Placed};
use super::state::{Cycles, Rules};
use super::{Placer, Record, solve};
use crate::history::violation::{Violation, show};
use crate::history::wrong_read::{show_effect, show_value};
use crate::oracle::change::Change;
use crate::oracle::keys::KeyId;
use crate::oracle::table::{Step, Txn};
use crate::protocol::Error;

/// The work that cutting down may take, and that each try may.
const CUTTING: u64 = 20_000_000;
const TRY: u64 = 500_000;
/// The spec tries at most this many placements, of at most this many transactions.
const CONFIRMED: (usize, usize) = (3000, 12);
/// How many transactions are described, and how many steps of each.
const DESCRIBED: usize = 12;

impl Placer<'_> {
    /// All that these racers read and write. One that does neither still bounds its client's last commit,
    /// so each also gets a key that stands for none.
    pub(super) fn whole(&self, racers: impl IntoIterator<Item = u32>) -> Part {
        let keys = |racer: u32| {
            let written = self.problem.writes_of(racer).iter().map(|write| write.key);
            let keys = self.problem.reads_of(racer).iter().map(|read| read.key).chain(written);
            keys.chain([KeyId::MAX]).map(move |key| ((racer, key), true))
        };
        racers.into_iter().flat_map(keys).collect()
    }

    pub(super) fn closed(&self, part: Part) -> Problem {
        self.problem.part(&self.sources.close(self.problem, part))
    }

    /// Cuts down a part that has no placement: by transactions, by their keys, and by their reads.
    pub(super) fn cut_down(&self, mut part: Part) -> Problem {
        let mut work = 0;
        let is_impossible = |part: &Part, work: &mut u64| {
            *work += 8 * part.len() as u64;
            solve(&self.closed(part.clone()), self.rules, TRY, work) == Impossible
        };
        for by_key in [false, true] {
            let unit = |&(racer, key): &(u32, KeyId)| (racer, if by_key { key } else { 0 });
            let mut units = Vec::from_iter(BTreeSet::from_iter(part.keys().map(unit)));
            let mut width = units.len().div_ceil(2);
            while width > 0 {
                let mut start = 0;
                while start < units.len() && work < CUTTING {
                    let (gone, mut less) = (start..units.len().min(start + width), part.clone());
                    less.retain(|item, _| units[gone.clone()].binary_search(&unit(item)).is_err());
                    if is_impossible(&less, &mut work) {
                        part = less;
                        units.drain(gone);
                    } else {
                        start += width;
                    }
                }
                width = if width == 1 { 0 } else { width.div_ceil(2) };
            }
        }
        for item in Vec::from_iter(part.keys().copied()) {
            if work >= CUTTING {
                break;
            }
            let mut less = part.clone();
            if less.insert(item, false) == Some(true) && is_impossible(&less, &mut work) {
                part = less;
            }
        }
        self.closed(part)
    }

    /// Tells of a `core` that has no placement. It breaks the first rule without which it has one.
    pub(super) fn explain(&self, core: &Problem) -> Result<Violation, Error> {
        use Proposition::*;
        let no_cycles = Rules { cycles: Cycles::Allowed, ..self.rules };
        let no_conflicts = Rules { conflicts: false, ..no_cycles };
        let no_clients = Rules { clients: false, ..no_conflicts };
        let is_backward = core.racers.iter().any(|it| {
            it.fate == Fate::Committed && !it.writes.is_empty() && it.ended[1] < it.began[0]
        });
        let relaxations = [
            (no_cycles, Serializable, "that gives their reads has a cycle of dependencies"),
            (no_conflicts, NoWriteConflict, "that gives their reads has a write conflict"),
            (
                no_clients,
                ClientSeesOwnCommits,
                "that gives their reads hides a commit from its own client",
            ),
            (
                Rules { unique: false, ..no_clients },
                CommitTimestampsAreUnique,
                "that gives their reads has two commits at one timestamp",
            ),
        ];
        let found = relaxations
            .into_iter()
            .find(|(rules, ..)| solve(core, *rules, CUTTING, &mut 0) == Placed);
        let (broken, message) = match found {
            _ if is_backward => (SnapshotPrecedesCommit, "a commit ended before it began".into()),
            Some((_, broken, fault)) => {
                (broken, format!("every placement of these transactions {fault}"))
            }
            None => (
                LookupEqualsValuation,
                "no placement of these transactions gives their reads".into(),
            ),
        };
        let mut violation = Violation::new(broken, message, []);
        let mut racers = Vec::from_iter(0..core.racers.len() as u32);
        racers.sort_by_key(|&it| {
            (core.reads_of(it).is_empty(), std::cmp::Reverse(core.racer(it).began))
        });
        racers.truncate(DESCRIBED);
        racers.sort_by_key(|&racer| core.racer(racer).began);
        racers.iter().for_each(|&racer| self.describe(&mut violation, core, racer));
        if core.racers.len() > DESCRIBED {
            violation.note(format!("and {} more", core.racers.len() - DESCRIBED));
        }
        if broken == CommitTimestampsAreUnique {
            Ok(violation)
        } else {
            self.confirm(core, violation)
        }
    }

    /// Tells of a read that no write can explain.
    pub(super) fn explain_orphan(&self, read: &Read) -> Result<Violation, Error> {
        let (table, problem) = (self.record.table, self.problem);
        let writes_it = |txn: &Txn| {
            table.steps(txn).iter().any(|step| {
                matches!(*step, Step::Update(key, Change::Assign(it)) if key == read.key && table.same(it, read.value))
            })
        };
        let authors =
            (0..).zip(&table.txns).filter(|(it, txn)| *it != read.racer && writes_it(txn));
        let distance =
            |it: &u32| problem.racer(*it).began[0].abs_diff(problem.racer(read.racer).began[0]);
        let author = authors.map(|(racer, _)| racer).min_by_key(distance);
        let seen = self.sources.surely_seen(problem, read);
        let seen = seen.map(|version| problem.writes[version as usize].racer);

        let is_aborted = author.is_some_and(|it| problem.racer(it).fate == Fate::Aborted);
        let broken = match is_aborted {
            true => Proposition::AbortedEffectsAreInvisible,
            false => Proposition::LookupEqualsValuation,
        };
        let (key, value) = (show(table.keys.name(read.key)), show_value(&table.value(read.value)));
        let id = table.txn(read.racer).id;
        let message =
            format!("txn {id} read {key} as {value}, which its snapshot cannot have held");
        let mut violation = Violation::new(broken, message, []);
        self.record.involve(&mut violation, read.racer, "");
        if let Some(author) = author {
            let is_late = problem.racer(author).ended[0] > problem.racer(read.racer).began[1];
            let is_final = |it: &Write| matches!(it.change, Change::Assign(value) if it.key == read.key && value == read.value);
            let role = match () {
                () if is_aborted => "wrote that, but aborted",
                () if !problem.writes_of(author).iter().any(is_final) => {
                    "wrote that, and then wrote over it"
                }
                () if is_late => "wrote that, but committed too late",
                () => "wrote that",
            };
            self.record.involve(&mut violation, author, role);
        }
        if let Some(seen) = seen.filter(|&seen| Some(seen) != author) {
            self.record.involve(
                &mut violation,
                seen,
                "is in that snapshot, and wrote something else",
            );
        }
        let writers = author.into_iter().chain(seen).map(|racer| ((racer, read.key), false));
        let core = problem.part(&writers.chain([((read.racer, read.key), true)]).collect());
        self.confirm(&core, violation)
    }

    fn describe(&self, violation: &mut Violation, core: &Problem, racer: u32) {
        let table = self.record.table;
        let name = |key: KeyId| show(table.keys.name(core.keys[key as usize]));
        let reads = core.reads_of(racer).iter().map(|read| {
            let own = read.added.map(|by| format!(" once it had added {by}")).unwrap_or_default();
            format!("read {} as {}{own}", name(read.key), show_value(&table.value(read.value)))
        });
        let writes = core.writes_of(racer).iter().map(|write| match table.effect(write.change) {
            Effect::Assign(None) => format!("deleted {}", name(write.key)),
            effect => format!("{} at {}", show_effect(&effect), name(write.key)),
        });
        let mut steps = Vec::from_iter(reads.chain(writes).take(DESCRIBED));
        steps.dedup();
        self.record.involve(violation, core.racer(racer).index, &steps.join(", "));
    }

    /// Has the spec try the placements of `core`, none of which may conform.
    fn confirm(&self, core: &Problem, violation: Violation) -> Result<Violation, Error> {
        let (mut left, most) = CONFIRMED;
        if core.racers.len() > most {
            return Ok(violation);
        }
        let history =
            Vec::from_iter((0..core.racers.len() as u32).map(|it| timed(self.record, core, it)));
        let mut conforms = false;
        any_placement(&history, self.rules.merge, &mut |trace| {
            conforms = match trace.broken() {
                Some(Proposition::Serializable) => self.rules.cycles == Cycles::Allowed,
                broken => broken.is_none(),
            };
            left -= 1;
            conforms || left == 0
        });
        if conforms { Err(Error::disagreement(Some(violation), None::<()>)) } else { Ok(violation) }
    }
}

/// The spec's form of a racer.
fn timed(Record { table, .. }: &Record<'_>, core: &Problem, number: u32) -> Timed {
    let (racer, mut ops) = (core.racer(number), Vec::new());
    let name = |key: KeyId| table.keys.name(core.keys[key as usize]).to_vec();
    for read in core.reads_of(number) {
        let add = |by| Op::Update(name(read.key), Effect::Incr(by));
        ops.extend(read.added.map(add));
        ops.push(Op::Get(name(read.key), table.value(read.value)));
        // The next read is of the snapshot again.
        ops.extend(read.added.map(|_| Op::Skip(name(read.key), None)));
    }
    let writes = core.writes_of(number).iter();
    ops.extend(writes.map(|write| Op::Update(name(write.key), table.effect(write.change))));
    let mut txn = table.txn(racer.index).with(ops);
    let ended = (!racer.writes.is_empty()).then_some(racer.ended);
    let is_committed = racer.fate == Fate::Committed || ended.is_some();
    txn.st = Timestamp::MIN;
    txn.outcome = if is_committed { Outcome::Committed(None) } else { Outcome::Aborted };
    Timed { txn, began: racer.began, ended, is_unknown: racer.fate == Fate::Unknown }
}
