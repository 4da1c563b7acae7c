//! Past answers, for a client that lost one and sends its request again.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::{Duration, Instant},
};

use axum::body::Bytes;
use parking_lot::{Condvar, Mutex};

use super::{reply::Reply, request::Request};
use crate::failure::{Code, Failure, Result};

const CAPACITY: usize = 64 << 20;

/// About the memory of an answer, besides its name and body.
const OVERHEAD: usize = 512;

pub(super) struct Answers {
    state: Mutex<State>,
    claim_ended: Condvar,
    timeout: Duration,
    capacity: usize,
}

#[derive(Default)]
struct State {
    /// The names whose first request is still running.
    claimed: HashSet<String>,
    kept: HashMap<String, Answer>,
    /// When each was kept, its name and its size, oldest first.
    order: VecDeque<(Instant, String, usize)>,
    bytes: usize,
}

#[derive(Clone)]
pub(super) struct Answer {
    /// The fingerprint of the request that it answered.
    pub(super) request: u128,
    pub(super) reply: Reply,
}

/// The right to give the first answer for a name. Dropping it passes that right on.
pub(super) struct Claim<'a> {
    answers: &'a Answers,
    name: String,
}

pub(super) enum Turn<'a> {
    First(Claim<'a>),
    Repeat(Answer),
}

impl Answers {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { state: Mutex::default(), claim_ended: Condvar::new(), timeout, capacity: CAPACITY }
    }

    /// Waits while another request with this name is running.
    pub(super) fn turn(&self, name: &str) -> Turn<'_> {
        let mut state = self.state.lock();
        self.claim_ended.wait_while(&mut state, |state| state.claimed.contains(name));
        if let Some(answer) = state.kept.get(name) {
            return Turn::Repeat(answer.clone());
        }
        state.claimed.insert(name.to_owned());
        Turn::First(Claim { answers: self, name: name.to_owned() })
    }

    /// Runs a request with this `Idempotency-Key`, unless it has taken effect before.
    pub(super) fn at_most_once(
        &self,
        key: &str,
        request: Request,
        run: impl FnOnce(Request) -> Result<Reply>,
    ) -> Result<Reply> {
        let fingerprint = request.fingerprint();
        match self.turn(key) {
            Turn::Repeat(answer) if answer.request == fingerprint => Ok(answer.reply),
            Turn::Repeat(_) => Err(Failure::new(
                Code::IdempotencyKeyReused,
                "this idempotency-key came with another request",
            )),
            // To forget an answer early would let its request take effect twice.
            Turn::First(_) if self.state.lock().bytes >= self.capacity => Err(Failure::new(
                Code::Overloaded,
                "there is no room for another idempotency-key: try again",
            )),
            Turn::First(claim) => match run(request) {
                Err(failure) if failure.code != Code::OutcomeUnknown => Err(failure),
                answer => claim.keep(fingerprint, answer),
            },
        }
    }

    /// Forgets the oldest answers early, if there are too many.
    pub(super) fn make_room(&self) {
        self.forget_while(|_, bytes| bytes >= self.capacity);
    }

    pub(super) fn expire(&self) {
        self.forget_while(|kept_at, _| kept_at.elapsed() >= self.timeout);
    }

    fn forget_while(&self, is_due: impl Fn(Instant, usize) -> bool) {
        let State { kept, order, bytes, .. } = &mut *self.state.lock();
        while let Some((_, name, size)) = order.pop_front_if(|oldest| is_due(oldest.0, *bytes)) {
            kept.remove(&name);
            *bytes -= size;
        }
    }
}

impl Claim<'_> {
    /// Keeps `answer`, and gives it back.
    pub(super) fn keep(self, request: u128, answer: Result<Reply>) -> Result<Reply> {
        let mut reply = answer.clone().unwrap_or_else(Reply::from);
        let mut state = self.answers.state.lock();
        // Long answers get only half the room, so that a few cannot crowd out all the others.
        let length = reply.body.len();
        let fits = length <= OVERHEAD || state.bytes + length <= self.answers.capacity / 2;
        reply.body = match reply.brief.take() {
            Some(brief) if !fits => brief.into(),
            // A copy, since the original holds a lease.
            _ => Bytes::copy_from_slice(&reply.body),
        };
        let size = OVERHEAD + 2 * self.name.len() + reply.body.len();
        state.bytes += size;
        state.order.push_back((Instant::now(), self.name.clone(), size));
        let reply = reply.header("cobbledb-repeated", "true");
        state.kept.insert(self.name.clone(), Answer { request, reply });
        answer
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.answers.state.lock().claimed.remove(&self.name);
        self.answers.claim_ended.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keep(answers: &Answers, name: &str, length: usize) {
        let Turn::First(claim) = answers.turn(name) else { panic!("{name} is kept already") };
        let mut reply = Reply::ok("text/plain", vec![0; length]);
        reply.brief = Some("brief".to_owned());
        assert_eq!(claim.keep(0, Ok(reply)).unwrap().body.len(), length);
    }

    fn kept_length(answers: &Answers, name: &str) -> Option<usize> {
        match answers.turn(name) {
            Turn::Repeat(answer) => Some(answer.reply.body.len()),
            Turn::First(_) => None,
        }
    }

    #[test]
    fn a_long_answer_is_abridged_and_the_oldest_go_first() {
        let answers = Answers { capacity: 10_000, ..Answers::new(Duration::MAX) };
        keep(&answers, "fits", 4_000);
        keep(&answers, "long", 4_000);
        assert_eq!(kept_length(&answers, "fits"), Some(4_000));
        assert_eq!(kept_length(&answers, "long"), Some("brief".len()));
        for name in 0..100 {
            answers.make_room();
            keep(&answers, &name.to_string(), 10);
        }
        assert_eq!((kept_length(&answers, "long"), kept_length(&answers, "90")), (None, Some(10)));
        assert!(answers.state.lock().kept.len() <= 20);
    }
}
