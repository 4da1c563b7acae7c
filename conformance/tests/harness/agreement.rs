//! The fast judge against the spec, on random runs with random mistakes in them.

use std::collections::HashSet;
use std::mem::discriminant;

use cobbledb_conformance::Judge;
use cobbledb_spec::machine::{self, *};
use cobbledb_spec::{Effect, Isolation, Key, KeyRange, MergeRule, Op, Timestamp, Value};
use fastrand::Rng;

fn key(rng: &mut Rng) -> Key {
    vec![rng.u8(b'a'..=b'c')]
}

fn value(rng: &mut Rng) -> Option<Value> {
    let count = Value::Counter(rng.i64(..) >> rng.u32(..64));
    [None, Some(count.clone()), Some(count), Some(key(rng).into())][rng.usize(..4)].clone()
}

fn request(rng: &mut Rng, begun: u64, is_mixed: bool) -> Request {
    let txn = begun.saturating_sub(rng.u64(..4));
    let [from, to] = [(); 2].map(|()| rng.bool().then(|| key(rng)));
    let range = KeyRange { from, to };
    let update =
        |rng: &mut Rng, txn| Request::Op(txn, Op::Update(key(rng), Effect::Assign(value(rng))));
    match rng.u8(..76) {
        64..66 => {
            let keys = [0, b'a', b'b', b'c'].map(|key| vec![key]).into_iter();
            Request::DeleteRange(
                txn,
                range.clone(),
                keys.filter(|key| range.contains(key)).collect(),
            )
        }
        66..69 => Request::Single(begun + 1, vec![update(rng, begun + 1), update(rng, begun + 1)]),
        69..71 => Request::Cursor(txn, 1, range),
        71..76 => {
            let ways = [Way::First, Way::Last, Way::Next, Way::Prev, Way::Seek(key(rng))];
            Request::Move(txn, 1, rng.choice(ways).unwrap(), None)
        }
        0..12 => Request::Begin {
            txn: begun + 1,
            isolation: rng.choice(Isolation::ALL).copied().filter(|_| is_mixed),
            snapshot_of: (rng.u8(..5) == 0).then_some(txn),
        },
        12..22 => Request::Op(txn, Op::Get(key(rng), None)),
        22..26 => Request::Op(txn, Op::Scan(range, Vec::new())),
        26..37 => update(rng, txn),
        37..45 => {
            Request::Op(txn, Op::Update(key(rng), Effect::Incr(rng.i64(..) >> rng.u32(..64))))
        }
        45..58 => Request::Commit(txn),
        other => {
            use Request::*;
            [Abort(txn), Flush, Compact, Sync, Close, Open(None)][usize::from(other - 58)].clone()
        }
    }
}

/// What the spec says is due, but for a mistake now and then. Commits mostly go through.
fn call(rng: &mut Rng, mut request: Request, state: &State, is_faulty: bool) -> Event {
    let (errs, mut answer) = (rng.u8(..60) == 0, Answer::Done);
    match &mut request {
        Request::Commit(_) | Request::Single(..) if is_faulty && rng.bool() => {
            answer = Answer::Unknown
        }
        _ if is_faulty && rng.bool() || rng.u16(..1000) == 0 => answer = Answer::Failed,
        Request::Op(_, Op::Get(_, read)) if errs => *read = value(rng),
        Request::Op(txn, op @ (Op::Get(..) | Op::Scan(..))) => {
            *op = state.ledger().due(*txn, op);
            if let (Op::Scan(_, entries), true) = (op, errs) {
                entries.extend(value(rng).map(|value| (key(rng), value)));
                entries.drain(..entries.len().min(rng.usize(..2)));
            }
        }
        Request::Move(txn, cursor, way, entry) => {
            let Op::Scan(_, all) = state.ledger().due(*txn, &Op::Scan(KeyRange::default(), vec![]))
            else {
                unreachable!()
            };
            let is_right = |it: &Option<_>| {
                state
                    .clone()
                    .step(&Request::Move(*txn, *cursor, way.clone(), it.clone()).into())
                    .is_ok()
            };
            *entry = all.into_iter().map(Some).find(|it| errs || is_right(it)).flatten();
        }
        Request::Commit(txn) if state.has_conflict(*txn) && rng.u8(..3) > 0 => {
            answer = Answer::Conflict;
        }
        Request::Open(held) if rng.bool() => {
            let survivors = state.commit_order().len().saturating_sub(rng.usize(..8) / 5);
            let mut contents = state.ledger().contents(Timestamp(survivors as u64 + 1));
            contents.retain(|_| rng.u8(..20) > 0);
            *held = Some(contents);
        }
        _ if errs => answer = [Answer::Conflict, Answer::SnapshotTooOld][rng.usize(..4) / 3],
        _ => {}
    }
    Event::Call(request, answer)
}

/// Runs until the first violation, which it returns, with the most states that there were at once.
fn compare(seed: u64) -> (Option<Violation>, usize) {
    let rng = &mut Rng::with_seed(seed);
    let [held, other] = [(); 2].map(|()| *rng.choice(Isolation::CHECKED).unwrap());
    let terms = Terms {
        held,
        claimed: if rng.u8(..4) == 0 { other } else { held },
        rule: if rng.bool() { MergeRule::ObservedReset } else { MergeRule::CommitOrder },
        refusals: [Refusals::OnOverlap, Refusals::OnConflict, Refusals::OnEveryConflict]
            [rng.usize(..5) / 2],
        durability: [Durability::Buffered, Durability::Synced, Durability::AtClose][rng.usize(..3)],
        flush_syncs: rng.bool(),
        reads: if rng.bool() { Reads::Latest } else { Reads::Snapshot },
        old_snapshots: true,
        mixed_isolation: true,
        ..Terms::default()
    };
    let (mut judge, mut states) = (Judge::new(terms), vec![State::new(terms)]);
    let (is_mixed, mut begun, mut most) = (rng.u8(..4) == 0, 0, 1);
    for _ in 0..200 {
        let (request, state) = (request(rng, begun, is_mixed), rng.choice(&states).unwrap());
        if !states.iter().all(|state| state.admits(&request))
            || states.iter().map(|state| state.ways(&request)).sum::<usize>() > states.len().max(8)
        {
            continue;
        }
        begun += u64::from(matches!(request, Request::Begin { .. } | Request::Single(..)));
        let crash = [Crash::Kill, Crash::PowerLoss, Crash::DamagedLog][rng.usize(..3)];
        let fault = match request {
            Request::Open(_) if rng.u8(..4) > 0 => Some(Event::Crash(crash)),
            _ => (rng.u8(..40) == 0).then_some(Event::Fault),
        };
        let call = call(rng, request, state, fault == Some(Event::Fault));
        for event in fault.into_iter().chain([call]) {
            match (judge.observe(event.clone()), machine::step(states, &event)) {
                (Ok(()), Ok(next)) => states = next,
                (Err(fast), Err(spec)) if discriminant(&fast) == discriminant(&spec) => {
                    judge.confirm().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
                    return (Some(fast), most);
                }
                (fast, spec) => panic!("seed {seed}: {fast:?}, but {:?}", spec.err()),
            }
            most = most.max(states.len());
        }
    }
    (None, most)
}

#[test]
fn the_judge_and_the_spec_agree_after_every_step_flush_reopen_and_crash() {
    let (endings, states): (Vec<_>, Vec<_>) = (0..10_000).map(compare).unzip();
    let endings = HashSet::<_>::from_iter(endings.iter().map(|it| it.as_ref().map(discriminant)));
    // No violation, and each of the ten that there are.
    assert_eq!(endings.len(), 11);
    assert!(states.iter().filter(|&&most| most > 2).count() > 100);
}
