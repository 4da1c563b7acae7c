//! Histories with times in place of timestamps, or with unknown outcomes.

use std::collections::BTreeSet;

use cobbledb_conformance::Error;
use cobbledb_conformance::history::{self, History, Summary, Violation};
use cobbledb_spec::placement::{Timed, any_placement};
use cobbledb_spec::{
    Effect, Isolation, KeyRange, MergeRule, Op, Outcome, Proposition, Timestamp, Trace,
    Transaction, Value,
};
use fastrand::Rng;
use serde_json::json;

use crate::support::assert_says;

/// What a simulated run is like. Each chance is one in that many.
#[derive(Clone, Copy, Debug)]
struct Shape {
    txns: usize,
    clients: usize,
    keys: u8,
    /// The store's level, or `None` for a level a transaction.
    level: Option<Isolation>,
    rule: MergeRule,
    is_unique: bool,
    counts: bool,
    /// How far a time may be off.
    slack: u64,
    unknown: u8,
    /// That the store lets through a commit that it should refuse, or reads wrongly.
    lapses: Option<u8>,
}

impl Shape {
    fn draw(rng: &mut Rng, txns: usize, lapses: Option<u8>) -> Self {
        Self {
            txns,
            clients: rng.usize(2..=txns.min(8)),
            keys: rng.u8(1..=3),
            level: rng.choice(Isolation::ALL).copied().filter(|_| rng.u8(..6) > 0),
            rule: if rng.bool() { MergeRule::ObservedReset } else { MergeRule::CommitOrder },
            is_unique: rng.bool(),
            counts: rng.u8(..3) == 0,
            slack: rng.u64(..6),
            unknown: rng.u8(3..30),
            lapses,
        }
    }

    fn op(self, rng: &mut Rng, id: u64) -> Op {
        let key = vec![b'a' + rng.u8(..self.keys)];
        let number = if self.is_unique { 10 * id as i64 + rng.i64(0..10) } else { rng.i64(0..2) };
        match rng.u8(..12) {
            0..4 => Op::Get(key, None),
            4 => Op::Scan(KeyRange { from: rng.bool().then_some(key), to: None }, Vec::new()),
            5 => Op::Update(key, Effect::DELETE),
            6..10 if self.counts => Op::Update(key, Effect::Incr(number)),
            _ => Op::Update(key, Effect::assign(number)),
        }
    }

    /// Runs clients on a store that refuses as little as it may. Its clock is its timestamps.
    fn simulate(self, rng: &mut Rng) -> Vec<Timed> {
        let (mut trace, mut history) = (Trace::new(Vec::new(), self.rule), Vec::<Timed>::new());
        let mut running: Vec<Option<Transaction>> = vec![None; self.clients];
        let lapses = |rng: &mut Rng| self.lapses.is_some_and(|one_in| rng.u8(..one_in) == 0);
        let mut begun = 0;
        for now in (10..).map(Timestamp) {
            let client = rng.usize(..self.clients);
            let Some(mut txn) = running[client].take() else {
                if begun < self.txns {
                    let level = self.level.unwrap_or_else(|| *rng.choice(Isolation::ALL).unwrap());
                    running[client] =
                        Some(Transaction::new(begun as u64, level, now, vec![], Outcome::Aborted));
                    begun += 1;
                }
                continue;
            };
            txn.client = (rng.u8(..4) > 0).then_some(client as u64);
            let st = txn.st;
            for step in 0..rng.usize(1..=4) {
                txn.st = if lapses(rng) { Timestamp(rng.u64(..now.0 + 2)) } else { st };
                txn.ops.push(match self.op(rng, txn.id) {
                    Op::Get(key, _) if lapses(rng) && rng.bool() => {
                        Op::Get(key, Some(Value::Counter(rng.i64(0..3))))
                    }
                    Op::Get(key, _) => Op::Get(key.clone(), trace.value_due(&txn, step, &key)),
                    Op::Scan(range, _) => {
                        Op::Scan(range.clone(), trace.entries_due(&txn, step, &range))
                    }
                    update => update,
                });
            }
            let (updates, is_unknown) =
                (!txn.updated_keys().is_empty(), rng.u8(..self.unknown) == 0);
            (txn.st, txn.outcome) = (st, Outcome::Committed(updates.then_some(now)));
            trace.transactions.push(txn.clone());
            let breaks = [Proposition::NoWriteConflict, Proposition::Serializable]
                .map(|it| trace.breaks(it));
            if (breaks.contains(&true) && !lapses(rng)) || (is_unknown && rng.bool()) {
                trace.transactions.last_mut().unwrap().outcome = Outcome::Aborted;
                txn.outcome = if is_unknown && updates { txn.outcome } else { Outcome::Aborted };
            }
            let mut around = |t: Timestamp| {
                [t.0 - rng.u64(..=self.slack), t.0 + rng.u64(..=self.slack)].map(u128::from)
            };
            let (began, mut ended) = (around(st), txn.ct().map(around));
            let is_unknown = is_unknown && ended.is_some();
            ended.iter_mut().filter(|_| is_unknown && rng.bool()).for_each(|it| it[1] = u128::MAX);
            history.push(Timed { txn, began, ended, is_unknown });
            if history.len() == self.txns {
                break;
            }
        }
        history
    }
}

fn file(history: &[Timed], has_timestamps: bool) -> String {
    let line = |Timed { txn, began, ended, is_unknown }: &Timed| {
        let mut line = Vec::new();
        history::write(&mut line, txn).unwrap();
        let mut fields: serde_json::Value = serde_json::from_slice(&line).unwrap();
        let times = |span: &[u128; 2]| span.map(|time| u64::try_from(time).ok());
        if !has_timestamps {
            fields.as_object_mut().unwrap().retain(|name, _| name != "st" && name != "ct");
            (fields["began"], fields["ended"]) =
                (json!(times(began)), json!(ended.as_ref().map(times)));
        }
        if *is_unknown {
            fields["outcome"] = json!("unknown");
        }
        format!("{fields}\n")
    };
    history.iter().map(line).collect()
}

fn verify(file: &str, rule: MergeRule) -> Result<Result<Summary, Violation>, Error> {
    History::read("history", file.as_bytes(), Isolation::Snapshot).unwrap().try_verify(rule)
}

fn cases(usual: u64) -> u64 {
    std::env::var("COBBLESPEC_CASES").map_or(usual, |times| usual * times.parse::<u64>().unwrap())
}

#[test]
fn a_small_history_conforms_exactly_if_some_placement_does() {
    let mut verdicts = BTreeSet::new();
    for seed in 0..cases(3000) {
        let rng = &mut Rng::with_seed(seed);
        let txns = rng.usize(2..=5);
        let shape = Shape::draw(rng, txns, Some(5));
        let (mut history, has_timestamps) = (shape.simulate(rng), rng.u8(..5) == 0);
        for timed in history.iter_mut().filter(|_| has_timestamps) {
            let at = |t: Timestamp, after| [2 * u128::from(t.0) + after; 2];
            (timed.began, timed.ended) = (at(timed.txn.st, 0), timed.txn.ct().map(|ct| at(ct, 1)));
        }
        let conforms = any_placement(&history, shape.rule, &mut |trace| trace.broken().is_none());
        let file = file(&history, has_timestamps);
        let verdict = verify(&file, shape.rule).unwrap_or_else(|error| panic!("{error}\n{file}"));
        assert_eq!(verdict.is_ok(), conforms, "seed {seed}, {shape:?}: {verdict:?}\n{file}");
        verdicts.insert(verdict.err().map(|violation| violation.proposition()));
    }
    use Proposition::*;
    for broken in [LookupEqualsValuation, NoWriteConflict, Serializable, ClientSeesOwnCommits] {
        assert!(verdicts.contains(&Some(broken)), "{broken}");
    }
    assert!(verdicts.contains(&None));
}

#[test]
fn a_right_store_is_never_faulted() {
    let mut undecided = 0;
    for seed in 0..cases(60) {
        let rng = &mut Rng::with_seed(seed);
        let shape = Shape::draw(rng, 50, None);
        let file = file(&shape.simulate(rng), false);
        match verify(&file, shape.rule) {
            Ok(Ok(_)) => {}
            Err(Error::Undecided(_)) => undecided += 1,
            wrong => panic!("seed {seed}, {shape:?}: {wrong:?}\n{file}"),
        }
    }
    assert!(undecided * 20 <= cases(60), "{undecided}");
}

/// Pairs of blind writes in either order, which nobody reads, and then these lines.
fn after_many_choices(lines: &str) -> String {
    let blind = |id: u64| {
        let (time, ops) =
            (id / 2 * 10, json!([{"op": "put", "key": format!("k{}", id / 2), "value": id}]));
        format!(
            "{}\n",
            json!({"txn": 100 + id, "began": [time, time + 9], "ended": [time, time + 9], "ops": ops})
        )
    };
    String::from_iter((0..2000).map(blind)) + lines
}

#[test]
fn a_late_violation_is_cut_down_to_the_transactions_that_show_it() {
    let skew = after_many_choices(
        r#"{"txn":1,"began":[20000,20005],"ended":[20006,20009],"ops":[{"op":"get","key":"x","value":null},{"op":"put","key":"y","value":"1"}]}
           {"txn":2,"began":[20000,20005],"ended":[20006,20009],"ops":[{"op":"get","key":"y","value":null},{"op":"put","key":"x","value":"2"}]}"#,
    );
    let check =
        |level| History::read("skew", skew.as_bytes(), level).unwrap().verify(MergeRule::default());
    assert_eq!(check(Isolation::Snapshot).unwrap().committed, 2002);
    let violation = check(Isolation::Serializable).unwrap_err();
    assert_eq!(
        (violation.proposition(), violation.transactions()),
        (Proposition::Serializable, &[1, 2][..])
    );
}

#[test]
fn a_transaction_with_no_steps_can_be_what_pins_its_clients_commit() {
    let lines = [
        r#"{"txn":1,"began":[0,0],"ended":[5,9],"ops":[{"op":"get","key":"a","value":null},{"op":"put","key":"a","value":1}]}"#,
        r#"{"txn":2,"client":0,"began":[1,1],"ended":[2,9],"ops":[{"op":"put","key":"a","value":2}]}"#,
        r#"{"txn":3,"client":0,"began":[3,3],"ops":[]}"#,
    ];
    let check = |count: usize| {
        let history =
            History::read("file", lines[..count].join("\n").as_bytes(), Isolation::Serializable);
        history.unwrap().verify(MergeRule::default())
    };
    check(2).unwrap();
    assert_eq!(check(3).unwrap_err().transactions(), [1, 2, 3]);
}

#[test]
fn an_order_that_makes_a_cycle_does_not_rule_out_another_order_of_the_same_moments() {
    // The first two have a placement, so it takes the third to show a violation.
    let file = r#"{"txn":0,"client":1,"began":[10,13],"ended":[7,16],"ops":[{"op":"incr","key":"a","by":1},{"op":"get","key":"a","value":1}]}
                  {"txn":1,"began":[9,14],"ended":[11,15],"ops":[{"op":"get","key":"a","value":null},{"op":"delete","key":"a"}]}
                  {"txn":2,"client":1,"began":[11,15],"ops":[{"op":"get","key":"a","value":null}]}"#;
    let history = History::read("file", file.as_bytes(), Isolation::Serializable).unwrap();
    assert!(history.verify(MergeRule::default()).unwrap_err().transactions().contains(&2));
}

#[test]
fn a_search_that_runs_out_of_budget_gives_no_verdict() {
    // Which of these even amounts add up to an odd sum?
    let add = |id: u64| {
        let ops = json!([{"op": "incr", "key": "n", "by": 2 << id}]);
        format!(
            "{}\n",
            json!({"txn": id, "isolation": "causal", "began": [0, 0], "ended": [1, null], "outcome": "unknown", "ops": ops})
        )
    };
    let read = r#"{"txn":99,"began":[5,5],"ops":[{"op":"get","key":"n","value":1}]}"#;
    let error =
        verify(&(String::from_iter((0..28).map(add)) + read), MergeRule::default()).unwrap_err();
    assert!(matches!(error, Error::Undecided(_)), "{error}");
    assert_says(&error.to_string(), &["could not check", "unique value"]);
}

#[test]
fn a_file_that_is_of_neither_form_gets_its_line_and_cause() {
    let put = r#""ops":[{"op":"put","key":"x","value":1}]"#;
    for (line, cause) in [
        (format!(r#"{{"txn":2,"began":[1,2],{put}}}"#), "missing field `ended`"),
        (format!(r#"{{"txn":2,"began":[2,1],"ended":[3,4],{put}}}"#), "the earlier comes first"),
        (format!(r#"{{"txn":2,"began":[1,2],"ct":3,{put}}}"#), "either `st` and `ct`"),
        (format!(r#"{{"txn":2,"st":1,"ct":3,{put}}}"#), "on all its lines"),
        (r#"{"txn":2,"began":[1,2],"isolation":"read_committed","ops":[]}"#.into(), "cannot be at"),
        (r#"{"index":0,"type":"invoke","process":0,"value":[["r",1,null]]}"#.into(), "adya check"),
        ("{:type :invoke, :f :txn, :value [[:r 1 nil]], :process 0}".into(), "adya check"),
    ] {
        let file = format!("{}\n{line}", r#"{"txn":1,"began":[1,2],"ops":[]}"#);
        let error = History::read("file", file.as_bytes(), Isolation::Snapshot).unwrap_err();
        assert_says(&error.to_string(), &["file:2:", cause]);
    }
}
