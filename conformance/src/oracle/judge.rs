//! The spec's machine over the index, and the spec's own word on what that says.

use std::mem::{discriminant, take};
use std::rc::Rc;

use cobbledb_spec::machine::{self, Answer, Event, MAX_STATES, Request, State, Terms, Violation};
use cobbledb_spec::{Effect, Isolation, Op, Proposition, Trace, Value};

use super::ledger::Indexed;
use super::traced::Traced;
use crate::protocol::Error;

/// The spec judges the start of a run, up to this many steps, entries of scans and KiB of values.
const AUDITED_SIZE: usize = 400;
/// A larger trace is cut down before the spec confirms its violation.
const UNCUT_SIZE: usize = 100;

/// The judge of one run. A clone goes on from the same place, to try another ending.
#[derive(Clone, Debug)]
pub struct Judge {
    terms: Terms,
    /// Every way in which the run may have gone. None is left after a violation.
    states: Vec<State<Indexed>>,
    record: Vec<Rc<Event>>,
}

impl Judge {
    /// The judge of an empty store.
    pub fn new(terms: Terms) -> Self {
        Self { terms, states: vec![State::new(terms)], record: Vec::new() }
    }

    /// Judges the next event. A violation ends the run, and stands once it is [confirmed](Self::confirm).
    pub fn observe(&mut self, event: impl Into<Event>) -> Result<(), Violation> {
        let event = Rc::new(event.into());
        self.record.push(event.clone());
        self.states = machine::step(take(&mut self.states), &event)?;
        Ok(())
    }

    /// Of the states that are left, the one in which the fewest commits have survived.
    pub(crate) fn state(&self) -> &State<Indexed> {
        &self.states[0]
    }

    pub(crate) fn record(&self) -> impl Iterator<Item = &Event> + Clone {
        self.record.iter().map(|event| &**event)
    }

    /// Whether `request` can be made, however the run has gone.
    pub(crate) fn admits(&self, request: &Request) -> bool {
        self.states.iter().all(|state| state.admits(request))
    }

    pub(crate) fn has_space(&self, space: u64) -> bool {
        self.states.iter().all(|state| state.has_space(space))
    }

    /// Whether there would be too many states to follow, were the commit in `request` to succeed.
    pub(crate) fn is_overwhelmed_by(&self, request: &Request) -> bool {
        let ways = self.states.iter().map(|state| state.ways(request));
        ways.fold(0, usize::saturating_add) > MAX_STATES.max(self.states.len())
    }

    /// The run as the spec's transactions, up to and with its violation if it has one.
    pub(crate) fn trace(&self) -> Trace {
        match self.record.last() {
            Some(last) if self.states.is_empty() => {
                self.traced(self.record.len() - 1).swap_remove(0).ledger_after(last).trace
            }
            _ => self.traced(self.record.len())[0].ledger().trace.clone(),
        }
    }

    /// The states after the first `count` events.
    fn traced(&self, count: usize) -> Vec<State<Traced>> {
        let states = machine::run(self.terms, self.record().take(count));
        states.expect("only the last event is a violation")
    }

    /// Has the spec judge the last event, which was a violation, and name the proposition that it breaks.
    pub fn confirm(&self) -> Result<Option<Proposition>, Error> {
        self.audit(&[self.terms.held])?;
        let (last, earlier) = self.record.split_last().expect("an event was judged");
        // Which updates changed nothing is for the whole trace to say.
        let states = self.traced(earlier.len()).into_iter().flat_map(|state| match **last {
            Event::Call(Request::Commit(txn), Answer::Done) => state.choose(txn),
            _ => vec![state],
        });
        let verdicts = states.map(|state| {
            let fast = state.clone().step(last).expect_err("no state was left");
            let mut cut = (state.ledger().trace.clone(), Event::clone(last));
            // Whether a read missed a hidden commit whole is for all its keys to say.
            if !self.terms.vague_errors {
                cut_down(&mut cut.0, &mut cut.1, &fast);
            }
            match state.with_ledger(cut.0).blame(&cut.1) {
                Some((spec, broken)) if discriminant(&spec) == discriminant(&fast) => Ok(broken),
                spec => Err(Error::disagreement(Some(fast), spec)),
            }
        });
        Ok(verdicts.collect::<Result<Vec<_>, _>>()?[0])
    }

    /// Has the spec judge the start of the run, held to each of `levels`. At levels other than the
    /// store's it is likely to fail, so the two are compared on violations too.
    pub(crate) fn audit(&self, levels: &[Isolation]) -> Result<(), Error> {
        let sizes = self.record().scan(0, |sum, event| {
            *sum += size(event);
            (*sum <= AUDITED_SIZE).then_some(event)
        });
        let events = Vec::from_iter(sizes);
        for &held in levels {
            let terms = Terms { held, ..self.terms };
            let events = &events
                [..if held == self.terms.held { events.len() } else { followed(terms, &events) }];
            let fast = machine::run::<Indexed>(terms, events.iter().copied());
            match (fast, machine::run::<Trace>(terms, events.iter().copied())) {
                (Err((a, fast)), Err((b, spec)))
                    if a == b && discriminant(&fast) == discriminant(&spec) => {}
                (Ok(fast), Ok(spec))
                    if fast.iter().map(State::newest).eq(spec.iter().map(State::newest)) =>
                {
                    let traces = spec.iter().map(State::ledger).filter(|_| held == self.terms.held);
                    if let Some(broken) = traces.filter_map(Trace::broken).next() {
                        return Err(Error::disagreement(None::<()>, Some(broken)));
                    }
                }
                (fast, spec) => return Err(Error::disagreement(fast.err(), spec.err())),
            }
        }
        Ok(())
    }
}

/// How many of `events` a judge can follow under terms that they were not sent for.
fn followed(terms: Terms, events: &[&Event]) -> usize {
    let (mut judge, mut is_over) = (Judge::new(terms), false);
    let follows = |event: &&&Event| match event {
        _ if is_over => false,
        Event::Call(request, _) if !judge.admits(request) || judge.is_overwhelmed_by(request) => {
            false
        }
        _ => {
            is_over = judge.observe(Event::clone(event)).is_err();
            true
        }
    };
    events.iter().take_while(follows).count()
}

fn size(event: &Event) -> usize {
    let kib = |value: &Value| value.as_bytes().map_or(0, |bytes| bytes.len() >> 10);
    let size = |request: &Request| match request {
        Request::Op(_, Op::Scan(_, entries)) | Request::Open(Some(entries)) => {
            entries.iter().map(|(_, value)| 1 + kib(value)).sum()
        }
        Request::Op(_, Op::Update(_, Effect::Assign(Some(value)))) => kib(value),
        Request::DeleteRange(_, _, keys) => keys.len(),
        _ => 0,
    };
    let Event::Call(request, _) = event else { return 1 };
    request.parts().iter().map(|part| 1 + size(part)).sum::<usize>().max(1)
}

/// Leaves of a long trace, and of its `last` event, only what bears on the `violation`.
fn cut_down(trace: &mut Trace, last: &mut Event, violation: &Violation) {
    let Event::Call(request, _) = last else { return };
    let (culprit, key) = (request.txn(), violation.key());
    if let ([Request::Op(_, Op::Scan(_, entries))], Some(key)) = (request.parts_mut(), key)
        && trace.size() + entries.len() > UNCUT_SIZE
    {
        entries.retain(|entry| entry.0 == *key);
    } else if trace.size() <= UNCUT_SIZE {
        return;
    }
    let updates_key = |op: &Op| match op {
        Op::Update(its, _) | Op::Skip(its, _) => key.is_none_or(|key| key == its),
        op => matches!(op, Op::Advance(_)),
    };
    let st = trace.transactions.iter().find(|txn| Some(txn.id) == culprit).map(|txn| txn.st);
    trace.transactions.retain_mut(|txn| {
        let is_culprit = Some(txn.id) == culprit;
        match violation {
            Violation::Cycle(txns) => return txns.contains(&txn.id),
            Violation::NeedlessRefusal | Violation::MissedRefusal if is_culprit => {}
            Violation::NeedlessRefusal | Violation::MissedRefusal if txn.ct() < st => return false,
            Violation::Disorder(_) | Violation::LoneRefusal => txn.ops.clear(),
            _ => txn.ops.retain(updates_key),
        }
        is_culprit || txn.ops.iter().any(|op| !matches!(op, Op::Advance(_)))
    });
}
