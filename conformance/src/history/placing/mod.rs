//! Finding the timestamps of a history that has only times, or commits whose outcome is unknown.
//!
//! The spec's [placements](cobbledb_spec::placement) say what is looked for. One that is found is then
//! judged like any history with timestamps. Where the search gets stuck, it tries the transactions
//! around that place alone: if those have no placement, neither has the whole. They are cut down to
//! the few that cannot all be true, and the spec confirms that.
//!
//! | file | job |
//! |---|---|
//! | `problem.rs` | what each transaction reads and writes |
//! | `sources.rs` | the writes that each read may have seen |
//! | `search.rs`, `state.rs`, `dependencies.rs` | the search, the store that it keeps, and its cycles |
//! | `core.rs` | cuts a violation down, and tells of it |

mod core;
mod dependencies;
mod problem;
mod search;
mod sources;
mod state;

use cobbledb_spec::placement::Span;
use cobbledb_spec::{MergeRule, Outcome, Proposition, Timestamp};

use self::problem::{Part, Problem};
use self::search::Outcome::{Impossible, Placed, Stalled};
use self::search::Search;
use self::sources::Sources;
use self::state::{Cycles, Moment, Rules};
use super::record::Times;
use super::violation::{Finding, Violation, show};
use super::wrong_read::show_value;
use crate::oracle::change::Held;
use crate::oracle::keys::KeyId;
use crate::oracle::table::{Table, Txn, TxnIndex};
use crate::protocol::Error;

/// Work is counted in keys looked at. A search may do this much, and this much more for each read and
/// write.
const BUDGET: (u64, u64) = (20_000_000, 200);
/// After this much with no progress, it looks for a violation where it is stuck.
const PATIENCE: u64 = 200_000;

/// When a transaction's snapshot and commit may have been.
struct Clock {
    began: Span,
    ended: Span,
    is_unknown: bool,
}

/// What is found before any search.
enum Hindrance {
    /// A transaction read the first value at a key to which it had assigned the second.
    OwnUpdate(TxnIndex, KeyId, [Held; 2]),
    /// One of its scans has this key out of place.
    Disorder(TxnIndex, KeyId),
    WideScans,
}

/// A history as its file has it.
struct Record<'a> {
    table: &'a Table,
    times: &'a [Times],
}

struct Placer<'a> {
    record: &'a Record<'a>,
    problem: &'a Problem,
    sources: &'a Sources,
    rules: Rules,
}

/// Gives the transactions of `table`, which have these `times`, timestamps and outcomes under which they
/// conform. If there are none, it gives the violation.
pub(super) fn place(
    table: &mut Table,
    times: &[Times],
    merge: MergeRule,
    forbids_cycles: bool,
) -> Result<Option<Violation>, Error> {
    let has_timestamps = times.iter().all(|times| times.began.is_none());
    let record = &Record { table, times };
    let clocks = Vec::from_iter(table.txns.iter().zip(times).map(|(txn, times)| clock(txn, times)));
    let problem = &match Problem::new(table, &clocks) {
        Ok(problem) => problem,
        Err(hindrance) => return record.explain(hindrance).map(Some),
    };
    let sources =
        &Sources::new(problem).ok_or_else(|| undecided("too many writes may explain each read"))?;
    let cycles = if forbids_cycles { Cycles::Forbidden } else { Cycles::Allowed };
    let rules = Rules { merge, clients: true, conflicts: true, cycles, unique: has_timestamps };
    let placed = match (Placer { record, problem, sources, rules }).run()? {
        Ok(placed) => placed,
        Err(violation) => return Ok(Some(violation)),
    };

    let mut has_committed = vec![false; times.len()];
    let mut now = Timestamp(1);
    for moment in placed {
        let txn = &mut table.txns[moment as usize / 2];
        has_committed[moment as usize / 2] |= moment % 2 == 1;
        match moment % 2 {
            _ if has_timestamps => {}
            0 => txn.st = now,
            _ => (txn.outcome, now) = (Outcome::Committed(Some(now)), now.next()),
        }
    }
    for ((txn, _), has_committed) in
        table.txns.iter_mut().zip(times).zip(has_committed).filter(|it| it.0.1.is_unknown)
    {
        txn.client = None;
        txn.outcome = if has_committed { txn.outcome } else { Outcome::Aborted };
    }
    Ok(None)
}

/// A timestamp is a time too: a snapshot at `t` comes just before a commit at `t`.
fn clock(txn: &Txn, &Times { began, ended, is_unknown }: &Times) -> Clock {
    let at = |t: Timestamp, after: u128| [2 * u128::from(t.0) + after; 2];
    let ended = ended.map(|(from, to)| [from.into(), to.map_or(u128::MAX, u128::from)]);
    Clock {
        began: began.map_or(at(txn.st, 0), |span| span.map(u128::from)),
        ended: ended.or(txn.ct().map(|ct| at(ct, 1))).unwrap_or_default(),
        is_unknown,
    }
}

fn undecided(why: &str) -> Error {
    Error::Undecided(format!(
        "{why}. It would help to put a unique value in each update, to have fewer increments and \
         unknown commits, to record narrower times, or to give the store's own `st` and `ct`"
    ))
}

/// Searches a small problem, and adds to the `work` done.
fn solve(problem: &Problem, rules: Rules, budget: u64, work: &mut u64) -> search::Outcome {
    let Some(sources) = Sources::new(problem) else { return Stalled };
    if sources.orphan(problem).is_some() {
        return Impossible;
    }
    let mut search = Search::new(problem, &sources, rules);
    let outcome = search.run(budget, budget + BUDGET.1 * search.work());
    *work += search.work();
    outcome
}

impl Placer<'_> {
    fn run(&self) -> Result<Result<Vec<Moment>, Violation>, Error> {
        let Self { problem, sources, rules, .. } = *self;
        if let Some(orphan) = sources.orphan(problem) {
            return self.explain_orphan(orphan).map(Err);
        }
        let size = problem.racers.len() + problem.reads.len() + problem.writes.len();
        let budget = BUDGET.0 + BUDGET.1 * size as u64;
        let quick = (rules.cycles == Cycles::Forbidden).then_some(Cycles::Prevented);
        let mut line = None;
        for cycles in quick.into_iter().chain([rules.cycles]) {
            let mut search = Search::new(problem, sources, Rules { cycles, ..rules });
            let (mut patience, mut spent) = (PATIENCE, 0);
            while search.work() + spent < budget {
                let outcome = search.run(patience, budget - spent);
                if outcome == Placed {
                    return Ok(Ok(search.placed().collect()));
                }
                let is_proved = outcome == Impossible && cycles == rules.cycles;
                let whole = || is_proved.then(|| self.whole(0..problem.racers.len() as u32));
                let part = self.impossible_part(&search, patience, &mut spent);
                if let Some(part) = part.or_else(whole) {
                    return self.explain(&self.cut_down(part)).map(Err);
                }
                line = self.record.table.txn(search.suspects(0).0[0]).line;
                patience *= 8;
                if outcome == Impossible || (cycles != rules.cycles && patience > 8 * PATIENCE) {
                    break;
                }
            }
        }
        let place = line.map(|line| format!(" near line {line}")).unwrap_or_default();
        Err(undecided(&format!("the search for timestamps ran out of its budget{place}")))
    }

    /// Looks in ever wider windows, around the place where `search` is stuck, for a part that has no
    /// placement.
    fn impossible_part(&self, search: &Search<'_>, patience: u64, spent: &mut u64) -> Option<Part> {
        let start = *spent;
        for width in (1..).map(|power| 1 << (2 * power - 2)) {
            let (suspects, is_all) = search.suspects(width);
            let part = self.whole(suspects);
            match solve(&self.closed(part.clone()), self.rules, patience, spent) {
                Impossible => return Some(part),
                Placed if !is_all && *spent - start < patience => {}
                _ => break,
            }
        }
        None
    }
}

impl Record<'_> {
    /// Adds a line on a transaction to `violation`, ending in the `role` that it plays.
    fn involve(&self, violation: &mut Violation, index: TxnIndex, role: &str) {
        let (txn, Times { began, ended, is_unknown }) =
            (self.table.txn(index), self.times[index as usize]);
        let mut facts = vec![match began {
            Some([from, to]) => format!("began {from} to {to}"),
            None => format!("st {}", txn.st),
        }];
        facts.extend(txn.client.map(|client| format!("client {client}")));
        facts.extend(txn.ct().map(|ct| format!("ct {ct}")));
        facts.extend(match ended {
            _ if txn.outcome == Outcome::Aborted => Some("aborted".into()),
            Some((from, Some(to))) => Some(format!("ended {from} to {to}")),
            ended => ended.map(|(from, _)| format!("ended from {from} on")),
        });
        facts.extend(is_unknown.then(|| "outcome unknown".into()));
        violation.involve_as(txn, &facts.join(", "), role);
    }

    fn explain(&self, hindrance: Hindrance) -> Result<Violation, Error> {
        let (table, id) = (self.table, |index| self.table.txn(index).id);
        let (index, broken, message, only) = match hindrance {
            Hindrance::WideScans => {
                let why = "its scans pass over too many absent keys. It would help to scan narrower ranges";
                return Err(Error::Undecided(why.into()));
            }
            Hindrance::OwnUpdate(index, key, values) => {
                let (name, [read, due]) =
                    (show(table.keys.name(key)), values.map(|it| show_value(&table.value(it))));
                let message = format!(
                    "txn {} read {name} as {read}, but had itself left {due} there",
                    id(index)
                );
                (index, Proposition::OwnUpdatesAreRead, message, Some(key))
            }
            Hindrance::Disorder(index, key) => {
                let name = show(table.keys.name(key));
                let message = format!(
                    "a scan by txn {} gave {name} outside its range, out of order or twice",
                    id(index)
                );
                (index, Proposition::ScansAreOrdered, message, None)
            }
        };
        let wanted = |key| only.is_none_or(|only| only == key);
        let mut finding = Finding::new(table, broken, message.clone(), [table.txn(index)], wanted);
        finding.violation = Violation::new(broken, message, []);
        self.involve(&mut finding.violation, index, "");
        finding.confirm()
    }
}
