//! Explaining a wrong read: what was due and why, and where the value read may have come from.

use cobbledb_spec::machine::Violation as Wrong;
use cobbledb_spec::{Effect, MergeRule, Op, Outcome, Proposition, Trace, Value};

use super::violation::{Finding, Violation, show};
use crate::oracle::keys::KeyId;
use crate::oracle::table::{Step, Table, Txn};

/// How many of the versions behind a value are listed. A hot counter may have millions.
const LISTED: usize = 6;

/// The last of these `steps` of `reader` is a read that is wrong at `key`.
pub(super) fn explain(
    table: &Table,
    rule: MergeRule,
    reader: &Txn,
    steps: &[Step],
    key: KeyId,
) -> Box<Finding> {
    if let Some(Op::Scan(range, entries)) = table.ops(steps, |_| true).last()
        && let Some(key) = Wrong::misplaced(range, entries)
    {
        let fault =
            if range.contains(key) { "out of order or twice" } else { "from outside its range" };
        let what = format!("a scan by txn {} gave {} {fault}", reader.id, show(key));
        return Finding::new(table, Proposition::ScansAreOrdered, what, [reader], |_| true);
    }
    let (name, id, st) = (table.keys.name(key), reader.id, reader.st);
    let asked = reader.with(table.ops(steps, |its| its == key));
    let (read, is_left_out) = match asked.ops.last() {
        Some(Op::Scan(_, entries)) => (entries.first().map(|it| it.1.clone()), entries.is_empty()),
        Some(Op::Get(_, value)) => (value.clone(), false),
        _ => unreachable!("only a read can be wrong"),
    };
    let others = table.txns.iter().filter(|txn| !std::ptr::eq(*txn, reader));
    let writers = Vec::from_iter(others.filter_map(|txn| {
        Some((txn, txn.with(table.ops(table.steps(txn), |its| its == key)).effect(name)?))
    }));
    let bare =
        |(txn, effect): &(&Txn, Effect)| txn.with(vec![Op::Update(name.into(), effect.clone())]);
    let mut evidence = Trace::new(telling(&writers, reader).map(bare).collect(), rule);

    let (own, snapshot) = (asked.effect(name), evidence.value_at(name, st));
    let contributors = evidence.contributors(name, st);
    let after_own = |value| own.iter().fold(value, |value, own| own.applied_to(value));
    let explains =
        |(_, effect): &&(&Txn, Effect)| read == after_own(effect.applied_to(snapshot.clone()));
    let sources = writers.iter().filter(explains);
    let aborted = sources.clone().filter(|(txn, _)| txn.outcome == Outcome::Aborted);
    let aborted = aborted.min_by_key(|(txn, _)| txn.st.0.abs_diff(st.0));

    let (name, due) = (show(name), show_value(&after_own(snapshot.clone())));
    let what = match is_left_out {
        true => format!("a scan by txn {id} left out {name}, where {due} was due"),
        false => format!("txn {id} read {name} as {}, but {due} was due", show_value(&read)),
    };
    let proposition = match (aborted, &own) {
        (Some(_), _) => Proposition::AbortedEffectsAreInvisible,
        (None, Some(_)) => Proposition::OwnUpdatesAreRead,
        (None, None) => Proposition::LookupEqualsValuation,
    };
    let mut violation = Violation::new(proposition, what, [reader]);
    own.iter().for_each(|own| violation.note(format!("it had itself {}", show_effect(own))));
    if !own.as_ref().is_some_and(Effect::is_assignment) {
        let count = contributors.len();
        if count == 0 {
            violation.note("no commit in its snapshot updated the key".into());
        }
        for (place, version) in contributors.iter().enumerate() {
            if place == 0 || count - place < LISTED {
                let role = format!("is in its snapshot, and {}", show_effect(&version.effect));
                let writer = writers.iter().filter(|(txn, _)| txn.ct() == Some(version.ct));
                writer.for_each(|(txn, _)| violation.involve(txn, &role));
            } else if place == 1 {
                violation.note(format!("then come {} more increments, and", count - LISTED));
            }
        }
    }
    let winner = contributors.first().map(|version| version.ct);
    let committed = sources.filter_map(|(txn, effect)| {
        let role = match txn.ct()? {
            ct if ct >= st => "is not in its snapshot, but would explain the value read",
            ct if effect.is_assignment() && Some(ct) != winner => {
                "would explain the value read, but is not the last update"
            }
            _ => return None,
        };
        Some((txn.ct()?.0.abs_diff(st.0), *txn, role))
    });
    if let Some((txn, _)) = aborted {
        violation.involve(txn, "aborted, and its update would explain the value read");
    } else if let Some((_, txn, role)) = committed.min_by_key(|(distance, ..)| *distance) {
        violation.involve(txn, role);
    }
    evidence.transactions.extend(aborted.map(bare).into_iter().chain([asked]));
    Box::new(Finding { violation, evidence })
}

/// The writers that `reader` sees, but for assignments that neither win nor saw the most. The spec
/// would compare each of those with every version.
fn telling<'a, 't>(
    writers: &'a [(&'t Txn, Effect)],
    reader: &Txn,
) -> impl Iterator<Item = &'a (&'t Txn, Effect)> {
    let seen = writers.iter().filter(|(txn, _)| txn.ct().is_some_and(|ct| ct < reader.st));
    let assigners = seen.clone().filter(|(_, effect)| effect.is_assignment()).map(|(txn, _)| txn);
    let saw = |txn: &&&Txn| txn.ct().map(|ct| txn.isolation.seen_below(txn.st, ct));
    let kept = [assigners.clone().max_by_key(|txn| txn.ct()), assigners.max_by_key(saw)];
    let kept = kept.map(|txn| txn.and_then(|txn| txn.ct()));
    seen.filter(move |(txn, effect)| !effect.is_assignment() || kept.contains(&txn.ct()))
}

pub(super) fn show_value(value: &Option<Value>) -> String {
    match value {
        None => "nothing".into(),
        Some(Value::Counter(count)) => count.to_string(),
        Some(Value::Bytes(bytes)) => show(bytes),
    }
}

pub(super) fn show_effect(effect: &Effect) -> String {
    match effect {
        Effect::Assign(None) => "deleted the key".into(),
        Effect::Assign(value) => format!("put {}", show_value(value)),
        Effect::Incr(by) => format!("added {by}"),
    }
}
