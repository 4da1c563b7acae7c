//! A case whose transactions are dealt out to clients, which then run freely.
//!
//! What they saw, and when, is written down as a history. It is judged as `verify` judges any other, and
//! is kept as the proof, since a race does not repeat at will.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{panic, thread};

use cobbledb_spec::machine::{Answer, Event, Request};
use cobbledb_spec::{Op, Outcome, Proposition, Timestamp, Transaction};

use super::{Runner, Sent};
use crate::history::{self, History};
use crate::oracle::Situation;
use crate::protocol::{Begin, Cause, Error, Meaning, Raced, Reply, Step, SubjectError};
use crate::subject::{Client, Lapse, Track, Trouble};

/// How often the subject's log is read meanwhile, so that it never blocks on that.
const GLANCE: Duration = Duration::from_millis(1);

/// A transaction, a flush or a compaction: the indices of its steps, and what came of them.
#[derive(Default)]
struct Turn {
    client: u64,
    steps: Vec<usize>,
    replies: Vec<(Reply, [u64; 2])>,
    /// When it was over, which may be after an abort of the harness's own.
    end: u64,
    lapse: Option<Lapse>,
}

impl Turn {
    fn take(&mut self, steps: &[Step], client: &mut Client, track: &Track) -> Result<(), Lapse> {
        for step in self.steps.iter().map(|&index| &steps[index]) {
            let (reply, times) = client.ask(step, track)?;
            let is_over = matches!(reply, Reply::Error(_));
            self.end = times[1];
            self.replies.push((reply, times));
            if is_over || step.stands_alone() || matches!(step.op(), "commit" | "abort") {
                return Ok(());
            }
        }
        // A connection has one transaction at a time.
        if let Some(txn) = steps[self.steps[0]].txn() {
            self.end = client.ask(&Step::Abort { txn }, track)?.1[1];
        }
        Ok(())
    }

    fn start(&self) -> Option<u64> {
        self.replies.first().map(|(_, times)| times[0])
    }

    fn error(&self) -> Option<&SubjectError> {
        if let (Reply::Error(error), _) = self.replies.last()? { Some(error) } else { None }
    }

    /// Its last step to be sent.
    fn last<'s>(&self, steps: &'s [Step]) -> &'s Step {
        let count = self.replies.len() + usize::from(self.lapse.is_some());
        &steps[self.steps[count.clamp(1, self.steps.len()) - 1]]
    }
}

impl Runner<'_, '_> {
    /// Has this many clients take the scenario's transactions in turn.
    pub(super) fn race(
        &mut self,
        count: u8,
        go_on: &mut dyn FnMut(usize) -> bool,
    ) -> Result<(), Trouble> {
        let (steps, mut hands) = (&self.scenario.steps, self.deal(count)?);
        self.driver.start(self.scenario)?;
        let clients = (0..count).map(|_| self.driver.connect()).collect::<Result<Vec<_>, _>>()?;
        let (track, is_stopped) = (&Track::default(), &AtomicBool::new(false));
        let gate = &Barrier::new(clients.len());
        thread::scope(|scope| {
            let threads =
                Vec::from_iter(clients.into_iter().zip(&mut hands).map(|(mut client, hand)| {
                    scope.spawn(move || {
                        gate.wait();
                        for turn in hand.iter_mut().take_while(|_| !is_stopped.load(Relaxed)) {
                            turn.lapse = turn.take(steps, &mut client, track).err();
                            let has_failed =
                                turn.error().is_some_and(|it| *it != SubjectError::Conflict);
                            is_stopped.fetch_or(has_failed || turn.lapse.is_some(), Relaxed);
                        }
                    })
                }));
            while !threads.iter().all(|thread| thread.is_finished()) {
                thread::sleep(GLANCE);
                self.driver.log();
                is_stopped.fetch_or(!go_on(0), Relaxed);
            }
            threads
                .into_iter()
                .for_each(|it| it.join().unwrap_or_else(|why| panic::resume_unwind(why)));
        });

        let mut turns = Vec::from_iter(hands.into_iter().flatten());
        let unsent =
            |(index, step)| Sent { index: Some(index), step: Cow::Borrowed(step), reply: None };
        self.run.sent = steps.iter().enumerate().map(unsent).collect();
        for (&index, (reply, _)) in turns.iter().flat_map(|it| it.steps.iter().zip(&it.replies)) {
            self.run.sent[index].reply = Some(reply.clone());
            self.run.tally.steps += 1;
        }
        turns.sort_by_key(Turn::start);
        self.judge_lapses(&mut turns)?;
        turns.retain(|turn| turn.start().is_some());
        self.judge_turns(&turns)
    }

    /// Each client's turns.
    fn deal(&self, count: u8) -> Result<Vec<Vec<Turn>>, Error> {
        let scenario = self.scenario;
        if self.terms.reads_latest(self.terms.held) {
            return Err(
                scenario.error(usize::MAX, "clients can race only where reads see a snapshot")
            );
        }
        let (mut turns, mut places, mut values) =
            (Vec::<Turn>::new(), BTreeMap::new(), HashSet::new());
        for (index, step) in scenario.steps.iter().enumerate() {
            // These leave no doubt whether an update was written, and keep the search for a placement short.
            let is_plain = match step.bare() {
                Step::Begin(Begin { snapshot_of, isolation, .. }) => {
                    snapshot_of.is_none() && isolation.is_none()
                }
                Step::Batch { updates, .. } => updates.iter().all(|it| it.value.is_some()),
                _ => matches!(
                    step.op(),
                    "get" | "scan" | "put" | "commit" | "abort" | "flush" | "compact"
                ),
            };
            let is_new = step.updated_keys().zip(step.values()).all(|put| values.insert(put));
            if !is_plain
                || !is_new
                || step.crashes()
                || step.is_inverted()
                || scenario.expected.contains_key(&index)
            {
                let cause = "racing clients only read, put values that are new to their keys, flush and \
                             compact, with no \"expect\"";
                return Err(scenario.error(index, cause));
            }
            let place = *places.entry(step.txn().ok_or(index)).or_insert(turns.len());
            turns.resize_with(turns.len().max(place + 1), Turn::default);
            turns[place].steps.push(index);
        }
        let mut hands = Vec::from_iter((0..count).map(|_| Vec::new()));
        for (turn, client) in turns.into_iter().zip((0..count).cycle()) {
            hands[usize::from(client)].push(Turn { client: client.into(), ..turn });
        }
        Ok(hands)
    }

    /// Fails if a client got no reply, or an error.
    fn judge_lapses(&mut self, turns: &mut [Turn]) -> Result<(), Trouble> {
        let steps = &self.scenario.steps;
        let doing = |turn: &Turn| format!("client {} at {}", turn.client, turn.last(steps));
        let waiting =
            Vec::from_iter(turns.iter().filter(|it| it.lapse.is_some()).map(doing)).join(", ");
        let failed = turns.iter().find_map(|turn| {
            let error = turn.error().filter(|error| **error != SubjectError::Conflict)?;
            Some((Cause::Error(error.to_string()), doing(turn)))
        });
        let lapses = turns.iter_mut().filter_map(|turn| turn.lapse.take());
        let (cause, who) = match (lapses.max_by_key(|it| !matches!(it, Lapse::Abandoned)), failed) {
            (Some(Lapse::Fatal(error)), _) => return Err(error.into()),
            (None, None) => return Ok(()),
            (Some(Lapse::Hang(waited)), failed) => {
                self.driver.kill(None)?;
                failed.unwrap_or((Cause::Hang(waited), waiting))
            }
            (_, Some(failed)) => failed,
            (Some(_), None) => {
                let exit = Trouble::verdict(self.driver.close())?;
                (exit.unwrap_or(Cause::Error("nothing, and closed the connection".into())), waiting)
            }
        };
        Err(raced(cause.name(), cause.proposition(), format!("with {who}, {cause}"), None))
    }

    /// Judges `turns`, which are in the order of their starts.
    fn judge_turns(&mut self, turns: &[Turn]) -> Result<(), Trouble> {
        let (steps, mut file, mut busy_until) = (&self.scenario.steps, Vec::new(), None);
        for (place, turn) in turns.iter().enumerate() {
            let next = turns.get(place + 1).and_then(Turn::start);
            let overlaps = busy_until > turn.start() || next.is_some_and(|next| next < turn.end);
            busy_until = busy_until.max(Some(turn.end));
            let (last, is_refused) = (turn.last(steps), turn.error().is_some());
            if is_refused && (!overlaps || last.txn().is_none()) {
                let story = format!(
                    "{last} was refused, although it overlapped nothing or is no transaction"
                );
                return Err(raced(
                    "lone_refusal",
                    Some(Proposition::NoRefusalWithoutOverlap),
                    story,
                    None,
                ));
            }
            self.run.tally.note(Situation::Flush, last.maintains());
            self.run.tally.conflicts += u64::from(is_refused);
            let Some(id) = last.txn().filter(|_| !is_refused || turn.replies.len() > 1) else {
                continue;
            };
            let has_committed = !is_refused && (last.stands_alone() || last.op() == "commit");
            let outcome = if has_committed { Outcome::Committed(None) } else { Outcome::Aborted };
            let txn =
                Transaction::new(id, self.terms.held, Timestamp::MIN, ops(steps, turn), outcome);
            let updates = has_committed && !txn.updated_keys().is_empty();
            self.run.tally.commits += u64::from(updates);
            self.run.tally.note(Situation::OverlappingCommit, updates && overlaps);
            let ended = turn.replies.last().map(|(_, times)| *times).filter(|_| updates);
            history::write_timed(&mut file, &txn, turn.replies[0].1, ended)
                .expect("memory does not fail");
        }
        if file.is_empty() {
            return Ok(());
        }
        let history = History::read("history", &file[..], self.terms.held).map_err(Error::from)?;
        match history.try_verify(self.terms.rule) {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(found)) => {
                Err(raced("race", Some(found.proposition()), found.story(), Some(file)))
            }
            // What was not judged does not count toward a verdict.
            Err(Error::Undecided(_)) if !self.scenario.is_file() => {
                self.run.tally = Default::default();
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    }
}

/// The reads and updates of `turn` that succeeded.
fn ops(steps: &[Step], turn: &Turn) -> Vec<Op> {
    let (mut meaning, mut ops) = (Meaning::default(), Vec::new());
    for (&index, (reply, _)) in turn.steps.iter().zip(&turn.replies) {
        let request = meaning.request(&steps[index]);
        if let Event::Call(request, Answer::Done) =
            meaning.event(&steps[index], request, &mut reply.clone())
        {
            ops.extend(request.parts().iter().flat_map(Request::ops).map(Cow::into_owned));
        }
    }
    ops
}

fn raced(
    name: &'static str,
    broken: Option<Proposition>,
    story: String,
    history: Option<Vec<u8>>,
) -> Trouble {
    Cause::Race(Raced { name, broken, story, history }.into()).into()
}
