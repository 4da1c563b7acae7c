//! The judge against the spec, on random histories with random mistakes in them.

mod conformance {
    use std::borrow::Cow;
    use std::collections::BTreeSet;

    use cobbledb_spec::propositions as holds;
    use cobbledb_spec::{Isolation, Key, KeyRange, MergeRule, Outcome, Trace, Value};
    use fastrand::Rng;
    use proptest::test_runner::{Config, TestRng, TestRunner};

    use crate::judge::{Judge, Terms};
    use crate::run::Event;
    use crate::trace::trace;
    use crate::{Begin, Reply, Step, SubjectError};

    fn key(rng: &mut Rng) -> Key {
        vec![rng.u8(b'a'..=b'c')]
    }

    fn value(rng: &mut Rng) -> Value {
        if rng.bool() { Value::Counter(rng.i64(..) >> rng.u32(..64)) } else { key(rng).into() }
    }

    fn step(rng: &mut Rng, begun: u64, is_mixed: bool) -> Step {
        let txn = begun.saturating_sub(rng.u64(..4));
        match rng.u8(..16) {
            0..=2 => Step::Begin(Begin {
                snapshot_of: (rng.u8(..5) == 0).then_some(txn),
                isolation: rng.choice(Isolation::ALL).copied().filter(|_| is_mixed),
                ..Begin::new(begun + 1)
            }),
            3..=5 => Step::Get { txn, key: key(rng) },
            6 => {
                let [from, to] = [(); 2].map(|()| rng.bool().then(|| key(rng)));
                Step::Scan { txn, range: KeyRange { from, to }, reverse: rng.bool() }
            }
            7 | 8 => Step::Put { txn, key: key(rng), value: value(rng) },
            9 => Step::Delete { txn, key: key(rng) },
            10 | 11 => Step::Incr { txn, key: key(rng), by: rng.i64(..) >> rng.u32(..64) },
            12 if rng.u8(..4) == 0 => Step::Abort { txn },
            _ => Step::Commit { txn, crash: false },
        }
    }

    /// What the spec says is due, but for a mistake now and then. Commits mostly go through.
    fn reply(rng: &mut Rng, step: &Step, before: &Trace) -> Reply {
        let txn = before.transactions.iter().find(|txn| Some(txn.id) == step.txn());
        let errs = rng.u8(..40) == 0;
        match (step, txn) {
            (Step::Get { .. }, _) if errs => Reply::Value(rng.bool().then(|| value(rng))),
            (Step::Get { key, .. }, Some(txn)) => {
                Reply::Value(before.value_due(txn, txn.ops.len(), key))
            }
            (Step::Scan { range, reverse, .. }, Some(txn)) => {
                let mut entries = before.entries_due(txn, txn.ops.len(), range);
                match rng.u8(..3) {
                    0 if errs => entries.push((key(rng), value(rng))),
                    1 if errs => drop(entries.pop()),
                    _ if errs != *reverse => entries.reverse(),
                    _ => {}
                }
                Reply::Entries(entries)
            }
            (Step::Commit { .. }, Some(txn)) if errs || (before.refuses(txn) && rng.bool()) => {
                Reply::Error(SubjectError::Conflict)
            }
            _ => Reply::Done,
        }
    }

    fn spec_accepts(step: &Step, reply: &Reply, before: &Trace, after: &Trace) -> bool {
        let txn = after.transactions.iter().find(|txn| Some(txn.id) == step.txn());
        match (step, reply, txn) {
            (_, Reply::Error(_), Some(txn)) => holds::refusals_are_exact(before, txn),
            (Step::Scan { range, reverse, .. }, Reply::Entries(entries), _) => {
                let mut keys: Vec<&[u8]> = entries.iter().map(|(key, _)| &key[..]).collect();
                if *reverse {
                    keys.reverse();
                }
                holds::scans_are_ordered(range, &keys) && holds::lookup_equals_valuation(after)
            }
            (Step::Get { .. }, ..) => holds::lookup_equals_valuation(after),
            (.., Some(txn)) if txn.outcome != Outcome::Aborted => {
                holds::no_write_conflict(after) && holds::serializable(after)
            }
            _ => true,
        }
    }

    /// Runs one history until its first violation, and returns the kind of that.
    fn compare(seed: u64) -> Option<&'static str> {
        let mut rng = Rng::with_seed(seed);
        let held = *rng.choice(Isolation::ALL).unwrap();
        let rule = if rng.bool() { MergeRule::ObservedReset } else { MergeRule::CommitOrder };
        let terms = Terms { held, claimed: held, rule, exact_conflicts: true, wrapping: true };
        let (mut judge, mut events, is_mixed) = (Judge::new(terms), Vec::new(), rng.u8(..4) == 0);
        let mut before = Trace::new(Vec::new(), rule);
        for _ in 0..120 {
            let step = step(&mut rng, before.transactions.len() as u64, is_mixed);
            if !judge.admits(&step) {
                continue;
            }
            let reply = reply(&mut rng, &step, &before);
            let verdict = judge.judge(&step, &reply);
            events.push(Event {
                index: None,
                step: Cow::Owned(step.clone()),
                reply: Some(reply.clone()),
            });
            let after = trace(&events, terms);
            let is_accepted = spec_accepts(&step, &reply, &before, &after);
            assert_eq!(verdict.is_ok(), is_accepted, "{verdict:?} at the end of {events:#?}");
            if let Err(cause) = verdict {
                return Some(cause.kind(Some(&step)).cause);
            }
            before = after;
        }
        None
    }

    #[test]
    fn the_judge_and_the_spec_agree_after_every_step() {
        let config = Config { cases: 3000, max_shrink_iters: 0, ..Config::default() };
        let rng = TestRng::deterministic_rng(config.rng_algorithm);
        let endings = std::cell::RefCell::new(BTreeSet::new());
        let outcome = TestRunner::new_with_rng(config, rng).run(&(0..u64::MAX), |seed| {
            endings.borrow_mut().insert(compare(seed));
            Ok(())
        });
        outcome.unwrap();
        // No violation, and each of the seven that the judge knows.
        assert_eq!(endings.borrow().len(), 8, "{endings:?}");
    }
}
